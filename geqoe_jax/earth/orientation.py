"""The rotation from GCRF to ITRF: IERS Conventions (2010), chapter 5, based on the CIO."""

import erfa
import numpy as np

from geqoe_jax.earth import eop
from geqoe_jax.earth.epoch import Epoch, as_epoch, check_span
from geqoe_jax.earth.series import DAY, J2000, interpolate
from geqoe_jax.earth.table import Table

_SEGMENT = 6 * 3600.0


def rotation_table(epoch: Epoch, start: float, end: float) -> Table:
    """The matrix that takes GCRF vectors to ITRF, from `start` to `end` seconds after `epoch`.

    Gives one `GeqoeWarning` if the span leaves the table of measured Earth orientation.
    """
    epoch, (start, end) = as_epoch(epoch), check_span(start, end)
    eop.warn_if_uncovered(epoch, start, end)
    return Table.fit(lambda times: rotation(epoch, times), start, end, _SEGMENT)


def rotation(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """The matrices, (..., 3, 3), from GCRF to ITRF at `times` seconds after `epoch` (eq. 5.1)."""
    return erfa.c2tcio(*rotation_factors(epoch, times))


def rotation_factors(epoch: Epoch, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The precession-nutation matrix, the Earth rotation angle and the polar motion matrix."""
    xp, yp, ut1_minus_tai, dX, dY = eop.parameters(epoch, times)
    tt = seconds_from_j2000(epoch, times)
    X, Y, s = interpolate(erfa.xys06a, tt)
    midnight, fraction = epoch.julian("TAI", times)
    return (
        erfa.c2ixys(X + dX, Y + dY, s - (X * dY + Y * dX) / 2),
        erfa.era00(midnight, fraction + ut1_minus_tai / DAY),
        erfa.pom00(xp, yp, erfa.sp00(J2000, tt / DAY)),
    )


def seconds_from_j2000(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """TT seconds from J2000.0, good to a microsecond: the argument of precession and nutation."""
    midnight, fraction = epoch.julian("TT", times)
    return np.asarray((midnight - J2000 + fraction) * DAY)
