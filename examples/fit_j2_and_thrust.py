"""Recover J2, an unknown thrust and the orbit itself from noisy positions.

Run it with `python examples/fit_j2_and_thrust.py`.
"""

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import least_squares

import geqoe_jax as gq

MU, RADIUS = 398600.4415, 6378.1363  # km³/s², km
TIMES = np.linspace(0.0, 6 * 3600.0, 73)  # a position every five minutes
NOISE = 0.01  # km, on each axis

NAMES = [
    "x (km)",
    "y (km)",
    "z (km)",
    "vx (km/s)",
    "vy (km/s)",
    "vz (km/s)",
    "J2",
    "thrust (km/s²)",
]
TRUTH = np.array([6878.0, 500.0, 900.0, -1.1, 4.6, 5.9, 1.08263e-3, 4e-8])


def positions(unknowns: Float[Array, " 8"]) -> Float[Array, "T 3"]:
    """Where the orbit is at the TIMES, in km."""
    x0, j2, thrust = unknowns[:6], unknowns[6], unknowns[7]

    def oblateness(t: Array, r: Array) -> Array:  # a plain function may close over a traced value
        return MU * j2 * RADIUS**2 * (3 * r[2] ** 2 / (r @ r) - 1) / (2 * (r @ r) ** 1.5)

    model = gq.Model(MU, potentials=[oblateness], forces=[gq.TangentialThrust(thrust)])
    return gq.propagate(model, x0, TIMES).states[:, :3]


# One compiled program gives the Jacobian and, as its by-product, the positions.
jacobian_and_positions = jax.jit(jax.jacfwd(lambda p: (positions(p),) * 2, has_aux=True))


def fit(measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares estimate of the unknowns, and its standard deviations."""

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        return np.ravel(np.asarray(jacobian_and_positions(unknowns)[1]) - measured) / NOISE

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        return np.asarray(jacobian_and_positions(unknowns)[0]).reshape(-1, 8) / NOISE

    # The first guess knows of no J2 and no thrust, and is 1 km and 1 m/s off on each axis.
    guess = np.concatenate([TRUTH[:6] + np.repeat([1.0, 1e-3], 3), [0.0, 0.0]])
    result = least_squares(residuals, guess, jacobian, method="lm", x_scale="jac")
    if not result.success:
        raise RuntimeError(f"The fit did not converge: {result.message}")
    before, after = (np.sqrt(np.mean(residuals(p) ** 2)) * NOISE for p in (guess, result.x))
    print(f"RMS residual: {before:.1f} km, and {after:.4f} km after {result.nfev} evaluations")
    return result.x, np.linalg.norm(np.linalg.pinv(result.jac), axis=1)


def main() -> tuple[np.ndarray, np.ndarray]:
    """Simulate the measurements, fit them, and compare with the truth."""
    exact = np.asarray(jacobian_and_positions(TRUTH)[1])
    estimate, sigmas = fit(exact + np.random.default_rng(0).normal(0, NOISE, exact.shape))
    print(f"{'':16}{'truth':>14}{'estimate':>16}{'sigma':>10}")
    for name, true, found, sigma in zip(NAMES, TRUTH, estimate, sigmas, strict=True):
        print(f"{name:16}{true:14.8g}{found:16.8g}{sigma:10.1e}")
    return estimate, sigmas


if __name__ == "__main__":
    main()
