"""What a user does with a forecast: picks a time, and asks for other coordinates."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from orbits import relative

import geqoe_jax as gq
from geqoe_jax.uncertainty.distributions.quadratic import Quadratic
from geqoe_jax.uncertainty.moments import quadrature


def test_the_states_of_a_linear_forecast_are_its_orbit(leo):
    x0 = gq.convert(leo.model(), 0.0, leo.gaussian().mean, "equinoctial", "cartesian")
    expected = gq.propagate(leo.model(), x0, leo.times).states
    np.testing.assert_allclose(leo.forecast("linear").states, expected, atol=1e-6)
    np.testing.assert_allclose(leo.forecast("linear")[2].states, expected[2], atol=1e-6)


@pytest.mark.parametrize("name", ["cartesian", "keplerian"])
def test_a_narrow_covariance_is_that_of_a_forecast_in_the_other_set(leo, name):
    problem = leo.model(), leo.gaussian(1e-3, 1e-7, 1e-7), leo.times
    forecast, other = (gq.propagate_uncertainty(*problem, each) for each in ("geqoe", name))
    assert relative(forecast.covariance_in(name, linear=True), other.covariance) < 1e-8
    assert relative(forecast.covariance_in(name), other.covariance) < 1e-4
    assert relative(other.covariance_in("geqoe", linear=True), forecast.covariance) < 1e-7


def test_a_bent_covariance_is_that_of_the_samples(leo, method):
    forecast = leo.forecast(method)
    clouds = [forecast.sample(jax.random.key(seed), leo.n) for seed in range(12)]
    P = np.stack([np.cov(x.T) for x in np.concatenate(clouds, axis=1)])
    expected = np.asarray(gq.covariance_to_local(forecast.states, P, "RTN"))
    assert relative(forecast.covariance_in("RTN"), expected) < 0.06
    if method == "linear":
        assert forecast.covariance_in("RTN", linear=True)[-1, 0, 0] < expected[-1, 0, 0] / 100


@pytest.mark.parametrize("size", [6, 7, 12])
def test_the_quadrature_has_a_normals_moments_in_every_direction(size):
    z = quadrature(Quadratic(np.zeros(6), np.zeros((6, size)), np.zeros((6, size, size))))[0]
    directions = np.random.default_rng(0).normal(size=(size, 100))
    along = z @ (directions / np.linalg.norm(directions, axis=0))
    np.testing.assert_allclose(np.mean(along**2, axis=0), 1, rtol=1e-12)
    np.testing.assert_allclose(np.mean(along**4, axis=0), 3, rtol=0.02)


def test_a_longitude_that_wraps_keeps_its_spread_in_another_set(leo):
    forecast = gq.propagate_uncertainty(leo.model(), leo.gaussian(60.0, a=9000), 3 * leo.times)
    assert forecast.covariance[-1, 3, 3] > np.pi**2
    found = forecast.covariance_in("aeqoe")[1:, 3, 3]
    np.testing.assert_allclose(found, forecast.covariance[1:, 3, 3], rtol=0.01)


@pytest.mark.parametrize("change", [(1, 2), (4, 5)], ids=["circular", "equatorial"])
def test_keplerian_elements_say_that_they_cannot_hold_a_distribution(leo, change):
    mean = np.array(leo.gaussian().mean)
    mean[list(change)] = 0.0
    initial = gq.Gaussian(mean, leo.gaussian().covariance, "equinoctial")
    problem = leo.model(), initial, leo.times
    with pytest.warns(gq.GeqoeWarning, match="cannot hold"):
        direct = gq.propagate_uncertainty(*problem, "keplerian")
    assert np.all(direct.reason == gq.Reason.SINGULAR) and np.isnan(direct.covariance).all()
    for linear in False, True:
        with pytest.warns(gq.GeqoeWarning, match="NaN at 6 of 6 times.*cannot hold"):
            found = gq.propagate_uncertainty(*problem).covariance_in("keplerian", linear=linear)
        assert np.isnan(found).all()


def test_equinoctial_elements_cannot_hold_one_that_reaches_180_degrees(leo):
    x0 = gq.from_keplerian(leo.model().mu, [7100.0, 0.01, np.pi - 1e-4, 1, 2, 3])
    initial = gq.Gaussian(x0, np.diag([1.0] * 3 + [1e-6] * 3))
    with pytest.warns(gq.GeqoeWarning, match="cannot hold"):
        assert not gq.propagate_uncertainty(leo.model(), initial, leo.times).ok.any()


def test_a_forecast_that_is_partly_unbound_has_no_cartesian_covariance(leo):
    wide = gq.propagate_uncertainty(leo.model(), leo.gaussian(sigma_a=2500.0), leo.times)
    with pytest.warns(gq.GeqoeWarning, match="unbound"):
        assert np.isnan(wide.covariance_in("RTN")).all()


def test_a_time_that_has_failed_is_nan_throughout(leo):
    with pytest.warns(gq.GeqoeWarning, match="hit the surface"):
        forecast = gq.propagate_uncertainty(leo.model(drag=60.0), leo.gaussian(1.0), leo.times)
    for values in forecast.states, forecast.covariance_in("RTN")[:, 0]:
        np.testing.assert_array_equal(np.isfinite(values).all(axis=1), forecast.ok)
    assert "hit the surface" in repr(forecast[-1]) and not forecast[-1].ok
    with pytest.raises(gq.StateError, match="no forecast to go on from"):
        gq.propagate_uncertainty(leo.model(), forecast[-1], leo.times)


def test_one_time_has_the_usual_shapes(leo, method):
    forecast = leo.forecast(method)
    one, states = forecast.at(leo.times[3]), forecast.sample(leo.key, leo.n)
    assert (one.times.shape, one.mean.shape, one.covariance.shape) == ((), (6,), (6, 6))
    np.testing.assert_allclose(one.sample(leo.key, leo.n), states[3], atol=1e-8)
    expected = forecast.log_prob(states)[3].reshape(2, -1)
    np.testing.assert_allclose(one.log_prob(states[3].reshape(2, -1, 6)), expected, atol=1e-6)


def test_one_time_serves_wherever_a_forecast_does(leo):
    forecast = leo.forecast("linear")
    one, states = pickle.loads(pickle.dumps(forecast[1])), forecast.sample(leo.key, leo.n)
    assert one and one.log_prob(states[1, 0]).shape == ()
    assert gq.realism_statistic(one, states[1]) == gq.realism_statistic(forecast, states)[1]
    assert gq.plot.quantiles(one, states[1], Figure().subplots()).lines
    assert [float(each.times) for each in forecast] == list(leo.times)
    assert jax.jit(lambda f, k: f[k].mean)(forecast, 1) == pytest.approx(one.mean)


picks = st.integers(-6, 5)


@given(picks | st.slices(6) | st.lists(picks, min_size=1, max_size=3))
def test_it_is_indexed_as_its_times_are(leo, index):
    forecast = leo.forecast("linear")
    np.testing.assert_array_equal(forecast[index].times, leo.times[index])
    np.testing.assert_array_equal(forecast[index].mean, np.asarray(forecast.mean)[index])


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda f: f[6], "no index of 6 times"),
        (lambda f: f[3600.0], r"use forecast\.at"),
        (lambda f: f[0, 1], "no index"),
        (lambda f: f[0][0], "takes no index"),
        (lambda f: f.at(17.0), "does not interpolate"),
        (lambda f: f.covariance_in("RTM"), "Did you mean 'RTN'"),
        (lambda f: f[0].log_prob(np.ones(5)), "shape"),
    ],
)
def test_a_mistake_is_named(leo, use, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        use(leo.forecast("linear"))
