"""The analytic Jacobian, beyond what `geqoe verify` covers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax._src.interpreters import ad
from scipy.special import sph_harm_y_all

import geqoe_jax as gq
from geqoe_jax.earth.table import Table
from geqoe_jax.motion.analytic import forces
from geqoe_jax.motion.analytic.cunningham import body_fixed_partials
from geqoe_jax.motion.analytic.jacobian import element_jacobian

MU = 398600.4415
Y = np.array([1e-3, 0.02, -0.01, 2.0, 0.3, -0.4])
SIZES = np.array([1e-3, 1, 1, 1, 1, 1])

partials = jax.jit(body_fixed_partials)


def random_field(degree, order):
    C, S = np.tril(np.random.default_rng(degree).normal(size=(2, degree + 1, order + 1)))
    return gq.GravityField(MU, 6378.0, C, S)


def by_scipy(field, r):
    distance = np.linalg.norm(r)
    angles = np.arctan2(np.hypot(r[0], r[1]), r[2]), np.arctan2(r[1], r[0])
    Y = sph_harm_y_all(field.degree, field.order, *angles)[:, : field.order + 1]
    n, m = np.indices(Y.shape)
    Y = Y * (-1.0) ** m * np.sqrt(4 * np.pi * np.where(m == 0, 1, 2))
    terms = (np.asarray(field.C) * Y.real + np.asarray(field.S) * Y.imag) * (6378 / distance) ** n
    return -MU / distance * terms[1:].sum()


def differences(function, x, steps):
    """Of fourth order. The last axis of the result is the input."""

    def at(k):
        return np.stack([np.asarray(function(x + k * step)) for step in np.diag(steps)], axis=-1)

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * steps.reshape(-1))


def assert_close(got, expected, tolerance):
    assert np.abs(np.asarray(got) - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize(("degree", "order"), [(0, 0), (2, 0), (9, 4), (120, 120)])
def test_cunningham_against_scipy_and_differences(degree, order):
    field, steps = random_field(degree, order), np.full(3, 0.05)
    for r in np.array([[3e3, -4e3, 4.2e3], [0, 0, 6400], [0, 0, -6400], [6400, 0, 0]]):
        U, gradient, hessian = partials(field, r)
        assert_close(U, by_scipy(field, r), 1e-12)
        assert_close(gradient, differences(lambda r: partials(field, r)[0], r, steps), 1e-9)
        assert_close(hessian, differences(lambda r: partials(field, r)[1], r, steps), 1e-9)


@given(st.floats(-np.pi, np.pi), st.floats(-np.pi / 2, np.pi / 2), st.floats(6378, 1e5))
def test_the_hessian_is_symmetric_and_obeys_laplace(lon, lat, distance):
    r = distance * np.array([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])
    hessian = np.asarray(partials(random_field(9, 4), r)[2])
    assert_close(hessian.T, hessian, 1e-13)
    assert abs(np.trace(hessian)) < 1e-13 * np.abs(hessian).max()


@pytest.fixture(scope="module")
def earth():
    """Every term that has partials by hand, and an impulse."""
    state = np.array([7e3, 0, 0, 0, 5, 5])
    nominal = Table.fit(lambda t: np.tile(state, (len(t), 1)), 0.0, 6000.0, 6000.0)
    own = gq.TangentialThrust(1e-7, (0.3, -0.2))
    open_loop = eqx.tree_at(lambda P: P.nominal, own, nominal, is_leaf=lambda x: x is None)
    terms = own, open_loop, gq.Impulse(100.0, [1e-3, 0, 0])
    return gq.earth_model(gq.Epoch.parse("2021-10-20", "TDB"), 6000.0, forces=terms)


def test_built_in_terms_need_no_autodiff(earth, monkeypatch):
    def forbidden(*_, **__):
        raise AssertionError("autodiff was used")

    # Every mode of differentiation goes through one of these two.
    monkeypatch.setattr(ad.JVPTrace, "__init__", forbidden)
    monkeypatch.setattr(ad.LinearizeTrace, "__init__", forbidden)
    monkeypatch.setattr(gq.SphericalHarmonics, "partials", forbidden)
    assert jax.eval_shape(lambda y: element_jacobian(earth, 50.0, y), Y).shape == (6, 6)
    for model in earth.with_forces(lambda t, x: -x[3:]), gq.Model(MU, [lambda t, r: r[0]]):
        with pytest.raises(AssertionError, match="autodiff was used"):
            jax.eval_shape(element_jacobian, model, 50.0, Y)


def test_open_loop_thrust_has_no_partials_and_an_impulse_no_effect(earth):
    *_, open_loop, impulse = earth.forces
    x = jnp.array([0, 8e3, 0, -7, 0, 1.0])
    P, P_x = jax.jit(forces.force)(gq.Model(MU, forces=[open_loop, impulse]), 100.0, x)
    assert np.linalg.norm(P) == pytest.approx(1e-7, rel=1e-12, abs=0) and not np.any(P_x)


class Fading(gq.ThirdBody):
    def __call__(self, t, x):
        return super().__call__(t, x) * 7e3 / jnp.linalg.norm(x[:3])


def test_a_users_terms_against_differences_of_the_rates():
    def U(t, r):
        return 1e-9 * r[0] * r[2] * jnp.cos(1e-3 * t)

    def drag(t, x):
        return -1e-7 * x[3:] * jnp.linalg.norm(x[3:]) * 7e3 / jnp.linalg.norm(x[:3])

    model = gq.Model(MU, [U], [drag, Fading(5e3, lambda t: jnp.array([3e4, t, 0]))])
    expected = differences(lambda y: gq.rates(model, 500.0, y), Y, 1e-3 * SIZES)
    for got, row in zip(gq.analytic_jacobian(model, 500.0, Y), expected, strict=True):
        assert_close(got * SIZES, row * SIZES, 1e-8)


def test_kepler_motion_shapes_and_bad_input():
    model = gq.Model(MU)
    expected = np.zeros((2, 3, 6, 6))
    expected[..., 3, 0] = 1
    found = gq.analytic_jacobian(model, np.arange(3.0), np.tile(Y, (2, 1, 1)))
    np.testing.assert_allclose(found, expected, atol=1e-14)
    with pytest.raises(gq.StateError, match="unbound"):
        gq.analytic_jacobian(model, 0.0, [1e-3, 1, 1, 0, 0, 0])
    with pytest.raises(gq.GeqoeError, match="shape"):
        gq.analytic_jacobian(model, 0.0, Y[:5])


def test_it_is_differentiable_on_a_circular_equatorial_orbit():
    field = gq.bundled_field("GGM05C").truncated(3)

    def scalar(z):
        scaled = eqx.tree_at(lambda f: (f.C, f.S), field, (field.C * z[6], field.S * z[6]))
        J = element_jacobian(gq.Model(MU, [gq.SphericalHarmonics(scaled)]), 0.0, z[:6] * SIZES)
        return jnp.sum(J[:, 1:] * np.arange(30).reshape(6, 5))

    both, z = jax.jit(jax.value_and_grad(scalar)), np.array([1, 0, 0, 2, 0, 0, 1.0])
    assert_close(both(z)[1], differences(lambda z: both(z)[0], z, np.full(7, 1e-3)), 1e-8)


def test_either_jacobian_gives_the_same_transition_matrix():
    field = gq.bundled_field("GGM05C").truncated(2)
    model = gq.Model(MU, [gq.SphericalHarmonics(field)], [gq.TangentialThrust(1e-7)])
    x0 = [7000, 0, 0, 0, 5.5, 5.5]
    analytic, autodiff = (
        np.asarray(gq.propagate(model, x0, [2e4], stm=True, jacobian=name).stm[0])
        * np.outer(1 / SIZES, SIZES)
        for name in ("analytic", "autodiff")
    )
    assert not np.array_equal(analytic, autodiff)
    assert_close(analytic, autodiff, 1e-12)


def test_the_public_blocks_make_up_the_jacobian():
    model = gq.Model(398600.4415, forces=[gq.TangentialThrust(1e-6)])
    y = np.array([1.05e-3, 0.1, -0.05, 2.0, 0.6, -0.3])
    B = gq.jacobian_blocks(model, 0.0, y)
    whole = B["df_dy_explicit"] + B["df_da"] @ B["da_dy"] + B["df_db"] @ B["db_dx"] @ B["dx_dy"]
    np.testing.assert_allclose(whole, jax.jacfwd(gq.rates, 2)(model, 0.0, y), rtol=1e-9, atol=1e-20)
    expected = jax.jacfwd(gq.to_cartesian, 2)(model, 0.0, y)
    np.testing.assert_allclose(B["dx_dy"], expected, rtol=1e-10, atol=1e-10)
