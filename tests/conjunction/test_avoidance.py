"""The smallest burn, against a grid search and a propagation of its own."""

import conjunctions as made
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import geqoe_jax as gq

LIMIT, RADIUS = 1e-6, 0.02


def hill(t):
    """The shift in RTN, t seconds after a unit burn: the Clohessy-Wiltshire equations."""
    n, A = made.RATE, np.eye(6, k=3)
    A[3, 0], A[3, 4], A[4, 3], A[5, 2] = 3 * n**2, 2 * n, -2 * n, -(n**2)
    return expm(A * t)[:3, 3:]


def best_on_a_grid(states, covariances, leads):
    """The least size, over times and directions, at which a small disc's mass meets the limit."""
    r, v = np.split(states[1] - states[0], 2)
    plane = np.linalg.svd(v[None])[2][1:]
    S = plane @ covariances.sum(axis=0)[:3, :3] @ plane.T
    level = 2 * np.log(0.002**2 / (2 * np.sqrt(np.linalg.det(S)) * LIMIT))
    white = np.linalg.inv(np.linalg.cholesky(S)) @ plane
    directions = stats.uniform_direction(3).rvs(20_000, random_state=0)
    sizes = []
    for lead in leads:
        shift, miss = directions @ (white @ made.rtn(states[0])[:3, :3] @ hill(lead)).T, white @ r
        a, b = np.sum(shift**2, axis=1), shift @ miss
        sizes.append(np.min((b + np.sqrt(b * b + a * (level - miss @ miss))) / a))
    return min(sizes)


@pytest.mark.parametrize("leads", [(2000.0,), (300.0, 1.3 * made.PERIOD)])
def test_the_burn_is_within_a_per_cent_of_a_grid_search(leads):
    states, covariances = made.fast()
    plan = gq.plan_avoidance(gq.Conjunction(states, covariances, 0.002), LIMIT, -np.squeeze(leads))
    best = best_on_a_grid(states, covariances, np.unique(np.linspace(leads[0], leads[-1], 200)))
    assert np.linalg.norm(plan.delta_v) == pytest.approx(best, rel=0.01)
    assert 0.99 * LIMIT < plan.probability <= LIMIT < plan.probability_before
    assert -leads[-1] <= plan.time <= -leads[0]


@pytest.mark.parametrize(
    "case", [made.bent(), pytest.param(made.slow(), marks=pytest.mark.slow)], ids=["bent", "slow"]
)
@pytest.mark.filterwarnings("ignore:.*overlap already")
def test_flying_the_burn_gives_the_probability_promised(case):
    states, covariances = case
    plan = gq.plan_avoidance(gq.Conjunction(states, covariances, RADIUS), LIMIT, -0.8 * made.PERIOD)
    kicked = plan.state + np.pad(made.rtn(plan.state)[:3, :3] @ plan.delta_v, (3, 0))
    before, after = made.kepler(np.stack([plan.state, kicked]), -plan.time)
    np.testing.assert_allclose(before, states[0, :3], atol=1e-6)
    np.testing.assert_allclose(after, plan.conjunction.states[0, :3], atol=1e-6)
    assert 0.98 * LIMIT < gq.collision_probability(plan.conjunction).probability <= LIMIT


def test_a_retrograde_equatorial_orbit_needs_the_same_burn():
    sigmas = (0.02, 0.3, 0.02), (0.05, 1.0, 0.04)
    pairs = [made.pair(1.5, [0.05, 0.1, 0.1], *sigmas, tilt) for tilt in (0.9, np.pi)]
    burns = [
        gq.plan_avoidance(gq.Conjunction(*pair, RADIUS), LIMIT, -3e3).delta_v for pair in pairs
    ]
    np.testing.assert_allclose(*burns, atol=1e-3 * np.linalg.norm(burns[0]))


def test_a_check_sizes_the_burn():
    conjunction = gq.Conjunction(*made.fast(), RADIUS)

    def check(impulse):
        return 0.01 * np.exp(-np.linalg.norm(impulse.delta_v) / 1e-5)

    plan = gq.plan_avoidance(conjunction, LIMIT, -3000.0, check=check)
    assert np.linalg.norm(plan.delta_v) == pytest.approx(1e-5 * np.log(1e4), rel=1e-3)


def test_no_burn_is_needed_or_none_will_do():
    conjunction = gq.Conjunction(*made.fast(), RADIUS)
    assert not gq.plan_avoidance(conjunction, 0.5, -3000.0).delta_v.any()
    for limit, when, words in [
        (LIMIT, -0.5, "No burn"),
        (LIMIT, 9.0, "before"),
        (2, -9.0, "limit"),
    ]:
        with pytest.raises(gq.GeqoeError, match=words):
            gq.plan_avoidance(conjunction, limit, when)
