"""Files from operators and from other projects."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geqoe_jax.errors import FileError
from geqoe_jax.io.interpolation import differentiate
from geqoe_jax.io.orbit_file import read_orbit

MALFORMED = {
    "oem_v1_0_sample04.oem": (61, "no covariance"),
    "oem_v2_0_sample11.oem": (6, "START_TIME"),
    "oem_v2_0_sample13.oem": (20, "9 numbers"),
    "oem_v2_0_sample16.oem": (21, "has 5"),
    "oem_v2_0_sample23.oem": (8, "already given"),
    "orekit_OEM-covariance-number-format-error.txt": (52, "not a number"),
    "orekit_OEM-ephemeris-number-format-error.txt": (44, "not a number"),
    "orekit_OEM-inconsistent-time-systems.txt": (33, "TCG"),
    "orekit_OEM-keyword-within-ephemeris.txt": (24, "USER_DEFINED_TEST_KEY"),
    "orekit_OEM-too-few-covariance-columns.txt": (55, "Row 5"),
    "orekit_OEM-too-small-covariance-dimension.txt": (89, "4 of its 6 rows"),
    "orekit_OEM-wrong-keyword.txt": (19, "WRONG_KEYWORD"),
    "orekit_OPM-incompatible-units.txt": (20, "SOLAR_RAD_AREA"),
    "orekit_OPM-number-format-error.txt": (17, "not a number"),
    "orekit_OPM-unknown-center.txt": (11, "UNKNOWN-CENTER"),
    "orekit_OPM-unknown-frame.txt": (7, "ZZRF"),
    "orekit_OPM-wrong-keyword.txt": (11, "WRONG_KEYWORD"),
    "orekit_spurious-metadata.xml": (23, "second <metadata>"),
}


def test_the_index_of_opms(shared):
    folder = shared / "data/ccsds/opm"
    rows = list(csv.DictReader((folder / "index.csv").read_text().splitlines()))
    assert len(rows) == 40
    for row in rows:
        file = read_orbit(folder / "valid" / row["file"])
        (s,) = file.segments
        names = [row[key] for key in ("center", "ref_frame", "time_system", "epoch")]
        assert [s.centre, s.frame, s.time_system, *s.stamps] == names
        state = np.array([float(row[key]) for key in ("x", "y", "z", "vx", "vy", "vz")])
        assert_allclose(s.states[0], state / (1e3 if "units" in row["file"] else 1), rtol=1e-15)
        frames = [row["cov_frame"] or s.frame] * (row["has_covariance"] == "true")
        assert [record.frame for record in s.covariances] == frames
        assert len(file.manoeuvres) == int(row["n_maneuvers"])


def test_valid_files_start_or_are_refused_by_name(shared):
    paths = sorted(shared.glob("data/ccsds/*/valid/*"))
    assert len(paths) == 80
    for path in paths:
        file = read_orbit(path)
        first = file.segments[0]
        if first.centre.upper() != "EARTH":
            cause = first.centre
        elif first.time_system in ("GMST", "MRT"):
            cause = first.time_system
        elif path.name in ("orekit_OPMExample3.xml", "osc_opm_g5.xml"):
            cause = "indefinite"  # The standard's example matrix is made up.
        else:
            radius = np.linalg.norm(file.initial().state[:3])
            assert radius == pytest.approx(np.linalg.norm(first.states[0, :3]), rel=1e-13)
            continue
        with pytest.raises(FileError, match=cause):
            file.initial()


def test_malformed_files(shared):
    paths = sorted(shared.glob("data/ccsds/*/malformed/*"))
    assert len(paths) == len(MALFORMED) + 2
    for path in paths:
        if "strange_units" in path.name:
            assert read_orbit(path).segments[0].states[0, 0] == 3459.023611
            continue
        line, cause = MALFORMED[path.name]
        with pytest.raises(FileError, match=f"{path.name}, line {line}: .*{cause}"):
            read_orbit(path)


def test_one_covariance_written_in_three_frames(shared):
    teme, *local = (
        read_orbit(shared / f"data/ccsds/opm/valid/beyond_opm_cov{name}").initial().covariance
        for name in (".kvn", "_qsw.xml", "_tnw.kvn")
    )
    scale = np.sqrt(np.outer(np.diag(teme), np.diag(teme)))
    assert np.abs((np.array(local) - teme) / scale).max() < 1e-6


def test_sp3_files(shared):
    files = {path.name: read_orbit(path) for path in shared.glob("data/sp3/*")}
    assert sorted(len(f.segments[0].times) for f in files.values()) == [100, 673, 5040, 5040, 5040]
    a, b = (files[f"ilrs{x}.orb.lageos2.160319.v35.sp3"].ephemeris() for x in "ab")
    assert a[0] == b[0]
    assert (a[1] == b[1]).all()
    assert np.abs(a[2] - b[2]).max() < 1e-4  # Two solutions of one orbit.
    assert np.abs(differentiate(a[1], a[2][:, :3])[0] - a[2][:, 3:]).max() < 1e-6


def test_starlink(shared):
    file = read_orbit(next(shared.glob("data/other/*STARLINK*")))
    assert (file.object_name, len(file.segments[0].covariances)) == ("STARLINK-37711", 50)
    start = file.initial()
    assert str(start.epoch) == "2026-09-11T01:49:42 UTC"
    variance = 4.6153540932e-07 + 7.7911064994e-07 + 1.2064628942e-06
    assert np.trace(start.covariance[:3, :3]) == pytest.approx(variance, rel=1e-12)
