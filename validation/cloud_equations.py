"""Whether a cloud should follow the GEqOE equations or Newton's: steps against their cost.

    python validation/cloud_equations.py

One solver, SciPy's DOP853, integrates both for the mean of each case. It has the loosest tolerance,
in half powers of ten, from which on the final position is within a metre. An evaluation is timed in
a chunk of 512 samples. benchmark.py counts the evaluations of the cloud's own solver.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.integrate import solve_ivp

import geqoe_jax as gq
from geqoe_jax.backend.compiled import compiled
from geqoe_jax.forces.model import prepared
from geqoe_jax.motion.equations import element_rates
from geqoe_jax.motion.newton import total_acceleration
from geqoe_jax.numerics.vec import join, split

LANES, LOOPS = 512, 500


def newton(model: gq.Model, t: Array, x: Array) -> Array:
    r, v = split(x)
    return join(v, total_acceleration(model, t, r, v))


@compiled
def loop(rates: Callable, model: gq.Model, y: Array) -> Array:
    chunk = jax.vmap(rates, (None, None, 1), 1)
    return jax.lax.fori_loop(0, LOOPS, lambda i, y: y + 1e-30 * chunk(model, 1.0 * i, y), y)


def nanoseconds(rates: Callable, model: gq.Model, y0: Array) -> float:
    model, y, seconds = prepared(model, wide=True), jnp.tile(y0[:, None], LANES), []
    for _ in range(10):
        started = time.perf_counter()
        jax.block_until_ready(loop(rates, model, y))
        seconds.append(time.perf_counter() - started)
    return 1e9 * min(seconds) / LOOPS / LANES


def evaluations(rates: Callable, model: gq.Model, x0: Array, t: float, elements: str) -> int:
    y0, ready = np.asarray(gq.convert(model, 0.0, x0, "cartesian", elements)), prepared(model)
    scale = np.array([y0[0], *[1] * 5] if elements == "geqoe" else [7e3] * 3 + [7] * 3)
    truth, function = gq.propagate(model, x0, [t]).states[0], jax.jit(lambda *a: rates(ready, *a))
    counts = []
    for tolerance in 10.0 ** np.arange(-13.5, -4, 0.5):
        run = solve_ivp(function, (0, t), y0, "DOP853", rtol=3e-14, atol=tolerance * scale)
        final = gq.convert(model, t, run.y[:, -1], elements, "cartesian")
        if np.linalg.norm((final - truth)[:3]) > 1e-3:
            break
        counts.append(run.nfev)
    return counts[-1]


if __name__ == "__main__":
    for name, revolutions in ("leo", 10), ("heo", 40):
        case = gq.paper_case(name, revolutions=revolutions)
        for elements, rates in ("geqoe", element_rates), ("cartesian", newton):
            count = evaluations(rates, case.model, case.x0, case.duration, elements)
            y0 = gq.convert(case.model, 0.0, case.x0, "cartesian", elements)
            each = nanoseconds(rates, case.model, y0)
            print(f"{name}, {elements}: {count} evaluations of {each:.0f} ns", flush=True)
