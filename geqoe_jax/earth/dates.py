"""The dates of Python, NumPy, pandas and astropy, as clock readings. See `timescales`."""

import datetime
from typing import Any

import numpy as np

from geqoe_jax.earth.timescales import SCALES
from geqoe_jax.errors import GeqoeError
from geqoe_jax.numerics.units import is_instance, split_duration

_DAY_ZERO = np.datetime64("2000-01-01")
_NANOSECOND_DAYS = np.array(["1678-01-01", "2262-01-01"], "M8[D]") - _DAY_ZERO

Reading = tuple[np.ndarray, np.ndarray, np.ndarray]


def read_dates(value: Any) -> tuple[Reading, str | None]:
    """The readings of a date or an array of them, and their time scale if they name one."""
    if is_instance(value, "astropy.time", "Time"):
        return _read_astropy(value)
    value, zoned = _without_zone(value)
    dates = np.asarray(value)
    if dates.dtype.kind != "M" or np.isnat(dates).any():
        raise GeqoeError("A date is missing: it is NaT. Leave it out.")
    if np.datetime_data(dates.dtype)[0] in ("ps", "fs", "as"):  # These cannot count days.
        dates = dates.astype("M8[ns]")
    days = dates.astype("M8[D]")
    second, fraction = split_duration(dates - days, "A date")
    return (_day_numbers(days), np.asarray(second, float), fraction), "UTC" if zoned else None


def as_datetime64(day: np.ndarray, second: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Readings as `datetime64`: in nanoseconds, or in microseconds for years beyond their reach."""
    first, last = _NANOSECOND_DAYS.astype(int)
    unit, per_second = ("ns", 10**9) if ((day >= first) & (day < last)).all() else ("us", 10**6)
    ticks = second.astype(np.int64) * per_second + np.rint(fraction * per_second).astype(np.int64)
    # NumPy has no leap second, so the clock stands still through one, and order is kept.
    ticks = np.where(second >= 86400, 86400 * per_second - 1, ticks)
    return _DAY_ZERO + day.astype(np.int64).astype("m8[D]") + ticks.astype(f"m8[{unit}]")


def _without_zone(value: Any) -> tuple[Any, bool]:
    """The value as `datetime64`, at Greenwich if it has a time zone; and whether it has."""
    if is_instance(value, "pandas", "Timestamp"):
        return value.to_datetime64(), value.tzinfo is not None
    if isinstance(value, datetime.datetime):
        if value != value:  # The NaT of pandas passes for a datetime.
            return np.datetime64("NaT", "s"), False
        offset = value.utcoffset()
        naive = np.datetime64(value.replace(tzinfo=None), "us")
        return (naive, False) if offset is None else (naive - np.timedelta64(offset), True)
    if isinstance(value, datetime.date):
        return np.datetime64(value, "D"), False
    # A column of pandas, whose type has the zone itself or through Arrow's.
    dtype = getattr(value.dtype, "pyarrow_dtype", value.dtype)
    if getattr(dtype, "tz", None) is not None:
        return value.to_numpy(dtype=f"M8[{dtype.unit}]"), True
    return value, False


def _read_astropy(time: Any) -> tuple[Reading, str]:
    """By its calendar fields: astropy's own change of scale may download tables."""
    if np.any(time.mask):
        raise GeqoeError("A date is missing: the astropy Time is masked. Leave it out.")
    if time.scale in ("tcg", "tcb"):  # Each differs from its partner by a defined rate alone.
        time = time.tt if time.scale == "tcg" else time.tdb
    if (scale := time.scale.upper()) not in SCALES:
        raise GeqoeError(
            f"The astropy Time is in the scale {scale}, which is not converted. "
            f"Give it in one of {', '.join(SCALES[:4])}, as its attribute .utc does."
        )
    fields = time.ymdhms
    year, month, day, hour, minute, second = (np.asarray(fields[n]) for n in fields.dtype.names)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    whole, nanoseconds = np.divmod(np.rint(second * 1e9), 1e9)
    seconds = 3600.0 * hour + 60 * minute + whole
    return (_day_numbers(months.astype("M8[D]")) + day - 1, seconds, nanoseconds / 1e9), scale


def _day_numbers(days: np.ndarray) -> np.ndarray:
    return np.asarray((days - _DAY_ZERO) / np.timedelta64(1, "D"))
