"""The times at which a function of time and state crosses zero along an orbit.

A search, which has no derivative, brackets each crossing on an interpolant of the orbit. One
propagation to the times found then corrects them by Newton's method, and that gives their
derivatives: they do not depend on how the root was found.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete, stop_gradient
from geqoe_jax.elements.convert import placeholder_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.errors import GeqoeError, Reason, warn
from geqoe_jax.forces.model import Model, as_times, prepared, within_span
from geqoe_jax.motion.newton import total_acceleration
from geqoe_jax.numerics.inputs import as_count, as_floats
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.units import STATE
from geqoe_jax.numerics.vec import Scalar, join, split
from geqoe_jax.propagation.orbit import TOLERANCE, check_start, propagate_quietly

# A window is this share of √(r³/μ), in which no bound orbit can fall to the centre.
_WINDOW, _INTERVALS = 0.35, 16
_BISECTIONS = 30


class Events(eqx.Module):
    """The crossings along one orbit, in the order met. Slots beyond the last one hold NaN.

    Attributes:
        times: (capacity,) seconds from the epoch.
        states: (capacity, 6) position and velocity then, in km and km/s.
        rising: (capacity,) whether g grows with time there.
        count: how many were found, which may be more than there is room for.
        reason: a `Reason` if the orbit failed, or g was not finite, before the end; else zero.
    """

    times: Float[Array, " capacity"]
    states: Float[Array, "capacity 6"]
    rising: Bool[Array, " capacity"]
    count: Int[Array, ""]
    reason: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, " capacity"]:
        """Which slots hold a crossing."""
        return jnp.isfinite(self.times)

    @property
    def overflow(self) -> Bool[Array, ""]:
        """Whether more were found than there is room for."""
        return self.count > self.times.shape[-1]


def find_events(
    model: Model,
    x0: Any,
    g: Callable[[Scalar, State], Scalar],
    end: Any,
    *,
    t0: ArrayLike = 0.0,
    direction: int = 0,
    capacity: int = 64,
    tolerance: ArrayLike = TOLERANCE,
) -> Events:
    """Find where g(t, x) crosses zero along the orbit from `x0` at `t0`, up to the time `end`.

    It works under `jit` and `vmap`, and the times and states have first and second derivatives.

    Args:
        model: the forces.
        x0: (6,) inertial position and velocity, in km and km/s.
        g: a smooth scalar function of seconds from the epoch and the state, in JAX.
        end: seconds from the epoch, after or before `t0`.
        t0, tolerance: as in `propagate`. A zero at `t0` itself is no crossing.
        direction: 1 for only the crossings at which g grows with time, -1 for the others.
        capacity: the most to return. If there are more, `overflow` is true, with a warning.

    Raises:
        StateError, SpanError: as `propagate` does.
    """
    t0, end = as_times(model, t0, "t0", ()), as_times(model, end, "end", ())
    x0 = as_floats(x0, "x0", (6,), unit=STATE, precious=True)
    if not callable(g) or np.shape(jax.eval_shape(lambda: g(jnp.zeros(()), jnp.ones(6)))) != ():
        raise GeqoeError(f"g must be a function g(t, x) that returns a scalar, not {g!r:.60}.")
    if direction not in (-1, 0, 1):
        raise GeqoeError(f"direction must be 1, -1 or 0, but is {direction!r:.60}.")
    check_start(model, x0, t0)
    events = _find(model, x0, g, t0, end, direction, as_count(capacity, "capacity"), tolerance)
    if is_concrete(events) and events.overflow:
        warn(f"There are {events.count} crossings, and room for {capacity}. Raise capacity.")
    if is_concrete(events) and events.reason:
        warn(f"The search for crossings ended early. {Reason(int(events.reason)).message}")
    return events


@compiled
def _find(
    model: Model,
    x0: State,
    g: Callable,
    t0: Scalar,
    end: Scalar,
    direction: int,
    capacity: int,
    tolerance: Any,
) -> Events:
    inputs = stop_gradient((model, x0, g, t0, end, tolerance, direction, capacity))
    found, count, reason = _search(*inputs)
    orbit = propagate_quietly(model, x0, found[:, 0], False, t0, tolerance)
    ok, ready = (jnp.arange(capacity) < count) & orbit.ok, prepared(model)

    def correct(row: Array, x: State, ok: Array) -> tuple[Scalar, State]:
        # An empty slot holds constants, so that no NaN of g's there reaches a gradient.
        t, x = within_span(model, row[0]), jnp.where(ok, x, placeholder_state(model))
        return _newton(ready, g, t, x, row[1], ok)

    times, states = nan_unless(ok, jax.vmap(correct)(found, orbit.states, ok))
    return Events(times, states, ok & (found[:, 2] > 0), count, reason)


def _newton(
    model: Model, g: Callable, t: Scalar, x: State, reach: Scalar, ok: Array
) -> tuple[Scalar, State]:
    """The crossing within `reach` of t, on the Taylor series of the orbit about it."""

    def rates(t: Scalar, x: State) -> State:
        r, v = split(x)
        return join(v, total_acceleration(model, t, r, v))

    first = rates(t, x)
    second = jax.jvp(rates, (t, x), (jnp.ones(()), first))[1]

    def path(delay: Scalar) -> State:
        return x + delay * (first + delay / 2 * second)

    delay = jnp.zeros(())
    for _ in range(2):  # Each step makes one more order of derivative exact.
        value, slope = jax.jvp(lambda d: g(t + d, path(d)), (delay,), (jnp.ones(()),))
        # Where g jumps across zero, as at an impulse, there is no slope to follow.
        smooth = ok & (jnp.abs(value) < jnp.abs(slope) * reach)
        delay -= jnp.where(smooth, value, 0.0) / jnp.where(smooth, slope, 1.0)
    return t + delay, path(delay)


def _search(
    model: Model,
    x0: State,
    g: Callable,
    t0: Scalar,
    end: Scalar,
    tolerance: Any,
    direction: int,
    capacity: int,
) -> tuple[Float[Array, "capacity 3"], Array, Array]:
    """Each crossing's time, the length of its interval, and its sign; their count; the `Reason`."""

    def window(carry: tuple) -> tuple:
        t, x, found, count, _ = carry
        length = _WINDOW * jnp.sqrt(jnp.linalg.norm(x[:3]) ** 3 / model.mu)
        last = jnp.where(jnp.abs(end - t) > length, t + jnp.sign(end - t) * length, end)
        times = jnp.linspace(t, last, _INTERVALS + 1)
        orbit = propagate_quietly(model, x, times, False, t, tolerance)
        ends = times[:-1], times[1:], orbit.states[:-1], orbit.states[1:]
        rows, finite = jax.vmap(lambda *ends: _crossings(g, *ends))(*ends)
        rows = lax.stop_gradient(rows).reshape(-1, 3)
        wanted = rows[:, 2] != 0 if direction == 0 else rows[:, 2] == direction
        slots = jnp.where(wanted, count + jnp.cumsum(wanted) - 1, capacity)
        reason = jnp.where(
            orbit.ok.all() & ~finite.all(), int(Reason.NOT_FINITE), orbit.reason.max()
        )
        found = found.at[slots].set(rows, mode="drop")
        return last, orbit.states[-1], found, count + wanted.sum(), reason

    zero = jnp.zeros((), int)
    start = jnp.asarray(t0), jnp.asarray(x0), jnp.zeros((capacity, 3)).at[:, 0].set(t0), zero, zero
    return lax.while_loop(lambda c: (c[0] != end) & (c[4] == 0), window, start)[2:]


def _crossings(g: Callable, t0: Scalar, t1: Scalar, x0: State, x1: State) -> tuple[Array, Array]:
    """Two rows of `_search` for one interval, with sign zero for none; and whether g is finite.

    The interval is cut at any turning point of g, which parts the two crossings of a graze.
    """
    h = t1 - t0

    def position(s: Scalar) -> Array:  # Hermite's cubic
        bend = (1 - 2 * s) * (x1 - x0)[:3] + (s - 1) * h * x0[3:] + s * h * x1[3:]
        return x0[:3] + s * (x1 - x0)[:3] + s * (s - 1) * bend

    def value(s: Scalar) -> Scalar:
        r, dr = jax.jvp(position, (s,), (jnp.ones(()),))
        # At the ends the states are taken as they are, so that neighbours agree on the sign.
        x = jnp.where(s == 0, x0, jnp.where(s == 1, x1, jnp.concatenate([r, dr / h])))
        return jnp.asarray(g(jnp.where(s == 1, t1, t0 + s * h), x), float)

    def slope(s: Scalar) -> Scalar:
        return jax.jvp(value, (s,), (jnp.ones(()),))[1]

    turn = _bisect(slope, jnp.array(1e-9, float), jnp.array(1 - 1e-9, float))
    cuts = jnp.stack([0.0, turn, 1.0])
    values = jax.vmap(value)(cuts)
    before, after = values[:-1], values[1:]
    crossed = ((before < 0) & (after >= 0)) | ((before > 0) & (after <= 0))
    s = jax.vmap(lambda low, high: _bisect(value, low, high))(cuts[:-1], cuts[1:])
    sign = jnp.where(crossed, -jnp.sign(before * h), 0.0)
    return jnp.stack([t0 + s * h, jnp.full(2, jnp.abs(h)), sign], axis=1), jnp.isfinite(
        values
    ).all()


def _bisect(function: Callable, low: Scalar, high: Scalar) -> Scalar:
    """Where the function first leaves its sign at `low`, or nearly `high` if it does not."""
    sign = jnp.sign(function(low))

    def halve(_: Array, ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        same = jnp.sign(function(middle)) == sign
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    return sum(lax.fori_loop(0, _BISECTIONS, halve, (low, high))) / 2  # pyright: ignore[reportReturnType]
