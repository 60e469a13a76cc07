import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geqoe_jax as gq
from geqoe_jax.forces.atmosphere.density import EXPONENTIAL, HARRIS_PRIESTER
from geqoe_jax.forces.atmosphere.drag import geodetic_height
from geqoe_jax.numerics.vec import Vec

R, F, SPIN = 6378.137, 1 / 298.257223563, 7.292115e-5
X = jnp.array([R + 400, 0.0, 0.0, 0.0, 7.0, 3.0])
NIGHT, DAY = (sign * np.array([np.sqrt(3) / 2, 0.5, 0.0]) for sign in (-1, 1))


def turning(t):
    c, s = jnp.cos(SPIN * t), jnp.sin(SPIN * t)
    return jnp.array([[c, s, 0.0], [-s, c, 0.0], [0.0, 0.0, 1.0]])


def sun(t):
    return jnp.array([1.5e8, 0.0, 0.0])


def bulged(**options):
    return gq.HarrisPriester(sun=sun, rotation=turning, **options)


@jax.jit
def profile(air, direction, heights):
    return jax.vmap(lambda h: air(0.0, (R + h) * direction, h))(heights)


@jax.jit
def height_of(r, pole):
    return geodetic_height(Vec.of(r), Vec.of(pole), R, F)


@given(st.floats(-np.pi / 2, np.pi / 2), st.floats(-np.pi, np.pi), st.floats(0, 40000))
def test_height_is_geodetic_about_any_pole(latitude, longitude, height):
    tilt = erfa.rx(0.3, np.eye(3))
    r = erfa.gd2gc(1, longitude, latitude, height * 1e3) / 1e3
    assert height_of(tilt.T @ r, tilt[2]) == pytest.approx(height, abs=1e-6)


def test_drag_opposes_the_velocity_through_turning_air():
    drag = gq.Drag(2.2, 3.0, 150.0, lambda t, r, h: 1e-12 * h / 400, rotation=turning)
    wind = 1e3 * np.array([0.0, 7.0 - SPIN * (R + 400), 3.0])
    in_metres = -0.5 * 1e-12 * 2.2 * 3.0 / 150.0 * np.linalg.norm(wind) * wind
    np.testing.assert_allclose(drag(123.0, X), in_metres / 1e3, rtol=1e-12, atol=1e-25)


@pytest.mark.parametrize("smooth", [True, False])
def test_the_tables_are_met_at_their_rows(smooth):
    heights, least, most = np.transpose(HARRIS_PRIESTER)
    np.testing.assert_allclose(profile(bulged(smooth=smooth), NIGHT, heights), least, rtol=1e-7)
    np.testing.assert_allclose(profile(bulged(smooth=smooth), DAY, heights), most, rtol=1e-7)
    heights, densities = np.transpose(EXPONENTIAL)
    air = gq.ExponentialAtmosphere(smooth=smooth)
    np.testing.assert_allclose(profile(air, DAY, heights), densities, rtol=1e-7)


def test_layers_have_the_published_scale_heights():
    base, density = np.array([0, 350, 400, 1000.0]), [1.225, 9.518e-12, 3.725e-12, 3.019e-15]
    expected = density * np.exp(-20 / np.array([7.249, 53.298, 58.515, 268.0]))
    found = profile(gq.ExponentialAtmosphere(smooth=False), DAY, base + 20)
    # As published, the lowest layer ends 0.14% below the start of the next.
    np.testing.assert_allclose(found, expected, rtol=1.4e-3)
    one = gq.ExponentialAtmosphere(3e-12, 400.0, 60.0)
    assert one(0.0, X[:3], 460.0) == pytest.approx(3e-12 / np.e, rel=1e-14, abs=0)


def test_the_bulge_falls_off_as_a_power_of_the_half_angle():
    for n in (2.0, 6.0):
        found = bulged(exponent=n)(0.0, jnp.array([0.0, 0.0, R + 400]), 400.0)
        expected = 2.249e-12 + (7.492e-12 - 2.249e-12) * np.cos(np.pi / 4) ** n
        assert found == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("make", [bulged, gq.ExponentialAtmosphere])
@pytest.mark.parametrize("direction", [NIGHT, DAY])
def test_a_smooth_table_falls_everywhere_and_stays_near_the_layers(make, direction):
    heights = np.arange(0.0, 6000.0)
    smooth, layered = (profile(make(smooth=s), direction, heights) for s in (True, False))
    assert np.all(np.diff(smooth) < 0)
    misses = np.abs(np.asarray(smooth / layered) - 1)
    assert misses[100:1000].max() < 0.1
    assert misses[200:1000].max() < 0.06


def test_derivatives_are_finite_in_awkward_places():
    drag = gq.Drag(2.2, 3.0, 150.0, bulged(exponent=1.0, smooth=False), rotation=turning)
    places = [[0, 0, 6800], 6800 * NIGHT, [R + 400, 0, 0], [4e5, 0, 0], [3000, 0, 0]]
    states = [[*r, 0.0, 7.0, 0.0] for r in places] + [[7000, 0, 0, 0, 7000 * SPIN, 0]]
    gradient = jax.grad(lambda drag, x: drag(0.0, x).sum(), (0, 1))
    found = jax.jit(jax.vmap(gradient, (None, 0)))(drag, np.array(states))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gq.Drag(2.2, 1.0, 0.0), "mass must be greater"),
        (lambda: gq.Drag(2.2, -1.0, 1.0), "drag area"),
        (lambda: gq.Drag(2.2, 1.0, 1.0, "msis"), "must be a function"),
        (lambda: gq.Drag(2.2, 1.0, 1.0, gq.HarrisPriester), r"HarrisPriester\(\)"),
        (lambda: gq.Drag(2.2, 1.0, 1.0, flattening=298.0), "below 1"),
        (lambda: gq.Drag(2.2, 1.0, 1.0)(0.0, X), "earth_model"),
        (lambda: gq.Drag(2.2, 1.0, 1.0, lambda t, r, h: r, rotation=turning)(0.0, X), "scalar"),
        (lambda: gq.ExponentialAtmosphere(1e-12), "together"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        make()
