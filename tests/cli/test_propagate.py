"""Every run that propagates has the same kinds of force, and so shares one compilation."""

import io
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import geqoe_jax as gq
from geqoe_jax.cli import main
from geqoe_jax.cli.options import seconds
from geqoe_jax.realism import horizon as horizons

MU = 398600.4415
EPOCH = gq.Epoch.parse("2021-03-20T00:00:00", "UTC")
X = np.array([6800.0, 0.0, 0.0, 0.0, 4.7, 6.05])
P = np.diag([1e-2, 4e-2, 1e-2, 1e-8, 1e-8, 4e-8])
PLAIN = ["--degree", "0", "--third-bodies", "none", "--no-horizon"]
PLAN = [
    gq.PlannedManoeuvre(100.0, (0.0, 0.05, 0.0), "RTN", 0.0, -20.0),
    gq.PlannedManoeuvre(1000.0, (0.0, 0.0, 0.03), "GCRF", 200.0, -80.0),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GEQOE_NO_CACHE", "1")
    write("in.opm")
    return tmp_path


def write(name, x=X, covariance=P, area=1e-9, plan=PLAN):
    craft = gq.Spacecraft(500.0, area, 2.2)
    gq.write_opm(name, EPOCH, x, covariance, spacecraft=craft, manoeuvres=plan, object_name="A&B")


def run(*words):
    try:
        return main(["propagate", *map(str, words)])
    except SystemExit as exit:
        return exit.code


def flown(x, end):
    """The plan, by SciPy."""

    def leg(x, t0, t1, on):
        def rates(t, x):
            thrust = on * 0.03 / np.log(480 / 400) * 0.4 / (480 - 0.4 * on * (t - 1000))
            return [*x[3:], *(-MU * x[:3] / np.linalg.norm(x[:3]) ** 3 + [0, 0, thrust])]

        return solve_ivp(rates, (t0, t1), x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]

    x = leg(x, 0, 100, 0)
    along = np.cross(np.cross(x[:3], x[3:]), x[:3])
    x[3:] += 0.05 * along / np.linalg.norm(along)
    return leg(leg(leg(x, 100, 1000, 0), 1000, 1200, 1), 1200, end, 0)


def test_state_and_covariance_are_carried_through_the_manoeuvres(capsys):
    assert run("in.opm", "--duration", "50.5m", "-o", "out.oem", *PLAIN) == 0
    out, err = capsys.readouterr()
    assert out == "" and all(word in err for word in ("drag, Cd 2.2", "impulse of 50", "burn of"))
    file = gq.read_orbit("out.oem")
    _, times, states = file.ephemeris()
    assert file.object_name == "A&B" and any("Harris-Priester" in c for c in file.comments)
    assert set(np.arange(0, 3030, 60.0)) | {3030.0} <= set(times.round(9))
    np.testing.assert_allclose(states[-1], flown(X, 3030), atol=1e-6, rtol=0)
    steps = np.diag([1e-2] * 3 + [1e-5] * 3)
    Phi = np.transpose([(flown(X + h, 3030) - flown(X - h, 3030)) / (2 * h.sum()) for h in steps])
    expected = Phi @ P @ Phi.T
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    found = file.segments[-1].covariances[-1].matrix
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-6)

    assert [round(s.epoch - EPOCH, 9) for s in file.segments] == [0, 100, 1000, 1200]
    jump = file.segments[1].states[0] - file.segments[0].states[-1]
    assert np.linalg.norm(jump) == pytest.approx(0.05, rel=1e-9)


def test_a_run_can_be_taken_up_in_mid_burn_and_run_back(capsys, folder):
    assert run("in.opm", "--duration", 1100, "--frame", "TEME", "-o", "mid.opm.xml", *PLAIN) == 0
    middle = gq.read_orbit("mid.opm.xml").initial()
    assert middle.spacecraft.mass == pytest.approx(440.0)
    assert [each.start for each in middle.manoeuvres] == [-100.0]

    plan = [gq.PlannedManoeuvre(-1000.0, PLAN[0].delta_v, "RTN", 0.0, -20.0), *middle.manoeuvres]
    rest = {"spacecraft": middle.spacecraft, "manoeuvres": plan}
    gq.write_opm("back.opm", middle.epoch, middle.state, middle.covariance, **rest)
    capsys.readouterr()
    assert run("back.opm", "--duration", "-1100s", *PLAIN) == 0
    (folder / "back.oem").write_text(capsys.readouterr().out, "ascii")
    first = gq.read_orbit("back.oem").initial()
    assert first.epoch - EPOCH == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(first.state, X, atol=1e-7, rtol=0)
    np.testing.assert_allclose(np.diag(first.covariance), np.diag(P), rtol=1e-6)


@pytest.mark.parametrize("area", [5.0, 500.0])
@pytest.mark.filterwarnings("ignore:The OPM has manoeuvres without")
def test_a_re_entry_keeps_its_ephemeris_and_says_so(capsys, area):
    idle = [
        gq.PlannedManoeuvre(5.0, (0, 0, 0), "RTN"),
        gq.PlannedManoeuvre(9, (0, 0, 0), duration=1),
    ]
    write("low.opm", [6548.0, 0, 0, 0, 0.5, 7.786], area=area, plan=idle)
    assert run("low.opm", "--duration", "3d", "--step", "5m", "-o", "out.oem", *PLAIN) == 0
    assert "warning: The orbit re-enters" in capsys.readouterr().err
    file = gq.read_orbit("out.oem")
    _, times, states = file.ephemeris()
    assert 600 < times[-1] < 2 * 86400 and any("re-enters" in c for c in file.comments)
    assert 80 < np.linalg.norm(states[-1, :3]) - 6378.1363 < 80.5


def test_an_escape_is_an_error_and_writes_nothing(capsys, folder):
    write("away.opm", plan=[gq.PlannedManoeuvre(100.0, (0.0, 5.0, 0.0), "RTN", 0, -1), PLAN[1]])
    assert run("away.opm", "--duration", "1h", "-o", "out.oem", *PLAIN) == 2
    assert "The orbit fails by 100 s" in capsys.readouterr().err
    assert not (folder / "out.oem").exists()


@pytest.mark.parametrize(("horizon", "words"), [(np.inf, "beyond the end"), (1800.0, "0.5 h")])
def test_an_ephemeris_past_its_horizon_gets_a_warning(capsys, monkeypatch, horizon, words):
    estimates = {"geqoe": horizon, "cartesian": 360.0}
    monkeypatch.setattr(horizons, "estimate_horizon", lambda model, _, end, name: estimates[name])
    assert run("in.opm", "--duration", "50.5m", "-o", "out.oem", *PLAIN[:-1]) == 0
    err = capsys.readouterr().err
    assert f"covariance: {words}" in err and "and 0.1 h" in err
    assert ("outlasts" in err) == (horizon < 3030)
    assert any("Estimated horizon" in c for c in gq.read_orbit("out.oem").comments)


def test_durations():
    assert [*map(seconds, ["90", "90m", "-1.5H", "3d", "1e3s"])] == [90, 5400, -5400, 259200, 1000]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--duration 3w", "no duration"),
        ("--duration nan", "no duration"),
        ("--step 0", "positive"),
        ("--step 1e-4", "limit is 1,000,000"),
        ("--duration 1e12 --step 1e9", "limit is 100"),
        ("--frame RTN", "but no state"),
        ("--covariance-frame XYZ", "may also be in RTN"),
        ("--no-covariance --covariance-frame RTN", "needs a covariance"),
        ("--degree 121", "ends at degree 120"),
        ("--degree -1", "at least 0"),
        ("--gravity GGM05C --degree 9", "EGM2008"),
        ("--third-bodies sun,pluto", "pluto"),
        ("--sigmas 1,2,3", "six numbers"),
        ("--sigmas 1 1 1 1 1 -1", "none negative"),
        ("--sigmas 1 1 1 1 1 1 --no-covariance", "one or the other"),
        ("--radiation-area 3", "without --radiation-coefficient"),
        ("--drag-area 3 --no-drag", "contradict"),
        ("--mass 0", "greater than zero"),
        ("--mass 50", "spend all 50 kg"),
        ("--tolerance 1", "from 1e-15"),
        ("--epoch 2022-01-01", "no state at"),
        ("-o in.opm", "input file"),
        ("-o nowhere/out.oem", "no directory"),
    ],
)
def test_bad_options_are_refused_before_any_work(capsys, words, cause):
    assert run("in.opm", "--duration", "1h", *words.split()) == 2
    out, err = capsys.readouterr()
    assert cause in err and out == "" and "Model," not in err


def test_a_state_inside_the_earth_is_refused_with_the_files_name(capsys):
    write("deep.opm", X * [0.5, 1, 1, 1, 1, 1])
    assert run("deep.opm", "--duration", "1h") == 2
    assert "deep.opm: The orbit has hit the surface" in capsys.readouterr().err


def test_an_indefinite_covariance_names_the_way_round_it(capsys, folder):
    text = (folder / "in.opm").read_text()
    line = next(line for line in text.splitlines() if line.startswith("CY_X "))
    (folder / "bad.opm").write_text(text.replace(line, "CY_X = 1.000000"))
    assert run("bad.opm", "--duration", "1h") == 2
    assert "--no-covariance" in capsys.readouterr().err
    case = gq.file_case("bad.opm", 3600.0, covariance=False)
    assert case.initial is None and "covariance is turned off" in case.notes[0]


def test_any_name_reaches_a_narrow_standard_output(monkeypatch, folder):
    craft = gq.Spacecraft(500.0, 1e-9, 2.2)
    gq.write_opm(
        "试.xml", EPOCH, X, P, spacecraft=craft, manoeuvres=PLAN, object_name="ÉTOILE-试验"
    )
    monkeypatch.setattr(sys, "stdout", narrow := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run("试.xml", "--duration", "50.5m", *PLAIN) == 0
    (folder / "out").write_bytes(narrow.buffer.getvalue())
    assert gq.read_orbit("out").object_name == r"ETOILE-\u8bd5\u9a8c"
    print("试", flush=True)  # As the title of a realism report is.
    assert narrow.buffer.getvalue().rstrip().endswith(rb"\u8bd5")
