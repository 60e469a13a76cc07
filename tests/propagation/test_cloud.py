import jax
import numpy as np
import pytest
from orbits import DAY, EPOCH, MU, ORBITS, RADIUS, by_scipy, close, distance, period, simple, state

import geqoe_jax as gq
from geqoe_jax.forces.varied import Varied
from geqoe_jax.propagation.chunks import sort_into_chunks
from geqoe_jax.propagation.cloud import TOLERANCE, Job, stream
from geqoe_jax.propagation.integrator.method import as_method
from geqoe_jax.solvers.multistep import Multistep

LEO = state("leo")
MIXED = np.stack([state(name) for name in ORBITS])
TIMES = [20000.0, -3000.0, 0.0, 20000.0]


def around(x, count, spread=1.0):
    noise = np.random.default_rng(0).normal(size=(count, 6))
    return x + spread * noise * [1, 1, 1, 1e-3, 1e-3, 1e-3]


@pytest.mark.parametrize(("name", "turns"), [("leo", 10), ("molniya", 10), ("over the pole", -10)])
def test_the_earth_model_is_within_a_metre_by_default(name, turns):
    t, samples = turns * period(name), around(state(name), 100, 3.0)
    model = gq.earth_model(EPOCH, np.sign(t) * 5.1 * DAY)
    cloud = gq.propagate_cloud(model, samples, [t])
    assert distance(cloud.states[0, 57], by_scipy(model, samples[57], t).y[:, -1]) < 1.0


def test_unlike_orbits_and_any_times():
    model = simple(push=1e-8)
    cloud = gq.propagate_cloud(model, MIXED, TIMES)
    assert cloud.ok.all()
    for k, x0 in enumerate(MIXED):
        for j in (0, 1):
            assert distance(cloud.states[j, k], by_scipy(model, x0, TIMES[j]).y[:, -1]) < 0.05
    np.testing.assert_array_equal(cloud.states[2], MIXED)
    np.testing.assert_array_equal(cloud.states[3], cloud.states[0])
    assert gq.propagate_cloud(model, MIXED, []).states.shape == (0, 7, 6)


def test_threads_and_jit_give_the_same_cloud():
    samples = around(LEO, 150)
    threads = gq.propagate_cloud(simple(), samples, TIMES)
    compiled = jax.jit(gq.propagate_cloud)(simple(), samples, np.array(TIMES))
    assert distance(threads.states, compiled.states) < 1e-3
    np.testing.assert_array_equal(threads.states[2], samples)


def test_failed_samples_are_flagged_and_spoil_nothing():
    good = state("circular equatorial")
    grazing = np.asarray(
        gq.from_keplerian(MU, [7000.0, 1 - (RADIUS - 0.3) / 7000, 0.1, 0, 0, np.pi])
    )
    samples = np.stack(
        [
            good,
            np.nan * good,
            2 * good,
            grazing,
            state("molniya") * [1, 1, 1, 1, 1, -1],
            0 * good,
            good,
        ]
    )
    model, event = simple(0.0, wall=11000.0), lambda t, x: np.linalg.norm(x[:3]) - RADIUS
    when = by_scipy(model, grazing, 3500.0, events=event, max_step=10.0).t_events[0][0]
    with pytest.warns(gq.GeqoeWarning, match="2 of 7 orbits failed .* hit the surface"):
        cloud = gq.propagate_cloud(model, samples, [when - 0.5, when + 0.5, 20000.0, -100.0])
    R = gq.Reason
    assert cloud.reason[2].tolist() == [
        0,
        R.NOT_FINITE,
        R.UNBOUND,
        R.IMPACT,
        R.NOT_FINITE,
        R.IMPACT,
        0,
    ]
    assert cloud.ok[:, 3].tolist() == [True, False, False, True]
    assert cloud.ok[:, 4].tolist() == [True, True, False, True]
    np.testing.assert_array_equal(np.isnan(cloud.states).any(axis=2), ~cloud.ok)
    assert distance(cloud.states[2, 0], by_scipy(model, good, 20000.0).y[:, -1]) < 0.05


def test_a_cloud_with_no_good_sample_is_refused():
    with pytest.raises(gq.StateError, match="metres"):
        gq.propagate_cloud(simple(), 1000 * MIXED, TIMES)
    with pytest.raises(gq.GeqoeError, match=r"shape \(N, 6\)"):
        gq.propagate_cloud(simple(), LEO, TIMES)
    with pytest.raises(gq.GeqoeError, match="empty"):
        gq.propagate_cloud(simple(), MIXED[:0], TIMES)
    with pytest.raises(gq.GeqoeError, match="leaves of the model"):
        gq.propagate_cloud(simple(), MIXED, TIMES, parameters=(lambda m: m.drag, np.ones(7)))


def test_a_catalogue_carries_each_covariance_with_its_own_parameters():
    roots = (
        np.random.default_rng(0).normal(size=(7, 6, 6))
        * np.array([1, 1, 1, 1e-3, 1e-3, 1e-3])[:, None]
    )
    P, values = roots @ roots.mT, np.linspace([5e-4, 0], [2e-3, 1e-7], 7)
    where = lambda m: (m.potentials[0].j2, m.forces[0].size)  # noqa: E731
    catalogue = gq.propagate_catalogue(simple(), MIXED, P, TIMES, parameters=(where, values))
    for k in (0, 4, 6):
        orbit, pushed = (
            gq.propagate(simple(*values[k] + [0, d]), MIXED[k], TIMES, stm=True) for d in (0, 1e-11)
        )
        assert distance(catalogue.states[:, k], orbit.states) < 0.05
        close(
            catalogue.covariances[:, k],
            orbit.cartesian_stm @ P[k][None] @ orbit.cartesian_stm.mT,
            1e-7,
        )
        close(catalogue.cartesian_stm[:, k, :, 7], (pushed.states - orbit.states) / 1e-11, 1e-4)
    with pytest.raises(gq.CovarianceError, match="index 3"):
        gq.propagate_catalogue(
            simple(), MIXED, P * np.array([1, 1, 1, -1, 1, 1, 1])[:, None, None], TIMES
        )


def test_slow_and_fast_orbits_get_chunks_of_their_own():
    samples = np.stack([around(LEO, 512), around(state("geostationary"), 512)], axis=1).reshape(
        -1, 6
    )
    members = sort_into_chunks(simple(), samples, False).members
    assert [set(chunk % 2) for chunk in members] == [{0}, {1}]


@pytest.mark.slow
def test_a_streamed_cloud_is_the_whole_one():
    times, samples = np.random.default_rng(0).uniform(-9000, 30000, 150), around(LEO, 70)
    job = Job(
        simple(),
        as_method(Multistep, None, TOLERANCE, None, 10**6),
        np.zeros(()),
        times,
        Varied(),
        False,
    )
    chunks, windows = stream(job, samples, np.zeros((70, 0)))
    streamed = np.full((150, 70, 6), np.nan)
    for indices, states, _ in windows:
        streamed[indices] = chunks.collect(states.swapaxes(2, 3))
    assert distance(streamed, gq.propagate_cloud(simple(), samples, times).states) < 1e-5
