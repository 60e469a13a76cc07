"""What `geqoe fit` costs from a cold start, beside a first `geqoe realism leo`.

python validation/fit_cost.py FILE [--dense], with eight days of fixes a minute apart or closer.
`--dense` fits ten times as many fixes, interpolated between those.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

import geqoe_jax as gq


def measure(name: str, *words: object) -> None:
    off = "JAX_COMPILATION_CACHE_DIR", "GEQOE_NO_CACHE"
    environment = {k: v for k, v in os.environ.items() if k not in off}
    command, start = [sys.executable, "-m", "geqoe_jax.cli", *map(str, words)], time.perf_counter()
    with tempfile.TemporaryDirectory() as cache:
        environment["XDG_CACHE_HOME"] = cache
        child = subprocess.Popen(command, env=environment, stdout=sys.stderr)
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - start
    assert status == 0
    print(f"| {name} | {seconds:.0f} s | {usage.ru_maxrss / 2**20:.2f} GB |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--dense", action="store_true")
    args = parser.parse_args()
    epoch, times, states = gq.read_orbit(args.file).ephemeris()
    wanted = np.arange(0, 8 * 86400 + 1, 30.0 if args.dense else 300.0)
    with tempfile.TemporaryDirectory() as folder:
        fixes, out = Path(folder, "fixes.oem"), Path(folder, "out.oem")
        gq.write_oem(fixes, epoch, wanted, make_interp_spline(times, states, 9)(wanted))
        options = "--degree", 70, "--spacing", 0, "--duration", "3d", "-o", out
        measure(f"geqoe fit, {len(wanted):,} fixes", "fit", fixes, *options)
    if not args.dense:
        measure("geqoe realism leo", "realism", "leo")
