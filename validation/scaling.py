"""The time and the memory of the realism test on the LEO case, as the cloud and the span grow.

python validation/scaling.py
"""

import resource
import statistics
import subprocess
import sys
import time

import jax

import geqoe_jax as gq

RUNS = (10_000, 32), (10_000, 320), (100_000, 32), (1_000_000, 32)


def measure(samples: int, count: int) -> None:
    case, seconds = gq.paper_case("leo"), []
    problem = case.model, case.initial, case.times()[:count]
    for _ in range(4):
        started = time.perf_counter()
        gq.realism(*problem, key=jax.random.key(0), samples=samples)
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 2**20 if sys.platform == "darwin" else 2**10
    later = seconds[1:]  # The first call compiles.
    print(
        f"{samples:,} samples, {count} times: {statistics.median(later):.3g} s "
        f"({min(later):.3g} to {max(later):.3g}), {peak:.0f} MiB for the whole process"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*map(int, sys.argv[1:]))
    else:
        for run in RUNS:
            subprocess.run([sys.executable, __file__, *map(str, run)], check=True)
