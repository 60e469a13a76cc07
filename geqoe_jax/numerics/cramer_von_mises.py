"""The Cramér-von Mises test of the paper's Algorithm 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geqoe_jax.errors import unknown_name

THRESHOLD = 1.16
"""Q*. A true model exceeds it in about one test of a thousand."""

ALLOWANCE = THRESHOLD - 1 / 6
"""What a fault in a forecast may add to Q, whose mean for a true one is 1/6."""

CENTRES = ("cloud", "prediction")


def is_recentred(centre: object) -> bool:
    """Whether distances are taken from the cloud's own mean, as in the paper."""
    if not isinstance(centre, str) or centre not in CENTRES:
        raise unknown_name("centre", centre, CENTRES)
    return centre == "cloud"


def chi_squared_cdf(z: Any) -> Any:
    """F(z) for six degrees of freedom. The paper misprints the polynomial into the exponent."""
    xp = jnp if isinstance(z, jax.Array) else np
    z = xp.minimum(z, 1e4)
    return 1 - xp.exp(-z / 2) * (z * z + 4 * z + 8) / 8


def statistic(probabilities: np.ndarray) -> float:
    """Q, for values that should be uniform between 0 and 1. NaN if there are fewer than two."""
    N = len(probabilities)
    if N < 2:
        return np.nan
    expected = (2 * np.arange(1, N + 1) - 1) / (2 * N)
    return 1 / (12 * N) + float(np.sum((expected - np.sort(probabilities)) ** 2))
