"""JAX's own settings and transformations, as a user meets them."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from orbits import MU, distance, simple, state

import geqoe_jax as gq

LEO = state("leo")

SHARDED = """
import jax, numpy as np, geqoe_jax as gq
from orbits import central, close, simple, state

split, mesh = jax.P("i"), jax.sharding.Mesh(jax.devices(), ("i",))
states = np.stack([state("leo"), state("molniya")])

def final(push, x):
    return jax.vmap(lambda x: gq.propagate(simple(push=push), x, [3000.0]).states[0])(x)

def cloud(x):
    return gq.propagate_cloud(simple(push=1e-7), x, [3000.0]).states[0]

sharded = jax.shard_map(final, mesh=mesh, in_specs=(jax.P(), split), out_specs=split)
one = lambda push: sum(gq.propagate(simple(push=push), x, [3000.0]).states.sum() for x in states)
value, slope = jax.jit(jax.value_and_grad(lambda push: sharded(push, states).sum()))(1e-7)
close(value, one(1e-7), 1e-12)
close(slope, central(one, 1e-7, 1e-8), 1e-7)
close(jax.shard_map(cloud, mesh=mesh, in_specs=split, out_specs=split)(states).sum(), value, 1e-8)
"""


def test_shard_map_at_its_defaults():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    paths = os.pathsep.join(map(str, Path(__file__).parents[1:3]))
    environment = {**os.environ, "XLA_FLAGS": flags, "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)


def test_a_clouds_threads_keep_the_callers_settings():
    samples = LEO + np.random.default_rng(0).normal(size=(128, 6)) * 1e-3
    expected = gq.propagate_cloud(simple(), samples, [3000.0]).states
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = gq.propagate_cloud(simple(), samples, [3000.0]).states
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, expected)


def test_a_healthy_orbit_makes_no_nan_on_the_way():
    model = gq.Model(MU, forces=[gq.TangentialThrust(1e-8)], radius=6378.0)
    with jax.debug_nans(True), jax.disable_jit():
        orbit = gq.propagate(model, LEO, [600.0])
        cloud = gq.propagate_cloud(model, [LEO], [60.0, 600.0])
    assert distance(orbit.states, cloud.states[1]) < 0.01


def test_a_force_can_print(capfd):
    def talkative(t, x):
        jax.debug.print("called")
        return 0 * x[:3]

    gq.propagate(gq.Model(MU, forces=[talkative]), LEO, [60.0])
    jax.effects_barrier()
    assert "called" in capfd.readouterr().out
