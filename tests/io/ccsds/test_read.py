import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import FileError
from geqoe_jax.io import scanning
from geqoe_jax.io.records import PlannedManoeuvre, Spacecraft


@pytest.mark.parametrize("kind", ["opm", "xml"])
def test_everything_in_an_opm(read, samples, kind):
    file = read(getattr(samples, kind))
    assert (file.format, file.object_name, file.object_id) == ("OPM", "PROBE [A]", "2020-001A")
    assert file.comments == ("Résumé of a test",)
    start = file.initial()
    assert start.epoch == Epoch.parse("2021-061T12:00:00.25")
    assert_array_equal(start.state, [0, 7000.5, 0, -7.5, 0, 0])
    assert start.spacecraft == Spacecraft(250, 2, 2.2, 3, 1.3)
    assert start.manoeuvres == (PlannedManoeuvre(3600, (0.001, 0.002, 0.003), "RTN", 30, -0.5),)
    expected = np.diag([4e-4, 1e-4, 9e-4, 4e-10, 1e-10, 9e-10])  # R is +y, and T is −x.
    expected[0, 1] = expected[1, 0] = -5e-5
    assert_allclose(start.covariance, expected, rtol=1e-14)
    assert start.notes == ()


@pytest.mark.parametrize(
    "written", ["-7500 [m/s]", "-7500[m×s⁻¹]", "-7.5D0 [ KM/S ]", "-450 [km*min**-1]", "-7.5 []"]
)
def test_units_are_converted(read, samples, written):
    assert read(samples.opm, "-7.5 [km/s]", written).initial().state[3] == -7.5


def test_units_of_covariance_and_area(read, samples):
    file = read(samples.xml, "<CZ_Z>9.0000e-04", '<CZ_Z units="m^2">900', '"m**2">2.0', '"cm2">2e4')
    assert file.segments[0].covariances[0].matrix[2, 2] == 9e-4
    assert file.spacecraft.drag_area == 2


@pytest.mark.parametrize(
    ("kind", "old", "new", "line", "cause"),
    [
        ("opm", "= 3.0\n", "= 4.0\n", 1, "version"),
        ("opm", "= 3.0\n", "= 1.0\n", 26, "no covariance"),
        ("opm", "OPM", "OMM", 1, "OMM"),
        ("opm", "CCSDS_OPM_VERS = 3.0", "", 3, "begins with CCSDS_OPM_VERS"),
        ("opm", "7000.5", "7000,5", 14, "decimal comma"),
        ("opm", "00.250", "00,250", 12, "decimal comma"),
        ("opm", "7000.5", "NaN", 14, "finite"),
        ("opm", "7000.5", "1e200", 12, "no orbit"),
        ("opm", "7000.5 [km]", "", 14, "no value"),
        ("opm", "7000.5 [km]", "7000.5 [kg]", 14, "measures something else"),
        ("opm", "7000.5 [km]", "7000.5 [furlong]", 14, "not understood"),
        ("opm", "Z = 0.0 [km]", "Y = 0.0", 15, "already given on line 14"),
        ("opm", "Z = 0.0 [km]", "", 12, "Z is missing"),
        ("opm", "CZ_Y = 0.0", "", 26, "CZ_Y is missing"),
        ("opm", "DRAG_COEFF", "DRAG_COEF", 24, "DRAG_COEF"),
        ("opm", "250.0", "-250.0", 20, "negative"),
        ("opm", "-0.5", "0.5", 51, "loses mass"),
        ("opm", "03-02T12", "02-30T12", 12, "epoch"),
        ("opm", "EARTH", "ERTH", 8, "ERTH"),
        ("opm", "GCRF", "GRCF", 9, "GRCF"),
        ("opm", "UTC", "CET", 10, "CET"),
        ("opm", "MASS =", "CCSDS_OPM_VERS =", 20, "second message"),
        ("oem", "7000.000000000", "7000,000000000", 13, "decimal comma"),
        ("oem", "7000.000000000 ", "", 13, "has 5"),
        ("oem", "12:03:00", "12:00:30", 16, "earlier"),
        ("oem", "\n2021-03-02T12:01", " 1 2 3\n2021-03-02T12:01", 13, "acceleration"),
        ("oem", "META_STOP", "", 13, "META_STOP"),
        ("oem", "COVARIANCE_STOP", "", 32, "cut short"),
        ("oem", "1.00e-09 4", "4", 28, "Row 2"),
        ("xml", "</Y>", "</Z>", 21, "not well formed"),
        ("xml", "7000.5", "&secret;", 21, "entity"),
        ("xml", "\n<opm", '\n<!DOCTYPE opm [<!ENTITY a "b">]><opm', 2, "DOCTYPE"),
        ("xml", "7000.5", "<a>" * 10_000, 21, "nested"),
        ("xml", "<data>", "<data>" * 10_000, 16, "no place"),
        ("xml", "<data>", "<data><!--" + "x" * 2**21, 16, "limit"),
        ("xml", "<data>", "<metadata/><data>", 16, "second <metadata>"),
        ("opm", "PROBE", "x" * 200_000, 6, "limit"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_faults_are_named_with_their_line(read, samples, kind, old, new, line, cause):
    with pytest.raises(FileError) as caught:
        read(getattr(samples, kind), old, new)
    assert cause in caught.value.cause
    assert caught.value.line == line


def test_other_files_and_too_many_lines(read, samples, monkeypatch):
    with pytest.raises(FileError, match="no OPM, OEM, TLE"):
        read("t,x,y,z\n0,1,2,3\n")
    monkeypatch.setattr(scanning, "MAX_LINES", 10)
    with pytest.raises(FileError, match="limit of 10 lines"):
        read(samples.oem)


def test_xml_with_prefixes_inside_an_ndm(read, samples):
    body = samples.xml.partition("\n")[2].replace("<", "<n:").replace("<n:/", "</n:")
    assert read(f'\n<n:ndm xmlns:n="urn:ccsds">{body}</n:ndm>').initial().state[1] == 7000.5


def test_an_oem_of_two_objects_needs_a_choice(read, samples):
    other = samples.make_oem(range(60, 240, 60), header=False).replace("2020-001A", "2020-001B")
    text = samples.oem + other.replace("PROBE", "DEBRIS")
    with pytest.raises(FileError, match=r"2 objects.*PROBE.*DEBRIS"):
        read(text)
    for name in ("debris", "2020-001b"):
        assert_allclose(read(text, satellite=name).initial().state, samples.circular(60), atol=1e-9)
    with pytest.raises(FileError, match="no satellite 'ISS'"):
        read(text, satellite="ISS")


def test_spacecraft_parameters_in_the_comments_of_an_oem(read, samples):
    file = read(samples.oem, "META_STOP", "META_STOP\nCOMMENT MASS=400.0\nCOMMENT Reboost at noon")
    assert file.spacecraft == Spacecraft(mass=400)
    assert "from comments" in file.notes[0]
    assert "Reboost" in file.notes[1]
    file = read(samples.oem, "META_STOP", "META_STOP\nCOMMENT MASS=400 stone")
    assert file.spacecraft == Spacecraft()
    assert "not used" in file.notes[0]


def test_usable_may_be_spelt_without_its_e(read, samples):
    span = "USABLE_START_TIME = 2021-03-02T12:01:00\nUSABLE_STOP_TIME = 2021-03-02T12:02:00\n"
    assert read(samples.oem, "META_STOP", span + "META_STOP").segments[0].useable == (60, 120)
