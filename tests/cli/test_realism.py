import json

import numpy as np
import pytest

import geqoe_jax as gq
from geqoe_jax.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GEQOE_NO_CACHE", "1")
    epoch = gq.Epoch.parse("2021-03-20T00:00:00", "UTC")
    gq.write_opm("in.opm", epoch, [7500.0, 0.0, 0.0, 0.0, 4.5, 5.7])
    return tmp_path


def run(words):
    try:
        return main(["realism", *words.split()])
    except SystemExit as exit:
        return exit.code


@pytest.mark.slow
def test_a_small_covariance_in_kepler_motion_never_fails(capsys, folder):
    model = "--degree 0 --third-bodies none --sigmas 0.01,0.01,0.01,1e-5,1e-5,1e-5"
    assert run(f"in.opm {model} --revolutions 2 --step 10m --samples 30 --json --plot p.svg") == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert result["revolutions"] == dict.fromkeys(["aeqoe", "j2eqoe", "geqoe", "geqoe-j2"])
    a = 1 / (2 / 7500 - (4.5**2 + 5.7**2) / 398600.4415)
    assert result["period"] == pytest.approx(2 * np.pi * np.sqrt(a**3 / 398600.4415))
    assert 1.9 < result["tested_revolutions"] <= 2
    assert "Model," in err and "<svg" in (folder / "p.svg").read_text()


@pytest.mark.slow
def test_a_mixture_outlasts_the_linear_forecast(capsys, folder):
    words = "leo --elements geqoe --centre prediction --revolutions 14 --step 20m --json"
    assert run(f"{words} --method mixture --plot p.png") == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["method"], result["revolutions"]) == ("mixture", {"geqoe": None})
    assert run(words) == 0
    assert 4 < json.loads(capsys.readouterr().out)["revolutions"]["geqoe"] < 10


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("meo", "leo, heo, super-gto"),
        ("leo --degree 0", "--degree is for a file"),
        ("leo --duration 1d", "--duration is for a file"),
        ("leo --revolutions nan", "positive"),
        ("leo --step -5", "positive"),
        ("leo --samples 1", "from 2"),
        ("leo --plot out.txt", "png"),
        ("in.opm", "--sigmas"),
        ("in.opm --thrust", "paper's cases"),
        ("in.opm --duration 0", "nothing to test"),
        ("in.opm --duration 1d --revolutions 3", "not allowed"),
        ("in.opm --sigmas 1 1 1 0 0 0", "singular"),
        ("in.opm --sigmas 1 1 1 1e-3 1e-3 1e-3 --step 0.01", "limit"),
    ],
)
def test_bad_input_is_refused_before_any_work(capsys, words, cause):
    assert run(words) == 2
    out, err = capsys.readouterr()
    assert cause in err and out == "" and "Model," not in err
