"""Clock readings in each time scale, to and from instants, for whole arrays at once.

An *instant* is TAI seconds from 2000-01-01T00:00:00 TAI, as a whole number and a fraction. A
*reading* is a day counted from that date, a whole second of the day and a fraction. All are floats.
"""

import functools

import astropy_iers_data
import erfa
import numpy as np

from geqoe_jax.earth.series import DAY, interpolate
from geqoe_jax.errors import unknown_name

SCALES = ("UTC", "TAI", "TT", "TDB", "GPS")
MJD_OF_DAY_ZERO = 51544
JD_OF_DAY_ZERO = 2451544.5

# Scale minus TAI, as whole seconds and a fraction. TDB adds a periodic term.
_AHEAD = {"TAI": (0, 0.0), "GPS": (-19, 0.0), "TT": (32, 0.184), "TDB": (32, 0.184)}


def canonical_scale(name: object) -> str:
    """The entry of `SCALES` that `name` spells in any case. Raises `GeqoeError` if none does."""
    scale = str(name).strip().upper()
    if scale not in SCALES:
        raise unknown_name("time scale", name, SCALES)
    return scale


def carry(whole: np.ndarray, fraction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same sum, with the fraction in [0, 1)."""
    # The margin keeps a rounding error from turning a whole second into 0.999...
    extra = np.floor(fraction + 4e-16)
    return whole + extra, np.maximum(fraction - extra, 0.0)


def tai_minus_utc(day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """TAI - UTC at the start of each `day`, and its drift in seconds a second, zero since 1972."""
    days, offsets = _leap_seconds()
    offset = np.array(offsets[np.searchsorted(days, day, side="right") - 1])
    drift = np.zeros_like(offset)
    early = np.asarray(day < days[0])
    if early.any():
        # The bare ufuncs return a status where the wrappers warn of years before 1960.
        *date, _, _ = erfa.ufunc.jd2cal(JD_OF_DAY_ZERO, np.asarray(day)[early])
        offset[early] = erfa.ufunc.dat(*date, 0.0)[0]
        drift[early] = (erfa.ufunc.dat(*date, 1.0)[0] - offset[early]) / DAY
    return offset, drift


def day_length(day: np.ndarray, scale: str) -> np.ndarray:
    """What the clock would read at the end of each `day`: 86401 s where it has a leap second."""
    if scale != "UTC":
        return np.full(np.shape(day), float(DAY))
    offset, drift = tai_minus_utc(day)
    return np.round((DAY + tai_minus_utc(day + 1)[0] - offset) / (1 + drift), 9)


def to_instant(
    day: np.ndarray, second: np.ndarray, fraction: np.ndarray, scale: str
) -> tuple[np.ndarray, np.ndarray]:
    """The instant at which a clock in `scale` gives this reading."""
    whole = day * DAY + second
    if scale == "UTC":
        offset, drift = tai_minus_utc(day)
        return carry(whole + offset // 1, fraction + offset % 1 + drift * (second + fraction))
    ahead, part = _AHEAD[scale]
    if scale == "TDB":
        tdb = whole + fraction
        fraction = fraction - _tdb_minus_tt(tdb - _tdb_minus_tt(tdb))
    return carry(whole - ahead, fraction - part)


def to_reading(
    whole: np.ndarray, fraction: np.ndarray, scale: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The day, second and fraction on a clock in `scale`. A leap second is second 86400."""
    if scale == "UTC":
        day = whole // DAY
        day = day - (whole - day * DAY - tai_minus_utc(day)[0] + fraction < -1e-14)
        offset, drift = tai_minus_utc(day)
        second, fraction = whole - day * DAY - offset // 1, fraction - offset % 1
        second, fraction = carry(second, fraction - (second + fraction) * drift / (1 + drift))
        return day, np.maximum(second, 0.0), np.where(second < 0, 0.0, fraction)
    ahead, part = _AHEAD[scale]
    whole, fraction = whole + ahead, fraction + part
    if scale == "TDB":
        fraction = fraction + _tdb_minus_tt(whole + fraction)
    whole, fraction = carry(whole, fraction)
    return whole // DAY, whole % DAY, fraction


def _tdb_minus_tt(tt: np.ndarray) -> np.ndarray:
    """Fairhead and Bretagnon's series at the geocentre, at TT seconds from day zero."""
    return interpolate(lambda jd1, jd2: erfa.dtdb(jd1, jd2, 0.0, 0.0, 0.0, 0.0), tt - DAY / 2)[0]


@functools.cache
def _leap_seconds() -> tuple[np.ndarray, np.ndarray]:
    """The days on which TAI - UTC took a new value, and those values."""
    mjd, offsets = np.loadtxt(astropy_iers_data.IERS_LEAP_SECOND_FILE, usecols=(0, 4), unpack=True)
    return mjd - MJD_OF_DAY_ZERO, offsets
