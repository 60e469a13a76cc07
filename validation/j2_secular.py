"""The paper's section on J2 secular effects, measured on a circular equatorial orbit.

    python validation/j2_secular.py

The longitude error grows as t (c1 ε + c2 ε²) for an error ε in the mean motion. The paper finds
c2 = (28/9) J2 A n^(1/3) in AEqOE, and half of it in GEqOE.
"""

import jax
import numpy as np
from jaxtyping import Array

import geqoe_jax as gq

MU, RADIUS, J2, A0 = 398600.4415, 6378.1363, 1.08263e-3, 7136.6
N0 = np.sqrt(MU / A0**3)
PERIOD = 2 * np.pi / N0


def oblate(t: Array, r: Array) -> Array:
    return MU * J2 * RADIUS**2 * (3 * r[2] ** 2 / (r @ r) - 1) / (2 * (r @ r) ** 1.5)


MODEL = gq.Model(MU, [oblate])


def coefficients(elements: str) -> tuple[np.ndarray, np.ndarray]:
    """c1 - 1 and c2: measured from Newton's equations, and by the paper's formulas."""
    errors = N0 * np.linspace(-0.01, 0.01, 7)
    radii = (MU / (N0 + errors) ** 2) ** (1 / 3)
    speeds = np.sqrt(MU / radii * (1 + 1.5 * J2 * (RADIUS / radii) ** 2))  # exactly circular
    states = np.eye(6)[0] * radii[:, None] + np.eye(6)[4] * speeds[:, None]
    times = np.linspace(0, 20 * PERIOD, 200)
    cloud = gq.propagate_cloud(MODEL, states, times, tolerance=1e-14)
    y = np.asarray(gq.convert(MODEL, times[:, None], cloud.states, "cartesian", elements))
    rates, n = np.polyfit(times, np.unwrap(y[..., 3], axis=0), 1)[0], y[..., 0].mean(axis=0)
    c2, c1, _ = np.polyfit(n - n[3], rates - n, 2)
    share = {"aeqoe": 2, "geqoe": 1}[elements] * J2 * 1.5 * RADIUS**2 / MU ** (2 / 3)
    return np.array([c1, c2]), share * np.array([7 / 3 * n[3] ** (4 / 3), 14 / 9 * n[3] ** (1 / 3)])


def horizons(seed: int) -> tuple[float, float]:
    """Revolutions of realism in AEqOE and GEqOE."""
    sigmas = np.array([20, 1e-5, 1e-5, np.radians(1e-3), 1e-5, 1e-5])
    initial = gq.Gaussian([A0, 0, 0, 0, 0, 0], np.diag(sigmas**2), "equinoctial")
    times, sets = np.arange(641) * PERIOD / 64, ("aeqoe", "geqoe")
    report = gq.realism(
        MODEL, initial, times, key=jax.random.key(seed), elements=sets, stop_early=True
    )
    return report.revolutions["aeqoe"], report.revolutions["geqoe"]


if __name__ == "__main__":
    for name in ("aeqoe", "geqoe"):
        measured, formula = coefficients(name)
        print(f"{name}: c1 - 1 = {measured[0]:.4e} (the paper: {formula[0]:.4e}), ", end="")
        print(f"c2 = {measured[1]:.4f} s (the paper: {formula[1]:.4f})")
    for name, values in zip(
        ("aeqoe", "geqoe"), np.transpose([horizons(s) for s in range(5)]), strict=True
    ):
        print(
            f"{name}: realistic for {np.median(values):.2f} revolutions "
            f"({min(values):.2f} to {max(values):.2f})"
        )
