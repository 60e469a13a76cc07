import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import geqoe_jax as gq
from geqoe_jax.scenarios.ephemeris import grid
from geqoe_jax.scenarios.files import later

EPOCH = gq.Epoch.parse("2021-03-20T00:00:00", "UTC")
X = np.array([6800.0, 0.0, 0.0, 0.0, 4.7, 6.05])
CRAFT = gq.Spacecraft(500.0, 4.0, 2.2, 5.0, 1.3)
PLAN = (
    gq.PlannedManoeuvre(-900.0, (0.0, 0.001, 0.0), "RTN", 0.0, -3.0),
    gq.PlannedManoeuvre(100.0, (0.0, 0.001, 0.0), "RTN", 0.0, -20.0),
    gq.PlannedManoeuvre(1000.0, (0.2, 0.0, 0.0), "GCRF", 200.0, -80.0),
)
START = gq.InitialOrbit(EPOCH, X, 1e-6 * np.eye(6), CRAFT, PLAN, ())


def kinds(case):
    return [type(force).__name__ for force in case.model.forces[2:]]


def test_earth_model_completes_its_forces():
    forces = [gq.Drag(2.2, 4.0, 500.0), gq.RadiationPressure(1.3, 5.0, 500.0), gq.Relativity()]
    model = gq.earth_model(EPOCH, 3600.0, third_bodies=(), forces=forces, tide=0.29)
    drag, radiation, relativity = (np.asarray(force(0.0, X)) for force in model.forces)
    # At the equinox, the Sun is along x, 0.996 au away.
    assert radiation[0] == pytest.approx(-4.56e-9 * 1.3 * 5 / 500 / 0.996**2, rel=2e-3)
    wind = X[3:] - [0, 7.292115e-5 * 6800, 0]
    np.testing.assert_allclose(drag / np.linalg.norm(drag), -wind / np.linalg.norm(wind), atol=3e-4)
    np.testing.assert_array_equal(relativity, gq.Relativity(398600.4415)(0.0, X))
    assert model.radius == pytest.approx(6378.1363 + 80)
    assert "solid tide, k2 0.29, for a zero-tide field" in str(model)
    assert gq.earth_model(EPOCH, 3600.0).radius == pytest.approx(6378.1363)


def test_what_a_force_was_given_is_kept():
    own = gq.RadiationPressure(1.0, 1.0, 1.0, sun=lambda t: np.array([0.0, 0.0, 1.5e8]))
    push = gq.earth_model(EPOCH, 60.0, forces=[own]).forces[-1](0.0, X)
    assert push[2] < 1e3 * -abs(push[0])


def test_a_model_can_be_built_from_traced_numbers():
    def push(Cd):
        return gq.earth_model(EPOCH, 60.0, forces=[gq.Drag(Cd, 4.0, 500.0)]).forces[-1](0.0, X)[1]

    value, slope = jax.jit(jax.value_and_grad(push))(2.0)
    assert slope == pytest.approx(float(value) / 2.0, rel=1e-12, abs=0)


def test_manoeuvres_cannot_spend_the_whole_mass():
    forces = [gq.Drag(2.2, 4.0, 10.0), gq.Impulse(5.0, [0, 0, 1e-3], propellant=10.0)]
    with pytest.raises(gq.GeqoeError, match="spend all 10 kg"):
        gq.earth_model(EPOCH, 60.0, forces=forces)
    with pytest.raises(gq.GeqoeError, match="spend all 90 kg"):
        gq.file_case(START, 3600.0, spacecraft=gq.Spacecraft(mass=90.0))


def test_a_files_burn_gives_its_delta_v_and_lightens_the_spacecraft():
    case = gq.file_case(START, 3600.0)
    assert kinds(case) == ["Drag", "RadiationPressure", "Impulse", "Burn"]
    assert case.notes == ("Manoeuvres outside the span: 1 of 3.",)
    _, radiation, _, burn = case.model.forces[2:]
    push = jax.jit(lambda t: burn(t, X)[0])
    assert quad(push, 1000, 1200)[0] == pytest.approx(0.2, rel=1e-12)
    assert push(1200 - 1e-9) / push(1000.0) == pytest.approx(480 / 400)
    assert radiation(1300.0, X)[0] / radiation(0.0, X)[0] == pytest.approx(500 / 400, rel=1e-4)
    craft, ahead = later(case.start, 1100.0)
    assert (craft.mass, [each.start for each in ahead]) == (440.0, [-100.0])


def test_going_back_takes_the_earlier_manoeuvres():
    case = gq.file_case(START, -1000.0)
    assert kinds(case) == ["Drag", "RadiationPressure", "Impulse"]
    assert case.times(400.0).tolist() == [0.0, -400.0, -800.0]


@pytest.mark.parametrize(
    ("craft", "options", "note"),
    [
        (gq.Spacecraft(), {}, "drag is not applied"),
        (gq.Spacecraft(None, 4.0, 2.2), {}, "Drag is not applied: the mass is not given"),
        (gq.Spacecraft(9.0, None, None, 0.0, 1.0), {}, "the radiation area is zero"),
        (CRAFT, {"drag": False, "radiation": False}, "Radiation pressure is turned off"),
    ],
)
def test_nothing_is_left_out_in_silence(craft, options, note):
    start = dataclasses.replace(START, spacecraft=craft)
    case = gq.file_case(start, 3600.0, manoeuvres=False, **options)
    assert kinds(case) == []
    assert note in " ".join(case.notes)
    assert "Manoeuvres are turned off" in case.notes[-1]


def test_a_higher_degree_finds_a_field_that_has_it():
    assert "EGM2008, 20x20" in str(gq.file_case(START, 60.0, degree=20).model)


@given(st.floats(-1e5, 1e5), st.floats(1, 1e5))
def test_the_grid_ends_on_the_duration(duration, step):
    times = grid(duration, step)
    gaps = np.abs(np.diff(times))
    assert times[-1] == duration and abs(times[0]) < 1e-6
    assert np.allclose(gaps[:-1], step) and np.all((gaps > 1e-7) & (gaps < step + 1e-6))


@pytest.mark.filterwarnings("ignore::geqoe_jax.errors.GeqoeWarning")
def test_every_real_message_makes_a_case_or_is_refused_by_cause(shared):
    made = 0
    for path in sorted(shared.glob("data/ccsds/opm/valid/*")):
        try:
            made += bool(gq.file_case(path, 86400.0))
        except gq.FileError as error:
            causes = ("barycent", "MOON", "MARS", "EMB", "SSB", "GMST", "covariance=False")
            assert any(cause.lower() in error.cause.lower() for cause in causes), error
        except gq.StateError as error:
            assert "unbound" in str(error)
    assert made >= 20
