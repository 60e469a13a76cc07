"""`geqoe fit` on real satellites: fit on the past alone, predict, and compare with later fixes.

python validation/real_satellites.py FOLDER_OF_ORBITS [--weather SW-All.txt] [--only NAME ...]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import geqoe_jax as gq
from geqoe_jax.propagation.orbit import TOLERANCE
from geqoe_jax.scenarios.prediction import findings, prediction

DAY = 86400.0
HORIZONS, WINDOW, ROWS = (1, 3), 0.1 * DAY, 256
# Each file, and the days of it before the first and the last start. SPOT-5 burns on its ninth day.
SATELLITES = {
    "Sentinel-3A": ("ssas3a20.b18358.e19003.DG_.sp3", 3.0, 6.0),
    "Jason-1": ("ssaja102.b03007.e03017.DGS.sp3", 3.0, 6.8),
    "SPOT-5": ("ssasp501.b10170.e10181.D__.sp3", 3.0, 5.6),
    "unnamed": ("ostk_leo_2024-04.oem", 3.0, 7.8),
}
# Every fit of a kind covers as long a span, so that one compiled program serves them all.
SPAN = 11 * DAY


def errors(file: gq.OrbitFile, until: float, weather: gq.SpaceWeather | None) -> np.ndarray:
    """(horizons, 2, 3): mean squares of the RTN error in metres, and of it over sigma."""
    epoch, times, states = file.ephemeris()
    track = gq.fit_orbit(file, SPAN - until, until=epoch + until, weather=weather)
    ahead = times - (track.model.epoch + float(track.time) - epoch)
    near = [np.abs(ahead - days * DAY) <= WINDOW for days in HORIZONS]
    judged = np.flatnonzero(np.any(near, axis=0))
    rows = prediction(track, np.append(0.0, ahead[judged]), TOLERANCE)
    x, P = rows.states[1:], np.asarray(gq.covariance_to_local(rows.states, rows.covariances))[1:]
    R, N = x[:, :3], np.cross(x[:, :3], x[:, 3:])
    axes = np.stack([R, np.cross(N, R), N], axis=1)
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    squares = np.einsum("tij,tj->ti", axes, (states[judged] - x)[:, :3]) ** 2
    both = np.stack([1e6 * squares, squares / np.diagonal(P, axis1=1, axis2=2)[:, :3]], axis=1)
    return np.array([both[within[judged]].mean(axis=0) for within in near])


def row(squares: np.ndarray) -> str:
    cells = [
        " / ".join(f"{x:,.0f}" if x >= 100 else f"{x:.2g}" for x in part)
        for part in np.sqrt(squares).reshape(-1, 3)
    ]
    return " | ".join(cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--weather", type=gq.read_space_weather)
    parser.add_argument("--starts", type=int, default=4)
    parser.add_argument("--only", nargs="+", default=[*SATELLITES, "burns"])
    args = parser.parse_args()

    print("| R / T / N | 1 day: error, m | over σ | 3 days: error, m | over σ |")
    for name in (name for name in SATELLITES if name in args.only):
        path, first, last = SATELLITES[name]
        file, found = gq.read_orbit(args.folder / path), []
        for days in np.linspace(first, last, args.starts):
            found.append(errors(file, days * DAY, args.weather))
            print(f"{name}, {days:.2f} days: {row(found[-1])}", file=sys.stderr, flush=True)
        print(f"| {name} | {row(np.mean(found, axis=0))} |", flush=True)

    if "burns" in args.only:
        file = gq.read_orbit(args.folder / SATELLITES["SPOT-5"][0])
        epoch, times, states = file.ephemeris()
        track = gq.fit_orbit(file, 2 * DAY, until=epoch + 9 * DAY, weather=args.weather)
        print(*findings(track), sep="\n")
        rows = prediction(track, np.array([0.0, times[-1] - 9 * DAY]), TOLERANCE)
        miss = np.linalg.norm((rows.states[-1] - states[-1])[:3])
        sigma = np.sqrt(np.trace(rows.covariances[-1, :3, :3]))
        print(
            f"A day on from the burns: {1e3 * miss:.2g} m off, with a sigma of {1e3 * sigma:.2g} m"
        )
