"""The time and the memory of the realism test on the LEO case, as the cloud and the span grow.

python validation/scaling.py
"""

import resource
import sys
import time

import jax

import geqoe_jax as gq

if __name__ == "__main__":
    case = gq.paper_case("leo")
    times = case.times()
    for samples, count in (10_000, 32), (10_000, 320), (100_000, 32), (1_000_000, 32):
        for _ in range(2):  # the first compiles
            started = time.perf_counter()
            gq.realism(
                case.model, case.initial, times[:count], key=jax.random.key(0), samples=samples
            )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 2**20 if sys.platform == "darwin" else 2**10
        seconds = time.perf_counter() - started
        print(f"{samples:,} samples, {count} times: {seconds:.1f} s, {peak:.0f} MB", flush=True)
