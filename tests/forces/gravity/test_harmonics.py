import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbits import EPOCH, MU, RADIUS, central, close, simple, state
from scipy.special import sph_harm_y

import geqoe_jax as gq
from geqoe_jax.forces.gravity.harmonics import in_float32
from geqoe_jax.numerics.vec import Vec

POINTS = np.array([[3e3, -4e3, 4.5e3], [0, 0, 6500], [0, 0, -7000], [6400, 0, 0], [1e-9, 0, 6600]])


def random_field(degree, order):
    C, S = np.tril(np.random.default_rng(degree).normal(size=(2, degree + 1, order + 1))) * 1e-6
    S[:, 0] = 0
    return gq.GravityField(MU, RADIUS, C, S)


def by_legendre(field, r):
    """The textbook sum, from SciPy's spherical harmonics."""
    radius = np.linalg.norm(r)
    n, m = np.nonzero(np.tril(np.ones(field.C.shape)))
    Y = sph_harm_y(n, m, np.arctan2(np.hypot(*r[:2]), r[2]), np.arctan2(r[1], r[0]))
    Y = Y * (-1.0) ** m * np.sqrt(4 * np.pi * np.where(m == 0, 1, 2))
    terms = np.asarray(field.C)[n, m] * Y.real + np.asarray(field.S)[n, m] * Y.imag
    return -MU / radius * np.sum(terms * (RADIUS / radius) ** n * (n > 0))


@pytest.mark.parametrize(
    ("degree", "order", "wide"),
    [
        (1, 1, True),
        (2, 0, False),
        (5, 3, True),
        (8, 8, False),
        (20, 7, False),
        (30, 30, True),
        (120, 120, False),
        (150, 9, False),
    ],
)
def test_the_potential_and_its_gradient_match_the_legendre_sum(degree, order, wide):
    field = random_field(degree, order)

    @jax.jit
    def partials(potential, points):
        U, gradient, _ = jax.vmap(potential.prepared(wide).partials, (None, 0))(
            0.0, Vec.of(points.T)
        )
        return U, gradient.array().T

    U, gradient = partials(gq.SphericalHarmonics(field), POINTS)
    close(U, [by_legendre(field, r) for r in POINTS], 1e-11)
    slope = lambda r, axis: central(lambda k: by_legendre(field, r + k * axis), 0, 0.1)  # noqa: E731
    close(gradient, [[slope(r, axis) for axis in np.eye(3)] for r in POINTS], 1e-8)


def test_a_very_high_degree_does_not_overflow_near_a_pole():
    """By the addition theorem, this field is the zonal harmonic about an axis near the pole."""
    n, tilt = 1600, 0.02
    m = np.arange(n + 1)
    # P̄nm(cos tilt) up to a factor, by the recurrence in the order, down from where it is nothing.
    P = np.zeros(n + 2)
    P[200] = 1e-280
    for k in range(200, 0, -1):
        down = np.sqrt((n + k) * (n - k + 1))
        P[k - 1] = (2 * k / np.tan(tilt) * P[k] - np.sqrt((n - k) * (n + k + 1)) * P[k + 1]) / down
    P = P[:-1] / np.abs(P).max() * np.where(m == 0, 1, np.sqrt(2))
    C = np.zeros((n + 1, n + 1))
    C[n] = 1e-9 * P / np.linalg.norm(P)
    potential = gq.SphericalHarmonics(gq.GravityField(MU, RADIUS, C, 0 * C))
    U = jax.jit(lambda potential, r: potential(0.0, r))
    value = U(potential, RADIUS * np.array([np.sin(tilt), 0, np.cos(tilt)]))
    close(abs(value), MU / RADIUS * 1e-9 * np.sqrt(2 * n + 1), 1e-9)


def test_the_derivatives_of_a_high_degree_match_differences():
    field, r = random_field(14, 14), POINTS[0]
    other = np.roll(np.asarray(field.C), 1, axis=0) * 1e6

    def pull(r, C):
        potential = gq.SphericalHarmonics(eqx.tree_at(lambda f: f.C, field, C))
        return potential.partials(0.0, Vec.of(r))[1].array() @ np.array([1.0, -2.0, 3.0])

    value = jax.jit(pull)
    in_r, in_C = jax.jit(jax.grad(pull, (0, 1)))(r, field.C)
    along = lambda axis: central(lambda s: value(r + s * axis, field.C), 0.0, 0.1)  # noqa: E731
    close(in_r, [along(axis) for axis in np.eye(3)], 1e-8)
    close(np.sum(in_C * other), value(r, field.C + other) - value(r, field.C), 1e-11)


def test_the_time_partial_follows_the_earths_rotation():
    potential, r = gq.earth_model(EPOCH, 86400.0).potentials[0], POINTS[0]
    partials = jax.jit(lambda t: potential.partials(t, Vec.of(r)))
    close(partials(21600.0)[2], central(lambda t: partials(t)[0], 21600.0, 20.0), 1e-7)


def test_the_unrolled_kernel_has_the_loops_derivatives():
    def derivatives(wide):
        def gradient(potential, r):
            return potential.prepared(wide).partials(0.0, Vec.of(r))[1].array()

        return jax.jit(jax.jacfwd(gradient, (0, 1)))(
            gq.SphericalHarmonics(random_field(3, 3)), POINTS[0]
        )

    (fast, hessian), (plain, expected) = derivatives(True), derivatives(False)
    close(hessian, expected, 1e-13)
    close(np.tril(fast.field.C), np.tril(plain.field.C), 1e-13)


def test_a_distant_body_raises_the_tidal_acceleration():
    body = gq.ThirdBody(1e11, lambda t: jnp.array([1e8, 0, 0]))
    close(
        body(0.0, jnp.array([7e3, 3e3, 0, 0, 0, 0])), 1e11 / 1e24 * np.array([14e3, -3e3, 0]), 1e-3
    )


def test_thrust_points_along_the_velocity_and_turns_by_its_angles():
    x = jnp.array([7000.0, 0, 0, 0, 7.5, 0])
    for pointing, axis in (
        ((0, 0), [0, 1, 0]),
        ((np.pi / 2, 0), [-1, 0, 0]),
        ((0, np.pi / 2), [0, 0, 1]),
    ):
        close(gq.TangentialThrust(1e-7, pointing)(0.0, x), 1e-7 * np.array(axis), 1e-15)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: gq.Model(-1.0), "mu must be greater than 0"),
        (lambda: gq.Model(np.nan), "finite"),
        (lambda: gq.Model(MU, forces=[3.0]), "callable"),
        (lambda: gq.Model(MU, span=np.inf), "span"),
        (lambda: gq.to_geqoe(gq.Model(MU, [lambda t, r: r]), 0, state("leo")), "must be a scalar"),
        (
            lambda: gq.rates(gq.Model(MU, forces=[lambda t, x: x]), 0, [1e-3, 0, 0, 0, 0, 0]),
            r"\(3,\)",
        ),
        (lambda: gq.to_geqoe(MU, 0, state("leo")), "must be a Model"),
        (lambda: gq.earth_model(EPOCH, 100.0, degree=9), "beyond the field"),
        (lambda: gq.earth_model(EPOCH, 100.0, gravity="GGM5"), "Unknown gravity field"),
        (lambda: gq.earth_model(EPOCH, 100.0, third_bodies=["vulcan"]), "Unknown"),
    ],
)
def test_a_bad_model_is_refused(build, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        build()


def test_a_model_holds_only_arrays_and_prints_briefly():
    model = gq.earth_model(EPOCH, 100.0, forces=[lambda t, x: 0 * x[:3], *simple().forces])
    assert all(map(eqx.is_inexact_array, jax.tree.leaves(model)))
    assert model.epoch == EPOCH
    assert "GGM05C, 8x8" in repr(model)
    assert len(repr(model).splitlines()) == 8


@pytest.mark.parametrize("degree", [8, 40])
def test_float32_holds_the_small_harmonics_and_spares_derivatives(degree):
    exact = gq.SphericalHarmonics(gq.bundled_field("EGM2008").truncated(degree))
    single = in_float32(exact, False)
    points = np.random.default_rng(0).normal(size=(64, 3)) * np.geomspace(1e-3, 1, 64)[:, None]
    points = points + np.array([[0, 0, 0.3]])  # from the pole to the equator
    points *= 6700 / np.linalg.norm(points, axis=1, keepdims=True)

    def pulls(U):
        return jax.jit(jax.vmap(lambda r: U.partials(0.0, r)[1]))(points)

    assert 1e-18 < np.abs(pulls(single) - pulls(exact)).max() < 1e-12  # km/s², of 1e-2
    slope = jax.jit(jax.grad(lambda r: single(0.0, r)))(points[0])
    np.testing.assert_allclose(slope, pulls(exact)[0], rtol=0, atol=1e-18)


def test_float32_is_the_default_only_for_a_smooth_field_of_high_degree():
    earth = gq.bundled_field("EGM2008").truncated(20)
    lumpy = gq.GravityField(earth.mu, earth.radius, 100 * earth.C, earth.S)
    fields = earth, earth.truncated(8), lumpy
    assert [in_float32(gq.SphericalHarmonics(f), True).float32 for f in fields] == [
        True,
        False,
        False,
    ]
