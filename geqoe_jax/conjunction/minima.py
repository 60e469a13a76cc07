"""The times at which the means of two forecasts are closest."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from geqoe_jax.conjunction.interpolation import Interpolated
from geqoe_jax.numerics.vec import Scalar

Forecasts = tuple[Interpolated, Interpolated]

_BISECTIONS = 36
_ROWS_A_MINIMUM = 4  # Room is kept for one in this many times. Orbits have far fewer.


def local_minima(
    forecasts: Forecasts, span: Float[Array, " 2"], reach: Callable, capacity: int
) -> tuple[Float[Array, "capacity 3"], Int[Array, ""]]:
    """Rows of (time, window's start, window's end), in order of time; and how many were found.

    A minimum counts if it is nearer than reach(t), or is the nearest. The windows of all the minima
    tile the span. If there is no room for all, those furthest within reach are kept.
    """
    times = jnp.sort(jnp.clip(jnp.concatenate([f.times for f in forecasts]), span[0], span[1]))
    closing = jax.vmap(lambda t: _range_rate(forecasts, t) < 0)(times)
    # The span is entered closing and left opening, so that either end can be a minimum.
    closing = jnp.concatenate([jnp.array([True]), closing, jnp.array([False])])
    times = jnp.pad(times, 1, "edge")
    room = max(capacity, len(times) // _ROWS_A_MINIMUM)
    turns = closing[:-1] & ~closing[1:]
    (lows,) = jnp.nonzero(turns, size=room, fill_value=len(times) - 2)
    (highs,) = jnp.nonzero(~closing[:-1] & closing[1:], size=room, fill_value=len(times) - 1)
    ends = times[highs].at[-1].set(span[1])
    starts = jnp.concatenate([span[:1], ends[:-1]])

    def minimum(low: Array) -> tuple[Scalar, Scalar]:
        def halve(_: Array, ends: Array) -> Array:
            before = _range_rate(forecasts, ends.mean()) < 0
            return jnp.where(before, ends.at[0].set(ends.mean()), ends.at[1].set(ends.mean()))

        t = lax.fori_loop(0, _BISECTIONS, halve, lax.dynamic_slice_in_dim(times, low, 2)).mean()
        return t, jnp.linalg.norm(_relative_state(forecasts, t)[:3]) / reach(t)

    found, nearness = lax.stop_gradient(lax.map(minimum, lows, batch_size=min(room, 64)))
    nearness = jnp.where((jnp.arange(room) < turns.sum()) & (ends > starts), nearness, jnp.inf)
    count = jnp.maximum(jnp.sum(nearness <= 1), 1)
    kept = jnp.argsort(nearness)[:capacity]
    kept = kept[jnp.argsort(jnp.where(jnp.arange(capacity) < count, found[kept], jnp.inf))]
    return jnp.stack([found, starts, ends], axis=1)[kept], count


def refined(forecasts: Forecasts, t: Scalar, span: Float[Array, " 2"]) -> Scalar:
    """The time of a minimum, with its derivative: that of one of Newton's steps."""
    rate, slope = jax.jvp(lambda t: _range_rate(forecasts, t), (t,), (jnp.ones(()),))
    free = (t > span[0]) & (t < span[1]) & (slope > 0)
    change = rate - lax.stop_gradient(rate)
    return t - jnp.where(free, change, 0.0) / lax.stop_gradient(jnp.where(free, slope, 1.0))


def _relative_state(forecasts: Forecasts, t: Scalar) -> Float[Array, " 6"]:
    return forecasts[1].state(t) - forecasts[0].state(t)


def _range_rate(forecasts: Forecasts, t: Scalar) -> Scalar:
    """Times the range."""
    x = _relative_state(forecasts, t)
    return jnp.sum(x[:3] * x[3:])
