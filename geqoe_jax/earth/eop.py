"""The measured Earth orientation parameters that astropy-iers-data carries."""

import functools
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np
from scipy.interpolate import CubicSpline

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.series import DAY
from geqoe_jax.earth.timescales import JD_OF_DAY_ZERO, MJD_OF_DAY_ZERO, tai_minus_utc
from geqoe_jax.errors import warn

_ORIGIN = Epoch.from_julian(JD_OF_DAY_ZERO, 0.0, "TAI")

# Columns of finals2000A.all for x, y, UT1 - UTC, dX and dY.
_BULLETIN_A = np.s_[18:27, 37:46, 58:68, 97:106, 116:125]
_BULLETIN_B = np.s_[134:144, 144:154, 154:165, 165:175, 175:185]
_MJD = np.s_[7:15]


def parameters(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """Polar motion x and y (rad), UT1 - TAI (s), and dX and dY (rad), along the first axis.

    Outside the table the values at its nearer end are held.
    """
    spline = _spline()
    seconds = np.clip((epoch - _ORIGIN) + times, spline.x[0], spline.x[-1])
    return np.moveaxis(spline(seconds), -1, 0)


def coverage() -> tuple[Epoch, Epoch]:
    """The first and the last epoch of the table, whose last year is predicted."""
    nodes = _spline().x
    return (_ORIGIN + nodes[1]).to("UTC"), (_ORIGIN + nodes[-2]).to("UTC")


def warn_if_uncovered(epoch: Epoch, start: float, end: float) -> None:
    """Give one `GeqoeWarning` if the table does not cover these seconds from `epoch`."""
    first, last = coverage()
    late = epoch + end > last
    if late or epoch + start < first:
        warn(
            f"Earth orientation is tabulated from {first.isoformat()[:10]} to "
            f"{last.isoformat()[:10]}; beyond that its nearest values are held, which can misplace "
            "the Earth's surface by a few hundred metres for each year."
            + (" A newer astropy-iers-data has a longer table." if late else "")
        )


@functools.cache
def _spline() -> CubicSpline:
    # C04 is reprocessed as a whole, while old bulletins stay as they were first published.
    c04, (mjd, values) = _c04(), _finals()
    recent = mjd > c04[-1, 0]
    day = np.concatenate([c04[:, 0], mjd[recent]]) - MJD_OF_DAY_ZERO
    values = np.concatenate([c04[:, 1:], values[recent] * [1, 1, 1, 1e-3, 1e-3]])
    values *= [erfa.DAS2R, erfa.DAS2R, 1, erfa.DAS2R, erfa.DAS2R]
    offset, _ = tai_minus_utc(day)
    values[:, 2] -= offset
    seconds = day * DAY + offset
    # One more day at each end brings the slopes to zero, so that holding the values makes no kink.
    return CubicSpline(
        np.concatenate([seconds[:1] - DAY, seconds, seconds[-1:] + DAY]),
        np.pad(values, ((1, 1), (0, 0)), mode="edge"),
        bc_type="clamped",
    )


def _c04() -> np.ndarray:
    """Rows of MJD, x, y, UT1 - UTC, dX and dY, from 1962 to about a month before the package."""
    return np.loadtxt(astropy_iers_data.IERS_B_FILE, usecols=range(4, 10), encoding="latin-1")


def _finals() -> tuple[np.ndarray, np.ndarray]:
    """The MJDs and rows of finals2000A.all: Bulletin B's final values, or else Bulletin A's."""
    lines = np.array(Path(astropy_iers_data.IERS_A_FILE).read_bytes().splitlines(), dtype="S187")
    characters = lines.view(np.uint8).reshape(len(lines), -1)

    def filled(columns: slice) -> np.ndarray:
        return characters[:, columns].max(axis=1) > ord(" ")

    def numbers(rows: np.ndarray, columns: slice) -> np.ndarray:
        block = characters[rows, columns]
        return block.view(f"S{block.shape[1]}")[:, 0].astype(float)

    # Blanks stay zero: the predictions of dX and dY stop months before the others.
    values = np.zeros((len(lines), 5))
    for index, (rapid, final) in enumerate(zip(_BULLETIN_A, _BULLETIN_B, strict=True)):
        settled = filled(final)
        for rows, columns in ((settled, final), (filled(rapid) & ~settled, rapid)):
            values[rows, index] = numbers(rows, columns)
    known = filled(_BULLETIN_A[2])
    return numbers(known, _MJD), values[known]
