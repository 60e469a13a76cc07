"""The accelerator's path, chosen on a CPU."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from orbits import EPOCH, ORBITS, by_scipy, close, distance, simple, state

import geqoe_jax as gq
from geqoe_jax.backend import devices
from geqoe_jax.backend.compiled import on_host
from geqoe_jax.backend.memory import bytes_a_lane
from geqoe_jax.forces.varied import Varied
from geqoe_jax.propagation.groups import in_groups, sort_into_groups, widest_group

MEASURES = runpy.run_path(str(Path(__file__).parents[2] / "validation/accelerator.py"))
MIXED = np.stack([state(name) for name in ORBITS])


def test_a_catalogue_in_several_groups_is_that_of_each_orbit(capsys):
    states, times = MEASURES["catalogue"](301), [9000.0, -2000.0, 0.0]
    states[5] = np.nan
    P = np.linspace(1, 2, 301)[:, None, None] * MEASURES["COVARIANCE"][None]
    with gq.device_options(path="accelerator", memory=1e6), pytest.warns(match="1 of 301"):
        found = gq.propagate_catalogue(simple(), states, P, times, progress=True)
    assert "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(found.states[2], states)
    np.testing.assert_array_equal(np.argwhere(~found.ok)[:, 1], [5, 5, 5])
    Phi = np.asarray(found.cartesian_stm)
    np.testing.assert_allclose(found.covariances, Phi @ P[None] @ Phi.mT, rtol=1e-9, atol=1e-16)
    for k in (0, 150, 300):
        final = lambda x: by_scipy(simple(), x, times[0]).y[:, -1]  # noqa: E731
        assert distance(found.states[0, k], final(states[k])) < 0.05
    nudge = np.array([0, 0.01, 0, 0, 0, 0])
    close(Phi[0, 300, :, 1], (final(states[300] + nudge) - final(states[300] - nudge)) / 0.02, 1e-6)


@pytest.mark.slow
def test_a_catalogue_costs_little_more_than_on_the_cpus_path():
    tally, states, counts = [], MEASURES["catalogue"](2048), {}
    model = gq.Model(MEASURES["MU"], forces=[MEASURES["counter"](tally)])
    for path in ("cpu", "accelerator"):
        with gq.device_options(path=path):
            gq.propagate_cloud(model, states, [20000.0]).states.block_until_ready()
        counts[path], tally[:] = sum(tally), []
    assert 2048 * 50 < counts["accelerator"] < 1.3 * counts["cpu"]


def test_a_million_samples_keep_to_the_memory_that_is_set():
    run = jax.jit(lambda x: gq.propagate_cloud(simple(), x, np.linspace(0, 1e4, 20)))
    with gq.device_options(path="accelerator", memory=2e8):
        found = run.lower(MEASURES["shaped"](10**6, 6)).compile().memory_analysis()
    assert found.output_size_in_bytes > 1e9 and 5e7 < found.temp_size_in_bytes < 2e8


def test_dearer_work_gets_narrower_groups():
    def widest(model, stm=False, times=1):
        return widest_group(model, Varied(), stm, times, 10**9)

    plain = widest(simple())
    assert widest(simple(), stm=True) < plain / 5 and widest(simple(), times=100) < plain / 5
    assert widest(gq.earth_model(EPOCH, 1e4, "EGM2008", 30)) < plain
    hidden = lambda x: jax.jit(lambda x: (np.ones((500, 6)) @ x).sum())(x)  # noqa: E731
    assert bytes_a_lane(hidden, np.zeros(6)) >= 8 * 500


@given(st.integers(1, 3000), st.integers(1, 5000), st.integers(1, 7), st.integers(1, 4))
def test_groups_hold_each_sample_once_and_fit(count, widest, kinds, shares):
    groups = sort_into_groups(simple(), MIXED[np.arange(count) % kinds], widest, False, shares)
    members = groups.members.ravel()
    assert groups.members.shape[1] <= widest and len(members) - count < groups.members.shape[1]
    np.testing.assert_array_equal(members[groups.places], np.arange(count))


def test_like_samples_make_one_group_and_unlike_ones_their_own():
    cloud = state("leo")[None] * (1 + 1e-4 * np.random.default_rng(0).normal(size=(4096, 6)))
    cloud[7] = np.nan
    assert sort_into_groups(simple(), cloud, 10**5, False).members.shape == (1, 4096)
    cloud[1::2] = state("geostationary")
    members = sort_into_groups(simple(), cloud, 10**5, False).members
    assert [set(group % 2) for group in members] == [{0}, {1}]


def test_padding_adds_nothing_to_a_derivative():
    def squares(x):
        members = np.array([[4, 0, 2], [1, 3, 3]])
        return in_groups(lambda _, group: group[0].T[None] ** 2, None, (x,), members, None)

    x = np.arange(10.0).reshape(5, 2)
    np.testing.assert_array_equal(jax.grad(lambda x: squares(x).sum())(x), 2 * x)
    np.testing.assert_array_equal(jax.vmap(squares)(np.stack([x, 2 * x]))[1, 0], 4 * x**2)


def test_the_path_follows_the_arrays_and_the_default_device(monkeypatch):
    cpu = jax.devices("cpu")[0]
    here, options = jax.device_put(MIXED, cpu), gq.compiler_options()
    path = lambda *x: devices.by_path(lambda: 0, lambda: 1, *x)  # noqa: E731
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert path(MIXED) == 1 and not on_host(MIXED) and gq.compiler_options() == {}
    assert path(here) == 0 and on_host(here) and gq.compiler_options(here) == options != {}
    for default in (cpu, "cpu"):
        with jax.default_device(default):
            assert path(MIXED) == 0 and on_host() and gq.compiler_options() == options
    # Under jit it is settled where the program is compiled, unless an option has settled it.
    compiled = jax.jit(path)
    assert compiled(here) == 0
    with gq.device_options(path="accelerator"), gq.device_options(memory=1e7):
        assert compiled(here) == 1


@pytest.mark.parametrize(("limit", "expected"), [(2e9, 5e8), (8e10, 1e9)])
def test_the_memory_is_a_share_of_the_devices(limit, expected):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": int(limit)})
    assert devices.working_memory(mesh=SimpleNamespace(local_devices=[device])) == expected


@pytest.mark.parametrize(
    "options", [{"path": "gpu"}, {"memory": 2}, {"memory": "2 GB"}, {"memory": np.nan}]
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(gq.GeqoeError, match=next(iter(options))), gq.device_options(**options):
        pass


def test_a_steps_kernels_and_loops_are_counted():
    def step(x):
        x = jax.lax.fori_loop(0, 5, lambda _, x: jax.numpy.sin(x), x)
        return jax.lax.while_loop(lambda x: x[0, 0] < 3, jax.numpy.exp, x)

    found = MEASURES["step_of"](lambda x: jax.lax.while_loop(lambda x: x[1, 1] < 9, step, x))
    assert ", 1 loops" in found and found.endswith(" 0 branches")
