"""A standard normal variable as a sum of narrower ones, equally spaced."""

import functools
import math
from typing import NamedTuple

import numpy as np

_REACH = 4.5  # The outermost means, in standard deviations, once there are enough components.
_OVERLAP = 0.55  # A component's width over the spacing. The sum then ripples by 0.5%.


class Split(NamedTuple):
    """The weights and the means of the components, and the standard deviation that they share."""

    weights: np.ndarray
    means: np.ndarray
    sigma: float


@functools.cache
def split(count: int) -> Split:
    """`count` components, whose sum has exactly zero mean and unit variance."""
    if count == 1:
        return Split(np.ones(1), np.zeros(1), 1.0)
    means = np.linspace(-1, 1, count) * min(_REACH, 1.25 * math.sqrt(count - 1))
    weights = np.exp(-(means**2) / 2)
    weights /= weights.sum()
    sigma = _OVERLAP * (means[1] - means[0])
    total = math.sqrt(weights @ means**2 + sigma**2)
    return Split(weights, means / total, sigma / total)
