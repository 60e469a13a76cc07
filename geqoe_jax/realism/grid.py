"""Times that resolve perigee, where an eccentric orbit's covariance first fails."""

import math
from typing import Any

import numpy as np

from geqoe_jax.elements.convert import convert
from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.model import Model, as_times
from geqoe_jax.numerics.inputs import as_count, as_floats
from geqoe_jax.numerics.units import STATE
from geqoe_jax.propagation.orbit import propagate_quietly

MOST_TIMES = 1_000_000
_ROUND = 0.05  # Below this eccentricity, perigee is neither brief nor steady.


def period(model: Model, x0: Any) -> float:
    """The Keplerian period of the state `x0` in seconds: the paper's unit, one revolution."""
    return 2 * math.pi / float(convert(model, 0.0, x0, "cartesian", "aeqoe")[0])


def anomaly_grid(model: Model, x0: Any, duration: float, steps: int = 64) -> np.ndarray:
    """Times from 0 to `duration` seconds, of either sign, at equal steps of true anomaly.

    There are `steps` a revolution, one of them at each perigee of the perturbed orbit that starts
    at `x0`. On a nearly circular orbit they are equal steps of time.
    """
    duration = float(as_times(model, duration, "duration", ()))
    x0 = as_floats(x0, "x0", (6,), unit=STATE, precious=True)
    count = abs(duration) / period(model, x0) * as_count(steps, "steps")
    check_count(count)
    uniform = np.linspace(0.0, duration, math.ceil(count - 1e-9) + 1)
    if np.hypot(*np.asarray(convert(model, 0.0, x0, "cartesian", "aeqoe"))[1:3]) < _ROUND:
        return uniform

    orbit = propagate_quietly(model, x0, uniform, True)
    sound = np.asarray(orbit.ok)
    t, (_, p1, p2, L, _, _) = uniform[sound], np.asarray(orbit.elements)[sound].T
    if len(t) < 2:
        return uniform
    M, e = L - np.unwrap(np.arctan2(p1, p2)), np.median(np.hypot(p1, p2))
    turns = np.arange(math.floor(M.min() / math.tau), math.ceil(M.max() / math.tau) + 1)
    half = np.pi * (np.arange(steps) - steps // 2) / steps
    E = 2 * np.arctan2(math.sqrt(1 - e) * np.sin(half), math.sqrt(1 + e) * np.cos(half))
    wanted = (math.tau * turns[:, None] + (E - e * np.sin(E))[None]).ravel()
    order = np.argsort(M)
    inner = np.interp(wanted[(wanted > M.min() + 1e-6) & (wanted < M.max())], M[order], t[order])
    times = np.concatenate([t[[0, -1]], inner, uniform[~sound]])
    return times[np.argsort(np.abs(times))]


def check_count(count: float) -> None:
    """Refuse a grid that is too large to be meant."""
    if not count <= MOST_TIMES:
        raise GeqoeError(
            f"That is {count:.3g} times, and the limit is {MOST_TIMES:,}. "
            "Take a longer step, or fewer revolutions."
        )
