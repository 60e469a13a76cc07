"""Close approaches of two forecasts, against plain orbits and a Monte Carlo of both clouds."""

import functools

import conjunctions as made
import equinox as eqx
import jax
import leo
import numpy as np
import pytest
import quick
from scipy.optimize import minimize_scalar

import geqoe_jax as gq

CLOSEST, RADIUS = 6.2 * made.PERIOD, 1.0
TIMES = np.linspace(0, 6.9 * made.PERIOD, 400)
MODEL = leo.model(drag=0.2)


@functools.cache
def initials(size=1.0):
    """Nearly head on, with clouds that grow to hundreds of kilometres."""
    states = made.pair(3.0, [0.05, 0, 0], (1, 1, 1), (1, 1, 1))[0]
    states[1, 3:] *= 1.15
    starts = [gq.propagate(MODEL, x, 0 * TIMES, t0=CLOSEST).states[0] for x in states]
    P = np.diag(size * np.repeat([0.02, 2e-5], 3)) ** 2
    # Most of the second's error is in its mean motion, and it hits when that is one sigma.
    y = gq.to_geqoe(MODEL, 0.0, starts[1])
    spread = size * np.array([1.5e-6, 1e-5, 1e-5, 1e-5, 1e-5, 1e-5])
    return [
        gq.Gaussian(starts[0], P),
        gq.Gaussian(y - np.eye(6)[0] * spread, np.diag(spread**2), "geqoe"),
    ]


def forecasts(starts, **options):
    return [gq.propagate_uncertainty(MODEL, start, TIMES, **options) for start in starts]


def at_closest(approaches):
    return int(np.nanargmin(np.abs(approaches.times - CLOSEST)))


@functools.cache
def hits():
    """The share of 32,768 pairs of samples that come within the radius."""
    times, keys = CLOSEST + np.arange(-200.0, 301, 10), jax.random.split(jax.random.key(0))
    samples = [
        start.draw(MODEL, key, 2**15)[0] for start, key in zip(initials(), keys, strict=True)
    ]
    first, second = (gq.propagate_cloud(MODEL, x, times).states for x in samples)
    r, v = np.split(np.asarray(second - first), 2, axis=2)
    delays = np.clip(-np.sum(r * v, axis=2) / np.sum(v * v, axis=2), -6, 6)
    return np.mean(np.linalg.norm(r + delays[..., None] * v, axis=2).min(axis=0) < RADIUS)


def test_every_approach_is_a_least_distance_of_the_orbits():
    pair = forecasts(initials())
    approaches = gq.find_conjunctions(*pair, RADIUS, within=1e5)

    def distances(times):
        first, second = (gq.propagate(MODEL, f.states[0], times).states for f in pair)
        return np.linalg.norm((second - first)[:, :3], axis=1)

    coarse = np.pad(distances(TIMES), 1, constant_values=np.inf)
    assert (
        approaches.count == np.sum((coarse[1:-1] < coarse[:-2]) & (coarse[1:-1] < coarse[2:])) > 8
    )
    k = at_closest(approaches)
    exact = minimize_scalar(lambda d: distances(CLOSEST + d + 0 * TIMES)[0], bounds=(-90, 90))
    assert approaches.times[k] == pytest.approx(CLOSEST + exact.x, abs=1e-4)
    assert approaches.misses[k] == pytest.approx(exact.fun, abs=1e-5)
    assert np.all(np.diff(approaches.times[approaches.ok]) > 0)
    assert np.isfinite(approaches.risk.log_probability[approaches.ok]).all()
    assert "miss, km" in repr(approaches)


def test_bent_clouds_agree_with_a_monte_carlo_where_the_2d_formula_does_not():
    approaches = gq.find_conjunctions(*forecasts(initials()), RADIUS)
    k = at_closest(approaches)
    assert hits() > 0.005 and approaches.risk.probability[k] == pytest.approx(
        hits(), rel=0.16
    )  # 3 sigmas
    assert abs(gq.collision_probability(approaches[k], "2d").probability / hits() - 1) > 0.25


@pytest.mark.slow
def test_a_mixture_of_straight_parts_follows_the_curve_too():
    first, second = initials()
    options = {"elements": "cartesian", "method": "mixture", "components": 192}
    mixture = gq.propagate_uncertainty(MODEL, second, TIMES, **options)
    ours, bent = forecasts([first, second])
    found, expected = (gq.find_conjunctions(ours, other, RADIUS) for other in (mixture, bent))
    assert found.log_probability == pytest.approx(float(expected.log_probability), abs=0.02)


@pytest.mark.filterwarnings("ignore:.*overlap already")
def test_a_slow_encounter_is_that_of_its_message_when_motion_is_two_body():
    model, (states, covariances) = leo.model(J2=0.0), made.slow()
    times = made.PERIOD * np.linspace(-0.5, 0.5, len(TIMES))
    pair = [gq.Gaussian(x, P) for x, P in zip(states, covariances, strict=True)]
    approaches = gq.find_conjunctions(
        *[gq.propagate_uncertainty(model, g, times) for g in pair], 0.015
    )
    whole = gq.collision_probability(gq.Conjunction(states, covariances, 0.015), window=times[-1])
    assert approaches.log_probability == pytest.approx(float(whole.log_probability), abs=0.01)


@pytest.mark.slow
def test_noise_and_uncertain_parameters_reach_the_probability():
    def log_probabilities(starts):
        approaches = gq.find_conjunctions(*forecasts(starts), 0.02)
        k = at_closest(approaches)
        then = [gq.propagate_uncertainty(MODEL, g, approaches.times[k] + 0 * TIMES) for g in starts]
        states = [f.states[0] for f in then]
        P = [f.covariance_in("cartesian", linear=True)[0] for f in then]
        direct = gq.collision_probability(gq.Conjunction(states, P, 0.02))
        return float(approaches.risk.log_probability[k]), float(direct.log_probability)

    first, second = initials(0.002)
    loose = first.with_parameters(lambda m: m.forces[0].coefficient, sigma=0.02)
    quiet, _ = log_probabilities([first, second])
    found, direct = log_probabilities([loose.with_noise(gq.WhiteNoise([1e-6] * 3)), second])
    assert found == pytest.approx(direct, abs=0.01) and abs(found - quiet) > 1


def test_what_cannot_be_searched_is_named():
    first, second = forecasts(initials())
    sparse = gq.propagate_uncertainty(MODEL, initials()[0], 9 * TIMES)
    later = gq.propagate_uncertainty(MODEL, initials()[0], TIMES + 2 * TIMES[-1])
    for arguments, words in [
        ((sparse, second, RADIUS), "too few to interpolate"),
        ((first[0], second, RADIUS), "too few to interpolate"),
        ((later, second, RADIUS), "share no span"),
        ((initials()[0], second, RADIUS), "propagate_uncertainty"),
        ((first, second, None), "hard-body radii"),
    ]:
        with pytest.raises(gq.GeqoeError, match=words):
            gq.find_conjunctions(*arguments)


@pytest.mark.slow
def test_the_gradient_in_a_manoeuvre_matches_differences():
    starts = initials(0.02)
    second = forecasts(starts)[1]

    def log(z):
        burn = gq.Impulse(2e4 + 100 * z[0], 1e-5 * z[1:4], "RTN")
        start = eqx.tree_at(lambda g: g.covariance, starts[0], starts[0].covariance * z[4])
        first = gq.propagate_uncertainty(MODEL.with_forces(burn), start, TIMES)
        return gq.find_conjunctions(first, second, 0.02, capacity=4).log_probability

    both, z = quick.jit(jax.value_and_grad(log)), np.array([0.0, 1.0, 2.0, -1.0, 1.0])
    differences = [(both(z + h)[0] - both(z - h)[0]) / 2e-2 for h in 1e-2 * np.eye(5)]
    np.testing.assert_allclose(both(z)[1], differences, rtol=2e-3, atol=1e-6)
