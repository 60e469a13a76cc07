import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geqoe_jax as gq
from geqoe_jax.earth.ephemeris import GM, body_table
from geqoe_jax.numerics.vec import Vec

MU, R = 398600.4415, 6378.1363
POINT = jnp.array([3000.0, -4000.0, 5000.0])
MOON = gq.ThirdBody(4902.8, lambda t: 384400 * jnp.array([jnp.cos(t / 4e5), jnp.sin(t / 4e5), 0.3]))


def field(system, C20=0.0):
    C = np.zeros((3, 1))
    C[2] = C20
    return gq.GravityField(MU, R, C, 0 * C, tide_system=system)


def nodding(t):
    c, s = jnp.cos(1e-5 * t), jnp.sin(1e-5 * t)
    return jnp.array([[1.0, 0.0, 0.0], [0.0, c, s], [0.0, -s, c]])


def test_at_the_surface_it_is_k2_times_the_tide_that_raises_it():
    r, s = R * POINT / np.linalg.norm(POINT), np.asarray(MOON.position(0.0))
    # The part of 1 / |s - r| that is even in r, less its constant, is degree 2 to (R / d)².
    even = (1 / np.linalg.norm(s - r) + 1 / np.linalg.norm(s + r)) / 2 - 1 / np.linalg.norm(s)
    tide = gq.SolidTide(field("tide_free"), [MOON], k2=0.25)
    degree_4 = 0.25 * 4902.8 * R**4 / np.linalg.norm(s) ** 5
    assert tide(0.0, r) == pytest.approx(-0.25 * 4902.8 * even, abs=degree_4)
    assert tide(0.0, 2 * r) == pytest.approx(float(tide(0.0, r)) / 8, rel=1e-13, abs=0)


def test_the_partials_are_those_of_the_value():
    tide = gq.SolidTide(field("zero_tide"), [MOON], nodding)
    _, gradient, rate = jax.jit(lambda t, r: tide.partials(t, Vec.of(r)))(5e4, POINT)
    expected = jax.jit(jax.grad(lambda t, r: tide(t, r), (0, 1)))(5e4, POINT)
    np.testing.assert_allclose(rate, expected[0], rtol=1e-12)
    np.testing.assert_allclose(gradient.array(), expected[1], rtol=1e-12)


def test_one_earth_in_three_tide_systems_has_one_potential():
    def total(system, C20):
        gravity = field(system, C20)
        return gq.SphericalHarmonics(gravity)(0.0, POINT) + gq.SolidTide(gravity, MOON)(0.0, POINT)

    free = float(total("tide_free", 0.0))
    assert total("zero_tide", -4.1736e-9) == pytest.approx(free, abs=1e-10)
    assert total("mean_tide", -4.1736e-9 - 1.3914e-8) == pytest.approx(free, abs=1e-10)
    assert total("zero_tide", 0.0) != pytest.approx(free, abs=1e-8)


def test_for_a_zero_tide_field_the_real_tide_averages_to_nothing():
    epoch, span = gq.Epoch.parse("2000-01-01", "TT"), 18.61 * 365.25 * 86400
    bodies = [gq.ThirdBody(GM[name], body_table(name, epoch, 0, span)) for name in ("sun", "moon")]
    mean = jax.jit(lambda U: jax.vmap(U, (0, None))(times, jnp.array([0, 0, 7000.0])).mean())
    times = np.linspace(0, span, 9001)
    free, zero = (mean(gq.SolidTide(field(s), bodies)) for s in ("tide_free", "zero_tide"))
    assert abs(zero) < 0.01 * abs(free)


def test_an_unknown_tide_system_is_not_passed_over():
    with pytest.warns(gq.GeqoeWarning, match="tide system"):
        gq.SolidTide(field("unknown"), [MOON])


@pytest.mark.parametrize("tide", [False, True])
def test_a_mean_tide_field_does_not_repeat_the_pull_of_the_sun_and_the_moon(tide):
    def potential(system, C20):
        model = gq.earth_model(gq.Epoch.parse("2024-03-01"), 60, field(system, C20), 2, tide=tide)
        return float(jax.jit(gq.Model.potential)(model, 0.0, POINT))

    # IERS Conventions (2010), section 6.2.2: the two systems differ by 1.3914e-8 in C20.
    zero = potential("zero_tide", -4.8e-4)
    assert potential("mean_tide", -4.8e-4 - 1.3914e-8) == pytest.approx(zero, abs=1e-10)
    assert potential("zero_tide", -4.8e-4 - 1.3914e-8) != pytest.approx(zero, abs=1e-8)


@pytest.mark.parametrize("kind", ["tide", "harmonics"])
def test_partials_take_and_give_plain_arrays(kind):
    gravity = gq.bundled_field("GGM05C").truncated(2)
    term = gq.SphericalHarmonics(gravity, nodding)
    term = gq.SolidTide(gravity, [MOON], nodding) if kind == "tide" else term
    U, (rate, gradient) = jax.jit(jax.value_and_grad(lambda t, r: term(t, r), (0, 1)))(50.0, POINT)
    for position in POINT, np.asarray(POINT), [3000, -4000, 5000]:
        for ours, expected in zip(term.partials(50, position), (U, gradient, rate), strict=True):
            np.testing.assert_allclose(ours, expected, rtol=1e-11)
    with pytest.raises(gq.GeqoeError, match=r"shape \(3,\)"):
        term.partials(0.0, np.ones(6))
