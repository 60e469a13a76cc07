"""The Cramér-von Mises test of the paper's Algorithm 1."""

import numpy as np

THRESHOLD = 1.16
"""Q*. A true model exceeds it in about one test of a thousand."""


def chi_squared_cdf(z: np.ndarray) -> np.ndarray:
    """F(z) for six degrees of freedom. The paper misprints it, with the polynomial in the exponent."""
    z = np.minimum(z, 1e4)
    return 1 - np.exp(-z / 2) * (z * z + 4 * z + 8) / 8


def statistic(probabilities: np.ndarray) -> float:
    """Q, for values that should be uniform between 0 and 1. NaN if there are fewer than two."""
    N = len(probabilities)
    if N < 2:
        return np.nan
    expected = (2 * np.arange(1, N + 1) - 1) / (2 * N)
    return 1 / (12 * N) + float(np.sum((expected - np.sort(probabilities)) ** 2))
