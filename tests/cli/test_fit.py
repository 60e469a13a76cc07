"""`geqoe fit`, and the options for noise and weather that the other commands take."""

import re
from pathlib import Path

import numpy as np
import pytest

import geqoe_jax as gq
from geqoe_jax.cli import main
from geqoe_jax.scenarios.ephemeris import Ephemeris
from geqoe_jax.scenarios.prediction import _bend

MU, A = 398600.4415, 6900.0
RATE = np.sqrt(MU / A**3)
EPOCH = gq.Epoch.parse("2021-03-20T00:00:00", "UTC")
KEPLER = "--degree 0 --third-bodies none"
TIMES = 300.0 * np.arange(200)


def circle(times):
    angle = RATE * np.asarray(times)[:, None]
    first, second = np.array([[1.0, 0, 0]]), np.array([[0, 0.6, 0.8]])
    r, v = (
        np.cos(angle) * first + np.sin(angle) * second,
        np.cos(angle) * second - np.sin(angle) * first,
    )
    return A * np.hstack([r, RATE * v])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    states = circle(TIMES)
    states[:, :3] += 2e-3 * np.random.default_rng(0).normal(size=(len(TIMES), 3))
    states[40, :3] += 0.5
    gq.write_oem("fixes.oem", EPOCH, TIMES, states)
    gq.write_opm("in.opm", EPOCH, states[0])


def test_fixes_give_a_prediction_from_the_last_one_used(capsys, monkeypatch, tmp_path):
    monkeypatch.delenv("GEQOE_NO_CACHE", raising=False)  # as a user runs it
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    until = "--until 2021-03-20T12:02:00 --no-drag --no-radiation"
    words = f"fit fixes.oem {until} {KEPLER} --duration 3h --step 1h -o out.oem --plot fit.png"
    assert main(words.split()) == 0
    err = capsys.readouterr().err
    assert "Fit of 145 fixes" in err and "outliers set aside: 1\n" in err
    sigmas = re.search(r"sigma of a fix, RTN (.*) m", err)[1].split()
    np.testing.assert_allclose(np.array(sigmas, float), 2.0, rtol=0.25)
    file = gq.read_orbit("out.oem")
    epoch, times, states = file.ephemeris()
    assert epoch - EPOCH == 43200 and list(times) == [0, 3600, 7200, 10800]
    sigma = np.sqrt(np.trace(file.segments[0].covariances[-1].matrix[:3, :3]))
    assert np.linalg.norm((states - circle(43200 + times))[-1, :3]) < 3 * sigma < 0.02
    assert Path("fit.png").stat().st_size


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit in.opm", "at least 12 are needed"),
        ("fit fixes.oem --until 2021-03-20T01:00:00", "less than a revolution"),
        ("fit fixes.oem --until 2020-01-01T00:00:00", "There are 0 fixes"),
        ("fit fixes.oem --duration -1h", "forwards"),
        ("fit fixes.oem --weather 150,15 --no-drag", "contradict"),
        ("fit fixes.oem --weather 150,15 --atmosphere exponential", "contradicts"),
        ("fit fixes.oem --weather absent.txt", "absent.txt"),
        ("propagate in.opm --weather 150,15", "no effect without --mass"),
        (f"propagate in.opm {KEPLER} --density-noise 10 1d", "needs drag"),
        ("propagate in.opm --markov-noise 0 1e-9 0 soon", "takes R T N TAU"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(capsys, words, cause):
    command, *rest = words.split()
    assert main([command, "--duration", "1h", "-o", "out.oem", *rest]) == 2
    assert cause in capsys.readouterr().err and not Path("out.oem").exists()


def test_propagate_takes_noise_and_warns_without_it(capsys):
    start = f"propagate in.opm {KEPLER} --duration 100 --no-horizon -o out.oem".split()
    assert main([*start, "--white-noise", "1e-4", "1e-4", "1e-4"]) == 0
    assert "warning" not in capsys.readouterr().err
    P = gq.read_orbit("out.oem").segments[0].covariances[-1].matrix
    assert np.trace(P[3:, 3:]) == pytest.approx(3 * 1e-14 * 100, rel=0.01)
    assert main([*start, "--sigmas", *["0.001"] * 6]) == 0
    assert "leaves out what is usually most of the error" in capsys.readouterr().err


def test_the_written_covariance_holds_the_curve_of_the_orbit():
    early = 3.0 * np.random.default_rng(0).normal(size=200_000)  # s
    errors, x = circle(early) - circle([0.0]), circle([0.0])
    flow = np.concatenate([x[0, 3:], -(RATE**2) * x[0, :3]])
    bend = _bend(MU, Ephemeris(np.zeros(1), x, 9 * np.outer(flow, flow)[None], np.zeros(0), False))
    assert bend[0, 0, 0] == pytest.approx(np.mean(errors[:, 0] ** 2), rel=0.03)
