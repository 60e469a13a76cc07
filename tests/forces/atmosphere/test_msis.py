import sys

import erfa
import jax
import numpy as np
import pymsis
import pytest

import geqoe_jax as gq

EPOCH = gq.Epoch.parse("2020-03-04T00:00:00", "UTC")
STORM = [7, 15, 48, 111, 132, 80, 56, 27]
HEADER = (
    "DATE,BSRN,ND," + ",".join(f"KP{k}" for k in range(1, 9)) + ",KP_SUM,"
    + ",".join(f"AP{k}" for k in range(1, 9)) + ",AP_AVG,CP,C9,ISN,F10.7_OBS,F10.7_ADJ,"
    "F10.7_DATA_TYPE,F10.7_OBS_CENTER81,F10.7_OBS_LAST81,F10.7_ADJ_CENTER81,F10.7_ADJ_LAST81"
)  # fmt: skip


def made_up(form):
    """Four observed days with a storm on the last, a predicted day, and a predicted month."""
    lines = [HEADER] if form == "csv" else ["DATATYPE CssiSpaceWeather", "BEGIN OBSERVED"]
    for day, kind in enumerate(["OBS"] * 4 + ["PRD", "PRM"], 1):
        date, ap = ("2020", "03", f"{day:02}"), STORM if day == 4 else [day] * 8
        magnetic = [*[20] * 8, 160, *ap, round(np.mean(ap)), 0.4, 2]
        if kind == "PRM":
            date, magnetic = ("2020", "05", "01"), [""] * 20
        front, flux = [2545, 1, *magnetic, 90], 150.0 + day
        if form == "csv":
            lines.append(
                ",".join(map(str, ["-".join(date), *front, flux, 99, kind, 140, 98, 97, 96]))
            )
            continue
        lines += {"PRD": ["BEGIN DAILY_PREDICTED"], "PRM": ["BEGIN MONTHLY_PREDICTED"]}.get(
            kind, []
        )
        row = [*date, *front, 99, 0 if kind == "OBS" else "", 97, 96, flux, 140, 98]
        lines.append(" ".join(map(str, row)))
    return "\n".join(lines) + "\n"


def read(tmp_path, text):
    (tmp_path / "sw").write_text(text)
    return gq.read_space_weather(tmp_path / "sw")


def at(weather, date):
    return weather.indices(np.array([date], "datetime64[s]"))


@pytest.fixture(params=["text", "csv"])
def weather(request, tmp_path):
    return read(tmp_path, made_up(request.param))


def test_the_indices_are_those_that_the_model_defines(weather):
    flux, mean, ap = at(weather, "2020-03-04T13:00")
    assert (flux[0], mean[0]) == (153, 140)
    assert ap[0].tolist() == [60, 132, 111, 48, 15, (7 + 7 * 3) / 8, (3 + 7 * 2) / 8]


def test_predictions_are_announced_and_gaps_are_named(weather):
    with pytest.warns(gq.GeqoeWarning, match="From 2020-03-05 on.*predicted"):
        at(weather, "2020-03-05T01:00")
    with pytest.warns(gq.GeqoeWarning, match="15 is assumed"):
        assert at(weather, "2020-05-20T01:00")[0] == [156]
    with pytest.raises(gq.SpanError, match="no space weather for 2020-03-06"):
        gq.NRLMSISE00(weather, epoch=EPOCH, span=3 * 86400)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hello\n", "no space weather"),
        (made_up("text")[:100], "cut short"),
        (made_up("csv").replace("AP3", "X"), "no column AP3"),
        (made_up("csv").replace("2020-03-02", "03/02/2020"), "no date"),
        (made_up("csv").replace("2020-03-02", "2020-03-01"), "twice"),
        (made_up("csv").replace(",132,", ",-1,"), "from 0 to 400"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    with pytest.raises(gq.FileError, match=cause):
        read(tmp_path, text)


def test_the_density_follows_pymsis_through_a_storm(tmp_path):
    weather, rng, n = read(tmp_path, made_up("csv")), np.random.default_rng(0), 2000
    drag = gq.Drag(2.2, 1.0, 100.0, gq.NRLMSISE00(weather))
    air = (
        gq.earth_model(EPOCH, 86400, degree=0, third_bodies=(), forces=[drag]).forces[0].atmosphere
    )
    times, heights = rng.uniform(0, 86400, n), rng.uniform(200, 800, n)
    longitude, latitude = rng.uniform(0, 2 * np.pi, n), np.arcsin(rng.uniform(-1, 1, n))
    fixed = np.pad(erfa.gd2gc(1, longitude, latitude, 1e3 * heights) / 1e3, ((0, 0), (0, 3)))
    r = gq.change_frame(EPOCH, fixed, "ITRF", "GCRF", times=times)[:, :3]
    dates = EPOCH.to_datetime64(times)
    where = dates, np.degrees(longitude), np.degrees(latitude), heights
    exact = pymsis.calculate(*where, *weather.indices(dates), version=0, geomagnetic_activity=-1)
    density = jax.jit(lambda *point: jax.vmap(air)(*point))
    assert np.sqrt(np.mean((density(times, r, heights) / exact[:, 0] - 1) ** 2)) < 0.03
    profile = density(0 * times, np.tile(r[0], (n, 1)), np.geomspace(1, 40000, n))
    assert np.all(np.diff(profile) < 0)


def test_bad_weather_and_a_missing_extra_are_named(monkeypatch):
    with pytest.raises(gq.GeqoeError, match="solar flux units"):
        gq.SpaceWeather(15, 150)
    with pytest.raises(gq.GeqoeError, match="read_space_weather"):
        gq.NRLMSISE00("SW-All.txt")
    monkeypatch.setitem(sys.modules, "pymsis", None)
    with pytest.raises(gq.GeqoeError, match=r"geqoe-jax\[atmosphere\]"):
        gq.NRLMSISE00(gq.SpaceWeather(150, 15))
