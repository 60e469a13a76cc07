"""Epochs: instants that know their time scale, and their text."""

import calendar
import dataclasses
import datetime
import functools
import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, overload

import numpy as np

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.dates import Reading, as_datetime64, read_dates
from geqoe_jax.earth.series import DAY
from geqoe_jax.earth.timescales import (
    JD_OF_DAY_ZERO,
    SCALES,
    canonical_scale,
    carry,
    day_length,
    to_instant,
    to_reading,
)
from geqoe_jax.errors import GeqoeError, SpanError
from geqoe_jax.numerics.units import in_unit, is_date, split_duration

MAX_SPAN = 100 * 365.25 * DAY

_DIGITS = 15
_TICKS = 10**_DIGITS
_DAY_ZERO = datetime.date(2000, 1, 1).toordinal()
# A day is left at each end of the calendar, so that every epoch can be written in every scale.
_FIRST = (datetime.date.min.toordinal() + 1 - _DAY_ZERO) * DAY
_LAST = (datetime.date.max.toordinal() - _DAY_ZERO) * DAY
_OUTSIDE = "lies outside the years 1 to 9999"

_TEXT = re.compile(
    r"(\d{4}-(?:\d\d?-\d\d?|\d{3}))"
    r"(?:(?:T|[ \t]+)(\d\d?):(\d\d)(?::(\d\d)(\.\d*)?)?)?"
    r"[ \t]*(?:Z|[+-]00:?00|(UTC|TAI|TT|TDB|GPS))?",
    re.ASCII | re.IGNORECASE,
)


class EpochError(GeqoeError):
    """A text is not an epoch. `index` is its place among the texts that were given."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@dataclasses.dataclass(frozen=True, order=True, repr=False)
class Epoch:
    """An instant, held to a femtosecond, and the time scale in which it is written.

    Make one with `Epoch.parse` or `Epoch.from_julian`. `later - earlier` gives SI seconds, as TT
    counts them, and `epoch + seconds` a new epoch. Epochs compare by instant, whatever their scale.
    A `timedelta`, a `timedelta64` or an astropy duration may stand for the seconds.
    """

    _ticks: int
    scale: str = dataclasses.field(default="UTC", compare=False)

    __array_ufunc__ = None

    def __post_init__(self) -> None:
        if not isinstance(self._ticks, int):
            raise GeqoeError("Make an epoch with Epoch.parse(text, scale) or Epoch.from_julian.")
        if not _FIRST * _TICKS <= self._ticks <= _LAST * _TICKS:
            raise SpanError(f"The epoch {_OUTSIDE}. Times are in seconds.")

    @classmethod
    def parse(cls, text: Any, scale: str | None = None) -> "Epoch":
        """Read text, a `datetime`, a `datetime64`, a pandas `Timestamp` or an astropy `Time`.

        Text is `2021-10-20T12:00:00.5` or `2021-293T12:00:00.5`. A space may stand for the T, a Z
        may follow, and the seconds or the whole time of day may be left out.

        `scale` is UTC, TAI, TT, TDB or GPS. Text, or a date with no time zone, is a reading of that
        clock, by default UTC. A `Time`, or a date with a zone, is an instant already, and `scale`
        only says how it is written. Raises `GeqoeError` for any other value, or a date or time
        that does not exist.
        """
        assumed = "UTC" if scale is None else canonical_scale(scale)
        if isinstance(text, Epoch):
            epoch = text
        elif is_date(text):
            reading, own = _read_dates(text)
            if shape := np.shape(reading[0]):
                raise GeqoeError(f"An epoch is one date, but an array of {shape} came. Pick one.")
            epoch = epoch_at(reading, own or assumed)
        else:
            epoch = parse_epochs([text], assumed)[0]
        return epoch if scale is None else epoch.to(scale)

    @classmethod
    def from_julian(cls, jd1: float, jd2: float = 0.0, scale: str = "UTC") -> "Epoch":
        """The epoch at Julian date `jd1 + jd2`. A day's fraction counts 86400 s, as in a TLE."""
        scale = canonical_scale(scale)
        parts = [Fraction(_finite(part, "A Julian date", "day")) for part in (jd1, jd2)]
        seconds = (sum(parts) - Fraction(JD_OF_DAY_ZERO)) * DAY
        if not _FIRST <= seconds <= _LAST:
            raise SpanError(
                f"The Julian date {jd1} + {jd2} {_OUTSIDE}. Add 2400000.5 to a modified one."
            )
        reading = (seconds // DAY, seconds % DAY // 1, seconds % 1)
        return epoch_at(reading, scale)

    @classmethod
    def unpack(cls, array: Any) -> "Epoch":
        """The epoch that `pack` turned into this concrete array."""
        packed = np.asarray(array, dtype=float)
        whole = packed.shape == (3,) and np.isfinite(packed).all() and not (packed % 1).any()
        if not whole or not 0 <= packed[2] < len(SCALES):
            raise GeqoeError(f"Expected the three whole numbers of Epoch.pack, got {packed}.")
        return cls(int(packed[0]) * _TICKS + int(packed[1]), SCALES[int(packed[2])])

    def pack(self) -> np.ndarray:
        """The instant and the scale, without loss, as three floats that can be a pytree's leaf."""
        return np.array([*divmod(self._ticks, _TICKS), SCALES.index(self.scale)], dtype=float)

    def to(self, scale: str) -> "Epoch":
        """The same instant, written in another time scale."""
        return Epoch(self._ticks, canonical_scale(scale))

    def isoformat(self, digits: int = 6) -> str:
        """The date and time in the epoch's own scale, rounded to `digits` decimals of a second."""
        return format_epochs(self, 0.0, digits)[0]

    def julian(self, scale: str, offsets: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Julian dates in `scale`, `offsets` SI seconds on: the last midnight, and days since it.

        The second part counts days of 86400 s, so it passes 1 during a leap second.
        """
        day, second, fraction = to_reading(*self._instants(offsets), canonical_scale(scale))
        return np.asarray(JD_OF_DAY_ZERO + day), np.asarray((second + fraction) / DAY)

    def to_datetime64(self, times: Any = 0.0, scale: str = "UTC") -> Any:
        """The dates at `times` seconds from the epoch as NumPy's `datetime64`, for a plot or table.

        They are in UTC, as NumPy and pandas assume, unless another `scale` is named. NumPy has no
        leap second, so a time within one becomes the last instant of 23:59:59.
        """
        return as_datetime64(*to_reading(*self._instants(times), canonical_scale(scale)))[()]

    def __add__(self, seconds: Any) -> "Epoch":
        if isinstance(seconds, Epoch):
            return NotImplemented
        return Epoch(self._ticks + _to_ticks(seconds), self.scale)

    __radd__ = __add__

    @overload
    def __sub__(self, other: "Epoch") -> float: ...
    @overload
    def __sub__(self, other: float | datetime.timedelta) -> "Epoch": ...
    def __sub__(self, other: Any) -> "float | Epoch":
        if is_date(other):
            return (self._ticks - as_epoch(other)._ticks) / _TICKS
        return Epoch(self._ticks - _to_ticks(other), self.scale)

    def __str__(self) -> str:
        return f"{self.isoformat(6).rstrip('0').rstrip('.')} {self.scale}"

    def __repr__(self) -> str:
        return f"Epoch.parse({self.isoformat(12).rstrip('0').rstrip('.')!r}, {self.scale!r})"

    def _instants(self, offsets: Any) -> tuple[np.ndarray, np.ndarray]:
        offsets = seconds_from(self, offsets, "times")
        try:
            offsets = np.asarray(offsets, dtype=float)
        except (TypeError, ValueError):
            raise GeqoeError(
                f"Times from an epoch must be concrete seconds, got {type(offsets).__name__}. "
                "Calendars and frames are worked out before jit, vmap or grad."
            ) from None
        if not np.isfinite(offsets).all():
            raise GeqoeError("Times from an epoch must be finite, but some are NaN or infinite.")
        whole, ticks = divmod(self._ticks, _TICKS)
        if ((offsets < _FIRST - whole - 1) | (offsets > _LAST - whole)).any():
            raise SpanError(f"A time {np.abs(offsets).max():g} s from {self} {_OUTSIDE}.")
        return carry(whole + np.trunc(offsets), ticks / _TICKS + np.fmod(offsets, 1))


def parse_epochs(texts: Iterable[str], scale: str = "UTC") -> tuple[Epoch, np.ndarray]:
    """The first of many epochs, and the SI seconds from it to each. See `Epoch.parse`.

    Raises `EpochError`, whose `index` is the place of the first bad text.
    """
    scale = canonical_scale(scale)
    readings: list[float] = []
    for index, text in enumerate(texts):
        try:
            readings += read_clock(text, scale)
        except ValueError as error:
            raise EpochError(f"Cannot read the epoch {text!r:.60}: {error}.", index) from None
    if not readings:
        raise EpochError("Expected at least one epoch, got none.")
    day, second, fraction = np.array(readings, dtype=float).reshape(-1, 3).T
    whole, fraction = to_instant(day, second, fraction, scale)
    return _from_instant(whole, fraction, scale), (whole - whole[0]) + (fraction - fraction[0])


def format_epochs(epoch: Epoch, seconds: Any, digits: int = 6) -> list[str]:
    """`(epoch + s).isoformat(digits)` for each s in `seconds`."""
    if not isinstance(digits, int | np.integer) or not 0 <= digits <= _DIGITS:
        raise GeqoeError(f"digits must be a whole number from 0 to {_DIGITS}, got {digits!r}.")
    whole, fraction = epoch._instants(seconds)
    day, second, fraction = to_reading(np.ravel(whole), np.ravel(fraction), epoch.scale)
    extra, decimals = np.divmod(np.rint(fraction * 10**digits), 10**digits)
    second = second + extra
    # Rounding up may end the day.
    over = second - day_length(day, epoch.scale) + decimals / 10**digits >= 0
    day, second, decimals = day + over, second * ~over, decimals * ~over
    minute = np.minimum(second // 60, 24 * 60 - 1)
    dates = {d: datetime.date.fromordinal(int(d) + _DAY_ZERO).isoformat() for d in np.unique(day)}
    columns = [minute // 60, minute % 60, second - 60 * minute] + [decimals] * bool(digits)
    form = "%sT%02d:%02d:%02d" + (f".%0{digits}d" if digits else "")
    rows = zip(
        map(dates.get, day.tolist()), *(c.astype(int).tolist() for c in columns), strict=True
    )
    return [form % row for row in rows]


def as_epoch(epoch: object) -> Epoch:
    """An `Epoch`, or another library's date as one. Text is refused, since it has no scale."""
    if not is_date(epoch):
        raise GeqoeError(f"Expected an Epoch, got {epoch!r:.60}. Use Epoch.parse(text, scale).")
    return Epoch.parse(epoch)


def epoch_at(reading: Any, scale: str) -> Epoch:
    """The epoch at which a clock in `scale` reads this day, second and fraction."""
    day, second, fraction = np.array(reading, dtype=float)[:, None]
    return _from_instant(*to_instant(day, second, fraction, scale), scale)


def seconds_to(epoch: Epoch, readings: Any, scale: str) -> np.ndarray:
    """The SI seconds from `epoch` to the readings of a clock: days, seconds and fractions."""
    day, second, fraction = readings
    whole, fraction = to_instant(day, second, fraction, scale)
    start, ticks = divmod(epoch._ticks, _TICKS)
    return (whole - start) + (fraction - ticks / _TICKS)


def seconds_from(epoch: Any, times: Any, name: str) -> Any:
    """`times`, with each duration in seconds and each date as the seconds from `epoch` to it.

    `epoch` may be packed, as a model holds it. If it is None or traced, a date is refused.
    """

    def since_epoch(dates: Any) -> Any:
        start = epoch if isinstance(epoch, Epoch) else Epoch.unpack(epoch)
        if isinstance(dates, Epoch):
            return dates - start
        readings, own = _read_dates(dates)
        return seconds_to(start, readings, own or "UTC")

    known = epoch is not None and is_concrete(epoch)
    return in_unit(times, name, "s", since_epoch if known else None)


def seconds_between(first: Any, second: Any) -> Any:
    """From one packed epoch to another. They may be traced."""
    gap = np.subtract(second, first) if is_concrete(first, second) else second - first
    return gap[0] + gap[1] / float(_TICKS)


def check_span(start: float, end: float) -> tuple[float, float]:
    """The ends of a span of seconds that is finite, in order and at most `MAX_SPAN` long."""
    start, end = _finite(start, "The start of a span", "s"), _finite(end, "The end of a span", "s")
    if end < start:
        raise SpanError(f"The span ends at {end:g} s, before its start at {start:g} s.")
    if end - start > MAX_SPAN:
        raise SpanError(f"A span of {end - start:g} s is beyond the limit of 100 years.")
    return start, end


def read_clock(text: object, scale: str) -> tuple[int, int, float]:
    """The day, second and fraction in `text`. Raises `ValueError` with the cause."""
    if not isinstance(text, str):
        raise ValueError(f"expected text or a date, got {type(text).__name__}")
    match = _TEXT.fullmatch(text.strip())
    if match is None:
        if re.search(r":\d\d,\d", text):
            raise ValueError("it has a decimal comma; write a point")
        if re.search(r":\d\d(\.\d*)? ?[+-]\d\d(:?\d\d)?$", text):
            raise ValueError("it has a time zone; give the time at Greenwich")
        raise ValueError("expected the form 2021-10-20T12:00:00.0 or 2021-293T12:00:00.0")
    date, hour, minute, second, decimals, named = match.groups("0")
    if named != "0" and named.upper() != scale:
        raise ValueError(f"it says {named.upper()}, but the time scale given is {scale}")
    day, hour, minute, second = _day(date), int(hour), int(minute), int(second)
    fraction = float("0" + decimals)
    if hour > 23 or minute > 59 or second > 60 or (second == 60 and (hour, minute) != (23, 59)):
        raise ValueError("there is no such time of day")
    if second == 60 and fraction >= day_length(np.array(day), scale) - DAY:
        raise ValueError(f"{scale} has no leap second at the end of that day")
    return day, 3600 * hour + 60 * minute + second, fraction


@functools.lru_cache(maxsize=64)
def _day(date: str) -> int:
    year, *rest = map(int, date.split("-"))
    if len(rest) == 2:
        day = datetime.date(year, *rest).toordinal() - _DAY_ZERO
    elif 1 <= rest[0] <= 365 + calendar.isleap(year):
        day = datetime.date(year, 1, 1).toordinal() + rest[0] - 1 - _DAY_ZERO
    else:
        raise ValueError(f"{year} has no day {rest[0]}")
    if not _FIRST + DAY < day * DAY < _LAST - DAY:
        raise ValueError("it lies at the very end of the calendar")
    return day


def _read_dates(value: Any) -> tuple[Reading, str | None]:
    """`read_dates`, within the calendar."""
    (day, second, fraction), own = read_dates(value)
    if ((day * DAY <= _FIRST + DAY) | (day * DAY >= _LAST - DAY)).any():
        raise SpanError(f"The date {value!r:.60} {_OUTSIDE}.")
    return (day, second, fraction), own


def _from_instant(whole: np.ndarray, fraction: np.ndarray, scale: str) -> Epoch:
    return Epoch(int(whole[0]) * _TICKS + round(float(fraction[0]) * _TICKS), scale)


def _to_ticks(seconds: Any) -> int:
    what = "The time added to an epoch"
    if isinstance(seconds, datetime.timedelta | np.timedelta64):  # One float would round them.
        whole, fraction = split_duration(seconds, what)
        return int(whole) * _TICKS + round(float(fraction) * _TICKS)
    return round(Fraction(_finite(seconds, what, "s")) * _TICKS)


def _finite(value: Any, what: str, unit: str) -> float:
    value = in_unit(value, what, unit)
    try:
        number = math.nan if isinstance(value, str) or np.ndim(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise GeqoeError(f"{what} must be one concrete, finite number, got {value!r:.60}.")
    return number
