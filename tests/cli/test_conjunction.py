"""`geqoe conjunction`, from a message to an OPM that does what it says."""

import json

import conjunctions as made
import numpy as np
import pytest

import geqoe_jax as gq
from geqoe_jax.cli import main

pytestmark = pytest.mark.filterwarnings("default::geqoe_jax.errors.GeqoeWarning")
CHEAP = "--degree", 2, "--order", 0, "--third-bodies", "none"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, case in ("fast", made.fast()), ("bent", made.bent()):
        (tmp_path / f"{name}.cdm").write_text(made.message(*case, frame="GCRF"))
    (tmp_path / "bare.cdm").write_text(made.message(*made.fast(), radius=""))
    return tmp_path


def run(capsys, *words):
    status = main(["conjunction", *map(str, words)])
    return status, *capsys.readouterr()


def test_a_bad_file_is_reported_and_the_rest_go_on(capsys):
    status, out, err = run(capsys, "fast.cdm", "bare.cdm", "absent.cdm", "bent.cdm", "--json")
    fast, bent = map(json.loads, out.splitlines())
    assert status == 2 and "bare.cdm: The message gives no" in err and "absent.cdm" in err
    for row, case in (fast, made.fast()), (bent, made.bent()):
        for key, method in ("probability", "curved"), ("probability_2d", "2d"):
            exact = gq.collision_probability(gq.Conjunction(*case, 0.02), method).probability
            assert row[key] == pytest.approx(float(exact), rel=1e-6)
    assert fast["trust_2d"] and not bent["trust_2d"] and fast["message_probability"] == 1.5e-3
    assert err.count("not to be trusted") == 1


def test_the_text_says_where_the_radius_came_from(capsys):
    assert "20 m, from the message's HBR comment" in run(capsys, "fast.cdm")[1]
    status, out, _ = run(capsys, "bare.cdm", "--radius", 7)
    assert status == 0 and "7 m, from --radius" in out and "0.0015, by FOSTER-1992" in out


def test_the_opm_of_a_burn_brings_the_probability_to_the_limit(capsys, folder):
    options = "--avoid", 1e-6, "--lead", "3h", "1h", "--mass", 500, "--isp", 220, *CHEAP
    status, out, _ = run(capsys, "fast.cdm", *options, "-o", "b.opm", "--plot", "b.png", "--json")
    burn, message = json.loads(out)["avoidance"], gq.read_cdm("fast.cdm")
    assert status == 0 and (folder / "b.png").stat().st_size > 10_000

    start = gq.read_orbit("b.opm").initial()
    lead = message.tca - start.epoch
    assert 3600 <= lead <= 3 * 3600 + 1e-6
    assert start.manoeuvres[0].delta_mass == pytest.approx(-500 * burn["size_m_s"] / 2157.5, 1e-3)
    case = gq.file_case(start, lead, degree=2, order=0, third_bodies=())
    orbit = gq.propagate(case.model, case.x0, [lead], stm=True)
    P = orbit.cartesian_stm[0] @ start.covariance @ orbit.cartesian_stm[0].T
    after = gq.Conjunction([orbit.states[0], message.states[1]], [P, message.covariances[1]], 0.02)
    assert gq.collision_probability(after).probability == pytest.approx(0.998e-6, rel=2e-3)


def write_pair():
    """Two OPMs, of different epochs, whose orbits have the fast conjunction."""
    tca, (states, _) = gq.Epoch.parse(made.TCA), made.fast()
    model = gq.earth_model(tca, -2e4, degree=2, order=0, third_bodies=())
    for name, x, lead in zip(("ours", "other"), states, (1.5e4, 2e4), strict=True):
        start, P = gq.propagate(model, x, [-lead]).states[0], np.diag([1e-4] * 3 + [1e-10] * 3)
        gq.write_opm(f"{name}.opm", tca - lead, start, P, object_name=name)
    return "ours.opm", "--against", "other.opm", "--duration", "4.5h", "--radius", 20, *CHEAP


def test_two_files_of_different_epochs_meet_where_they_were_made_to(capsys):
    status, out, _ = run(capsys, *write_pair(), "--json")
    row = max(map(json.loads, out.splitlines()), key=lambda row: row["probability"])
    assert status == 0 and abs(gq.Epoch.parse(row["tca"]) - gq.Epoch.parse(made.TCA)) < 0.01
    assert 50 < row["miss_m"] < 150 and row["objects"] == ["ours", "other"]
    assert row["probability"] == pytest.approx(row["probability_2d"], rel=0.01)


@pytest.mark.slow
def test_a_burn_between_two_files_lowers_the_sum_over_the_span(capsys):
    words = write_pair()
    assert run(capsys, *words, "--avoid", 1e-6, "-o", "burn.opm")[0] == 0
    rows = map(json.loads, run(capsys, "burn.opm", *words[1:], "--json")[1].splitlines())
    assert sum(row["probability"] for row in rows) == pytest.approx(0.998e-6, rel=2e-3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fast.cdm -o b.opm", "without --avoid"),
        ("fast.cdm --avoid 3", "takes a probability"),
        ("fast.cdm --duration 1d", "for two orbit files"),
        ("fast.cdm --degree 4", "no effect"),
        ("fast.cdm bent.cdm --plot a.png", "Give one message"),
        ("fast.cdm --avoid 1e-6 -o fast.cdm", "input file"),
        ("fast.cdm --against bent.cdm", "needs one FILE"),
        ("fast.cdm --against bent.cdm --duration 1d --radius 5", "use geqoe conjunction"),
    ],
)
def test_bad_options_are_refused_at_once(capsys, words, cause):
    status, out, err = run(capsys, *words.split())
    assert status == 2 and cause in err and not out
