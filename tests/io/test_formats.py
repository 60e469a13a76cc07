"""TLE, SP3 and Starlink files."""

import re
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sgp4.api import Satrec, jday

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.frames import frame_matrix
from geqoe_jax.errors import FileError, GeqoeWarning
from geqoe_jax.io.orbit_file import read_orbit

NOON = Epoch.parse("2021-03-02T12:00:00")
CIRCLE_TIMES = np.arange(10, 730, 60)


@pytest.mark.parametrize("hours", [0, 6])
def test_a_tle_gives_sgp4s_state(read, samples, hours):
    file = read(samples.tle)
    assert (file.format, file.object_name, file.object_id) == ("TLE", "PROBE", "2020-001A")
    start = file.initial(NOON + 3600 * hours if hours else None)
    record = Satrec.twoline2rv(*samples.tle.splitlines()[1:])
    _, r, v = record.sgp4(*jday(2021, 3, 2, 12 + hours, 0, 0))
    assert start.epoch - NOON == 3600 * hours
    assert_allclose(frame_matrix("GCRF", "TEME", start.epoch) @ start.state, [*r, *v], atol=1e-8)
    assert "B* of 1.2345e-05" in start.notes[-1]
    assert start.covariance is None


def test_several_tles(read, samples):
    bare = samples.tle.partition("\n")[2]
    older = samples.signed(bare.replace("21061", "21051"))
    other = samples.signed(samples.tle.replace("99001", "A0002").replace("PROBE", "0 OTHER"))
    text = samples.tle + other + older
    with pytest.raises(FileError, match=r"2 objects.*99001.*OTHER"):
        read(text)
    assert read(text, satellite="other").object_name == "OTHER"
    file = read(text, satellite=99001)
    assert file.initial().epoch == NOON
    assert "latest" in file.initial().notes[0]
    assert "2021-02-20" in file.initial("2021-02-21").notes[0]
    with pytest.raises(FileError, match="over a year"):
        file.initial("2031-01-01")


@pytest.mark.parametrize(
    ("old", "new", "sign", "line", "cause"),
    [
        ("51.6", "51.7", False, 3, "checksum"),
        ("  51.6", " 51.6", False, 3, "69"),
        ("51.6", "51,6", True, 3, "decimal comma"),
        ("2 99001", "2 99002", True, 3, "different catalogue"),
        ("-4 0 ", "-4 4 ", True, 2, "SGP4-XP"),
        ("21061", "21400", True, 2, "day of the year"),
        ("15.2", "19.2", True, 2, "SGP4 fails"),
    ],
)
def test_faulty_tles(read, samples, old, new, sign, line, cause):
    text = samples.tle.replace(old, new)
    with pytest.raises(FileError, match=f"line {line}: .*{cause}"):
        read(samples.signed(text) if sign else text)


def test_sp3_units_frame_and_choice(read, samples):
    text = samples.make_sp3(("G01", "G02"))
    with pytest.raises(FileError, match="'G01', 'G02'"):
        read(text)
    file = read(text, satellite="g02")
    expected = samples.circular(CIRCLE_TIMES + 100)
    assert_allclose(file.segments[0].states, expected, atol=5e-7)
    epoch, times, states = file.ephemeris()
    assert epoch == NOON
    assert_array_equal(times, CIRCLE_TIMES - 10)
    # An inertial observer sees the Earth's turning added to the velocity.
    speed = np.linalg.norm(expected[:, 3:] + np.cross([0, 0, 7.292115e-5], expected[:, :3]), axis=1)
    assert_allclose(np.linalg.norm(states[:, 3:], axis=1), speed, atol=2e-6)


def test_sp3_without_velocities(read, samples):
    file = read(samples.make_sp3(velocities=False))
    error = np.abs(file.segments[0].states - samples.circular(CIRCLE_TIMES))[:, 3:].max()
    assert error < 1e-6  # Rounding to a millimetre, over a minute, magnified at the ends.
    assert "derived" in file.notes[0]
    with pytest.raises(FileError, match="takes 5 positions"):
        read(samples.make_sp3(velocities=False, count=4))


@pytest.mark.parametrize(
    ("system", "lead"), [("GPS", 18), ("ccc", 18), ("BDT", 4), ("TAI", 37), ("GLO", 0)]
)
def test_sp3_time_systems(read, samples, system, lead):
    assert NOON - read(samples.make_sp3(system=system)).initial().epoch == pytest.approx(lead)


def test_sp3_gaps_flags_and_quirks(read, samples):
    lines = samples.sp3.splitlines()
    lines[9] = "PL01" + f"{0:14.6f}" * 3
    lines[21] = lines[21].ljust(78) + "M"
    file = read("\n".join(lines[:-1]), "/*", "%/*", "*  2021  3  2 12  0", "* 2021  3  2 11 60")
    assert [len(segment.times) for segment in file.segments] == [4, 7]
    assert_array_equal(file.ephemeris()[1][:3], [0, 120, 180])
    assert "1 epochs" in file.notes[0]
    assert "manoeuvre just before 2021-03-02T12:05:00" in file.notes[1]


def test_files_cut_short(read, samples):
    cuts = [(samples.sp3, 154), (samples.sp3, 22), (samples.tle, 70), (samples.starlink, 119)]
    for text, cut in cuts:
        with pytest.raises(FileError, match=r"cut short|three lines"):
            read(text[:-cut])


def test_starlink(tmp_path, samples):
    path = tmp_path / "MEME_12345_STARLINK-1_0610000_Operational.txt"
    path.write_text(samples.starlink)
    file = read_orbit(path)
    assert (file.object_name, file.object_id) == ("STARLINK-1", "12345")
    assert_allclose(file.segments[0].states, samples.circular([0, 60, 120]), atol=1e-10)
    start = file.initial("2021-03-02T12:01:00")
    assert start.epoch == NOON + 60
    radial = start.state[:3] / 7000
    normal = np.cross(radial, start.state[3:]) / np.linalg.norm(start.state[3:])
    assert radial @ start.covariance[:3, :3] @ radial == pytest.approx(1e-6)
    assert normal @ start.covariance[:3, :3] @ normal == pytest.approx(9e-6)


def test_sp3_fields_of_seven_decimals_may_touch(read, samples):
    def finer(match):
        return f"{float(match[0]):14.7f}"

    text = re.sub(
        r"(?m)(?:(?<=^[PV].{3})|(?<=^[PV].{17})|(?<=^[PV].{31})).{14}", finer, samples.sp3
    )
    assert re.search(r"\d-\d", text)
    for form in text, re.sub(" +", " ", text):
        assert_array_equal(read(form).segments[0].states, read(samples.sp3).segments[0].states)


@pytest.mark.parametrize(
    ("first", "epochs"),
    [
        ("2021-12-30T23:59", ["2021 12 30 23 59 0", "2021 12 30 24 0 0", "2021 12 31 0 1 0"]),
        ("2021-12-30T23:59", ["2021 12 30 23 59 0", "2021 12 31 24 0 0", "2021 12 31 24 1 0"]),
        ("2021-12-30T23:59", ["2021 12 30 23 59 0", "2022 1 0 0 0 0", "2022 1 0 0 1 0"]),
        ("2021-12-30T23:59", ["2021 12 30 23 58 60", "2021 12 30 23 59 60", "2021 12 31 0 1 0"]),
        ("2024-02-29T00:00", ["2024 3 0 24 0 0", "2024 3 0 0 1 0", "2024 2 29 0 2 0"]),
        ("2024-02-29T00:00", ["2024 2 28 24 0 0", "2024 2 29 0 1 0", "2024 2 29 0 2 0"]),
        ("2016-12-31T23:59", ["2016 12 31 23 59 0", "2016 12 31 23 59 60", "2017 1 1 0 0 59"]),
    ],
)
def test_sp3_hour_24_and_day_0(read, samples, first, epochs):
    lines = iter(epochs)
    text = re.sub(r"(?m)^\* .*", lambda _: f"* {next(lines)}.0", samples.make_sp3(count=3))
    epoch, times, _ = read(text).ephemeris()
    assert (epoch, times.tolist()) == (Epoch.parse(first), [0, 60, 120])


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("TEME_12345_SAT_0610000_Operational.txt", "TEME"),
        ("copy_2_of_tod_12345_SAT_0610000.txt", "TOD"),
        ("TEME_sat.txt", "TEME"),
        ("starlink_mod.txt", "EME2000"),
        ("starlink_12345_day_2.txt", "EME2000"),
    ],
)
def test_a_starlink_file_names_its_frame(tmp_path, samples, name, frame):
    (tmp_path / name).write_text(samples.starlink)
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr(f"folder/{name}", samples.starlink)
    for path in name, "download.zip":
        expected = frame_matrix(frame, "GCRF", NOON) @ samples.circular(0)
        assert_allclose(read_orbit(tmp_path / path).initial().state, expected, atol=1e-9)


def test_a_starlink_file_in_an_unknown_frame(tmp_path, samples):
    (path := tmp_path / "ECI_12345_SAT_0610000.txt").write_text(samples.starlink)
    with pytest.warns(GeqoeWarning, match="'ECI' is unknown"):
        assert read_orbit(path).object_id == "12345"
