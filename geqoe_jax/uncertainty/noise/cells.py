"""The cells of time on which noise is carried: even ones, cut at each output and each edge."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete, stop_gradient
from geqoe_jax.errors import GeqoeError, Reason
from geqoe_jax.forces.model import Model, in_span, within_span
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.prior import Prior

# Radians that the orbit turns in a cell at perigee. The error goes as the fourth power.
_USUAL_ARC, _LONGEST_ARC = math.tau / 16, math.tau / 6
_FEWEST, _IF_TRACED, _MOST = 32, 1024, 2**18


class Cells(NamedTuple):
    """Outwards from the start: those after it, and then those before it."""

    starts: Float[Array, " N"]
    ends: Float[Array, " N"]
    signs: Float[Array, " N"]
    first: Bool[Array, " N"]
    """Which begin a side."""
    outputs: Int[Array, " T"]
    """The cell that ends at each output time."""
    reason: Int[Array, " T"]

    @property
    def lengths(self) -> Float[Array, " N"]:
        return self.signs * (self.ends - self.starts)


def cells_for(model: Model, prior: Prior, times: Float[Array, " T"]) -> Cells:
    """Enough cells for the orbit of the prior's mean: a power of two, to share compiled code."""
    count = prior.noise.steps
    if not is_concrete(model.mu, prior.state, prior.t0, times):
        return _cells(model, prior, times, count or _IF_TRACED)
    arc = float(_arc(np, *map(np.asarray, (model.mu, prior.state, prior.t0, times))))  # pyright: ignore
    needed = max(arc / _USUAL_ARC, _FEWEST) if math.isfinite(arc) else _FEWEST
    if count is None and needed > _MOST:
        raise GeqoeError(
            f"The noise needs {needed:,.0f} steps over these times, and the limit is {_MOST:,}. "
            "Forecast in parts, each going on from the last."
        )
    if count is not None and arc > _LONGEST_ARC * count:
        raise GeqoeError(f"The noise has {count} steps, and needs {needed:.0f}. Raise steps.")
    return _cells(model, prior, times, count or 2 ** math.ceil(math.log2(needed)))


def _arc(xp: Any, mu: Array, x: Array, t0: Scalar, times: Array) -> Scalar:
    """The angle that the orbit would turn in over all the times, at its rate at perigee."""
    p = xp.sum(xp.cross(x[:3], x[3:]) ** 2) / mu
    e = xp.sqrt(xp.abs(1 - p * (2 / xp.linalg.norm(x[:3]) - x[3:] @ x[3:] / mu)))
    return xp.sqrt(mu / p**3) * (1 + e) ** 2 * xp.ptp(xp.append(times, t0))


@compiled
def _cells(model: Model, prior: Prior, times: Array, count: int) -> Cells:
    t0, timely = within_span(model, prior.t0), in_span(model.span, times)
    times = jnp.where(timely, times, t0)
    every = stop_gradient(jnp.append(times, t0))
    low, high = every.min(), every.max()
    even = low + (high - low) * (np.arange(count) + 0.5) / count
    nodes = jnp.concatenate([times, even, jnp.clip(stop_gradient(model.edges), low, high)])

    signs = jnp.where(nodes < t0, -1.0, 1.0)
    order = jnp.lexsort((stop_gradient(signs * nodes), -signs))
    ends, signs = nodes[order], signs[order]
    first = (signs != jnp.roll(signs, 1)).at[0].set(True)
    coarse = _arc(jnp, model.mu, prior.state, t0, times) > _LONGEST_ARC * count
    timely &= in_span(model.span, prior.t0)
    reason = jnp.select(
        [~timely, coarse & timely], [int(Reason.OUT_OF_SPAN), int(Reason.STEP_LIMIT)]
    )
    starts = jnp.where(first, t0, jnp.roll(ends, 1))
    return Cells(starts, ends, signs, first, jnp.argsort(order)[: len(times)], reason)
