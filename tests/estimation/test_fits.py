"""The batch fit and the filter, on a thrusting Kepler orbit whose truth is known."""

import jax
import numpy as np
import pytest

import geqoe_jax as gq
from geqoe_jax.estimation.low_degree import with_low_degree_partials

MU, THRUST, SIGMA = 398600.4415, 2e-9, 1e-3
X0 = np.array([7000.0, 100.0, 0.0, 0.0, 4.5, 6.1])
TIMES = 200.0 * np.arange(1, 121)
TRUE, GUESS = (gq.Model(MU, forces=[gq.TangentialThrust(a)]) for a in (THRUST, 1e-9))
WIDE = np.diag([1.0] * 3 + [1e-6] * 3)


def thrust(model):
    return model.forces[0].acceleration


def prior(level=0.0):
    return (
        gq.Gaussian(X0, WIDE).with_parameters(thrust, sigma=1e-8).with_noise(gq.WhiteNoise(level))
    )


def fixes(positions, times=TIMES, sigma=SIGMA):
    return gq.Measurements.positions(GUESS, times, positions, sigma)


@pytest.fixture(scope="module")
def truth():
    return np.asarray(gq.propagate(TRUE, X0, TIMES).states)


@pytest.fixture(scope="module")
def measured(truth):
    return truth[:, :3] + SIGMA * np.random.default_rng(0).normal(size=(len(TIMES), 3))


def test_the_batch_fit_finds_orbit_and_thrust_from_far_off_and_counts_the_outliers(measured):
    spoilt = measured.copy()
    spoilt[[0, 50]] += [[0.05, 0, 0], [0, 900.0, 0]]
    order = np.random.default_rng(1).permutation(len(TIMES))
    guess = X0 + np.array([200.0, -300.0, 100.0, 0.1, -0.2, 0.1])
    fit = gq.batch_fit(GUESS, guess, fixes(spoilt[order], TIMES[order]), parameters=thrust)
    assert sorted(order[fit.outliers[0]]) == [0, 50]
    error = np.asarray(gq.to_geqoe(TRUE, 0.0, X0) - fit.gaussian.mean)
    assert error @ np.linalg.solve(fit.gaussian.covariance, error) < 22.5  # χ² at 99.9%
    sigma = float(fit.gaussian.parameter_covariance[0, 0]) ** 0.5
    assert abs(thrust(fit.model) - THRUST) < 4 * sigma < THRUST / 100
    assert "2 set aside" in str(fit)
    assert "set aside: 2" in gq.plot.residuals(fit).get_legend_handles_labels()[1]


def test_without_noise_the_smoother_is_the_batch_fit(measured):
    start = gq.Gaussian(X0, WIDE).with_parameters(thrust, sigma=1e-8)
    batch = gq.batch_fit(GUESS, start, fixes(measured))
    track = gq.kalman_filter(GUESS, prior(), fixes(measured)).smoothed()
    np.testing.assert_allclose(track.residuals[0], batch.residuals[0], atol=0.02 * SIGMA)
    np.testing.assert_allclose(track.parameters, batch.parameters, rtol=1e-4)
    both = (fit.gaussian.parameter_covariance for fit in (track, batch))
    np.testing.assert_allclose(*both, rtol=1e-2)


def test_gaps_repeats_and_disorder_do_no_harm(truth, measured):
    rows = np.array([119, 0, 1, 1, 2, 3, 60, 61, 118])
    track = gq.kalman_filter(GUESS, prior(1e-9), fixes(measured[rows], TIMES[rows]))
    assert track.time == TIMES[-1] and not track.outliers[0].any()
    assert np.abs(track.state - truth[-1])[:3].max() < 4 * SIGMA


def test_a_manoeuvre_is_reported_and_an_outlier_is_not(truth, measured):
    kicked = truth[59] + np.concatenate([np.zeros(3), 1e-4 * truth[59, 3:] / 7.5])
    after = np.asarray(gq.propagate(TRUE, kicked, TIMES, t0=TIMES[59]).states)
    values = measured + np.where(TIMES[:, None] > TIMES[59], (after - truth)[:, :3], 0)
    values[20] += 5.0
    track = gq.kalman_filter(GUESS, prior(1e-10), fixes(values))
    ((time, delta_v),) = track.jumps()
    assert abs(time - TIMES[59]) < 20
    np.testing.assert_allclose(delta_v, [0, 1e-4, 0], atol=5e-6)
    assert track.outliers[0][20] and np.abs(track.state - after[-1])[:3].max() < 3 * SIGMA


def test_the_noise_and_the_sigmas_are_learnt(truth):
    level, key = 3e-7, jax.random.key(0)
    # White noise on the velocity, made here as small kicks between the fixes.
    rng, x, positions = np.random.default_rng(2), X0, []
    for t in 50.0 * np.arange(4 * len(TIMES)):
        x = np.asarray(gq.propagate(TRUE, x, np.full(len(TIMES), t + 50), t0=t).states)[0]
        x = x + np.concatenate([np.zeros(3), level * 50**0.5 * rng.normal(size=3)])
        positions.append(x)
    made = fixes(None).simulate(np.array(positions[3::4]), key)
    track = gq.kalman_filter(GUESS, prior(10 * level), fixes(made.values, sigma=10 * SIGMA))
    learnt = gq.learn_noise(track)
    np.testing.assert_allclose(learnt.gaussian.noise.levels, level, rtol=0.4)
    np.testing.assert_allclose(learnt.measurements[0].sigma[0], SIGMA, rtol=0.3)
    assert learnt.log_likelihood > track.log_likelihood


def test_a_lasting_noise_learns_the_missing_thrust_and_predicts_with_it(truth, measured):
    start = gq.Gaussian(X0, WIDE).with_noise(gq.MarkovNoise([0, 1e-8, 0], 1e12))
    track = gq.kalman_filter(GUESS, start, fixes(measured[:80], TIMES[:80]))
    extra = gq.acceleration(track.model, TIMES[-1], truth[-1])
    extra -= gq.acceleration(GUESS, TIMES[-1], truth[-1])
    assert float(np.linalg.norm(extra)) == pytest.approx(THRUST - 1e-9, rel=0.03)


def test_the_filter_runs_under_jit_and_vmap_and_its_likelihood_has_a_gradient(measured):
    data = fixes(measured[:20], TIMES[:20])

    def likelihood(log):
        return gq.kalman_filter(GUESS, prior(jax.numpy.exp(log)), data).log_likelihood

    logs = np.log(1e-7) + np.array([-0.01, 0.0, 0.01])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))(logs)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.02, rtol=1e-3)
    np.testing.assert_allclose(values[1], likelihood(logs[1]), rtol=1e-7)


def test_fits_that_cannot_succeed_say_why(measured):
    with pytest.raises(gq.FitError, match="3 measured numbers for 6 unknowns"):
        gq.batch_fit(GUESS, X0, fixes(measured[:1], TIMES[:1]))
    with pytest.raises(gq.FitError, match="cannot determine the orbit"):
        same = np.zeros(len(TIMES), int)
        gq.batch_fit(GUESS, X0, fixes(measured[same], TIMES[same]), parameters=thrust)
    with pytest.raises(gq.FitError, match=r"has failed|does not converge"):
        gq.batch_fit(GUESS, X0, fixes(measured[::-1]), parameters=thrust, max_iterations=3)
    with pytest.raises(gq.GeqoeError, match="Start earlier"):
        gq.kalman_filter(GUESS, prior(), fixes(measured), t0=1000.0)
    with pytest.raises(gq.GeqoeError, match="no process noise"):
        gq.batch_fit(GUESS, prior(), fixes(measured))
    with pytest.raises(gq.FitError, match="learning the noise needs"):
        gq.learn_noise(gq.kalman_filter(GUESS, prior(), fixes(measured[:5], TIMES[:5])))


def test_low_degree_partials_keep_the_force_and_nearly_its_gradient():
    whole = gq.Model(MU, [gq.SphericalHarmonics(gq.bundled_field("EGM2008").truncated(16))])

    @jax.jit
    def both(model):
        return jax.jvp(lambda x: gq.acceleration(model, 0.0, x), (X0,), (np.ones(6),))

    (a, slope), (exact, true_slope) = both(with_low_degree_partials(whole)), both(whole)
    np.testing.assert_allclose(a, exact, rtol=1e-13)
    assert 1e-8 < np.abs(slope - true_slope).max() / np.abs(true_slope).max() < 2e-4
