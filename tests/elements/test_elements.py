import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from orbits import EPOCH, J2, MU, ORBITS, RADIUS, Oblate, by_scipy, central, simple, state

import geqoe_jax as gq
from geqoe_jax.elements.charts import CHARTS
from geqoe_jax.elements.kepler import eccentric_longitude

STATES = np.stack([state(name) for name in ORBITS])
SIZES = np.repeat(np.linalg.norm(STATES.reshape(-1, 2, 3), axis=2), 3, axis=1)
LEO = STATES[0]


@pytest.fixture(scope="module")
def earth():
    return gq.earth_model(EPOCH, 86400.0)


def test_keplers_equation_is_solved_up_to_the_parabola():
    rng = np.random.default_rng(0)
    e = np.repeat([0, 1e-9, 0.3, 0.9, 0.99, 0.9999], 500)
    perigee = rng.uniform(-4, 4, e.size)
    L = perigee + rng.normal(size=e.size) * 10.0 ** rng.uniform(-7, 1.5, e.size)
    p1, p2 = e * np.sin(perigee), e * np.cos(perigee)
    K = np.asarray(jax.vmap(eccentric_longitude)(L, p1, p2))
    np.testing.assert_allclose(K + p1 * np.cos(K) - p2 * np.sin(K), L, rtol=0, atol=5e-14)


def test_keplerian_elements_give_the_textbook_state():
    a, e, i, raan, argp = 9000.0, 0.2, 0.7, 1.1, 2.3
    x = np.asarray(gq.from_keplerian(MU, [a, e, i, raan, argp, 0.0]))
    H, node = np.cross(x[:3], x[3:]), np.array([np.cos(raan), np.sin(raan), 0])
    normal = [np.sin(i) * np.sin(raan), -np.sin(i) * np.cos(raan), np.cos(i)]
    np.testing.assert_allclose(H, np.sqrt(MU * a * (1 - e * e)) * np.array(normal))
    perigee = np.cos(argp) * node + np.sin(argp) * np.cross(normal, node)
    np.testing.assert_allclose(x[:3], a * (1 - e) * perigee)
    assert x[:3] @ x[3:] == pytest.approx(0, abs=1e-9)


angle = st.floats(0, 6.28)


@given(st.floats(7e3, 1e5), st.floats(0, 0.99), st.floats(0, 3.1), angle, angle, angle)
def test_with_no_potential_the_elements_are_aeqoe(a, e, i, raan, argp, M):
    y = np.array(gq.to_geqoe(gq.Model(MU), 0.0, gq.from_keplerian(MU, [a, e, i, raan, argp, M])))
    perigee, tilt = raan + argp, np.tan(i / 2)
    y[0] /= np.sqrt(MU / a**3)
    y[3] = np.angle(np.exp(1j * (y[3] - perigee - M)))
    expected = [
        1,
        e * np.sin(perigee),
        e * np.cos(perigee),
        0,
        tilt * np.sin(raan),
        tilt * np.cos(raan),
    ]
    np.testing.assert_allclose(y, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("name", CHARTS)
def test_every_set_returns_the_state(earth, name):
    values = gq.convert(earth, 500.0, STATES, "cartesian", name)
    back = gq.convert(earth, 500.0, values, name, "cartesian")
    np.testing.assert_allclose((back - STATES) / SIZES, 0, atol=1e-10)


@pytest.mark.parametrize("name", ["keplerian", "equinoctial", "j2eqoe", "geqoe"])
def test_derivatives_are_right_on_awkward_orbits(name):
    model = simple()
    there = lambda x: gq.convert(model, 0.0, x, "cartesian", name)  # noqa: E731
    jacobians = np.asarray(jax.jit(jax.vmap(jax.jacrev(there)))(STATES))
    assert np.isfinite(jacobians).all()
    direction = SIZES * np.random.default_rng(1).normal(size=SIZES.shape)
    start = there(STATES)

    def offset(k):
        change = np.array(there(STATES + k * direction) - start)
        change[:, 3:] = np.angle(np.exp(1j * change[:, 3:]))
        return change

    scale = np.abs(jacobians * SIZES[:, None]).max(axis=2)
    error = np.abs(np.einsum("nij,nj->ni", jacobians, direction) - central(offset, 0, 1e-6))
    # Classical angles have no derivative on a circular or an equatorial orbit.
    regular = [name != "keplerian" or min(orbit[1:3]) > 0 for orbit in ORBITS.values()]
    assert (error[regular] / scale[regular]).max() < 1e-7


def test_the_mean_motion_holds_the_total_energy(earth):
    U = np.array([earth.potential(9.0, x[:3]) for x in STATES[:2]])
    energy = (STATES[:2, 3:] ** 2).sum(1) / 2 - MU / np.linalg.norm(STATES[:2, :3], axis=1) + U
    nu = gq.to_geqoe(earth, 9.0, STATES)[:2, 0]
    np.testing.assert_allclose(nu, (-2 * energy) ** 1.5 / MU, rtol=1e-13)


def test_the_j2_term_is_found_in_a_field_and_in_a_users_potential():
    C = np.zeros((5, 5))
    C[2, 0], C[2, 2], C[4, 0] = -J2 / np.sqrt(5), 1e-5, 1e-5
    field = gq.SphericalHarmonics(gq.GravityField(MU, RADIUS, C, 0 * C))
    expected = gq.to_geqoe(gq.Model(MU, [Oblate()]), 0.0, LEO)
    for potential in (field, lambda t, r: field(t, r)):
        y = gq.convert(gq.Model(MU, [potential]), 0.0, LEO, "cartesian", "geqoe-j2")
        np.testing.assert_allclose(y, expected, rtol=1e-12)


@pytest.mark.parametrize("elements", [ORBITS["leo"], (12000.0, 0.4, 1.1071, 1.0, 2.0, 3.0)])
def test_j2_mean_elements_drift_along_a_line(elements):
    times = np.linspace(0, 30000, 120)
    states = by_scipy(simple(), gq.from_keplerian(MU, elements), times[-1], t_eval=times).y.T

    def scatter(name):
        y = np.array(gq.convert(simple(), times, states, "cartesian", name))
        y[:, 3] = np.unwrap(y[:, 3])
        return np.sqrt(np.polyfit(times, y, 2, full=True)[1])

    assert (scatter("aeqoe") / scatter("j2eqoe")).min() > 150


def test_a_nearly_retrograde_orbit_keeps_its_digits():
    x = gq.from_keplerian(MU, [7000.0, 0.01, np.pi - 1e-5, 1.0, 2.0, 3.0])
    back = gq.to_cartesian(simple(), 0.0, gq.to_geqoe(simple(), 0.0, x))
    np.testing.assert_allclose(back, x, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([7000, 0, 0, 0, 11, 0], "unbound"),
        ([7000, 0, 0, 0, -7.5, 0], "180°"),
        ([7000, 0, 0, 1, 0, 0], "angular momentum"),
        ([0, 0, 0, 1, 0, 0], "angular momentum"),
        ([7000, 0, np.nan, 0, 7.5, 0], "NaN"),
        (1000 * LEO, "state is probably in metres"),
        (LEO * [1, 1, 1, 1e3, 1e3, 1e3], "velocity is probably in metres"),
        (LEO[:5], r"shape \(\.\.\., 6\)"),
    ],
)
def test_a_bad_state_is_refused_by_its_cause(x, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        gq.to_geqoe(simple(), 0.0, x)


def test_bad_elements_names_and_times_are_refused():
    for elements in ([7000, 1.0, 0, 0, 0, 0], [-7000, 1.5, 0, 0, 0, 0], [7000, -0.5, 0, 0, 0, 0]):
        with pytest.raises(gq.StateError, match="unbound or impossible"):
            gq.from_keplerian(MU, elements)
    with pytest.raises(gq.GeqoeError, match="Did you mean 'geqoe'"):
        gq.convert(simple(), 0.0, LEO, "cartesian", "GEqOE")
    with pytest.raises(gq.SpanError, match="outside the model's span"):
        gq.to_geqoe(simple(), 2e8, LEO)
    with pytest.raises(gq.GeqoeError, match="broadcast"):
        gq.to_geqoe(simple(), np.zeros(3), STATES)
    with pytest.warns(gq.GeqoeWarning, match="float32"):
        assert gq.to_geqoe(simple(), 0.0, LEO.astype(np.float32)).dtype == np.float64


def test_under_jit_a_bad_row_is_nan_and_spoils_no_gradient():
    def total(j2, states):
        y = gq.to_geqoe(simple(j2), 0.0, states)
        return jnp.nansum(y), y

    gradient = jax.jit(jax.grad(total, has_aux=True))
    slope, y = gradient(J2, np.stack([LEO, 2 * LEO, np.nan * LEO]))
    assert np.isnan(y[1:]).all()
    assert slope == pytest.approx(gradient(J2, np.stack([LEO] * 3))[0] / 3)


@pytest.mark.parametrize("inclination", [51.6, 3.2, -0.5])
def test_an_inclination_out_of_range_gets_a_warning_that_names_degrees(inclination):
    elements = [7000.0, 0.001, inclination, 30.0, 40.0, 50.0]
    with pytest.warns(gq.GeqoeWarning, match="outside 0 to π.*degrees"):
        gq.from_keplerian(398600.4418, elements)
    with pytest.warns(gq.GeqoeWarning, match="degrees"):
        gq.Gaussian(elements, np.eye(6), "keplerian")


def test_the_volume_of_the_elements_has_a_closed_form():
    model = gq.Model(398600.4415, [lambda t, r: 1e-4 * r[2] + 2e3 / (r @ r)])
    x = gq.from_keplerian(model.mu, [9000.0, 0.2, 2.0, 0.5, 1.0, 4.0])
    expected = np.linalg.slogdet(jax.jacfwd(gq.to_geqoe, 2)(model, 0.0, x))[1]
    found = CHARTS["geqoe"].log_volume(model.mu, gq.to_geqoe(model, 0.0, x))
    assert found == pytest.approx(expected, abs=1e-11)
