"""A forecast that goes on from one of its times is the forecast that never stopped."""

import jax
import numpy as np
import pytest
import quick
from orbits import relative

import geqoe_jax as gq


def uncertain(leo, **options):
    return leo.gaussian(**options).with_parameters(lambda m: m.forces[0].coefficient, sigma=0.02)


def assert_same(found, expected, tolerance):
    sigmas = np.sqrt(np.diagonal(expected.covariance, axis1=1, axis2=2))
    assert np.abs((found.mean - expected.mean) / sigmas).max() < tolerance
    assert relative(found.covariance, expected.covariance) < tolerance
    # The thinnest direction is the one that the parameters widen.
    volumes = [np.linalg.slogdet(f.covariance)[1] for f in (found, expected)]
    np.testing.assert_allclose(*volumes, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("linear", 1e-5),
        pytest.param("second-order", 1e-4, marks=pytest.mark.slow),
        pytest.param("mixture", 1e-4, marks=pytest.mark.slow),
    ],
)
def test_it_keeps_its_shape_its_turns_and_its_parameters(leo, name, tolerance):
    model = leo.model(drag=0.1)
    whole = gq.propagate_uncertainty(
        model, uncertain(leo), leo.times, None, name, **leo.options(name)
    )
    again = gq.propagate_uncertainty(model, whole[4], leo.times)
    assert (again.method, again.t0) == (name, leo.times[4])
    assert_same(again, whole, tolerance)
    assert_same(
        gq.propagate_uncertainty(model, again, leo.times, t0=leo.times[2]), whole, tolerance
    )
    np.testing.assert_allclose(again.sample(leo.key, 50), whole.sample(leo.key, 50), atol=0.01)


def test_without_the_parameters_it_would_differ(leo):
    model = leo.model(drag=0.1)
    whole = gq.propagate_uncertainty(model, uncertain(leo), leo.times)
    bare = gq.Gaussian(whole.mean[4], whole.covariance[4], "geqoe")
    lost = gq.propagate_uncertainty(model, bare, leo.times, t0=leo.times[4])
    assert np.linalg.det(lost.covariance[-1]) < 0.5 * np.linalg.det(whole.covariance[-1])


@pytest.mark.slow
def test_an_unscented_forecast_goes_on_though_it_wraps_the_orbit(leo):
    """Without J2 the motion is so nearly linear that a second fit loses nothing."""
    model, initial = leo.model(J2=0.0, drag=0.01), uncertain(leo, sigma_a=60.0, a=9000.0)
    initial = gq.propagate_uncertainty(model, initial, leo.times)[0]
    whole = gq.propagate_uncertainty(model, initial, 3 * leo.times, method="unscented")
    assert whole.covariance[4, 3, 3] > 4
    assert_same(gq.propagate_uncertainty(model, whole[4], 3 * leo.times), whole, 0.02)


@pytest.mark.slow
def test_a_mixture_says_when_its_components_are_too_few_to_go_on(leo):
    with pytest.warns(gq.GeqoeWarning, match="start again from the initial Gaussian"):
        gq.propagate_uncertainty(leo.model(), leo.forecast("mixture")[-1], 8 * leo.times)


def test_it_goes_on_in_a_model_with_a_manoeuvre_which_it_applies_once(leo):
    def with_impulse(t):
        return leo.model().with_forces(gq.Impulse(t, [0.01, 0, 0], "TNW"))

    for t, earlier in (leo.times[3], leo.forecast("linear")), (0.0, None):
        whole = gq.propagate_uncertainty(with_impulse(t), leo.gaussian(), leo.times)
        start = whole[0] if earlier is None else earlier[2]
        again = gq.propagate_uncertainty(with_impulse(t), start, leo.times)
        assert_same(again, whole, 1e-5)
        assert again.t0 == start.times and np.array_equal(again.times, leo.times)


def test_its_elements_keep_the_meaning_of_their_own_model(leo):
    earlier = gq.propagate_uncertainty(leo.model(drag=0.1), uncertain(leo), leo.times)
    again = gq.propagate_uncertainty(leo.model(J2=0.0, drag=0.1), earlier[3], leo.times)
    np.testing.assert_allclose(again.states[3], earlier.states[3], atol=1e-8)


def test_it_has_derivatives_under_jit(leo):
    def spread(sigma_a, stop):
        P = leo.gaussian().covariance.at[0, 0].set(sigma_a**2)
        start = gq.Gaussian(leo.gaussian().mean, P, "equinoctial")
        if stop:
            start = gq.propagate_uncertainty(leo.model(), start, leo.times[2:3])[0]
        return gq.propagate_uncertainty(leo.model(), start, leo.times).covariance[-1, 3, 3]

    found = quick.jit(jax.jacfwd(spread), static_argnums=1)(20.0, True)
    np.testing.assert_allclose(found, (spread(21.0, False) - spread(19.0, False)) / 2, rtol=1e-6)


def test_what_cannot_go_on_is_refused(leo):
    model, linear, mixture = leo.model(), leo.forecast("linear"), leo.forecast("mixture")
    dated = gq.Model(model.mu, epoch=gq.Epoch.parse("2021-10-20T00:00:00", "TDB"))
    doubtful = gq.propagate_uncertainty(leo.model(drag=0.1), uncertain(leo), leo.times)
    for later, initial, options, cause in [
        (model, linear, {}, "Say which"),
        (model, linear, {"t0": 5.0}, "not one of the times"),
        (model, linear[1], {"t0": 0.0}, "Leave t0 out"),
        (model, mixture[1], {"method": "linear"}, "no Gaussian"),
        (model, mixture[1], {"components": 64}, "its own 48 components"),
        (dated, linear[1], {}, "same epoch"),
        (gq.Model(model.mu, span=10.0), linear[1], {}, "outside the model's span"),
        (model, doubtful[1], {}, r"forces\[0\]\.coefficient uncertain"),
    ]:
        with pytest.raises(gq.GeqoeError, match=cause):
            gq.propagate_uncertainty(later, initial, [1.0], **options)
