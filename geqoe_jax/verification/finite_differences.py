"""A Jacobian by extrapolated central differences, with a bound on the error of each entry.

The function's length scales and its rounding noise are unknown, and differ between entries. So
each input is stepped over twelve decades, and each entry takes the step that suits it best.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

EPSILON = float(np.finfo(float).eps)

Matrix = Float[np.ndarray, "m n"]

# Not a whole number: rounded differences over steps h and 2h often agree by accident.
_RATIO = 2.17
_EXTRAPOLATIONS = 3
# This many of the shortest steps measure the noise.
_QUIET = 6
_SAFETY = 4
# Steps below this part of the longest are tiny.
_TINY = 1e-7


class Estimate(NamedTuple):
    """A Jacobian and a bound on its error, which is infinite where nothing is known.

    Where short and long steps settle on different slopes, the other one is the `rival`.
    """

    value: Matrix
    error: Matrix
    rival: Matrix
    rival_error: Matrix


def differentiate(function: Callable, x: Float[np.ndarray, " n"], sizes: np.ndarray) -> Estimate:
    """The Jacobian at `x` of a `function` that returns NaN outside its domain.

    No input j is moved by more than a quarter of the larger of `sizes[j]` and 1.
    """
    centre = function(x)
    ladders = [_ladder(function, x, j, size) for j, size in enumerate(sizes)]

    def columns(noise: np.ndarray) -> Estimate:
        with np.errstate(all="ignore"):
            found = [_column(h, ahead, behind, centre, noise) for h, ahead, behind in ladders]
        return Estimate(*np.moveaxis(np.array(found), 0, -1))

    # Rounding any input on its way through the function moves the output by this much.
    first = columns(np.zeros_like(centre))
    known = np.where(first.error < np.abs(first.value), first.value, 0.0)
    return columns(EPSILON * np.abs(known) @ np.abs(x))


def _ladder(function: Callable, x: np.ndarray, j: int, size: float) -> tuple[np.ndarray, ...]:
    """Growing steps in input `j`, and the function that far ahead and behind."""
    longest = max(size, 1.0) / 4
    shortest = 1e-13 * max(abs(x[j]) or min(size, 1.0) or 1.0, 1e-20)
    steps = longest / _RATIO ** np.arange(int(np.log(longest / shortest) / np.log(_RATIO)))[::-1]
    steps = (abs(x[j]) + steps) - abs(x[j])  # so that x ± step is exact
    axis = np.eye(len(x))[j]
    ahead, behind = (np.array([function(x + sign * h * axis) for h in steps]) for sign in (1, -1))
    return steps[:, None], ahead, behind


def _column(
    steps: np.ndarray, ahead: np.ndarray, behind: np.ndarray, centre: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, ...]:
    """One column of each part of an `Estimate`. Arrays run over steps, then outputs."""
    noise = noise + EPSILON * np.abs(centre)
    slopes = (ahead - behind) / (2 * steps)
    for k in range(1, _EXTRAPOLATIONS + 1):  # Neville's scheme in h², to h = 0
        weight = (steps[k : k + len(slopes) - 1] / steps[: len(slopes) - 1]) ** 2 - 1
        slopes = slopes[:-1] + (slopes[:-1] - slopes[1:]) / weight

    # Each slope is held against those of the next longer step and of the two next shorter.
    values, h = slopes[2:-1], steps[2 : len(slopes) - 1]
    spread = np.max(
        [np.abs(values - other) for other in (slopes[:-3], slopes[1:-2], slopes[3:])], 0
    )

    # The noise shows in the first steps that change the function at all.
    change = np.maximum(np.abs(ahead - centre), np.abs(behind - centre))
    moved = np.cumsum(change > 0, axis=0)
    quiet = (moved[2 : len(slopes) - 1] <= _QUIET) & np.isfinite(spread)
    measured = np.max(spread * h, axis=0, where=quiet, initial=0.0)
    errors = _SAFETY * (spread + np.maximum(noise, measured / 2) / h)

    # At a corner, any slope between the two one-sided ones will do.
    bend = np.abs(ahead + behind - 2 * centre)[_QUIET]
    errors += np.where(bend > 8 * np.maximum(noise, measured), bend / steps[_QUIET], 0.0)
    errors = np.where(np.isfinite(errors), errors, np.inf)
    values = np.where(np.isfinite(errors), values, 0.0)

    # A long step may skip a feature, so it counts only while it agrees with every shorter one.
    agreed = np.maximum.accumulate(values - errors) <= np.minimum.accumulate(values + errors)
    value, error = _best(values, np.where(agreed, errors, np.inf))
    rival, rival_error = _best(values, np.where(agreed, np.inf, errors))

    # Rounding deep in the function makes a staircase, whose slope short steps miss. Its mark is
    # that the slopes part at tiny steps, or all at once. Otherwise the long steps are fooled.
    tiny = steps < _TINY * steps[-1]
    early = np.any(~agreed & tiny[2 : len(slopes) - 1], axis=0)
    drift = np.abs(np.diff((ahead - behind) / steps, axis=0)) + noise / steps[1:]
    abrupt = np.any(drift[2:] > 1e4 * np.maximum(drift[1:-1], drift[:-2]), axis=0)
    hidden = (early | abrupt) & (np.abs(rival) > 10 * rival_error)
    rival_error = np.where(hidden, rival_error, np.inf)

    # A function that stands still on one side, or over more than tiny steps, may truly be flat.
    jump = np.max(change, axis=0, where=(moved == 1) & (change > 0), initial=0.0)
    one_sided = np.all(ahead == centre, axis=0) | np.all(behind == centre, axis=0)
    flat = (change[0] == 0) & (jump > 8 * noise) & (one_sided | np.all(~tiny | (change == 0), 0))
    return value, error, np.where(flat, 0.0, rival), np.where(flat, 0.0, rival_error)


def _best(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    place = np.argmin(errors, axis=0), np.arange(values.shape[1])
    return values[place], errors[place]
