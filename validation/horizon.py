"""The estimated horizon beside the Monte Carlo median, on the paper's six scenarios, in GEqOE.

python validation/horizon.py [--seeds N]

The times are those of a second call, which compiles nothing. `realism` runs with its defaults, but
in GEqOE alone, and stops at its first failure.
"""

import argparse
import time

import jax
import numpy as np

import geqoe_jax as gq


def main(seeds: int) -> None:
    print("| Case | Estimate | Monte Carlo | Error | Estimate, s | `realism`, s |")
    print("|---|---|---|---|---|---|")
    for name in "leo", "heo", "super-gto":
        for thrust in False, True:
            case = gq.paper_case(name, thrust)
            for _ in range(2):
                started = time.perf_counter()
                estimate = gq.estimate_horizon(case.model, case.initial, case.duration)
                quick = time.perf_counter() - started
            cells = [name + ", thrust" * thrust, f"{estimate / case.period:.2f}", "", ""]
            cells += [f"{quick:.2f}", ""]
            if seeds:
                problem, horizons = (case.model, case.initial, case.times()), []
                for key in map(jax.random.key, range(seeds)):
                    started = time.perf_counter()
                    report = gq.realism(*problem, key=key, elements="geqoe", stop_early=True)
                    cells[5] = f"{time.perf_counter() - started:.2f}"
                    horizons.append(report.horizon["geqoe"])
                median = np.median(horizons)
                cells[2:4] = f"{median / case.period:.2f}", f"{estimate / median - 1:+.0%}"
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="0 gives only the estimates")
    main(parser.parse_args().seeds)
