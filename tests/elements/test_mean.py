"""Mean GEqOE, against closed forms, SciPy's orbits and differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from orbits import EPOCH, J2, MU, ORBITS, RADIUS, Oblate, by_scipy, central, distance, state

import geqoe_jax as gq
from geqoe_jax.elements.mean.nodes import Grid, Nodes, conic, nodes, weights
from geqoe_jax.elements.mean.short_period import first_order_rates
from geqoe_jax.numerics.near_identity import invert
from geqoe_jax.numerics.vec import Vec

SPIN, END, ROWS = 7.292115e-5, 2e5, 240
STATES = np.resize([state(name) for name in ORBITS], (ROWS, 6))
CRITICAL = np.arccos(5**-0.5)


class Turning(eqx.Module):
    """J2 and a sectorial term of degree 3, written as a user would. It is NaN outside the span."""

    j2: float
    c33: float
    spin: float

    def __call__(self, t, r):
        x, y, angle = r[0], r[1], 3 * self.spin * t
        wave = (x**3 - 3 * x * y**2) * jnp.cos(angle) + (3 * x**2 * y - y**3) * jnp.sin(angle)
        sectorial = -MU * self.c33 * np.sqrt(35 / 8) * RADIUS**3 * wave / (r @ r) ** 3.5
        return Oblate(self.j2)(t, r) + sectorial + jnp.where((t < 0) | (t > END), jnp.nan, 0.0)


class Others(eqx.Module):
    """A tide along x, a push that stops in a shadow and at t = 1000 s, and drag."""

    tide: float
    push: float
    drag: float

    def __call__(self, t, x):
        r, v = x[:3], x[3:]
        lit = ((r[0] > 0) | (r[1] ** 2 + r[2] ** 2 > RADIUS**2)) & (t < 1000)
        air = self.drag * jnp.exp((RADIUS + 120 - jnp.linalg.norm(r)) / 12)
        pull = self.tide * r * jnp.array([2.0, -1, -1]) - lit * self.push * jnp.eye(3)[0]
        return pull - air * jnp.linalg.norm(v) * v + jnp.where((t < 0) | (t > END), jnp.nan, 0.0)


def model(j2=J2, c33=2e-6, spin=SPIN, tide=1e-13, push=0.0, drag=0.0, span=END):
    terms = [Turning(j2, c33, spin)], [Others(tide, push, drag)]
    return gq.Model(MU, *terms, radius=RADIUS, span=span)


def convert(model, t, values, source="cartesian", target="mean-geqoe"):
    """Always with one shape, which compiles once."""
    count = len(values := np.atleast_2d(values))
    t, values = np.resize(np.asarray(t, float), ROWS), np.resize(values, (ROWS, 6))
    return np.array(gq.convert(model, t, values, source, target))[:count]


def round_trip(model, t, x):
    """The error in millimetres."""
    return 1e3 * distance(convert(model, t, convert(model, t, x), "mean-geqoe", "cartesian"), x)


def flown(model, elements, revolutions):
    """Times, and the osculating and the mean elements along SciPy's orbit."""
    end = revolutions * 2 * np.pi * np.sqrt(elements[0] ** 3 / MU)
    times = np.linspace(0, end, ROWS, endpoint=False)
    x = by_scipy(model, gq.from_keplerian(MU, elements), end, t_eval=times).y.T
    found = [convert(model, times, x, target=name) for name in ("geqoe", "mean-geqoe")]
    for y in found:
        y[:, 3] = np.unwrap(y[:, 3])
    return times, *found


def scatter(times, y):
    """Of each element about a smooth curve."""
    return np.sqrt(np.polyfit(times / times[-1], y, 5, full=True)[1])


def test_the_weights_integrate_the_two_body_acceleration():
    """Once for the velocity, and twice for the position less its mean, which is -3 a e / 2."""
    y, grids = jnp.array([1e-3, 0.1, -0.2, 0.7, 0.3, 0.4]), (Grid(28, False), Grid(40, True))
    x = np.asarray(gq.to_cartesian(gq.Model(MU), 0.0, y))

    @jax.jit
    def integrals():
        orbit = conic(MU, y)
        at = nodes(orbit, grids, 0.0)
        pull = -MU * at.position.array() / at.r[None] ** 3
        centre = (orbit.e_X * orbit.p2 + orbit.e_Y * orbit.p1) * (-1.5 * orbit.a)
        return weights(orbit, grids, at.dwell, Vec.of(x))[:, None] * pull[None], centre.array()

    each, centre = integrals()
    for part in np.split(np.asarray(each), [28], axis=2):
        np.testing.assert_allclose(part[0].sum(axis=1), x[3:], atol=1e-9)
        np.testing.assert_allclose(part[1].sum(axis=1), x[:3] - centre, atol=1e-6)


def test_the_rates_are_the_papers_to_first_order():
    weak, y = model(j2=1e-7, c33=1e-6, tide=1e-13), np.array([8e-4, 0.1, -0.2, 0.7, 0.3, 0.4])
    x, orbit = gq.to_cartesian(weak, 50.0, y), conic(MU, jnp.asarray(y))
    U, (U_t, gradient) = jax.jit(jax.value_and_grad(lambda *a: weak.potential(*a), (0, 1)))(
        50.0, x[:3]
    )
    P, r = eqx.filter_jit(weak.forces[0])(50.0, x), jnp.linalg.norm(x[:3])
    at = Nodes(Vec.of(x) @ orbit.e_Y / r, Vec.of(x) @ orbit.e_X / r, r, r, Vec.of(x), Vec.of(x, 3))
    found = jax.jit(first_order_rates)(orbit, at, U, Vec.of(P - gradient), U_t + P @ x[3:])
    np.testing.assert_allclose(found, gq.rates(weak, 50.0, y) - y[0] * np.eye(6)[3], rtol=1e-4)


@pytest.mark.parametrize(
    "elements", [ORBITS["leo"], (7000.0, 0.0, 0.1, 0, 0, 0), (12000.0, 0.4, CRITICAL, 1, 2, 3)]
)
def test_the_short_period_terms_are_gone(elements):
    times, osculating, mean = flown(model(), elements, 4)
    gain = scatter(times, osculating) / scatter(times, mean)
    # In ν the series leaves x³ of a wave whose phase moves by x in a radian of the orbit.
    assert gain[1:].min() > 30 and gain[0] > 0.3 / (3 * SPIN / mean[0, 0]) ** 3


def test_the_mean_motion_is_steady_as_the_body_turns():
    """The series in ω / ν has three terms, which leave about (ω / ν)³ of the wave."""
    times, osculating, mean = flown(model(j2=0.0, tide=0.0), (7000.0, 0.0, 0.0, 0, 0, 0), 3)
    left = scatter(times, mean)[0] / scatter(times, osculating)[0]
    assert left == pytest.approx((SPIN / mean[0, 0]) ** 3, rel=0.1)


def test_they_are_time_averages_and_the_mean_motion_is_the_longitudes_rate():
    times, osculating, mean = flown(model(c33=0.0, tide=0.0), (9000.0, 0.2, 1.0, 1, 2, 3), 3)
    change = (osculating - mean)[:, 1:]
    assert np.all(np.abs(change.mean(axis=0)) < 0.01 * change.std(axis=0))
    rate = np.polyfit(times, mean[:, 3], 1)[0]
    assert np.abs(mean[:, 0] - rate).max() < 0.01 * abs(osculating[0, 0] - rate)


def test_a_field_gives_what_its_formula_does_and_leaves_out_degrees_that_would_alias():
    def rotation(t):
        sin, cos = jnp.sin(SPIN * t), jnp.cos(SPIN * t)
        return jnp.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])

    C = np.zeros((13, 4))
    C[2, 0], C[3, 3], C[12, 3] = -J2 / np.sqrt(5), 2e-6, 1e-7
    field = gq.SphericalHarmonics(gq.GravityField(MU, RADIUS, C, 0 * C), rotation)

    def terms(model):
        low = STATES[:3]
        change = convert(model, 500.0, low) - convert(model, 500.0, low, target="geqoe")
        return change * [1e3, 1, 1, 1, 1, 1]

    np.testing.assert_allclose(terms(gq.Model(MU, [field])), terms(model(tide=0.0)), atol=2e-9)


angle = st.floats(0, 6.28)
tilt = st.sampled_from([0.0, CRITICAL, np.pi - 1e-5]) | st.floats(0, 3.1)


@given(st.floats(90, 4e4), st.just(0.0) | st.floats(0, 0.9), tilt, angle, angle, angle)
def test_a_round_trip_is_within_a_millimetre(height, e, i, raan, argp, M):
    x = gq.from_keplerian(MU, [(RADIUS + height) / (1 - e), e, i, raan, argp, M])
    assert round_trip(model(push=1e-10, drag=2e-7), 500.0, x) < 1


def test_they_fade_into_geqoe_where_a_force_is_too_strong_to_average():
    heights = np.linspace(-2000, 200, ROWS), np.linspace(90, 200, ROWS)
    for height, e in zip(heights, (0.4, 0.001), strict=True):
        elements = np.broadcast_arrays((RADIUS + height) / (1 - e), e, 1.0, 2.0, 3.0, 3.0)
        x = gq.from_keplerian(MU, np.stack(elements, axis=1))
        assert round_trip(model(drag=2e-7), 0.0, x) < 1
    violent = model(j2=0.0, c33=0.0, push=0.1)
    expected = convert(violent, 0.0, STATES[:3], target="geqoe")
    np.testing.assert_allclose(convert(violent, 0.0, STATES[:3]), expected, rtol=1e-9, atol=1e-9)


def test_a_body_that_turns_faster_than_the_orbit_adds_nothing_to_the_mean_motion():
    fast, x = model(j2=0.0, spin=5e-3, tide=0.0), STATES[:3]
    expected = convert(fast, 9.0, x, target="geqoe")[:, 0]
    np.testing.assert_allclose(convert(fast, 9.0, x)[:, 0], expected, rtol=1e-9)


def test_they_depend_on_nothing_beyond_the_time_asked_for():
    for t in 0.0, 1000.0, END:
        whole, cut = model(push=1e-10), model(push=1e-10, span=t)
        np.testing.assert_array_equal(convert(whole, t, STATES), convert(cut, t, STATES))
        assert round_trip(cut, t, STATES) < 1


def test_manoeuvres_leave_them_alone():
    burns = gq.Burn(100.0, 50.0, [1e-6, 0, 0], "TNW"), gq.Impulse(120.0, [0.1, 0, 0])
    times = np.resize([99.0, 100.0, 120.0, 150.0], ROWS)
    found = convert(model().with_forces(*burns), times, STATES)
    np.testing.assert_allclose(found, convert(model(), times, STATES), rtol=1e-13, atol=1e-15)


def test_with_no_perturbation_they_are_geqoe():
    found = gq.convert(gq.Model(MU), 0.0, STATES[0], "cartesian", "mean-geqoe")
    np.testing.assert_allclose(found, gq.to_geqoe(gq.Model(MU), 0.0, STATES[0]), rtol=1e-14)


def test_a_bad_state_is_refused_by_its_cause():
    with pytest.raises(gq.StateError, match="unbound"):
        convert(model(), 0.0, [7000.0, 0, 0, 0, 11, 0])
    with pytest.raises(gq.StateError, match="unbound or impossible"):
        convert(model(), 0.0, [1e-3, 1.0, 1, 0, 0, 0], "mean-geqoe", "cartesian")


def test_many_states_go_in_blocks_to_the_same_result():
    earth = gq.earth_model(EPOCH, 86400.0, degree=3, third_bodies=["moon"])
    times = np.linspace(0, 86400, 1100).reshape(2, -1)
    x = np.resize(STATES, (2, 550, 6))
    found = np.asarray(gq.convert(earth, times, x, "cartesian", "mean-geqoe"))
    expected = convert(earth, times[1, -ROWS:], x[1, -ROWS:])
    np.testing.assert_allclose(found[1, -ROWS:], expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "derivative", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("sets", [("cartesian", "mean-geqoe"), ("mean-geqoe", "cartesian")])
def test_derivatives_match_differences(derivative, sets):
    """In the values, the time, a potential and a force; at e = i = 0 and the critical tilt too."""
    start = convert(model(), 50.0, STATES[:5], target=sets[0])
    direction = np.abs(start).max(axis=0)[None] * np.random.default_rng(0).normal(size=(5, 6))
    direction *= 1e-4 if sets[0] == "cartesian" else np.array([1e-4, 1e-3, 1e-3, 1e-3, 1e-5, 1e-5])

    def moved(k, convert=gq.convert):
        changed = model(j2=J2 * (1 + k[1]), tide=1e-13 * (1 + 10 * k[2]))
        return convert(changed, 50.0 + 1e3 * k[3], start + k[0] * direction, *sets)

    found = np.asarray(jax.jit(derivative(moved))(np.zeros(4)))
    for j, unit in enumerate(np.eye(4)):
        expected = central(lambda h, unit=unit: moved(h * unit, convert), 0.0, 0.01)
        assert np.all(np.abs(found[..., j] - expected).max(0) < 1e-5 * np.abs(expected).max(0))


def test_the_inverse_has_second_derivatives_and_says_when_there_is_none():
    def inverse(k, target=1.0):
        return invert(lambda x: x + k * x**2, jnp.full(1, target), jnp.ones(1))[0]

    exact = lambda k: (jnp.sqrt(1 + 4 * k) - 1) / (2 * k)  # noqa: E731
    for transform in (lambda f: f), jax.grad, jax.hessian:
        assert jax.jit(transform(inverse))(0.05) == pytest.approx(jax.jit(transform(exact))(0.05))
    assert np.isnan(inverse(-0.3))
