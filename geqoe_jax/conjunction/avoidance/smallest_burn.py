"""The search for the smallest burn that lowers a probability, given how each burn moves the orbit.

The burns that leave the risk too high surround zero, and the answer is the nearest point of their
boundary. From any point of it, the steepest descent of the probability gives a better time and
direction, and a search along that direction the next point: the iteration of Hasofer and Lind.
There is a local answer on either side of the other object, so it begins from several burns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

LARGEST = 0.1  # km/s
_FIRST_SIZE, _GROWTH = 1e-6, 3.0
_MOST_ITERATIONS, _FINALISTS, _SETTLED = 30, 3, 1e-5
_STEP = 0.02  # of the burn, for differences

Excess = Callable[[Float[np.ndarray, " 6"]], float]
"""log(probability / limit), from a change of the elements at the closest approach."""
Responses = Float[np.ndarray, "T 6 3"]
"""That change, for a unit burn along R, T and N at each time."""


class Trial(NamedTuple):
    """A burn that just meets the limit. Its size is infinite if there is none this way."""

    size: float
    row: int
    direction: Float[np.ndarray, " 3"]


def smallest_burn(excess: Excess, responses: Responses) -> Trial:
    """The best burn at any of the times, of which the first is the earliest."""
    starts = [(0, axis) for axis in range(3)] + [(len(responses) // 2, 1), (len(responses) - 1, 1)]
    trials = [
        _along(excess, responses, row, sign * np.eye(3)[axis], _FIRST_SIZE)
        for row, axis in dict.fromkeys(starts)
        for sign in (1, -1)
    ]
    trials = sorted((descend(excess, responses, trial, 1) for trial in trials), key=_size)
    return min((descend(excess, responses, trial) for trial in trials[:_FINALISTS]), key=_size)


def descend(
    excess: Excess, responses: Responses, trial: Trial, limit: int = _MOST_ITERATIONS
) -> Trial:
    """A burn that is no larger than the `trial`."""
    reach = np.linalg.norm(responses, axis=2).max(axis=0)
    for _ in range(limit if trial.size < math.inf else 0):
        change = trial.size * responses[trial.row] @ trial.direction
        # Differences reuse the compiled probability. Its gradient would take longer to compile
        # than this whole search takes, and only a direction is wanted.
        steps = _STEP * trial.size * reach + 1e-30
        gradient = np.array([excess(change + h) - excess(change - h) for h in np.diag(steps)])
        slopes = -(gradient / steps) @ responses
        gains = np.linalg.norm(slopes, axis=1)
        if not gains[row := int(np.argmax(gains))] > 0:
            break
        better = _along(excess, responses, row, slopes[row] / gains[row], trial.size)
        settled, trial = better.size > (1 - _SETTLED) * trial.size, min(trial, better, key=_size)
        if settled:
            break
    return trial


def crossing(excess: Callable[[float], float], guess: float, growth: float = _GROWTH) -> float:
    """A size at which the `excess`, positive at zero, falls to zero; or infinity."""
    low, high = 0.0, guess
    while excess(high) > 0:
        if high >= LARGEST:
            return math.inf
        low, high, growth = high, min(growth * high, LARGEST), min(growth**2, _GROWTH)
    return float(brentq(excess, low, high, xtol=1e-15, rtol=_SETTLED))  # pyright: ignore[reportArgumentType]


def _along(
    excess: Excess, responses: Responses, row: int, direction: np.ndarray, guess: float
) -> Trial:
    change = responses[row] @ direction
    return Trial(crossing(lambda size: excess(size * change), guess), row, direction)


def _size(trial: Trial) -> float:
    return trial.size
