import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geqoe_jax as gq

AU, R, SUN = 149597870.7, 6378.137, 695700.0


def sun(t):
    return jnp.array([AU, 0.0, 0.0])


def pressure(**options):
    return gq.RadiationPressure(1.5, 4.0, 200.0, sun=sun, **options)


@jax.jit
def light(force, r):
    x = jnp.append(r, jnp.zeros(3))
    return force(0.0, x)[0] / pressure(radius=0.0)(0.0, x)[0]


def behind(distance, angle):
    return distance * np.array([-np.cos(angle), np.sin(angle), 0.0])


def test_sunlight_pushes_away_by_the_inverse_square():
    found = pressure()(0.0, jnp.array([AU / 2, 0, 0, 0, 0, 0]))
    np.testing.assert_allclose(found, [-4 * 4.56e-6 * 1.5 * 4.0 / 200.0 / 1e3, 0, 0], rtol=1e-14)


@given(st.floats(6700, 50000), st.floats(-1.5, 1.5))
def test_the_shadow_agrees_with_rays_traced_to_the_suns_disc(distance, depth):
    r = behind(distance, np.arcsin(R / distance) + depth * SUN / AU)
    k = np.arange(20000) + 0.5  # a sunflower of points, evenly over the disc
    spot = SUN * np.sqrt(k / len(k)) * np.exp(1j * k * np.pi * (3 - np.sqrt(5)))
    rays = np.stack([np.full(len(k), AU), spot.real, spot.imag], axis=1) - r
    clear = np.linalg.norm(np.cross(r, rays), axis=1) > R * np.linalg.norm(rays, axis=1)
    assert light(pressure(flattening=0.0), r) == pytest.approx(clear.mean(), abs=2e-3)


def test_umbra_full_sun_and_annular_eclipse():
    assert light(pressure(), behind(7000, 0.0)) == pytest.approx(0, abs=1e-14)
    assert light(pressure(), behind(7000, np.pi)) == pytest.approx(1, abs=1e-14)
    ring = 1 - (R / 3e6 / (SUN / (AU + 3e6))) ** 2
    assert light(pressure(), behind(3e6, 0.0)) == pytest.approx(ring, abs=1e-5)


def test_the_shadow_is_narrower_over_the_poles():
    assert light(pressure(), np.array([-1000.0, 0.0, R - 10])) == pytest.approx(1)
    assert light(pressure(), np.array([-1000.0, R - 10, 0.0])) == pytest.approx(0, abs=1e-14)


def test_derivatives_are_finite_at_the_edges_and_right_between_them():
    force, middle = pressure(), np.arcsin(R / 7000)
    edges = []
    for side, level in ((-1, 1e-13), (1, 1 - 1e-13)):
        inner, outer = middle, middle + side * 0.01
        for _ in range(55):
            half = (inner + outer) / 2
            beyond = side * (light(force, behind(7000, half)) - level) > 0
            inner, outer = (inner, half) if beyond else (half, outer)
        edges += [inner + step for step in (-1e-9, -1e-13, 0, 1e-13, 1e-9)]
    places = [behind(7000, angle) for angle in (middle, 0.0, np.pi, *edges)] + [behind(R, 1.0)]
    found = jax.jit(jax.vmap(jax.grad(light, (0, 1)), (None, 0)))(force, np.array(places))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    slopes = [(light(force, places[0] + h) - light(force, places[0] - h)) for h in 1e-2 * np.eye(3)]
    np.testing.assert_allclose(found[1][0], np.array(slopes) / 2e-2, atol=1e-7)
    assert np.abs(found[1][1:]).max() < 1e-2 * np.abs(found[1][0]).max()


def test_without_a_sun_the_error_says_where_to_get_one():
    with pytest.raises(gq.GeqoeError, match=r"earth_model.*sun="):
        gq.RadiationPressure(1.0, 1.0, 1.0)(0.0, jnp.ones(6))
