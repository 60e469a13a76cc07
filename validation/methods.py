"""The methods of uncertainty propagation against Monte Carlo clouds of 10,000 samples.

python validation/methods.py [table] [seeds] [eccentric] [drag] [--cost]

table      the horizon and the cost of each method on the LEO case, in three element sets
seeds      the mixture over 80 revolutions of the LEO case, on the default grid, for five seeds
eccentric  the mixture on the HEO and super-GTO cases, on the default grid
drag       a forecast with and without an uncertain drag coefficient, against a cloud that has it
--cost     of the table, only the cost
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

import geqoe_jax as gq

METHODS = ("linear", "unscented", "second-order", "mixture")
SETS = ("cartesian", "aeqoe", "geqoe")
SAMPLES = 10_000


def seconds(work: Callable) -> float:
    """The time of a second call, which compiles nothing."""
    jax.block_until_ready(work())
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def horizon(report: gq.RealismReport, name: str) -> str:
    """The revolutions to the first failure, or a bound on them."""
    if np.isfinite(report.horizon[name]):
        return f"{report.revolutions[name]:.2f}"
    return f"> {report.times.max() / report.period:.0f}"


def table(horizons: bool = True, costs: bool = True) -> None:
    case = gq.paper_case("leo", revolutions=80)
    problem = case.model, case.initial, np.linspace(0, case.duration, 80 * 16 + 1)
    print("| Method | Cartesian | AEqOE | GEqOE |\n|---|---|---|---|")
    for method in METHODS:
        cells = [[] for _ in SETS]
        with warnings.catch_warnings(action="ignore", category=gq.GeqoeWarning):
            for cell, name in zip(cells, SETS, strict=True):
                if horizons:
                    options = {"elements": name, "method": method, "centre": "prediction"}
                    report = gq.realism(*problem, key=jax.random.key(0), stop_early=True, **options)
                    cell.append(f"{horizon(report, name)} rev")
                if costs:
                    work = functools.partial(gq.propagate_uncertainty, *problem, name, method)
                    cell.append(f"{seconds(work):.2f} s")
        print(f"| {method} | " + " | ".join(", ".join(cell) for cell in cells) + " |", flush=True)
    if costs:
        samples, _ = case.initial.draw(case.model, jax.random.key(0), SAMPLES)
        cloud = seconds(lambda: gq.propagate_cloud(case.model, samples, problem[2]))
        print(f"\nThe cloud takes {cloud:.2f} s.")


def mixture(name: str, revolutions: float, seeds: int) -> None:
    case = gq.paper_case(name, revolutions=revolutions)
    problem = case.model, case.initial, case.times()
    for seed in range(seeds):
        report = gq.realism(*problem, key=jax.random.key(seed), method="mixture", stop_early=True)
        print(
            f"{name}, seed {seed}: {report.components['geqoe']} components, "
            f"{horizon(report, 'geqoe')} revolutions, "
            f"largest statistic {report.statistic['geqoe'].max():.2f}",
            flush=True,
        )


def drag() -> None:
    span = 2 * 86400.0
    epoch = gq.Epoch.parse("2021-10-20T00:00:00", "TDB")
    model = gq.earth_model(epoch, span, degree=2, third_bodies=(), forces=[gq.Drag(2.2, 1, 100)])
    x0 = gq.from_keplerian(model.mu, [6778.0, 0.001, 0.9, 1.0, 2.0, 3.0])
    known = gq.Gaussian(x0, np.diag([0.05] * 3 + [5e-5] * 3) ** 2)
    uncertain = known.with_parameters(lambda m: m.forces[-1].coefficient, sigma=0.22)
    times = np.linspace(0, span, 49)
    samples, parameters = uncertain.draw(model, jax.random.key(0), SAMPLES)
    truth = gq.propagate_cloud(model, samples, times, parameters=parameters).states
    runs = [("left out", known, "linear"), *(("included", uncertain, m) for m in METHODS)]
    for label, initial, method in runs:
        forecast = gq.propagate_uncertainty(model, initial, times, method=method)
        Q = gq.realism_statistic(forecast, truth)
        verdict = f"fails at {times[Q >= 1.16][0] / 3600:.0f} h" if Q.max() >= 1.16 else "passes"
        print(f"Cd {label}, {method}: {verdict}, largest statistic {Q.max():.2f}", flush=True)


PARTS = {
    "table": table,
    "seeds": lambda: mixture("leo", 80, 5),
    "eccentric": lambda: (mixture("heo", 90, 1), mixture("super-gto", 60, 1)),
    "drag": drag,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--cost", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    if args.cost:
        table(horizons=False)
    for part in [] if args.cost else args.parts or PARTS:
        PARTS[part]()
