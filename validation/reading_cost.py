"""Measure how the time and memory to read an OEM grow with its length.

python validation/reading_cost.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.io.ccsds.write import write_oem

# Each file is read by a new process. Linux gives its peak memory, in kB, as VmHWM.
READ = """
import re, sys, time
from geqoe_jax.io.orbit_file import read_orbit
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
memory, start = peak(), time.process_time()
read_orbit(sys.argv[1])
print(f"{time.process_time() - start:6.2f} s {(peak() - memory) / 1024:6.0f} MB")
"""
CASES = (("states.oem", 1), ("covariances.oem", 10), ("states.xml", 9))  # With lines to a state.


def circle(times: np.ndarray) -> np.ndarray:
    """A real orbit, since the reader checks its velocities."""
    angle = 1.078e-3 * times
    c, s, zero = np.cos(angle), np.sin(angle), 0 * angle
    return np.stack([7000 * c, 7000 * s, zero, -7.546 * s, 7.546 * c, zero], axis=1)


def main() -> None:
    epoch = Epoch.parse("2021-03-02T12:00:00")
    print("file                 lines  CPU time   memory")
    with tempfile.TemporaryDirectory() as folder:
        for name, lines_per_state in CASES:
            for lines in (100_000, 1_000_000):
                count, path = lines // lines_per_state, Path(folder, name)
                matrices = np.tile(np.eye(6), (count, 1, 1)) if "covariances" in name else None
                write_oem(path, epoch, np.arange(count), circle(np.arange(count)), matrices)
                cost = subprocess.check_output([sys.executable, "-c", READ, path], text=True)
                print(f"{name:16} {lines:9,} {cost}", end="", flush=True)


if __name__ == "__main__":
    main()
