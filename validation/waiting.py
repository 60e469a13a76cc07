"""The wait for a first call: fresh processes, no cache, CPU time without imports.

    python validation/waiting.py [WORK ...] [--repeats N]

The model is 8x8 with the Sun and the Moon, over one day of a low orbit. Each time is set against
that of the baseline, the gradient of a plain `diffeqsolve` of a J2 orbit, taken turn about with it.
"""

import argparse
import contextlib
import io
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import geqoe_jax as gq
from geqoe_jax.cli import main

MU, RADIUS, J2, DAY = 398600.4415, 6378.1363, 1.08263e-3, 86400.0
X0 = np.array([7000.0, 100.0, 200.0, 0.1, 2.2, 7.2])
TARGETS = {"readme": 3, "grad": 2.5, "hessian": 8, "log-prob": 8, "adjoint": None, "realism": None}


def baseline(x0: Any) -> Any:
    def field(t: Any, x: Any, args: None) -> Any:
        r = jnp.linalg.norm(x[:3])
        oblate = 1.5 * J2 * (RADIUS / r) ** 2 * (5 * (x[2] / r) ** 2 - jnp.array([1.0, 1.0, 3.0]))
        return jnp.concatenate([x[3:], MU * x[:3] / r**3 * (oblate - 1)])

    term, controller = diffrax.ODETerm(field), diffrax.PIDController(1e-12, 1e-12)
    solution = diffrax.diffeqsolve(
        term, diffrax.Dopri8(), 0.0, DAY, None, x0, stepsize_controller=controller
    )
    return solution.ys[0, 0]


def work(name: str) -> Callable[[], Any]:
    """The first call to time."""
    if name == "readme":
        text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
        return lambda: exec(re.findall(r"(?s)```python\n(.*?)```", text)[0], {})
    if name == "realism":
        return lambda: main(["realism", "leo"])
    model = gq.earth_model(gq.Epoch.parse("2021-10-20", "UTC"), DAY)
    initial = gq.Gaussian(X0, np.diag([1.0] * 3 + [1e-6] * 3))

    def final(x0: Any, model: gq.Model = model) -> Any:
        return gq.propagate(model, x0, [DAY]).states[0, 0]

    def log_prob(thrust: Any) -> Any:
        pushed = model.with_forces(gq.TangentialThrust(thrust))
        return gq.propagate_uncertainty(pushed, initial, [DAY]).log_prob(X0[None]).sum()

    def in_field(C: Any) -> Any:
        return final(X0, eqx.tree_at(lambda m: m.potentials[0].field.C, model, C))

    function, argument = {
        "baseline": (jax.grad(baseline), X0),
        "grad": (jax.grad(final), X0),
        "hessian": (jax.hessian(final), X0),
        "log-prob": (jax.grad(log_prob), 1e-9),
        "adjoint": (jax.grad(in_field), model.potentials[0].field.C),
    }[name]
    return lambda: jax.jit(function)(argument)


def child(name: str) -> None:
    for public in set(gq.__all__) - {"plot"}:  # The names load lazily.
        getattr(gq, public)
    call, started = work(name), time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        jax.block_until_ready(call())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.process_time() - started, peak / (2**20 if sys.platform == "darwin" else 2**10))


def measure(name: str) -> list[float]:
    """Seconds, and MiB at the peak."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_COMP", "XLA_"))}
    command = [sys.executable, __file__, "--child", name]
    output = subprocess.check_output(command, env=environment | {"GEQOE_NO_CACHE": "1"}, text=True)
    return [float(word) for word in output.split()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=", ".join(TARGETS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        sys.exit(child(args.child))
    names = ["baseline", *(args.works or TARGETS)]
    turns = np.array([[measure(name) for name in names] for _ in range(args.repeats)])
    print(f"JAX {jax.__version__}")
    for name, (seconds, peaks) in zip(names, turns.transpose(1, 2, 0), strict=True):
        median, target = statistics.median(seconds), TARGETS.get(name)
        print(
            f"{name:<10}{median:6.1f} s ({min(seconds):.1f} to {max(seconds):.1f}), "
            f"{median / np.median(turns[:, 0, 0]):5.2f} times the baseline, {max(peaks):.0f} MiB"
            + (f"; target {target}" if target else "")
        )
