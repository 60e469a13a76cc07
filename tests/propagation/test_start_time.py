"""A propagation from `t0` is the rest of one from the epoch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbits import EPOCH, MU, by_scipy, central, close, distance, simple, state

import geqoe_jax as gq

LEO = state("leo")
MODEL = simple(push=1e-6)  # The push depends on the time.


def test_a_filters_steps_under_scan_follow_the_earth_and_the_moon():
    earth = gq.earth_model(EPOCH, 86400.0, degree=2, third_bodies=["moon"])
    times = np.linspace(0.0, 86400.0, 9)

    def step(x, interval):
        return gq.propagate(earth, x, interval[1:], t0=interval[0]).states[0], None

    last, _ = jax.lax.scan(step, jnp.asarray(LEO), np.stack([times[:-1], times[1:]], axis=1))
    assert distance(last, by_scipy(earth, LEO, 86400.0).y[:, -1]) < 0.01


@pytest.mark.parametrize("t0", [4000.0, -4000.0])
def test_both_ways_from_any_start(t0):
    times = [t0, t0 + 6000.0, t0 - 5000.0]
    expected = [LEO] + [by_scipy(MODEL, LEO, t, t0).y[:, -1] for t in times[1:]]
    orbit = gq.propagate(MODEL, LEO, times, stm=True, t0=t0)
    assert distance(orbit.states, expected) < 1e-3
    close(orbit.cartesian_stm[0], np.eye(6), 1e-9)

    P = np.diag([1.0] * 3 + [1e-6] * 3)
    catalogue = gq.propagate_catalogue(MODEL, [LEO], P, times, t0=t0)
    assert distance(catalogue.states[:, 0], expected) < 0.1
    close(catalogue.cartesian_stm[:, 0], orbit.cartesian_stm, 1e-6)


@pytest.mark.parametrize(
    "method",
    [
        "linear",
        "unscented",
        pytest.param("second-order", marks=pytest.mark.slow),
        pytest.param("mixture", marks=pytest.mark.slow),
    ],
)
def test_a_forecast_from_a_later_start(leo, method):
    # Nothing in this model depends on the time, so only the clock moves.
    t0 = -123456.0
    options = {"method": method, "t0": t0, **leo.options(method)}
    later = gq.propagate_uncertainty(leo.model(), leo.gaussian(), leo.times + t0, **options)
    np.testing.assert_allclose(later.mean, leo.forecast(method).mean, rtol=1e-6)
    close(later.covariance, leo.forecast(method).covariance, 1e-5)


def test_generalized_elements_are_read_at_the_start():
    model = gq.Model(MU, [lambda t, r: 1e-6 * t * r[0] / 7000])
    initial = gq.Gaussian(gq.to_geqoe(model, 5000.0, LEO), np.zeros((6, 6)), "geqoe")
    close(initial.draw(model, jax.random.key(0), 1, t0=5000.0)[0][0], LEO, 1e-12)


def test_the_derivative_in_the_start_time():
    final = lambda t0: gq.propagate(MODEL, LEO, [7000.0, 0.0, 1.0], t0=t0).states  # noqa: E731
    close(jax.jit(jax.jacfwd(final))(500.0), central(final, 500.0, 1.0), 1e-8)


def test_an_impulse_where_two_legs_meet_counts_once():
    model = gq.Model(MU, forces=[gq.Impulse(t, [0.01, 0, 0], "TNW") for t in (0.0, 2000.0)])
    whole = gq.propagate(model, LEO, [1000.0, 2000.0, 5000.0]).states
    onwards = gq.propagate(model, whole[1], [1000.0, 2000.0, 5000.0], t0=2000.0).states
    assert distance(onwards, whole) < 1e-3


def test_a_start_outside_the_span_is_an_error_or_a_failure():
    with pytest.raises(gq.SpanError, match="outside"):
        gq.propagate(MODEL, LEO, [0.0], t0=2e8)
    orbit = jax.jit(lambda t0: gq.propagate(MODEL, LEO, [0.0], t0=t0))(2e8)
    assert orbit.reason[0] == gq.Reason.OUT_OF_SPAN and np.isnan(orbit.states).all()
