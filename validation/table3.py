"""The paper's Table 3 beside ours: revolutions before the realism test fails, over several seeds.

python validation/table3.py [--seeds N]
"""

import argparse
import time

import jax
import numpy as np

import geqoe_jax as gq

SETS = ("aeqoe", "j2eqoe", "geqoe", "geqoe-j2")
PAPER = {
    ("1a", "leo", False): (1.77, 5.60, 7.62, 5.67),
    ("1b", "leo", True): (1.77, 4.74, 5.11, 4.66),
    ("2a", "heo", False): (4.62, 13.60, 34.61, 13.60),
    ("2b", "heo", True): (2.60, 7.66, 10.73, 7.66),
    ("3a", "super-gto", False): (4.98, 10.93, 28.79, 10.93),
    ("3b", "super-gto", True): (3.00, 8.07, 10.13, 7.05),
}
COARSE_STEP = 6060.0


def main(seeds: int) -> None:
    print("| Case | Grid | AEqOE | J2EqOE | GEqOE | GEqOE(J2) |\n|---|---|---|---|---|---|")
    first_seed = 0.0
    for (label, name, thrust), published in PAPER.items():
        print(f"| {label} | the paper | " + " | ".join(f"{x:.2f}" for x in published) + " |")
        for step in (None, COARSE_STEP) if label in ("2a", "3a") else (None,):
            started = time.perf_counter()
            case = gq.paper_case(name, thrust)
            times, horizons = case.times(step), []
            for seed in range(seeds):
                key = jax.random.key(seed)
                report = gq.realism(case.model, case.initial, times, key=key, stop_early=True)
                horizons.append([report.revolutions[elements] for elements in SETS])
                if seed == 0 and step is None:
                    first_seed += time.perf_counter() - started
            cells = [
                f"{np.median(x):.2f} ({min(x):.2f}–{max(x):.2f})" for x in np.transpose(horizons)
            ]
            grid = "default" if step is None else f"{step:.0f} s"
            print(f"| | {grid} | " + " | ".join(cells) + " |", flush=True)
    print(f"\nMedian and range over seeds 0 to {seeds - 1}, with 10,000 samples.")
    print(f"The first seed of the six default grids took {first_seed:.0f} s, with compilation.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    main(parser.parse_args().seeds)
