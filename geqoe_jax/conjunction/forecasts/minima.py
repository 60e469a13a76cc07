"""The times at which the means of two forecasts are closest."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.conjunction.forecasts.interpolation import Interpolated
from geqoe_jax.numerics.vec import Scalar

Forecasts = tuple[Interpolated, Interpolated]

_BISECTIONS = 36
_ROWS_A_MINIMUM = 8  # Room is kept for one in this many times. Orbits have far fewer.


def local_minima(
    forecasts: Forecasts, span: Float[Array, " 2"], capacity: int
) -> tuple[Float[Array, "room 3"], Bool[Array, " room"]]:
    """Rows of (time, window's start, window's end), in order of time; and which hold a minimum.

    The windows tile the span. There is room for at least `capacity`.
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

    def minimum(low: Array) -> Scalar:
        def halve(_: Array, ends: Array) -> Array:
            before = _range_rate(forecasts, ends.mean()) < 0
            return jnp.where(before, ends.at[0].set(ends.mean()), ends.at[1].set(ends.mean()))

        return lax.fori_loop(0, _BISECTIONS, halve, lax.dynamic_slice_in_dim(times, low, 2)).mean()

    rows = jnp.stack([jax.vmap(minimum)(lows), starts, ends], axis=1)
    return rows, (jnp.arange(room) < turns.sum()) & (ends > starts)


def nearest(
    nearness: Float[Array, " room"], found: Bool[Array, " room"], capacity: int
) -> tuple[Int[Array, " capacity"], Int[Array, ""]]:
    """The rows whose `nearness` is at most one, or else the nearest, in order; and their count.

    If there is no room for all, the nearest are kept.
    """
    nearness = jnp.where(found, nearness, jnp.inf)
    count, kept = jnp.maximum(jnp.sum(nearness <= 1), 1), jnp.argsort(nearness)[:capacity]
    return kept[jnp.argsort(jnp.where(jnp.arange(capacity) < count, kept, len(found)))], count


def refined(forecasts: Forecasts, t: Scalar, span: Float[Array, " 2"]) -> Scalar:
    """The time of a minimum, with its derivative: that of one of Newton's steps."""
    rate, slope = jax.jvp(lambda t: _range_rate(forecasts, t), (t,), (jnp.ones(()),))
    free = (t > span[0]) & (t < span[1]) & (slope > 0)
    change = rate - lax.stop_gradient(rate)
    return t - jnp.where(free, change, 0.0) / lax.stop_gradient(jnp.where(free, slope, 1.0))


def _range_rate(forecasts: Forecasts, t: Scalar) -> Scalar:
    """Times the range."""
    x = forecasts[1].state(t) - forecasts[0].state(t)
    return jnp.sum(x[:3] * x[3:])
