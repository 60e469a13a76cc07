import jax
import numpy as np
import pytest

import geqoe_jax as gq


@pytest.mark.parametrize("sign", [1, -1])
def test_the_cloud_passes_before_the_estimate_and_fails_soon_after(leo, sign):
    model, initial = leo.model(), leo.gaussian()
    estimate = gq.estimate_horizon(model, initial, sign * 40 * leo.period, samples=leo.n)
    before, after = (
        leo.realism(model, initial, sign * (share * estimate + np.arange(6) * leo.period / 12))
        for share in (0.7, 1.2)
    )
    assert before.horizon["geqoe"] == np.inf and after.horizon["geqoe"] < np.inf


def test_an_eccentric_orbit_fails_at_perigee(leo):
    sigmas = np.array([2, 1e-4, 1e-4, 1.4e-4, 1e-4, 1e-4])
    initial = gq.Gaussian([26600, 0, 0.74, np.pi, 0, 0.62], np.diag(sigmas**2), "equinoctial")
    model = leo.model()
    estimate = gq.estimate_horizon(model, initial, 3e6, samples=leo.n)
    x0 = gq.convert(model, 0.0, initial.mean, "equinoctial", "cartesian")
    assert np.linalg.norm(gq.propagate(model, x0, np.full(6, estimate)).states[0, :3]) < 9000
    times = estimate + np.array([-20e3, -5e3, 0, 60, 5e3, 20e3])
    Q = leo.realism(model, initial, times).statistic["geqoe"]
    assert 0.4 < Q[2] < 3 and Q[[0, 1, 4, 5]].max() < 0.6


@pytest.mark.parametrize("scale", [0.0, 1e-12, 1e-8, 1e-5, 1e-2])
def test_a_small_covariance_never_fails(leo, scale):
    initial = leo.gaussian(20 * scale, 1e-3 * scale, 2e-4 * scale)
    assert gq.estimate_horizon(leo.model(), initial, 20 * leo.period) == np.inf


def test_a_short_span_ends_before_any_failure(leo):
    for duration in 0.0, 1.0, 2 * leo.period:
        assert gq.estimate_horizon(leo.model(), leo.gaussian(), duration) == np.inf


def test_a_singular_covariance_borrows_its_least_spread(leo):
    singular, full = (
        gq.estimate_horizon(leo.model(), leo.gaussian(sigma=sigma), 40 * leo.period)
        for sigma in (0.0, 1.75e-4)
    )
    assert singular == pytest.approx(full, rel=0.4)


def test_reentry_ends_the_forecast(leo):
    initial = leo.gaussian(1e-3, 1e-6, 1e-6)
    model = leo.model(drag=60.0)
    estimate = gq.estimate_horizon(model, initial, 30 * leo.period)
    with pytest.warns(gq.GeqoeWarning, match="hit the surface"):
        forecast = gq.propagate_uncertainty(model, initial, estimate + np.arange(-3, 3) * 200.0)
    assert forecast.ok[2] and not forecast.ok[4]


def test_bad_arguments_are_refused(leo):
    model, initial = leo.model(), leo.gaussian()
    with pytest.raises(gq.SpanError, match="finite"):
        gq.estimate_horizon(model, initial, np.inf)
    with pytest.raises(gq.StateError, match="surface"):
        gq.estimate_horizon(model, leo.gaussian(a=6000), 1e4)
    with pytest.raises(gq.GeqoeError, match="outside jit"):
        jax.jit(lambda duration: gq.estimate_horizon(model, initial, duration))(1e4)
