import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.frames import FRAMES
from geqoe_jax.errors import FileError, GeqoeError, GeqoeWarning
from geqoe_jax.io.ccsds import write
from geqoe_jax.io.ccsds.write import write_oem, write_opm
from geqoe_jax.io.orbit_file import read_orbit
from geqoe_jax.io.records import PlannedManoeuvre, Spacecraft

NOON = Epoch.parse("2021-03-02T12:00:00")
FORMATS = st.sampled_from(["kvn", "xml"])
SCALE = np.array([1, 1, 1, 1e-3, 1e-3, 1e-3])


def text_of(writer, *arguments, **options):
    stream = io.StringIO()
    writer(stream, *arguments, **options)
    return stream.getvalue()


def covariance(seed, rank=6):
    root = np.random.default_rng(seed).normal(size=(6, rank)) * SCALE[:, None]
    return root @ root.T


@pytest.mark.filterwarnings("ignore:The covariance is written in RSW_ROTATING")
@given(
    seed=st.integers(0, 2**32),
    times=st.lists(st.integers(-(10**9), 10**9), min_size=3, max_size=3, unique=True),
    scale=st.sampled_from(["UTC", "TAI", "TT", "TDB", "GPS"]),
    frame=st.sampled_from(FRAMES),
    local=st.sampled_from([None, "RTN", "TNW", "RSW_ROTATING", "ITRF"]),
    rank=st.integers(1, 6),
    format=FORMATS,
)
def test_oem_round_trip(read, samples, seed, times, scale, frame, local, rank, format):
    times = np.array(times) / 7000
    states, matrices = samples.circular(times), [covariance(seed + k, rank) for k in range(3)]
    options = {"frame": frame, "covariance_frame": local, "format": format}
    file = read(text_of(write_oem, NOON.to(scale), times, states, matrices, **options))
    epoch, seconds, back = file.ephemeris()
    assert epoch.scale == scale
    assert_allclose(seconds + (epoch - NOON), np.sort(times), rtol=0, atol=1e-9)
    assert_allclose(back, states[np.argsort(times)], rtol=0, atol=1e-8)
    change = file.initial(NOON + times[1]).covariance - matrices[1]
    assert np.abs(change / np.outer(SCALE, SCALE)).max() < 1e-10


@given(
    state=st.lists(st.floats(-1e9, 1e9), min_size=6, max_size=6),
    mass=st.integers(1, 10**6),
    start=st.integers(0, 10**6),
    frame=st.sampled_from(["GCRF", "RTN", "TNW"]),
    format=FORMATS,
)
def test_opm_round_trip(read, state, mass, start, frame, format):
    craft = Spacecraft(mass, drag_area=0.3)
    burns = (PlannedManoeuvre(start, (0.1, 0.0, 0.7), frame, 2.5, -0.1),) * 2
    options = {"spacecraft": craft, "manoeuvres": burns, "format": format}
    back = read(text_of(write_opm, NOON, state, covariance(start), **options)).initial()
    assert (back.epoch, back.spacecraft, back.manoeuvres) == (NOON, craft, burns)
    assert_allclose(back.state, state, rtol=6e-16)
    assert_allclose(back.covariance, covariance(start), rtol=6e-16)


@pytest.mark.parametrize("frame", ["GCRF", "TEME", "ITRF", "RTN"])
def test_a_correlation_of_eight_nines_survives(read, samples, frame):
    matrix = (0.99999999 + 1e-8 * np.eye(6)) * np.outer(SCALE, SCALE)
    text = text_of(write_opm, NOON, samples.circular(99), matrix, covariance_frame=frame)
    back = read(text).initial().covariance / np.outer(SCALE, SCALE)
    assert_allclose(np.linalg.eigvalsh(back)[:5], 1e-8, rtol=1e-6)


@given(time=st.integers(0, 6000), thin=st.sampled_from([0, 1e-9, 1e-6]))
def test_a_needle_is_read_back_without_repair(read, samples, time, thin):
    state = samples.circular(time)
    sigmas = np.array([thin, 1e3, thin, 1, thin, thin])
    needle = read(text_of(write_opm, NOON, state)).initial(sigmas=sigmas).covariance
    back = read(text_of(write_opm, NOON, state, needle, covariance_frame="RTN")).initial()
    assert_allclose(back.covariance, needle, rtol=0, atol=1e-7)


def test_a_leap_second(read, samples):
    epoch, times = Epoch.parse("2016-12-31T23:59:59"), [0, 1, 1.5, 2]
    text = text_of(write_oem, epoch, times, samples.circular(times))
    for stamp in ("2016-12-31T23:59:60.000", "2016-12-31T23:59:60.500", "2017-01-01T00:00:00.000"):
        assert f"\n{stamp}" in text
    assert_array_equal(read(text).ephemeris()[1], times)


@pytest.mark.parametrize(
    ("times", "marks", "breaks", "expected"),
    [
        ([0, 2, 1, 2], [0, 2, 1, 2], [], [[0, 1, 2]]),
        ([0, 1, 2, 3], [0, 1, 2, 3], [1.5, 1.7, 9, -1], [[0, 1], [2, 3]]),
        ([0, 1, 2, 3], [0, 1, 2, 3], [0, 2], [[0, 1], [2, 3]]),
        ([0, 1, 1, 2], [0, 1, 2, 3], [1], [[0, 1], [2, 3]]),
        ([2, 1, 1, 0], [3, 2, 1, 0], [], [[0, 1], [2, 3]]),
        ([0, 0, 1], [0, 1, 2], [], [[0], [1, 2]]),
    ],
)
def test_order_repeats_and_segments(read, times, marks, breaks, expected):
    states = np.outer(marks, np.ones(6))
    file = read(text_of(write_oem, NOON, times, states, breaks=breaks))
    assert [segment.states[:, 0].tolist() for segment in file.segments] == expected


HOSTILE = ["A\nX = 1", "</OBJECT_NAME><X>1</X>", "&a; ]]>", "A\rMETA_STOP", "\x1b[2J\0\u2028\ud800"]


@pytest.mark.filterwarnings("ignore:KVN allows only ASCII")
@given(name=st.sampled_from(HOSTILE) | st.text(max_size=40), format=FORMATS)
def test_names_and_comments_stay_text(read, samples, name, format):
    texts = {"object_name": name, "object_id": name, "originator": name, "comments": [name] * 2}
    state = samples.circular(0)
    for writer, data in ((write_opm, [state]), (write_oem, [[0], [state]])):
        text = text_of(writer, NOON, *data, format=format, **texts)
        file = read(text)
        assert_allclose(file.initial().state, state, rtol=6e-16)
        assert all(line.isprintable() and line.isascii() for line in text.split("\n"))
        kept = format == "xml" or (name.isascii() and not name.strip().endswith("]"))
        if name.isprintable() and name.strip() and kept:
            assert file.object_name == " ".join(name.split())


def test_bad_output_leaves_no_file(tmp_path, samples, monkeypatch):
    monkeypatch.setattr(write, "MAX_ROWS", 2)
    path, states, eye = tmp_path / "out.oem", samples.circular([0, 1]), np.eye(6)
    for arguments, cause in [
        (([0, 1], states * [[1], [np.nan]]), "NaN.*index 1"),
        (([0, np.inf], states), "times holds"),
        (([0], states), "shape"),
        (([0, 1, 2], states), "1 to 2 states"),
        (([0, 1], states, [eye, -eye]), "index 1 is not positive"),
        (([0, 1], states, [eye, np.tri(6)]), "not symmetric"),
    ]:
        with pytest.raises(GeqoeError, match=cause):
            write_oem(path, NOON, *arguments)
    assert not list(tmp_path.iterdir())


def test_the_suffix_picks_xml_and_the_input_is_safe(tmp_path, samples):
    path = tmp_path / "out.XML"
    write_opm(path, NOON, samples.circular(0), comments="Model: J2")
    assert path.read_text().startswith("<?xml")
    with pytest.raises(FileError, match="input file"):
        write_opm(path, NOON, samples.circular(1), inputs=[path])
    assert read_orbit(path).comments == ("Model: J2",)


@pytest.mark.parametrize("name", ["out.oem", "out.xml"])
def test_the_oem_package_reads_the_same_numbers(tmp_path, samples, name):
    oem = pytest.importorskip("oem")
    from astropy.utils import iers

    times = np.array([0.0, 30, 60, 60, 90.5, 121])
    states = samples.circular(times) + 1e-3 * (np.arange(6) > 2)[:, None]
    matrices = [covariance(seed) for seed in range(6)]
    epoch = Epoch.parse("2016-12-31T23:58:29.75")
    write_oem(tmp_path / name, epoch, times, states, matrices, comments=["Model: a circle"])
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        message = oem.OrbitEphemerisMessage.open(tmp_path / name)
        seconds = [(state.epoch - message.states[0].epoch).sec for state in message.states]
    assert len(message.segments) == 2
    assert_allclose(seconds, times, atol=1e-9)
    assert_allclose([state.vector for state in message.states], states, rtol=6e-16)
    assert_allclose([each.matrix for each in message.covariances], matrices, rtol=6e-16)


@given(value=st.floats(1e-30, 1e9), format=FORMATS)
def test_every_number_keeps_to_the_standard(samples, value, format):
    burn = PlannedManoeuvre(value, (value, -0.0, 0), "RTN", value, -value)
    options = {"spacecraft": Spacecraft(value, value), "manoeuvres": [burn], "format": format}
    text = text_of(write_opm, NOON, samples.circular(value), covariance(0), **options)
    numbers = re.findall(r"(?<=[ >])-?\d[-+.e\d]*(?=[ <\n])", text)
    assert len(numbers) >= 6 + 2 + 21 + 5
    for number in numbers:
        assert re.fullmatch(r"-?(\d+\.\d+|\d\.\d+e[+-]\d+)", number)
        assert sum(map(str.isdigit, number.partition("e")[0])) <= 16
        assert float(number) or not number.startswith("-")


def test_the_xml_root_declares_xsi(samples):
    for writer, data in (write_opm, [np.ones(6)]), (write_oem, [[0], [np.ones(6)]]):
        stream = io.StringIO(text_of(writer, NOON, *data, format="xml"))
        declared = [found for _, found in ElementTree.iterparse(stream, ["start-ns"])]
        assert declared == [("xsi", "http://www.w3.org/2001/XMLSchema-instance")]


def test_kvn_is_ascii_in_lines_of_254(read, samples):
    texts = {
        "object_name": "Ørsted-É试",
        "object_id": "试" * 200,
        "comments": ["5 m² " + "试" * 200],
    }
    with pytest.warns(GeqoeWarning, match="only ASCII"):
        text = text_of(write_opm, NOON, samples.circular(0), **texts)
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 254
    assert read(text).object_name == r"Orsted-E\u8bd5"
    assert read(text).comments[0].startswith("5 m**2")


@pytest.mark.parametrize(
    ("mass", "delta_mass", "lacks"), [(None, -1, "a MASS,"), (100, 0, "negative MAN_DELTA_MASS")]
)
def test_a_manoeuvre_of_unknown_mass_is_written_with_a_warning(read, mass, delta_mass, lacks):
    burns = (PlannedManoeuvre(60, (0, 1e-3, 0), "RTN", 0, delta_mass),)
    with pytest.warns(GeqoeWarning, match=lacks):
        text = text_of(write_opm, NOON, np.ones(6), spacecraft=Spacecraft(mass), manoeuvres=burns)
    assert read(text).manoeuvres == burns


@pytest.mark.parametrize(
    ("frame", "written", "delta_v"),
    [("VNC", "TNW", (1, -3, 2)), ("NTW", "TNW", (2, -1, 3)), ("RSW_ROTATING", "RTN", (1, 2, 3))],
)
def test_frames_that_the_standard_does_not_list(read, samples, frame, written, delta_v):
    burn = PlannedManoeuvre(60, (1, 2, 3), frame, 0, -1)
    state, options = samples.circular(9), {"spacecraft": Spacecraft(9), "manoeuvres": [burn]}
    (back,) = read(text_of(write_opm, NOON, state, **options)).manoeuvres
    assert (back.frame, back.delta_v) == (written, delta_v)
    with pytest.warns(GeqoeWarning, match="lists are RTN and TNW"):
        text = text_of(write_opm, NOON, state, covariance(1), covariance_frame=frame)
    assert_allclose(read(text).initial().covariance, covariance(1), rtol=1e-11)
