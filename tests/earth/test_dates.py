"""Other libraries' dates as epochs, and back."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.time import Time, TimeDelta
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from geqoe_jax.earth.epoch import Epoch, seconds_from
from geqoe_jax.errors import GeqoeError

WHEN = Epoch.parse("2024-03-01T12:04:00")
ZONE = datetime.timezone(datetime.timedelta(hours=5, minutes=30))


@pytest.mark.parametrize(
    "value",
    [
        datetime.datetime(2024, 3, 1, 12, 4),
        datetime.datetime(2024, 3, 1, 17, 34, tzinfo=ZONE),
        datetime.datetime(2024, 3, 1, 13, 4, tzinfo=zoneinfo.ZoneInfo("Europe/Paris")),
        np.datetime64("2024-03-01T12:04"),
        np.array("2024-03-01T12:04", "M8[ns]"),
        pd.Timestamp("2024-03-01T12:04"),
        pd.Timestamp("2024-03-01T17:34+05:30"),
        Time("2024-03-01T12:04:00"),
        WHEN,
    ],
    ids=repr,
)
def test_every_kind_of_date(value):
    assert str(Epoch.parse(value)) == "2024-03-01T12:04:00 UTC"
    assert Epoch.parse(value) == WHEN
    assert (WHEN + 5) - value == 5


def test_scales():
    naive = datetime.datetime(2024, 3, 1, 12, 4)
    assert Epoch.parse(naive, "TAI") == WHEN - 37
    assert str(Epoch.parse(naive.replace(tzinfo=datetime.UTC), "TAI")) == "2024-03-01T12:04:37 TAI"
    for scale in ("tai", "tt", "tdb"):
        epoch = Epoch.parse(Time("2024-03-01T12:04:00.25", scale=scale))
        assert str(epoch) == f"2024-03-01T12:04:00.25 {scale.upper()}"
    tt = Time("2024-03-01T12:04:00", scale="tt")
    assert Epoch.parse(tt.tcg) - Epoch.parse(tt) == pytest.approx(0, abs=1e-9)
    assert Epoch.parse(datetime.date(2024, 3, 1)) == Epoch.parse("2024-03-01")


@pytest.mark.parametrize("text", ["2016-12-31T23:59:60.5", "2016-12-31T18:00:00.123456789"])
def test_astropy_on_the_day_of_a_leap_second(text):
    assert Epoch.parse(Time(text)) == Epoch.parse(text)


@given(st.integers(-(2**62), 2**62), st.sampled_from(["UTC", "TAI", "GPS", "TT"]))
def test_nanoseconds_come_back(count, scale):
    date = np.datetime64(count, "ns")
    epoch = Epoch.parse(pd.Timestamp(date), scale)
    assert epoch == Epoch.parse(str(date), scale)
    assert epoch.to_datetime64(scale=scale) == date


def test_back_to_datetime64():
    dates = Epoch.parse("2016-12-31T23:59:59").to("TT").to_datetime64([[0, 1.5, 2]])
    expected = ["2016-12-31T23:59:59", "2016-12-31T23:59:59.999999999", "2017-01-01"]
    assert_array_equal(dates, np.array([expected], "M8[ns]"))
    assert Epoch.parse("2500-01-01T06:00").to_datetime64() == np.datetime64("2500-01-01T06")


def test_arrays_of_dates_count_leap_seconds():
    epoch, texts = (
        Epoch.parse("2016-12-31T23:59:00").to("TDB"),
        ["2016-12-31T23:59", "2017-01-01T00:00"],
    )
    index = pd.DatetimeIndex(texts)
    zoned = index.tz_localize("UTC").tz_convert(ZONE)
    kinds = [np.array(texts, "M8[m]"), index, zoned, pd.Series(zoned), index.to_pydatetime()]
    for dates in [*kinds, list(zoned), Time(texts), [Epoch.parse(text) for text in texts]]:
        assert_array_equal(seconds_from(epoch, dates, "times"), [0, 61])


@pytest.mark.parametrize(
    "duration",
    [np.timedelta64(90, "m"), pd.Timedelta("90min"), 1.5 * u.h, TimeDelta(5400, format="sec")],
    ids=repr,
)
def test_durations_are_added(duration):
    assert (WHEN + duration) - WHEN == pytest.approx(5400, abs=1e-9)
    assert WHEN - (WHEN - duration) == pytest.approx(5400, abs=1e-9)


def test_a_nanosecond_is_not_lost_in_a_year():
    assert WHEN + pd.Timedelta(days=365, nanoseconds=1) == WHEN + 365 * 86400 + 1e-9


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Epoch.parse(np.datetime64("NaT", "s")), "NaT"),
        (lambda: Epoch.parse(pd.NaT), "NaT"),
        (lambda: Epoch.parse(np.datetime64("12000-01-01")), "years 1 to 9999"),
        (lambda: Epoch.parse(np.array(["2024-03-01"] * 2, "M8[D]")), "one date"),
        (lambda: Epoch.parse(Time("2024-03-01", scale="ut1")), "UT1"),
        (lambda: Epoch.parse(np.timedelta64(1, "D")), "text or a date"),
        (lambda: WHEN + np.timedelta64(1, "M"), "no fixed length"),
        (lambda: WHEN + 5 * u.km, "wrong dimension"),
        (lambda: WHEN + np.datetime64("2024-03-01"), "came as a date"),
    ],
)
def test_refusals(action, cause):
    with pytest.raises(GeqoeError, match=cause):
        action()
