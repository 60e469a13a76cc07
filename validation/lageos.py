"""Fit a week of laser-ranging orbits, by Gauss-Newton with the library's own derivatives.

    python validation/lageos.py [DATA]

DATA is the folder that holds data/sp3, by default ../shared. Eight numbers are fitted: the initial
state, the radiation coefficient and an acceleration along the track. Exits with 1 if the RMS for
the first file is above 0.4 m.
"""

import argparse
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import geqoe_jax as gq

DEGREE = 20
LIMIT = 0.4  # m
LAGEOS, ETALON = (np.pi * 0.3**2, 405.38), (np.pi * 0.647**2, 1415.0)  # m² and kg
FILES = {
    "ilrsa.orb.lageos2.160319.v35.sp3": LAGEOS,
    "ilrsa.orb.lageos2.180804.v70.sp3": LAGEOS,
    "asi.orb.etalon2.171209.v70.sp3": ETALON,
}
ROWS = 5048  # Every file is padded to this many times, so that one compilation serves them all.


@jax.jit
def linearise(guess: jax.Array, model: gq.Model, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The partials of the positions with respect to the guess, and the positions."""

    def positions(guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        where = lambda m: (m.forces[-2].coefficient, m.forces[-1].acceleration)  # noqa: E731
        fitted = eqx.tree_at(where, model, (guess[6], guess[7]))
        r = gq.propagate(fitted, guess[:6], times).states[:, :3]
        return r, r

    return jax.jacfwd(positions, has_aux=True)(guess)


def fit(model: gq.Model, times: np.ndarray, states: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The RMS and the largest of the 3D residuals in metres, and the eight numbers."""
    guess, last = np.append(states[0], [1.1, 0.0]), np.inf
    padded = np.pad(times, (0, max(ROWS - len(times), 0)), "edge")
    for _ in range(10):
        partials, r = (np.asarray(part)[: len(times)] for part in linearise(guess, model, padded))
        residuals = states[:, :3] - r
        misses = 1e3 * np.linalg.norm(residuals, axis=1)
        if abs(last - (rms := np.sqrt(np.mean(misses**2)))) < 1e-4:
            return rms, misses.max(), guess
        A = partials.reshape(-1, 8)
        scale = np.linalg.norm(A, axis=0)
        guess, last = guess + np.linalg.lstsq(A / scale, residuals.ravel())[0] / scale, rms
    raise SystemExit("The fit did not converge.")


def main() -> int:
    parser = argparse.ArgumentParser(description="Fit a week of laser-ranging orbits.")
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared"))
    folder = parser.parse_args().data / "data" / "sp3"
    results = []
    print(f"{'file':<34}{'model':<24}{'RMS, m':>8}{'most, m':>9}{'Cr':>7}{'along, pm/s²':>14}")
    for name, (area, mass) in FILES.items():
        epoch, times, states = gq.read_orbit(folder / name).ephemeris()
        forces = [gq.Relativity(), gq.RadiationPressure(1.1, area, mass), gq.TangentialThrust(0.0)]
        full = gq.earth_model(epoch, times[-1], "EGM2008", DEGREE, forces=forces, tide=True)
        bare = eqx.tree_at(
            lambda m: (m.potentials[1].k2, m.forces[2].mu), full, replace_fn=lambda x: 0 * x
        )
        models = {"EGM2008": full, "no tide, no relativity": bare}
        if not results and (path := folder.parent / "gravity" / "GGM05C.gfc").exists():
            other = gq.earth_model(epoch, times[-1], path, DEGREE, forces=forces, tide=True)
            models["GGM05C (zero tide)"] = other
        for label, model in models.items():
            rms, most, guess = fit(model, times, states)
            results.append(rms)
            figures = f"{rms:8.3f}{most:9.3f}{guess[6]:7.3f}{guess[7] * 1e15:14.2f}"
            print(f"{name:<34}{label:<24}{figures}", flush=True)
    return int(results[0] > LIMIT)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except gq.GeqoeError as error:
        sys.exit(str(error))
