"""What derivatives cost, on one day of the LEO case, and the memory of a long gradient.

python validation/derivative_cost.py
"""

import resource
import statistics
import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import geqoe_jax as gq


class Learned(eqx.Module):
    """A force with 1,003 parameters."""

    network: eqx.nn.MLP

    def __call__(self, t: Array, x: Array) -> Array:
        return 1e-9 * self.network(x / jnp.array([7000.0] * 3 + [7.5] * 3))


FORCE = Learned(eqx.nn.MLP(6, 3, 100, 1, jnp.tanh, key=jax.random.key(0)))


def loss(force: Learned, model: gq.Model, x0: Array, times: Array) -> Array:
    return jnp.sum(gq.propagate(model.with_forces(force), x0, times).states ** 2)


def costs() -> None:
    case, times = gq.paper_case("leo", revolutions=15), np.array([86400.0])
    args = case.model, case.x0, times
    value, gradient = eqx.filter_jit(loss), eqx.filter_jit(eqx.filter_grad(loss))
    runs = {
        "state": lambda: gq.propagate(*args),
        "with its transition matrix": lambda: gq.propagate(*args, stm=True),
        "with it, by the analytic Jacobian": lambda: gq.propagate(
            *args, stm=True, jacobian="analytic"
        ),
        "state under a network's force": lambda: value(FORCE, *args),
        "its gradient in 1,003 parameters": lambda: gradient(FORCE, *args),
    }
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(21):
        for name, run in runs.items():
            started = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - started)
    state = statistics.median(seconds["state"])
    for name, (first, *rest) in seconds.items():
        median = statistics.median(rest)
        print(
            f"{name:<36}{1e3 * median:6.1f} ms ({1e3 * min(rest):.1f} to {1e3 * max(rest):.1f}), "
            f"{median / state:.1f} times the state; first call {first:.1f} s",
            flush=True,
        )


def memory(which: str) -> None:
    case = gq.paper_case("leo", revolutions=1000)
    model, times = case.model, np.array([case.duration])
    if which == "state":
        slope = jax.jit(jax.grad(lambda x0: jnp.sum(gq.propagate(model, x0, times).states ** 2)))
        slope = slope(case.x0)
    else:
        options = {"compiler_options": gq.compiler_options()} if which == "tuned" else {}
        slope = eqx.filter_jit(eqx.filter_grad(loss), **options)(FORCE, model, case.x0, times)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slope))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 2**20 if sys.platform == "darwin" else 2**10
    print(f"1,000 revolutions, gradient {GRADIENTS[which]}: {peak:.0f} MiB for the whole process")


GRADIENTS = {
    "state": "in the initial state",
    "network": "in 1,003 parameters",
    "tuned": "in 1,003 parameters, with compiler_options()",
}

if __name__ == "__main__":
    if sys.argv[1:]:
        memory(sys.argv[1])
    else:
        for which in GRADIENTS:
            subprocess.run([sys.executable, __file__, which], check=True)
        costs()
