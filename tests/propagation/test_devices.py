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
import json, sys
import jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address, rank = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address,
                               cluster_detection_method="deactivate")
import numpy as np
import geqoe_jax as gq
from orbits import simple, state

mesh = jax.make_mesh((jax.device_count(),), ("samples",))
initial = gq.Gaussian(state("leo"), np.diag([25.0] * 3 + [2.5e-5] * 3))
times = np.linspace(0, 3e4, 4)

def results(mesh):
    report = gq.realism(simple(), initial, times, key=jax.random.key(0), samples=1301,
                        elements="aeqoe", mesh=mesh)
    return report.statistic["aeqoe"].tolist()

output = {"mesh": results(mesh)}
if len(sys.argv) == 2:
    samples = initial.sample(jax.random.key(1), 1301)
    run = lambda x, mesh: gq.propagate_cloud(simple(), x, times, mesh=mesh).states
    sharded = jax.jit(run, static_argnums=1)(samples, mesh)
    miss = float(abs(np.array(sharded) - run(samples, None)).max())
    output |= {"alone": results(None), "miss": miss}
print(json.dumps(output))
"""


def launch(*args):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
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
