import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.local import local_axes
from geqoe_jax.errors import FileError, GeqoeError, GeqoeWarning

NOON = Epoch.parse("2021-03-02T12:00:00")


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [("EARTH", "MARS", 8), ("GCRF", "MCI", 9), ("UTC", "GMST", 10), ("RTN", "LVLH", 26)],
)
def test_read_but_refused_by_name(read, samples, old, new, line):
    file = read(samples.opm, old, new)
    assert file.segments[0].states[0, 1] == 7000.5
    with pytest.raises(FileError, match=f"line {line}: .*{new}"):
        file.initial()


def test_times_in_a_mission_clock(read, samples):
    segment = read(samples.oem.replace("2021-03-02", "0000-023"), "UTC", "MET").segments[0]
    assert segment.epoch is None
    assert_array_equal(segment.times, np.arange(0, 720, 60))


def test_a_frame_of_date_and_its_epoch(read, samples):
    moving = read(samples.opm, "GCRF", "MOD", "RSW", "MOD").initial()
    to_gcrf = erfa.pmat06(2459276.0, 0.0).T  # A later theory, which agrees to 0.1″.
    assert_allclose(moving.state[:3], to_gcrf @ [0, 7000.5, 0], atol=0.004)
    assert_allclose(moving.manoeuvres[0].delta_v, to_gcrf @ [0.001, 0.002, 0.003], atol=3e-9)
    assert moving.manoeuvres[0].frame == "GCRF"
    held = read(samples.opm, "GCRF", "MOD\nREF_FRAME_EPOCH = 2000-01-01T12:00:00").initial()
    assert_allclose(held.state[:3], [0, 7000.5, 0], atol=0.001)
    assert "REF_FRAME_EPOCH" in held.notes[0]


@pytest.mark.parametrize("frame", ["NTW", "VNC", "TNW", "QSW"])
def test_local_manoeuvres_keep_their_direction(read, samples, frame):
    start = read(samples.opm, "RSW", frame).initial()
    (burn,) = start.manoeuvres
    assert burn.frame in ("RTN", "TNW")
    expected = local_axes(start.state, frame).T @ np.array([0.001, 0.002, 0.003])
    assert_allclose(local_axes(start.state, burn.frame).T @ np.array(burn.delta_v), expected)


def test_what_is_not_carried_over_is_said(read, samples):
    extra = "GM = 398600.0\nUSER_DEFINED_SAIL = on\nMASS ="
    file = read(samples.opm, "MASS =", extra, "T13:", "T11:", "MAN_DURATION = 30.0 [s]", "")
    notes = " ".join(file.initial(sigmas=np.ones(6)).notes)
    for word in ("398600.0", "SAIL", "MAN_DURATION", "before the epoch", "replace"):
        assert word in notes
    with pytest.raises(FileError, match="whole MASS"):
        read(samples.opm, "-0.5", "-250").initial()


def test_sigmas(read, samples):
    file = read(samples.opm)
    covariance = file.initial(sigmas=[1, 2, 3, 4, 5, 6]).covariance
    assert_allclose(covariance, np.diag([4, 1, 9, 25, 16, 36]), atol=1e-14)
    # At rest in rotating axes, a point 1 km higher moves along track at ω × 1 km, which is −x.
    turning = file.initial(sigmas=[1, 0, 0, 0, 0, 0], rotating=True).covariance
    assert turning[1, 3] == pytest.approx(-7.5 / 7000.5)
    for bad in ([1, 2, 3], [-1] * 6, [np.nan] * 6, "wide"):
        with pytest.raises(GeqoeError, match="six finite"):
            file.initial(sigmas=bad)


def correlated(read, samples, xx, yx, yy):
    edits = ("= 1.0000e-04", f"= {xx}", "5.0000e-05", yx, "= 4.0000e-04", f"= {yy}", "RTN", "GCRF")
    return read(samples.opm, *edits)


def test_rounding_is_repaired_with_a_warning(read, samples):
    file = correlated(read, samples, "2.0000e-04", "2.4495e-04", "3.0000e-04")  # √6 = 2.44949
    written = file.segments[0].covariances[0].matrix
    assert np.linalg.eigvalsh(written)[0] < 0
    with pytest.warns(GeqoeWarning, match=r"line 26.*eigenvalue -4\.2e-06.*more than 4\.2e-06"):
        covariance = file.initial().covariance
    np.linalg.cholesky(covariance)
    assert_allclose(covariance, written, rtol=5e-6, atol=1e-20)


@pytest.mark.parametrize(
    "terms",
    [
        ("2.0000e-04", "2.4499e-04", "3.0000e-04"),
        ("2.0000000e-04", "2.4495000e-04", "3.0000000e-04"),
        ("1e-4", "1.01e-4", "1e-4"),  # Short, but as exact as the other entries.
        ("-1e-30", "0", "1e-4"),
        ("0.0", "1e-9", "1e-4"),
    ],
)
def test_an_indefinite_covariance_is_refused_only_when_used(read, samples, terms):
    file = correlated(read, samples, *terms)
    with pytest.raises(FileError, match=r"line 26: The covariance (is indefinite|has a negative)"):
        file.initial()
    assert file.initial(sigmas=np.ones(6)).covariance is not None


def test_a_singular_covariance_is_left_alone(read, samples):
    file = correlated(read, samples, "1e-4", "2e-4", "4e-4")
    assert_array_equal(file.initial().covariance, file.segments[0].covariances[0].matrix)


@pytest.mark.parametrize(
    ("step", "rows", "metres"), [(60, 12, 1e-4), (600, 12, 2e-2), (60, 3, 1e-3), (60, 2, 0.4)]
)
@pytest.mark.parametrize("place", [0.02, 0.52, 0.99])
def test_interpolation_and_its_stated_error(read, samples, step, rows, metres, place):
    """The bounds are the remainder terms of Hermite's formula on a circle, or the rounding."""
    time = place * step * (rows - 1)
    start = read(samples.make_oem(range(0, step * rows, step))).initial(NOON + time)
    error = 1e3 * np.abs(start.state - samples.circular(time))
    assert error[:3].max() < metres
    assert error[3:].max() < metres / 10
    stated = float(start.notes[0].split()[-2])
    assert error[:3].max() < 2 * stated + 2e-6  # The file is rounded to a micrometre.
    assert start.epoch - NOON == pytest.approx(time, abs=1e-9)
    assert start.covariance is None
    assert "nearest is at 2021-03-02T12:00:00" in start.notes[1]


def test_epochs_that_a_file_does_not_cover(read, samples):
    with pytest.raises(FileError, match="too sparse"):
        read(samples.make_oem(range(0, 20_000, 4000))).initial(NOON + 6000)
    with pytest.raises(FileError, match=r"run from 2021-03-02T12:00:00 UTC to .*12:11:00"):
        read(samples.oem).initial("2021-03-02T12:11:01")
    with pytest.raises(FileError, match="no state at"):
        read(samples.opm).initial(NOON)


def test_interpolation_stays_on_its_side_of_a_jump(read, samples):
    def reflected(text):
        rows = [line.split() for line in text.splitlines() if line.startswith("2021")]
        return [" ".join([row[0], *(str(-float(x)) for x in row[1:])]) + "\n" for row in rows]

    later = samples.make_oem(range(660, 1320, 60), header=False)
    rows = "".join(reflected(later))
    in_one = read(samples.oem, "COVARIANCE_START", rows + "COVARIANCE_START")
    in_two = read(samples.oem + later.partition("META_STOP")[0] + "META_STOP\n" + rows)
    for file in (in_one, in_two):
        for time, sign in [(650, 1), (660, -1), (670, -1)]:
            state = file.initial((NOON + time).to("TT")).state
            assert_allclose(state, sign * samples.circular(time), atol=1e-7)
        assert_array_equal(file.ephemeris()[1][10:14], [600, 660, 660, 720])


def test_the_useable_span_is_preferred(read, samples):
    later = samples.make_oem(range(300, 900, 60), header=False)
    later = later.replace("META_STOP", "USEABLE_START_TIME = 2021-03-02T12:12:00\nMETA_STOP")
    file = read(samples.oem + later)
    assert "segment 1 of 2" in file.initial(NOON + 300).notes[0]
    assert "useable" in " ".join(file.initial(NOON + 700).notes)
