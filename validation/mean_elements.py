"""Mean GEqOE against Monte Carlo clouds of 10,000 samples, and what they cost.

python validation/mean_elements.py [horizons] [figure] [cost] [--only NAME...] [--seeds N]

horizons  revolutions until the linear forecast fails, centred on the prediction, beside GEqOE's
figure    the statistic of five sets on the LEO case, written to docs/mean-geqoe.png
cost      conversions against integration, and forecasts against the mixture and against GEqOE

The horizons are on the default grid, of 64 times a revolution. To save an hour, a pilot cloud of
128 other samples first finds the times at which the forecast departs from linear at all, and only
those are tested. The table gives the largest statistic among the least of them, as a check.
"""

import argparse
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import geqoe_jax as gq

MEAN, SAMPLES, THRESHOLD = "mean-geqoe", 10_000, 1.16
LOW, HIGH = (20, 1e-3, 1e-2), (2, 1e-4, 7 / 900)  # The paper's sigmas, for LEO and for the others.

# The paper's case or (a, e, i, Ω, ω, M), the sigmas, and the most revolutions to try.
ORBITS = {
    "leo": ("leo", False, 130),
    "leo-thrust": ("leo", True, 10),
    "heo": ("heo", False, 100),
    "heo-thrust": ("heo", True, 15),
    "super-gto": ("super-gto", False, 100),
    "super-gto-thrust": ("super-gto", True, 15),
    "sun-synchronous": ((7078, 0.001, 98.2, 75, 90, 200), LOW, 90),
    "equatorial": ((7000, 0, 0, 0, 0, 130), LOW, 90),
    "station": ((6798, 0.0007, 51.6, 310, 80, 250), LOW, 90),
    "gps": ((26560, 0.005, 55, 160, 20, 300), HIGH, 150),
    "geostationary": ((42164, 0, 0, 0, 0, 250), HIGH, 100),
}
EPOCH, SPAN = gq.Epoch.parse("2021-10-20T00:00:00", "TDB"), 150 * 86400.0

PILOT, PILOT_SEED = 128, 1000
# The mean square departure from linear, in standard deviations. The test fails at about 0.2.
TESTED, LEAST = 0.07, 0.09
PIECE, BATCH = 1024, 16  # Times in a call. With fixed shapes, each is compiled once.


def problem(name: str) -> tuple[gq.Model, gq.Gaussian, np.ndarray, float]:
    """The model, the initial Gaussian, the grid and the period."""
    orbit, option, revolutions = ORBITS[name]
    model = gq.earth_model(EPOCH, SPAN)
    if isinstance(orbit, str):
        case = gq.paper_case(orbit, option)
        model, initial = case.model if option else model, case.initial
    else:
        elements = [*orbit[:2], *np.radians(orbit[2:])]
        mean = gq.convert(model, 0.0, elements, "keplerian", "equinoctial")
        a, p, L = option
        initial = gq.Gaussian(mean, np.diag([a, p, p, math.radians(L), p, p]) ** 2, "equinoctial")
    x0 = gq.convert(model, 0.0, initial.mean, "equinoctial", "cartesian")
    period = math.tau * math.sqrt(float(initial.mean[0]) ** 3 / float(model.mu))
    duration = min(revolutions * period, float(model.span[1]))
    return model, initial, gq.anomaly_grid(model, x0, duration), period


def filled(indices: np.ndarray, size: int) -> np.ndarray:
    return np.pad(indices, (0, size - len(indices)), "edge")


class Cloud:
    """Samples that go forwards from one call to the next."""

    def __init__(self, model: gq.Model, initial: gq.Gaussian, seed: int, count: int) -> None:
        self.model, self.t = model, 0.0
        self.states = np.asarray(initial.draw(model, jax.random.key(seed), count)[0])

    def at(self, times: np.ndarray) -> np.ndarray:
        found = gq.propagate_cloud(self.model, self.states, times, t0=self.t, progress=False)
        states = np.asarray(found.states)
        self.t, self.states = times[-1], states[-1]
        return states


def departures(forecast: gq.Forecast, states: np.ndarray, z: np.ndarray) -> np.ndarray:
    """At each time, the mean square error of the linear map of the standard normal numbers `z`."""
    times, root = np.asarray(forecast.times), np.asarray(forecast.distribution.root)
    y = gq.convert(forecast.model, times[:, None], states, "cartesian", forecast.elements)
    error = np.asarray(y) - np.asarray(forecast.mean)[:, None] - z @ root.mT
    error[..., 3] = np.angle(np.exp(1j * error[..., 3]))
    return np.sum(np.linalg.solve(root, error.mT) ** 2, axis=(1, 2)) / len(z)


def first_failures(
    model: gq.Model, initial: gq.Gaussian, grid: np.ndarray, name: str, seeds: int
) -> tuple:
    """Each seed's first failing time on the grid, and on every other time of it; and the check."""
    pilot = Cloud(model, initial, PILOT_SEED, PILOT)
    draws = initial.sample(jax.random.key(PILOT_SEED), PILOT) - initial.mean[None]
    z = np.linalg.solve(np.linalg.cholesky(initial.covariance), np.asarray(draws).T).T
    clouds = [Cloud(model, initial, seed, SAMPLES) for seed in range(seeds)]
    failures, check = np.full((seeds, 2), np.inf), 0.0
    for first in range(0, len(grid), PIECE):
        if np.isfinite(failures).all():
            break
        piece = np.arange(first, min(first + PIECE, len(grid)))
        times = grid[filled(piece, PIECE)]
        forecast = gq.propagate_uncertainty(model, initial, times, name)
        departure = departures(forecast, pilot.at(times), z)[: len(piece)]
        for cloud, found in zip(clouds, failures, strict=True):
            left = np.flatnonzero(departure > TESTED)
            # After the first failure, only the coarser grid's is still to be found.
            while len(left := left[(piece[left] % 2 == 0) | np.isinf(found[0])]) and np.isinf(
                found[1]
            ):
                picks, left = filled(left[:BATCH], BATCH), left[BATCH:]
                Q = gq.realism_statistic(forecast[picks], cloud.at(times[picks]))
                failed = piece[picks][~(Q < THRESHOLD)]
                for k, some in enumerate([failed, failed[failed % 2 == 0]]):
                    found[k] = grid[some].min(initial=found[k])
                check = Q[departure[picks] < LEAST].max(initial=check)
    return failures, check


def horizons(names: list[str], seeds: int) -> None:
    print("| Orbit | GEqOE | Mean GEqOE | On half the times | Estimate | Check |")
    print("|---|---|---|---|---|---|")
    for name in names:
        model, initial, grid, period = problem(name)

        def show(seconds: float, end: float = grid[-1], period: float = period) -> str:
            digits = 3 if seconds < 15 * period else 1
            return (
                f"{seconds / period:.{digits}f}" if seconds <= end else f"over {end / period:.0f}"
            )

        cells, checks = [], []
        for elements in "geqoe", MEAN:
            failures, check = first_failures(model, initial, grid, elements, seeds)
            low, high = failures[:, 0].min(), failures[:, 0].max()
            spread = f" ({show(low)}–{show(high)})" if np.isfinite(low) else ""
            cells.append(show(np.median(failures[:, 0])) + spread)
            checks.append(check)
        cells.append(show(np.median(failures[:, 1])))
        if name.endswith("thrust"):
            cells.append("")
        else:
            estimate = gq.estimate_horizon(model, initial, grid[-1], MEAN, centre="prediction")
            cells.append(show(estimate))
        print(f"| {name} | {' | '.join(cells)} | {max(checks):.2f} |", flush=True)
    print(f"\nMedian and range over seeds 0 to {seeds - 1}.")


def figure() -> None:
    """Every time is tested here, and by `realism` itself."""
    case = gq.paper_case("leo", revolutions=130)
    times = case.period * np.geomspace(0.5, 130, 800)
    sets = "aeqoe", "j2eqoe", "geqoe-j2", "geqoe", MEAN
    options = {"key": jax.random.key(0), "elements": sets, "centre": "prediction"}
    report = gq.realism(case.model, case.initial, times, **options)
    print(report)
    picture = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax = gq.plot.realism(report, picture.subplots())
    ticks = [0.5, 1, 2, 5, 10, 20, 50, 100]
    ax.set(xscale="log", xlim=(0.5, 130), title="One linear Gaussian on the paper's LEO case")
    ax.set_xticks(ticks, map(str, ticks))
    picture.savefig(Path(__file__).parents[1] / "docs/mean-geqoe.png", dpi=130)


def seconds(work: Callable) -> float:
    """The least of five calls, after one that compiles."""
    jax.block_until_ready(work())
    taken = []
    for _ in range(5):
        started = time.perf_counter()
        jax.block_until_ready(work())
        taken.append(time.perf_counter() - started)
    return min(taken)


def forecast_to_80(name: str, method: str = "linear") -> Callable:
    case = gq.paper_case("leo", revolutions=80)
    times = np.linspace(0, case.duration, 5)[1:]
    return lambda: gq.propagate_uncertainty(case.model, case.initial, times, name, method)


def cost() -> None:
    case = gq.paper_case("leo")
    model, (x, _) = case.model, case.initial.draw(case.model, jax.random.key(0), SAMPLES)
    revolution = seconds(lambda: gq.propagate_cloud(model, x, [case.duration]).states) / 10
    y = gq.convert(model, 0.0, x, "cartesian", MEAN)
    print(f"A revolution of integration: {1e6 * revolution / SAMPLES:.2f} µs a sample")
    for values, *sets in (x, "cartesian", MEAN), (y, MEAN, "cartesian"):
        taken = seconds(lambda values=values, sets=sets: gq.convert(model, 0.0, values, *sets))
        print(
            f"{' to '.join(sets)}: {1e6 * taken / SAMPLES:.2f} µs, {taken / revolution:.2f} of it"
        )
    back = gq.convert(model, 0.0, y, MEAN, "cartesian")
    print(f"The worst round trip: {1e6 * np.linalg.norm((back - x)[:, :3], axis=1).max():.3f} mm")

    mean, mixture = seconds(forecast_to_80(MEAN)), seconds(forecast_to_80("geqoe", "mixture"))
    print(f"80 revolutions: {mean:.3f} s, mixture {mixture:.3f} s, ratio {mean / mixture:.2f}")
    fresh = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    commands = [[sys.executable, __file__, "--first-call", name] for name in (MEAN, "geqoe")]
    mean, plain = (float(subprocess.check_output(each, env=fresh)) for each in commands)
    print(f"The first call: {mean:.1f} s, in GEqOE {plain:.1f} s, ratio {mean / plain:.2f}")


def first_call(name: str) -> None:
    work, started = forecast_to_80(name), time.perf_counter()
    jax.block_until_ready(work())
    print(time.perf_counter() - started)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--only", nargs="+", choices=ORBITS, default=list(ORBITS), metavar="NAME")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-call", help=argparse.SUPPRESS)
    args = parser.parse_args()
    parts = {"horizons": lambda: horizons(args.only, args.seeds), "figure": figure, "cost": cost}
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(parts)}")
    if args.first_call:
        first_call(args.first_call)
    for part in [] if args.first_call else args.parts or parts:
        parts[part]()
