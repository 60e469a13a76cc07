import copy
import dataclasses
import datetime
import pickle

import erfa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geqoe_jax.earth.epoch import Epoch, EpochError, format_epochs, parse_epochs
from geqoe_jax.earth.timescales import SCALES
from geqoe_jax.errors import GeqoeError, SpanError

pytestmark = pytest.mark.filterwarnings("error")

NOON = Epoch.parse("2021-10-20T12:00:00")
scales = st.sampled_from(SCALES)
offsets = st.floats(-2.5e9, 2.5e9)


@pytest.mark.parametrize(
    "text",
    [
        "2021-10-20T12:00:00.000Z",
        " 2021-10-20 12:00:00 ",
        "2021-10-20t12:00z",
        "2021-293T12:00:00.",
        "2021-10-20T12:00:00+00:00",
        "2021-10-20T12:00:00 UTC",
    ],
)
def test_spellings(text):
    assert Epoch.parse(text, "utc") == NOON


def test_date_alone_is_midnight():
    assert NOON - Epoch.parse("2021-10-20") == NOON - Epoch.parse("2021-293") == 43200


@pytest.mark.parametrize(
    ("text", "scale", "cause"),
    [
        ("2021-02-29", "UTC", "day is out of range|range 1..28"),
        ("2021-366", "UTC", "no day 366"),
        ("2021-10-20T24:00:00", "UTC", "no such time"),
        ("2016-12-31T12:00:60", "UTC", "no such time"),
        ("2015-12-31T23:59:60", "UTC", "no leap second"),
        ("2016-12-31T23:59:60", "TAI", "no leap second"),
        ("2021-10-20T12:00:00,5", "UTC", "decimal comma"),
        ("2021-10-20T12:00:00+02:00", "UTC", "time zone"),
        ("2021-10-20T12:00:00 TDB", "UTC", "says TDB"),
        ("20/10/2021", "UTC", "expected the form"),
        ("0000-01-01", "TT", "year"),
        (2459507.5, "UTC", "expected text"),
        ("2021-10-20", "UT1", "Unknown time scale 'UT1'"),
    ],
)
def test_refusals(text, scale, cause):
    with pytest.raises(GeqoeError, match=cause):
        Epoch.parse(text, scale)


def test_offsets_between_scales():
    written = {scale: NOON.to(scale).isoformat(3)[11:] for scale in ("TAI", "TT", "GPS")}
    assert written == {"TAI": "12:00:37.000", "TT": "12:01:09.184", "GPS": "12:00:18.000"}
    assert Epoch.parse("2021-10-20T12:01:09.184", "TT") == NOON
    assert Epoch.parse("1980-01-06", "GPS") == Epoch.parse("1980-01-06", "UTC")


@given(offsets)
def test_tdb_follows_the_full_series(seconds):
    tt, tdb = NOON.julian("TT", seconds), NOON.julian("TDB", seconds)
    difference = (tdb[0] - tt[0] + tdb[1] - tt[1]) * 86400
    assert difference == pytest.approx(erfa.dtdb(*tt, 0.0, 0.0, 0.0, 0.0), abs=1e-10)


@given(st.datetimes(datetime.datetime(1960, 1, 2), datetime.datetime(2024, 1, 1)))
def test_utc_agrees_with_erfa(moment):
    date = moment.timetuple()[:3]
    seconds = (moment - datetime.datetime(*date)).total_seconds()
    text = moment.isoformat(timespec="microseconds")
    epoch = Epoch.parse(text)
    assert epoch - Epoch.parse(text, "TAI") == pytest.approx(
        erfa.dat(*date, seconds / 86400), abs=1e-10
    )
    assert epoch.isoformat() == text


def test_leap_second():
    before = Epoch.parse("2016-12-31T23:59:59.5")
    texts = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"]
    assert format_epochs(before, [0, 1, 2], 1) == texts
    assert parse_epochs(texts)[1].tolist() == [0, 1, 2]
    assert Epoch.parse("2017-01-01") - Epoch.parse("2016-12-31") == 86401


@pytest.mark.parametrize(
    ("text", "rounded"),
    [
        ("2016-12-31T23:59:59.9996", "2016-12-31T23:59:60.000"),
        ("2016-12-31T23:59:60.9996", "2017-01-01T00:00:00.000"),
        ("2017-12-31T23:59:59.9996", "2018-01-01T00:00:00.000"),
        ("2017-12-31T11:59:59.9996", "2017-12-31T12:00:00.000"),
        ("1971-12-31T23:59:60.1", "1971-12-31T23:59:60.100"),
    ],
)
def test_rounding_carries(text, rounded):
    assert Epoch.parse(text).isoformat(3) == rounded


@given(offsets, scales)
def test_round_trips(seconds, scale):
    epoch = (NOON + seconds).to(scale)
    assert epoch - NOON == pytest.approx(seconds, abs=1e-15, rel=0)
    assert abs(Epoch.parse(epoch.isoformat(13), scale) - epoch) < 1e-12
    assert abs(Epoch.from_julian(*epoch.julian(scale), scale) - epoch) < 1e-10
    unpacked = Epoch.unpack(epoch.pack())
    assert (unpacked, unpacked.scale) == (epoch, scale)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=20), scales)
def test_bulk_functions_agree_with_single_ones(seconds, scale):
    epoch = Epoch.parse("2016-12-31T23:59:59", scale)
    texts = format_epochs(epoch, seconds, 10)
    first, elapsed = parse_epochs(texts, scale)
    np.testing.assert_allclose(elapsed + (first - epoch), seconds, atol=1e-9, rtol=0)
    assert abs(Epoch.parse(texts[-1], scale) - (epoch + seconds[-1])) < 1e-10


def test_bulk_error_gives_the_index():
    with pytest.raises(EpochError) as error:
        parse_epochs(["2021-10-20", "2021-10-21", "2021-10-21T23:59:60", "soon"])
    assert error.value.index == 2


@given(st.text("0123456789-:T.Z ", max_size=24), scales)
def test_any_text_is_read_or_refused(tail, scale):
    for text in (tail, "2016-12-31T" + tail):
        try:
            epoch = Epoch.parse(text, scale)
        except GeqoeError:
            continue
        assert abs(Epoch.parse(epoch.isoformat(12), scale) - epoch) < 1e-11


def test_julian_dates():
    assert Epoch.from_julian(2451545.0, 0.0, "TT") == Epoch.parse("2000-01-01T12:00", "TT")
    assert Epoch.from_julian(2400000.5, 57753.5) == Epoch.parse("2016-12-31T12:00")
    midnight, fraction = NOON.julian("UTC", [[0.0, 64800.0]])
    assert (midnight.tolist(), fraction.tolist()) == ([[2459507.5, 2459508.5]], [[0.5, 0.25]])


def test_is_a_value():
    assert len({NOON, NOON.to("TDB"), copy.deepcopy(NOON), pickle.loads(pickle.dumps(NOON))}) == 1
    assert NOON - 1e-12 < NOON < np.float64(1e-12) + NOON
    assert NOON + datetime.timedelta(hours=1) == NOON + 3600
    assert str(NOON + 0.25) == "2021-10-20T12:00:00.25 UTC"
    assert repr(NOON.to("TAI")) == "Epoch.parse('2021-10-20T12:00:37', 'TAI')"
    with pytest.raises(dataclasses.FrozenInstanceError):
        NOON.scale = "TT"


@pytest.mark.parametrize("text", ["1900-01-01T00:00:00", "2500-01-01T00:00:00"])
def test_far_dates_give_no_warning(text):
    assert Epoch.parse(text).to("TDB").to("UTC").isoformat(0) == text


@pytest.mark.parametrize(
    ("action", "error"),
    [
        (lambda: NOON + float("nan"), GeqoeError),
        (lambda: NOON + "1", GeqoeError),
        (lambda: NOON + np.ones(2), GeqoeError),
        (lambda: NOON + 1e300, SpanError),
        (lambda: NOON.julian("TT", [0, 1e12]), SpanError),
        (lambda: NOON.isoformat(-1), GeqoeError),
        (lambda: Epoch("2021-10-20"), GeqoeError),
        (lambda: Epoch.from_julian(59507.0), SpanError),
        (lambda: Epoch.unpack([0.5, 0, 0]), GeqoeError),
        (lambda: parse_epochs([]), GeqoeError),
    ],
)
def test_bad_arithmetic(action, error):
    with pytest.raises(error):
        action()
