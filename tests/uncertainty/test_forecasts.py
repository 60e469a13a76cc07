"""What every method promises."""

import jax
import numpy as np
import pytest
import quick
from scipy import stats

import geqoe_jax as gq


def in_sigmas(forecast, mean, covariance):
    """The largest errors of a mean and a covariance, on the scale of the forecast's sigmas."""
    sigmas = np.sqrt(np.diagonal(forecast.covariance, axis1=1, axis2=2))
    scale = sigmas[:, :, None] * sigmas[:, None]
    return np.max(abs(mean - forecast.mean) / sigmas), np.max(
        abs(covariance - forecast.covariance) / scale
    )


def test_two_body_motion_has_its_closed_form(leo, method):
    """It is linear in GEqOE, so every method is exact, however many turns the spread covers."""
    mean = np.array([1e-3, 0.1, -0.05, 2.9, 0.3, 0.2])
    P = np.diag([1e-5, 1e-3, 1e-3, 0.1, 1e-3, 1e-3]) ** 2
    times = np.array([4e5, -9e4, 0, 1e3, 4e5, -1e-3])
    initial = gq.Gaussian(mean * [0.5, 1, 1, 1, 1, 1], P, "aeqoe")
    options = leo.options(method)
    forecast = gq.propagate_uncertainty(
        leo.model(J2=0.0), initial, times, "geqoe", method, **options
    )
    Phi = np.tile(np.eye(6), (6, 1, 1))
    Phi[:, 3, 0] = times
    assert max(in_sigmas(forecast, Phi @ initial.mean, Phi @ P @ Phi.mT)) < 1e-4


def test_the_moments_are_those_of_the_samples(leo, method):
    forecast = leo.forecast(method)
    states = forecast.sample(leo.key, leo.n)
    y = np.array(gq.to_geqoe(leo.model(), leo.times[:, None], states))
    guess = forecast.mean[:, 3:4] + (y[..., 0] - forecast.mean[:, :1]) * leo.times[:, None]
    y[..., 3] += 2 * np.pi * np.round((guess - y[..., 3]) / (2 * np.pi))
    errors = in_sigmas(forecast, y.mean(axis=1), np.stack([np.cov(part.T) for part in y]))
    assert errors[0] < 0.06 and errors[1] < 0.1


def test_the_density_integrates_to_one_over_cartesian_space_when_it_wraps(leo, method):
    """By importance sampling, with the longitude uniform and the volume from the inverse map."""
    model, initial = leo.model(), leo.gaussian(sigma_a=60, sigma=1e-2, sigma_l=0.6, a=9000)
    forecast = gq.propagate_uncertainty(
        model, initial, leo.times, method=method, **leo.options(method)
    )
    assert np.sqrt(forecast.covariance[-1, 3, 3]) > 1.3
    rng, plain = np.random.default_rng(0), [0, 1, 2, 4, 5]
    y, log_q = rng.uniform(-np.pi, np.pi, (6, leo.n, 6)), np.zeros((6, leo.n))
    for k, (mean, P) in enumerate(
        zip(*map(np.asarray, (forecast.mean, forecast.covariance)), strict=True)
    ):
        root, z = 1.1 * np.linalg.cholesky(P[np.ix_(plain, plain)]), rng.normal(size=(leo.n, 5))
        y[k][:, plain] = mean[plain] + z @ root.T
        log_q[k] = stats.norm.logpdf(z).sum(axis=1) - np.log(2 * np.pi * np.prod(np.diag(root)))
    states = gq.to_cartesian(model, leo.times[:, None], y)
    # GEqOE and the two-body elements share this volume to first order in J2.
    mu, (nu, *_, q1, q2) = float(model.mu), np.moveaxis(y, -1, 0)
    volume = 4 / 3 * mu**2 / nu**2 / (1 + q1**2 + q2**2) ** 2
    total = np.mean(np.exp(forecast.log_prob(states) - log_q) * volume, axis=1)
    np.testing.assert_allclose(total, 1, atol=0.1)
    assert total.mean() == pytest.approx(1, abs=0.04)


def test_a_singular_covariance_is_carried_but_has_no_density(leo, method):
    model, options = leo.model(), {"method": method, **leo.options(method)}
    forecast = gq.propagate_uncertainty(model, leo.gaussian(sigma=0.0), leo.times, **options)
    assert np.isfinite(forecast.sample(leo.key, leo.n)).all()
    spread = forecast.covariance[:, 3, 3] / leo.forecast(method).covariance[:, 3, 3]
    np.testing.assert_allclose(spread, 1, rtol=0.01)
    with pytest.raises(gq.CovarianceError, match="singular"):
        forecast.log_prob(np.ones((1, 6)))
    with pytest.raises(gq.CovarianceError, match="singular"):
        leo.realism(model, leo.gaussian(sigma=0.0), **options)
    exact = gq.propagate_uncertainty(model, leo.gaussian(0.0, 0.0, 0.0), leo.times, **options)
    np.testing.assert_allclose(exact.covariance, 0, atol=1e-20)


def test_a_forecast_fails_with_its_orbit(leo, method):
    options = {"method": method, **leo.options(method)}
    with pytest.warns(gq.GeqoeWarning, match="hit the surface"):
        forecast = gq.propagate_uncertainty(
            leo.model(drag=60.0), leo.gaussian(1.0), leo.times, **options
        )
    np.testing.assert_array_equal(forecast.ok, leo.times < 12 * leo.period)
    density = forecast.log_prob(forecast.sample(leo.key, leo.n))
    np.testing.assert_array_equal(np.isfinite(density).all(axis=1), forecast.ok)
    assert np.isnan(forecast.mean[-1]).all() and np.isnan(density[-1]).all()


def test_a_state_with_no_elements_has_no_density(leo):
    states = np.ones((leo.n, 6)) * [7000, 0, 0, 0, 20, 0]
    states[1] = np.nan
    density = leo.forecast("linear").log_prob(states)
    assert np.all(density[:, 0] == -np.inf) and np.isnan(density[:, 1]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "mixtures"}, "Did you mean 'mixture'"),
        ({"elements": "geqo"}, "Did you mean 'geqoe'"),
        ({"components": 5}, "has no components"),
        ({"method": "mixture", "components": 0}, "at least 1"),
        ({"method": "mixture", "max_components": 10**6}, "the limit is"),
        ({"initial": np.eye(6)}, "must be a Gaussian"),
        ({"times": [np.nan]}, "finite"),
        ({"initial": gq.Gaussian([7e6, 0, 0, 0, 7500, 0], np.eye(6))}, "metres"),
    ],
)
def test_bad_arguments_are_refused(leo, options, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        gq.propagate_uncertainty(
            leo.model(), **{"initial": leo.gaussian(), "times": leo.times, **options}
        )


# Reverse mode is the transpose of forward mode, and so checks both.
@pytest.mark.parametrize("name", ["unscented", "second-order", "mixture"])
def test_a_nonlinear_method_has_derivatives_under_jit(leo, name):
    """In the spread, the times and a force. Only the size spreads, so a split cannot turn."""
    start, options = leo.gaussian(sigma=1e-6, sigma_l=1e-6), leo.options(name)

    def summary(scales):
        initial = gq.Gaussian(start.mean, scales[0] * start.covariance, start.elements)
        model, times = leo.model(drag=scales[2]), scales[1] * leo.times / 10
        forecast = gq.propagate_uncertainty(model, initial, times, method=name, **options)
        return forecast.mean[-1, 3] + 1e3 * forecast.covariance[-1, 3, 3]

    steps = np.diag([1e-3, 1e-5, 1e-2])
    expected = [(summary(1 + h) - summary(1 - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(quick.jit(jax.grad(summary))(np.ones(3)), expected, rtol=1e-6)


def test_a_mixture_sizes_itself_to_the_span(leo):
    def sized(times, **options):
        return gq.propagate_uncertainty(
            leo.model(), leo.gaussian(), times, "geqoe", "mixture", **options
        )

    assert sized(leo.times).components == 48
    with pytest.warns(gq.GeqoeWarning, match="raise max_components"):
        assert sized(3 * leo.times, max_components=48).components == 48
    with pytest.raises(gq.GeqoeError, match="give components="):
        jax.eval_shape(sized, leo.times)


def test_a_mixture_outlives_its_lowest_components(leo):
    with pytest.warns(gq.GeqoeWarning, match="mixture is that of the rest"):
        forecast = gq.propagate_uncertainty(
            leo.model(), leo.gaussian(a=6500), leo.times, method="mixture", components=48
        )
    assert forecast.ok.all() and np.isfinite(forecast.covariance).all()
