"""Mean GEqOE through forecasts, the test and the pictures."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import geqoe_jax as gq

MEAN = "mean-geqoe"


@pytest.fixture(scope="module")
def forecast(leo):
    return gq.propagate_uncertainty(leo.model(), leo.gaussian(), 3 * leo.times, MEAN)


def test_a_linear_forecast_lasts_ninety_revolutions_under_j2(leo):
    options = {"key": leo.key, "samples": leo.n, "centre": "prediction"}
    problem = leo.model(), leo.gaussian(), 3 * leo.times
    report = gq.realism(*problem, elements=["geqoe", MEAN], **options)
    assert report.revolutions["geqoe"] < 13 and report.statistic[MEAN].max() < 1.16
    assert "Mean GEqOE" in repr(report)
    assert gq.plot.realism(report, Figure().subplots()).get_legend()


def test_the_horizon_is_estimated(leo):
    problem = leo.model(), leo.gaussian(), 30 * leo.period
    assert gq.estimate_horizon(*problem, MEAN) == np.inf > gq.estimate_horizon(*problem)


def test_the_density_is_that_of_the_true_cloud(leo, forecast):
    """The flow keeps Cartesian volume, so each orbit keeps its density, however the cloud wraps."""
    states = leo.cloud(leo.model(), leo.gaussian(), 3 * leo.times)
    density = np.asarray(forecast.log_prob(states))
    start = leo.forecast("linear").log_prob(states)[0]
    assert forecast.covariance[-1, 3, 3] > 4
    assert np.abs(np.mean(density - start[None], axis=1)).max() < 0.02
    assert np.std(density - start[None], axis=1).max() < 0.2


def test_samples_come_from_the_forecast(leo, forecast):
    assert gq.realism_statistic(forecast, forecast.sample(leo.key, leo.n)).max() < 1.16


@pytest.mark.slow
def test_it_is_drawn(leo, forecast):
    states = leo.cloud(leo.model(), leo.gaussian(), 3 * leo.times)
    left, middle, right = Figure().subplots(1, 3)
    gq.plot.cloud(forecast, states, left, index=2)
    gq.plot.sigmas(forecast, middle)
    x, y = gq.plot.quantiles(forecast, states, right).lines[0].get_data()
    np.testing.assert_allclose(y[100:-100], x[100:-100], rtol=0.1)


@pytest.mark.slow
def test_every_method_carries_a_gaussian_given_in_them(leo, method, forecast):
    initial = gq.Gaussian(forecast.mean[0], forecast.covariance[0], MEAN)
    options = {"method": method, **leo.options(method)}
    carried = gq.propagate_uncertainty(leo.model(), initial, leo.times, MEAN, **options)
    assert gq.realism_statistic(carried, leo.cloud(leo.model(), initial)).max() < 1.16
