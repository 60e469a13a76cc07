"""Long series of slow terms, evaluated at many times for the price of a few."""

from collections.abc import Callable

import numpy as np

J2000 = 2451545.0
DAY = 86400

_STEP = DAY / 2
_STENCIL = np.arange(-3, 5)
_TO_POWERS = np.linalg.inv(np.vander(_STENCIL - 0.5))


def interpolate(series: Callable[[float, np.ndarray], object], seconds: np.ndarray) -> np.ndarray:
    """`series` at `seconds` from J2000, by eight-point interpolation on a fixed half-day grid.

    `series` takes a two-part Julian date and returns k arrays, as ERFA does. The result has shape
    (k, *seconds.shape). The grid is fixed, so a value does not depend on what else is asked for.
    """
    place = np.ravel(seconds) / _STEP
    cell = np.floor(place)
    cells, which = np.unique(cell, return_inverse=True)
    nodes, node = np.unique(np.add.outer(cells, _STENCIL).ravel(), return_inverse=True)
    values = np.atleast_2d(np.asarray(series(J2000, nodes * (_STEP / DAY))))
    powers = values[:, node].reshape(len(values), len(cells), len(_STENCIL)) @ _TO_POWERS.T
    s = place - cell - 0.5
    result = np.zeros((len(values), len(s)))
    for power in range(len(_STENCIL)):
        result *= s
        result += powers[:, :, power].take(which, axis=1)
    return result.reshape(len(values), *np.shape(seconds))
