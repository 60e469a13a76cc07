import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg

import geqoe_jax as gq
from geqoe_jax.uncertainty.gaussian import as_prior
from geqoe_jax.uncertainty.noise.process import _singer

MU, A = 398600.4415, 7000.0
N = np.sqrt(MU / A**3)
PERIOD = 2 * np.pi / N
KEPLER = gq.Model(MU)
X0 = np.array([A, 0, 0, 0, 0.6 * A * N, 0.8 * A * N])
EXACT = gq.Gaussian(X0, np.zeros((6, 6)))
TIMES = np.array([3 * PERIOD, 50.0, -1.3 * PERIOD, 0.4 * PERIOD])
SIGMA = np.array([1e-8, 2e-8, 3e-8])


def hill(t, level, tau=None):
    """The RTN position covariance from Hill's equations, by Van Loan's matrix exponential."""
    F, Q = np.zeros((2, 9, 9))
    F[:3, 3:6] = np.eye(3)
    F[3, 0], F[3, 4], F[4, 3], F[5, 2] = 3, 2, -2, -1
    start = np.zeros((9, 9))
    if tau is None:
        Q[3:6, 3:6] = np.diag(level**2) / N**3
    else:
        F[3:6, 6:], F[6:, 6:] = np.eye(3), -np.eye(3) / (N * tau)
        start[6:, 6:] = np.diag(level**2) / N**4
        Q = 2 * start / (N * tau)
    E = linalg.expm(np.block([[-F, Q], [0 * F, F.T]]) * N * abs(t))
    P = E[9:, 9:].T @ start @ E[9:, 9:] + E[9:, 9:].T @ E[:9, 9:]
    return np.diag(P)[:3]


def rtn_variances(forecast):
    local = gq.covariance_to_local(forecast.mean, forecast.covariance)
    return np.diagonal(local, axis1=1, axis2=2)[:, :3]


def both(white, markov):
    sources = gq.WhiteNoise(white), gq.MarkovNoise(markov, 2000.0)
    return gq.propagate_uncertainty(KEPLER, EXACT.with_noise(*sources), TIMES, "cartesian")


def test_white_noise_on_a_circular_orbit_has_its_closed_form():
    found = rtn_variances(both(SIGMA, 0.0))
    np.testing.assert_allclose(found, [hill(t, SIGMA) for t in TIMES], rtol=1e-3)
    t = TIMES[0]  # after whole revolutions
    assert found[0, 2] == pytest.approx(SIGMA[2] ** 2 * t / (2 * N**2), rel=1e-4)


def test_so_has_gauss_markov_noise():
    expected = [hill(t, SIGMA / 50, 2000.0) for t in TIMES]
    np.testing.assert_allclose(rtn_variances(both(0.0, SIGMA / 50)), expected, rtol=1e-3)


def test_going_on_from_a_forecast_remembers_the_noise():
    half = both(SIGMA, SIGMA / 50)
    later = gq.propagate_uncertainty(KEPLER, half[3], TIMES[[0] * 4])
    np.testing.assert_allclose(rtn_variances(later)[:1], rtn_variances(half)[:1], rtol=1e-3)


@pytest.mark.slow
def test_the_levels_have_derivatives():
    def spread(scale):
        return jnp.trace(both(scale * SIGMA, 0.0).covariance[0, :3, :3])

    value, slope = jax.jvp(spread, (1.0,), (1.0,))
    np.testing.assert_allclose(slope, 2 * value, rtol=1e-9)


@settings(max_examples=15)
@given(st.floats(-6, 3))
def test_the_moments_of_a_cell_agree_with_quadrature(exponent):
    z = 10.0**exponent

    def left(a):
        second = a * a / 2 * (1 - z * a / 3) if z < 1e-3 else (z * a + np.expm1(-z * a)) / z**2
        return np.array([np.exp(-z * a), -np.expm1(-z * a) / z, second])

    gram = integrate.quad_vec(lambda a: np.outer(left(a), left(a)), 0, 1, epsrel=1e-11)[0]
    mean, covariance = jax.jit(_singer)(z)
    np.testing.assert_allclose(mean, left(1.0), rtol=1e-6, atol=1e-300)
    np.testing.assert_allclose(covariance, 2 * z * gram, rtol=1e-6)


def test_the_linear_forecast_passes_against_a_noisy_cloud_and_fails_without_the_noise():
    forces = [gq.TangentialThrust(1e-9), gq.Impulse(2000.0, [0, 1e-3, 0], "RTN")]
    model, times = gq.Model(MU, forces=forces), PERIOD * np.array([0.01, 0.5, 2.0, -1.0])
    quiet = gq.Gaussian(X0, np.diag([1e-8] * 3 + [1e-14] * 3))
    noisy = quiet.with_noise(
        gq.WhiteNoise(SIGMA),
        gq.MarkovNoise(5e-10, 9000.0, per_revolution=True),
        gq.FactorNoise(0.3, 100.0, lambda m: m.forces[0].acceleration),
        gq.ManoeuvreNoise(0.002, 0.001),
    )
    key = jax.random.key(0)
    report = gq.realism(model, noisy, times, key=key, samples=1000, elements="geqoe")
    assert report.horizon["geqoe"] == np.inf

    cloud = gq.propagate_samples(model, noisy, times, key=key, samples=1000)
    silent = eqx.tree_at(lambda g: g.noise, noisy, jax.tree.map(lambda x: 1e-9 * x, noisy.noise))
    true, false = (
        gq.realism_statistic(
            gq.propagate_uncertainty(model, g, times), cloud.states, centre="cloud"
        )
        for g in (noisy, silent)
    )
    np.testing.assert_allclose(true, report.statistic["geqoe"], rtol=1e-3)
    assert np.all(false > 10)


def test_a_manoeuvre_errs_along_and_across_itself():
    model = gq.Model(MU, forces=[gq.Impulse(10.0, [0, 0, 2e-3])])
    prior = as_prior(model, EXACT.with_noise(gq.ManoeuvreNoise(0.05, 0.01)))
    np.testing.assert_allclose(
        prior.covariance[6:, 6:], np.diag([2e-5, 2e-5, 1e-4]) ** 2, atol=1e-22
    )
    assert not prior.noise.sources  # so every method carries it


@pytest.mark.parametrize("method", ["unscented", "second-order", "mixture"])
def test_other_methods_refuse_by_name(method):
    with pytest.raises(gq.GeqoeError, match=f"The {method} method does not carry process noise"):
        gq.propagate_uncertainty(KEPLER, EXACT.with_noise(gq.WhiteNoise(1e-9)), 1.0, method=method)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gq.WhiteNoise(-1.0), "at least 0"),
        (lambda: gq.WhiteNoise([1.0, 2.0]), "shape"),
        (lambda: gq.MarkovNoise(1e-9, 0.0), "greater than 0"),
        (lambda: 1e-9, "Each source"),
        (lambda: gq.FactorNoise(0.1, 1e3), "no Drag"),
        (lambda: gq.ManoeuvreNoise(0.1, 0.1), "no Impulse"),
    ],
)
def test_bad_noise_is_named(make, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        gq.propagate_uncertainty(KEPLER, EXACT.with_noise(make()), 1.0)


def test_too_few_steps_are_refused():
    with pytest.raises(gq.GeqoeError, match="Raise steps"):
        gq.propagate_uncertainty(KEPLER, EXACT.with_noise(gq.WhiteNoise(1e-9), steps=4), TIMES)
