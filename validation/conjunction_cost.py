"""The speed of collision probabilities beside Orekit's Patera2005, and the command's first answer.

    python validation/conjunction_cost.py FOLDER

The batch is the messages in FOLDER, repeated. Orekit is called from Python for each member, on
objects that are built beforehand: from orbits and covariances, as we are, and from the five
numbers of the encounter plane, which leaves out the projection. Needs the `validation` extra.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orekit_jpype

import geqoe_jax as gq
from geqoe_jax.earth.local import EARTH_MU

REPEATS, TURNS = 300, 5


def patera(conjunctions: list[gq.Conjunction]) -> tuple[Callable, Callable]:
    """Functions that give every probability: from orbits, and from the encounter planes."""
    orekit_jpype.initVM()
    from jpype import JArray, JDouble
    from org.hipparchus.geometry.euclidean.threed import Vector3D
    from org.hipparchus.linear import MatrixUtils
    from org.orekit.frames import FramesFactory
    from org.orekit.orbits import CartesianOrbit, OrbitType, PositionAngleType
    from org.orekit.propagation import StateCovariance
    from org.orekit.ssa.collision.shorttermencounter.probability import twod
    from org.orekit.time import AbsoluteDate
    from org.orekit.utils import PVCoordinates

    frame, date, method = FramesFactory.getGCRF(), AbsoluteDate.ARBITRARY_EPOCH, twod.Patera2005()

    def arguments(conjunction: gq.Conjunction) -> list[Any]:
        parts: list[Any] = []
        for x, P in zip(
            1e3 * np.array(conjunction.states), 1e6 * np.array(conjunction.covariances), strict=True
        ):
            motion = PVCoordinates(Vector3D(*x[:3].tolist()), Vector3D(*x[3:].tolist()))
            matrix = MatrixUtils.createRealMatrix(JArray(JDouble, 2)(P))
            kind = OrbitType.CARTESIAN, PositionAngleType.MEAN
            parts += [
                CartesianOrbit(motion, frame, date, 1e9 * EARTH_MU),
                StateCovariance(matrix, date, frame, *kind),
            ]
        return [*parts, 1e3 * float(conjunction.radius)]

    def plane(conjunction: gq.Conjunction) -> list[float]:
        r, v = np.split(1e3 * np.diff(conjunction.states, axis=0)[0], 2)
        axes = np.linalg.svd(v[None])[2][1:]
        variances, vectors = np.linalg.eigh(
            1e6 * axes @ np.sum(conjunction.covariances, 0)[:3, :3] @ axes.T
        )
        return np.r_[vectors.T @ axes @ r, np.sqrt(variances), 1e3 * conjunction.radius].tolist()

    def each(rows: list) -> Callable:
        compute = method.compute
        return lambda: [compute(*row).getValue() for row in rows * REPEATS]

    return each([*map(arguments, conjunctions)]), each([*map(plane, conjunctions)])


def timed(function: Callable) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def batches(paths: list[Path]) -> None:
    each = [gq.read_cdm(path).conjunction() for path in paths]
    batch = jax.tree.map(lambda *x: np.concatenate([np.stack(x)] * REPEATS), *each)
    batch = jax.device_put(batch)
    under_jit = jax.jit(jax.vmap(lambda c: gq.collision_probability(c).probability))
    works = dict(zip(("Orekit, from orbits", "Orekit, from planes"), patera(each), strict=True))
    works["2D"] = lambda: gq.collision_probability(batch, "2d").probability
    works["curved"] = lambda: gq.collision_probability(batch).probability
    works["curved, jit of vmap"] = lambda: under_jit(batch)
    results = {name: np.array(work()) for name, work in works.items()}
    turns = [{name: timed(work) for name, work in works.items()} for _ in range(TURNS)]
    print(f"{len(batch.radius):,} conjunctions, JAX {jax.__version__}; microseconds for each")
    for name in works:
        costs = [1e6 * turn[name] / len(batch.radius) for turn in turns]
        print(
            f"  {name:<20} {statistics.median(costs):8.2f} ({min(costs):.2f} to {max(costs):.2f})"
        )
    counted = results["2D"] > 1e-12
    error = np.abs(results["Orekit, from planes"][counted] / results["2D"][counted] - 1).max()
    print(f"  The 2D values above 1e-12 agree to {error:.1e}.")


def first_answers(path: Path) -> None:
    message = gq.read_cdm(path)
    with tempfile.TemporaryDirectory() as folder:
        opm = os.path.join(folder, "orbit.opm")
        gq.write_opm(opm, message.tca, message.states[0], message.covariances[0])
        for words in ("conjunction", str(path)), ("propagate", opm, "--duration", "1d"):
            environment = os.environ | {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=folder)}
            command, started = [sys.executable, "-m", "geqoe_jax.cli", *words], time.perf_counter()
            subprocess.run(command, env=environment, check=True, capture_output=True)
            print(f"The first geqoe {words[0]}: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    messages = sorted(parser.parse_args().folder.glob("*.cdm"))
    first_answers(messages[0])
    batches(messages)
