"""States between the rows of an ephemeris, and velocities where it has none."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import KroghInterpolator

LAGRANGE_POINTS = 10
_HERMITE_POINTS = 6
_VELOCITY_POINTS = 11


def interpolate(
    offsets: Float[np.ndarray, " T"], states: Float[np.ndarray, "T 6"]
) -> tuple[Float[np.ndarray, " 6"], float, str]:
    """The inertial state at offset zero, an estimate of its position error in km, and the method.

    Hermite's method is the better on few or sparse rows, and Lagrange's when the velocities are
    coarser than the positions. Each is judged by how far its farthest row moves the result.
    """
    nearest = np.argsort(np.abs(offsets), kind="stable")
    offsets, states = offsets[nearest], states[nearest]
    if len(offsets) == 2:  # The error of a cubic along a circle.
        radius, speed = np.linalg.norm(states[0].reshape(2, 3), axis=1)
        error = speed**4 / radius**3 * np.prod(offsets) ** 2 / 24
        return _hermite(offsets, states), float(error), "Hermite, 2 states"
    candidates = []
    for name, method, most in (
        ("Lagrange", _lagrange, LAGRANGE_POINTS),
        ("Hermite", _hermite, _HERMITE_POINTS),
    ):
        count = min(most, len(offsets))
        state, coarser = (method(offsets[:n], states[:n]) for n in (count, count - 1))
        error = float(np.linalg.norm((state - coarser)[:3]))
        candidates.append((state, error, f"{name}, {count} states"))
    return min(candidates, key=lambda candidate: candidate[1])


def _lagrange(offsets: np.ndarray, states: np.ndarray) -> np.ndarray:
    return KroghInterpolator(offsets, states)(0.0)


def _hermite(offsets: np.ndarray, states: np.ndarray) -> np.ndarray:
    curve = KroghInterpolator(np.repeat(offsets, 2), states.reshape(-1, 3))
    return curve.derivatives(0.0, 2).ravel()


def differentiate(
    times: Float[np.ndarray, " T"], positions: Float[np.ndarray, "T 3"]
) -> tuple[Float[np.ndarray, "T 3"], float]:
    """Velocities from Lagrange polynomials through the positions, and their largest error."""
    count = min(_VELOCITY_POINTS, len(times))
    velocities = _slopes(times, positions, count)
    error = np.linalg.norm(velocities - _slopes(times, positions, count - 1), axis=1).max()
    return velocities, float(error)


def _slopes(times: np.ndarray, positions: np.ndarray, count: int) -> np.ndarray:
    """The derivative at each node x_i, as Σ_j (w_j / w_i) (f_j − f_i) / (x_i − x_j)."""
    rows = np.arange(len(times))
    first = np.clip(rows - count // 2, 0, len(times) - count)
    nodes = times[first[:, None] + np.arange(count)] - times[:, None]
    weights = np.ones_like(nodes)
    for k in range(count):
        gaps = nodes - nodes[:, k, None]
        weights /= np.where(gaps == 0, 1.0, gaps)
    factors = -weights / weights[rows, rows - first][:, None] / np.where(nodes == 0, np.inf, nodes)
    slopes = np.zeros_like(positions)
    for k in range(count):
        slopes += factors[:, k, None] * (positions[first + k] - positions)
    return slopes
