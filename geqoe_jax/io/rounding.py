"""Tell a covariance that rounding made indefinite from one that never was a covariance."""

from decimal import Decimal

import numpy as np
from jaxtyping import ArrayLike, Float

from geqoe_jax.errors import FileError, warn
from geqoe_jax.io.records import CovarianceRecord

NOISE = 4e-15
"""An eigenvalue of a correlation matrix that is this close to zero is zero in float64."""

ARITHMETIC = 1e-11
"""How far below zero a program's own arithmetic may have left such an eigenvalue."""

MAX_REPAIR = 0.05
"""The lowest eigenvalue that is repaired, however few digits the file has."""

_INDEX = np.array(
    [[max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for j in range(6)] for i in range(6)]
)

Matrix = Float[np.ndarray, "... 6 6"]


def from_triangle(values: Float[ArrayLike, " 21"] | list[float]) -> Matrix:
    """The symmetric matrix with this lower triangle, row by row."""
    return np.asarray(values, dtype=float)[_INDEX]


def lift(matrix: Matrix, sigmas: Float[np.ndarray, "... 6"]) -> Matrix:
    """Reflect the negative eigenvalues of the matrix, scaled by `sigmas`, about zero."""
    values, vectors = np.linalg.eigh(correlation(matrix, sigmas))
    rise = np.where(values < 0, np.maximum(-values, NOISE) - values, 0.0)
    change = (vectors * rise[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    change = change * sigmas[..., :, None] * sigmas[..., None, :]
    return matrix + (change + np.swapaxes(change, -1, -2)) / 2


def correlation(matrix: Matrix, sigmas: Float[np.ndarray, "... 6"]) -> Matrix:
    """The matrix in units of `sigmas`. A row with no variance stays as it is."""
    scale = np.where(sigmas > 0, sigmas, 1.0)
    with np.errstate(over="ignore"):
        return np.clip(matrix / scale[..., :, None] / scale[..., None, :], -1e100, 1e100)


def usable_covariance(record: CovarianceRecord, path: str) -> Matrix:
    """The record's matrix, repaired with a warning if its digits explain why it is indefinite.

    Raises `FileError` if they do not.
    """
    matrix, variances = record.matrix, np.diag(record.matrix)
    if (variances < 0).any():
        row = int(np.argmin(variances)) + 1
        cause = f"The covariance has a negative variance in row {row}, so it is not a covariance."
        raise FileError(path, record.line, f"{cause} Correct it, or give sigmas instead.")
    if np.abs(matrix).max() > 1e100:
        raise FileError(path, record.line, "The covariance is too large to be one of an orbit.")
    rounding = _rounding(record)
    sigmas = np.sqrt(np.where(variances > 0, variances, np.diag(rounding)))
    values, vectors = np.linalg.eigh(correlation(matrix, sigmas))
    if values[0] >= -NOISE and not matrix[variances == 0].any():
        return matrix.copy()
    # An error of at most E in each entry moves vᵀCv by at most |v|ᵀE|v|.
    reach = np.einsum("ik,ij,jk->k", abs(vectors), correlation(rounding, sigmas), abs(vectors))
    found = f"its correlation matrix has the eigenvalue {values[0]:.2g}"
    if (values < -np.minimum(reach + ARITHMETIC, MAX_REPAIR)).any():
        cause = f"The covariance is indefinite: {found}, beyond what rounding can account for."
        raise FileError(path, record.line, f"{cause} Correct it, or give sigmas instead.")
    repaired = lift(matrix, sigmas)
    change = np.abs(correlation(repaired - matrix, sigmas)).max()
    warn(
        f"{path}, line {record.line}: The covariance is indefinite through rounding: {found}. "
        f"It was repaired, changing no entry by more than {change:.2g} times its two sigmas."
    )
    return repaired


def _rounding(record: CovarianceRecord) -> Matrix:
    """The most by which each entry was rounded.

    A short number such as 1e-6 among long ones has lost its trailing zeros, not its accuracy. So
    an entry counts as having the most significant digits, or the most decimals, of any.
    """
    numbers = [_decimal(token) for token in record.written.split()]
    places = np.array([int(number.as_tuple().exponent) for number in numbers], dtype=float)
    digits = max(len(number.as_tuple().digits) for number in numbers)
    floating = [n.adjusted() + 1 - digits if n else -np.inf for n in numbers]
    last_place = from_triangle(np.minimum(places, np.maximum(floating, places.min())))
    written = from_triangle([float(number) for number in numbers])
    # The file's units may differ from km and km/s.
    unit = np.divide(record.matrix, written, out=np.ones((6, 6)), where=written != 0)
    return 0.5 * 10.0 ** np.clip(last_place, -300, 100) * unit


def _decimal(token: str) -> Decimal:
    mantissa, _, exponent = token.lower().replace("d", "e").replace("\u2212", "-").partition("e")
    return Decimal(f"{mantissa}e{int(np.clip(float(exponent or 0), -9999, 9999))}")
