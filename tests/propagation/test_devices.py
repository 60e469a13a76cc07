"""Several devices, several processes, and code fit for a GPU."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from orbits import EPOCH, state

import geqoe_jax as gq

PROGRAM = """
import json, sys, warnings
import jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address, rank = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address,
                               cluster_detection_method="deactivate")
import numpy as np
import pytest
import geqoe_jax as gq
from orbits import by_scipy, distance, simple, state

mesh = jax.make_mesh((jax.device_count(),), ("samples",))
initial = gq.Gaussian(state("leo"), np.diag([25.0] * 3 + [2.5e-5] * 3))
times = np.linspace(0, 3e4, 4)

samples = np.array(initial.sample(jax.random.key(1), 1301))

def results(mesh):
    report = gq.realism(simple(), initial, times, key=jax.random.key(0), samples=1301,
                        elements="aeqoe", mesh=mesh)
    return report.statistic["aeqoe"].tolist()

def shares():
    # Each process gives only its own orbits, of which the very last is bad.
    states, P = samples[:200].copy(), np.arange(1, 201)[:, None, None] * np.eye(6)
    states[-1] = np.nan
    own = np.split(np.arange(200), jax.process_count())[jax.process_index()]
    sharding = jax.NamedSharding(mesh, jax.P("samples"))
    split = [jax.make_array_from_process_local_data(sharding, x[own]) for x in (states, P)]
    with warnings.catch_warnings(record=True) as caught, gq.device_options(path="accelerator"):
        found = gq.propagate_catalogue(simple(), *split, times, mesh=mesh, gather=False)
    assert any("orbits failed" in str(x.message) for x in caught) == (199 in own)
    assert repr(found) and bool(found.explain()) == (199 in own)
    for x, Phi, C in zip(*(getattr(found, name).addressable_shards
                           for name in ("states", "cartesian_stm", "covariances"))):
        rows, (x, Phi, C) = x.index[1], (np.array(part.data) for part in (x, Phi, C))
        assert x.shape == (4, 200 // mesh.size, 6)
        np.testing.assert_array_equal(x[0], states[rows])
        assert distance(x[-1, 3], by_scipy(simple(), states[rows][3], 3e4).y[:, -1]) < 0.05
        np.testing.assert_allclose(C, Phi @ P[rows] @ Phi.mT, rtol=1e-7, atol=1e-9)

shares()
output = {"mesh": results(mesh)}
if len(sys.argv) == 2:
    with pytest.raises(gq.GeqoeError, match="Give 3 more"):
        gq.propagate_cloud(simple(), samples, times, mesh=mesh, gather=False)
    split = jax.device_put(samples[:200], jax.NamedSharding(mesh, jax.P("samples")))
    kept = jax.jit(lambda x: gq.propagate_cloud(simple(), x, times, mesh=mesh, gather=False))(split)
    assert {shard.data.shape for shard in kept.states.addressable_shards} == {(4, 50, 6)}
    moved = gq.propagate_cloud(simple(), jax.device_put(samples, jax.devices()[2]), times).states
    assert moved.devices() == {jax.devices()[2]} and moved.committed
    assert distance(kept.states, np.array(moved)[:, :200]) < 0.05
    run = lambda x, mesh: gq.propagate_cloud(simple(), x, times, mesh=mesh).states
    sharded = jax.jit(run, static_argnums=1)(samples, mesh)
    miss = float(abs(np.array(sharded) - np.array(moved)).max())
    output |= {"alone": results(None), "miss": miss}
print(json.dumps(output))
"""


def launch(*args):
    paths = os.pathsep.join(map(str, Path(__file__).parents[1:3]))
    environment = {**os.environ, "PYTHONPATH": paths}
    command = [sys.executable, "-c", PROGRAM, *map(str, args)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(*processes):
    try:
        return [json.loads(p.communicate(timeout=600)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_devices_and_processes_give_the_result_of_one():
    (one,) = finish(launch(4))
    assert one["miss"] < 1e-6
    np.testing.assert_allclose(one["mesh"], one["alone"], rtol=1e-7)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for result in finish(launch(1, address, 0), launch(1, address, 1)):
        np.testing.assert_allclose(result["mesh"], one["alone"], rtol=1e-7)


@pytest.mark.parametrize("kernel", ["orbit", "cloud", "gradient"])
def test_the_kernels_lower_for_cuda_with_no_custom_call(kernel, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model, times = gq.earth_model(EPOCH, 1e4), np.array([1e4])
    function = {
        "orbit": lambda x: gq.propagate(model, x[0], times, stm=True).cartesian_stm,
        "cloud": lambda x: gq.propagate_cloud(model, x, times).states,
        "gradient": jax.grad(lambda x: gq.propagate(model, x[0], times).states.sum()),
    }[kernel]
    samples = np.tile(state("leo"), (2000, 1))
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(samples).mlir_module()
    assert "stablehlo.while" in text
    assert re.findall(r"custom_call @(\w+)|inlineable", text) == []
