import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from scipy import stats

import geqoe_jax as gq
from geqoe_jax.elements.charts import CHARTS


@pytest.mark.parametrize("name", CHARTS)
def test_each_set_agrees_with_differences_of_orbits(leo, name):
    model, initial = leo.model(), leo.gaussian(0.002, 2e-7, 2e-7)
    forecast = gq.propagate_uncertainty(model, initial, leo.times, name)
    steps = np.sqrt(initial.covariance)
    starts = np.asarray(initial.mean) + np.concatenate([steps, -steps])
    starts = gq.convert(model, 0.0, starts, "equinoctial", "cartesian")
    states = np.stack([gq.propagate(model, x, leo.times).states for x in starts], axis=1)
    y = np.asarray(gq.convert(model, leo.times[:, None], states, "cartesian", name))
    columns = (y[:, :6] - y[:, 6:]) / 2
    sigmas = np.linalg.norm(columns, axis=1)
    error = (columns.mT @ columns - forecast.covariance) / sigmas[:, None] / sigmas[:, :, None]
    assert np.abs(error).max() < 1e-4
    np.testing.assert_allclose(np.sin((y.mean(axis=1) - forecast.mean) / 2), 0, atol=1e-4)


def test_a_narrow_forecast_has_the_cartesian_gaussian_density(leo):
    model, initial = leo.model(), leo.gaussian(1e-5, 1e-8, 1e-8)
    curved = gq.propagate_uncertainty(model, initial, leo.times / 10)
    flat = gq.propagate_uncertainty(model, initial, leo.times / 10, "cartesian")
    states = curved.sample(leo.key, leo.n)
    roots = np.linalg.cholesky(flat.covariance)
    z = np.linalg.solve(roots, np.asarray(states - flat.mean[:, None]).mT)
    expected = stats.norm.logpdf(z).sum(axis=1) - np.linalg.slogdet(roots)[1][:, None]
    for forecast in curved, flat:
        np.testing.assert_allclose(forecast.log_prob(states), expected, atol=0.01)


def test_no_times_give_an_empty_forecast(leo):
    forecast = gq.propagate_uncertainty(leo.model(), leo.gaussian(), [])
    assert forecast.mean.shape == (0, 6) and forecast.covariance.shape == (0, 6, 6)
    assert len(leo.realism(leo.model(), leo.gaussian(), []).statistic["geqoe"]) == 0


# Reverse mode is the transpose of forward mode, and so checks both.
def test_derivatives_match_differences_beside_bad_members(leo):
    """In the mean, the covariance, the times, a potential and a force, at e = i = 0."""
    P = np.asarray(leo.gaussian().covariance)

    def summary(scales, a=7000.0, sign=1.0):
        mean = jnp.zeros(6).at[0].set(a * scales[0])
        initial = gq.Gaussian(mean, sign * scales[1] * P, "equinoctial")
        model = leo.model(1e-3 * jnp.asarray(scales[3]), jnp.asarray(scales[4]))
        forecast = gq.propagate_uncertainty(model, initial, scales[2] * leo.times / 20)
        values = forecast.mean[:, 3] + 1e3 * forecast.covariance[:, 3, 3]
        return jnp.sum(values, where=forecast.ok)

    batch = jax.vmap(summary, (None, 0, 0))
    members = np.array([7000.0, -7000.0, 7000.0]), np.array([1.0, 1.0, -1.0])
    found = quick.jit(jax.grad(lambda scales: batch(scales, *members).sum()))(np.ones(5))
    steps = np.diag([1e-5, 1e-3, 1e-5, 1e-3, 1e-2])
    expected = [(summary(1 + h) - summary(1 - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
