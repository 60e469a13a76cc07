import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy import stats

import geqoe_jax as gq
from geqoe_jax.propagation import cloud
from geqoe_jax.realism import ranks


@pytest.mark.parametrize("centre", ["cloud", "prediction"])
def test_a_gaussian_gets_the_papers_test(leo, centre):
    """Algorithm 1 in NumPy, on a cloud that straddles 𝓛 = ±π and comes to wrap the orbit."""
    model, initial, times = leo.model(), leo.gaussian(longitude=np.pi), 3 * leo.times
    forecast = gq.propagate_uncertainty(model, initial, times)
    y = gq.to_geqoe(model, times[:, None], leo.cloud(model, initial, times))
    offsets = np.array(y - forecast.mean[:, None])
    offsets[..., 3] -= (
        2 * np.pi * np.round((offsets[..., 3] - offsets[..., 0] * times[:, None]) / (2 * np.pi))
    )
    assert np.ptp(offsets[-1, :, 3]) > 4 * np.pi
    offsets -= (centre == "cloud") * offsets.mean(axis=1, keepdims=True)
    z = np.linalg.solve(np.linalg.cholesky(forecast.covariance), offsets.mT)
    expected = stats.cramervonmises(np.sum(z**2, axis=1), "chi2", (6,), axis=1).statistic
    report = leo.realism(model, initial, times, centre=centre)
    np.testing.assert_allclose(report.statistic["geqoe"], expected, rtol=1e-3)
    assert report.horizon["geqoe"] == times[np.argmax(expected > 1.16)] > 0


def test_the_test_is_calibrated(leo, method):
    forecast = leo.forecast(method)
    keys = jax.random.split(leo.key, 30)
    Q = np.array([gq.realism_statistic(forecast, forecast.sample(key, leo.n)) for key in keys])
    u = np.random.default_rng(0).uniform(size=(2000, 200))
    true = stats.cramervonmises(u, "uniform", axis=1).statistic
    assert all(stats.ks_2samp(column, true).pvalue > 1e-3 for column in Q.T)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_covariance_ten_per_cent_off_is_rejected(leo, method, factor):
    right = leo.gaussian()
    other = gq.Gaussian(right.mean, factor * right.covariance, right.elements)
    options = {"method": method, **leo.options(method)}
    states = gq.propagate_uncertainty(leo.model(), other, leo.times, **options).sample(
        leo.key, leo.n
    )
    assert gq.realism_statistic(leo.forecast(method), states)[:4].min() > 1.16


@pytest.mark.slow
def test_nonlinear_methods_last_longer(leo):
    model, initial = leo.model(), leo.gaussian()
    linear, quadratic, mixture = (
        leo.realism(model, initial, method=method, centre="prediction")
        for method in ("linear", "second-order", "mixture")
    )
    assert linear.horizon["geqoe"] < quadratic.horizon["geqoe"] < mixture.horizon["geqoe"] == np.inf
    assert "48 components" in repr(mixture)
    direct = gq.realism_statistic(leo.forecast("mixture"), leo.cloud(model, initial))
    np.testing.assert_allclose(mixture.statistic["geqoe"], direct, rtol=0.02)


def test_the_plotted_contour_of_a_mixture_holds_its_share_of_the_cloud(leo):
    forecast, states = leo.forecast("mixture"), leo.cloud(leo.model(), leo.gaussian())
    ax = gq.plot.cloud(forecast, states, Figure().subplots(), index=3, probability=0.9)
    outline = Path(ax.lines[0].get_xydata()[:-1])
    assert abs(outline.contains_points(ax.collections[0].get_offsets()).mean() - 0.9) < 0.03


def test_times_may_come_in_any_order(leo):
    model, initial = leo.model(), leo.gaussian()
    times = leo.period * np.array([2.0, -20.0, 0.0, 2.0, 25.0, -1.0])
    report, order = leo.realism(model, initial, times), np.argsort(times)
    ordered = leo.realism(model, initial, times[order])
    np.testing.assert_allclose(report.statistic["geqoe"][order], ordered.statistic["geqoe"])
    assert report.horizon["geqoe"] == pytest.approx(20 * leo.period)


def test_the_windows_and_blocks_of_a_huge_cloud_change_nothing(leo, monkeypatch):
    problem = leo.model(), leo.gaussian(), leo.times
    expected = leo.realism(*problem).statistic["geqoe"]
    monkeypatch.setattr(cloud, "_WINDOW", (4, 3))
    monkeypatch.setattr(ranks, "_CHUNKS_A_CALL", 3)
    np.testing.assert_allclose(leo.realism(*problem).statistic["geqoe"], expected, rtol=1e-7)


def test_stopping_early_keeps_the_horizon(leo):
    times = leo.period * np.array([0.0, 2.0, 20.0, -21.0, -22.0, -23.0])
    report = leo.realism(leo.model(), leo.gaussian(), times, stop_early=True)
    assert len(report.times) == 3 and report.horizon["geqoe"] == times[2]


def test_failed_samples_are_counted_and_left_out(leo):
    model, initial = leo.model(J2=0.0), leo.gaussian(a=6480)
    with pytest.warns(gq.GeqoeWarning, match="samples failed or hit the surface"):
        report = leo.realism(model, initial)
    a, p1, p2 = np.asarray(initial.sample(leo.key, leo.n)).T[:3]
    low = np.sum(a * (1 - np.hypot(p1, p2)) < float(model.radius))
    assert low > 20 and np.abs(report.failed[1:] - low).max() <= 1
    assert np.isfinite(report.statistic["geqoe"]).all()


def test_an_uncertain_drag_coefficient_must_be_included(leo, method):
    model, known = leo.model(drag=0.2), leo.gaussian(0.05, 1e-5, 1e-5)
    uncertain = known.with_parameters(lambda m: m.forces[-1].coefficient, sigma=0.02)
    truth, options = leo.cloud(model, uncertain), {"method": method}
    forecast = gq.propagate_uncertainty(model, uncertain, leo.times, **options)
    assert forecast.covariance.shape == (6, 6, 6)
    assert gq.realism_statistic(forecast, truth).max() < 1.16
    without = gq.propagate_uncertainty(model, known, leo.times)
    assert gq.realism_statistic(without, truth)[2:].min() > 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"centre": "mean"}, "Unknown centre"),
        ({"centre": "cloud", "method": "mixture"}, "Only a Gaussian"),
        ({"elements": []}, "empty"),
        ({"elements": 3}, "Unknown element set"),
        ({"samples": 1}, "at least 2"),
        ({"key": 0}, "random key"),
    ],
)
def test_bad_arguments_are_refused(leo, options, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        gq.realism(leo.model(), leo.gaussian(), leo.times, **{"key": leo.key, **options})
