"""Step control: accepting a step, sizing the next, and deciding that a lane has failed.

One loop goes forward from the start, and then backward from it. So that both sides share one
logic, times here are *directed*: t going forward, and -t going backward.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.fusion import fused
from geqoe_jax.elements.geqoe import first_reason
from geqoe_jax.errors import Reason
from geqoe_jax.numerics.adaptive_loop import StepResult
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.integrator.method import Method

# A step is a fraction of the longest that the system allows, and so follows an eccentric orbit.
_FIRST_FRACTION = 0.5
_NAN_FRACTION = 1e-4  # A NaN that a step this short does not cure is in the forces.
_CRAWL_FRACTION, _CRAWL_STEPS = 1e-6, 1000
_LEAST_FRACTION = 1e-13


class Progress(NamedTuple):
    """How far the integration has come."""

    side: Int[Array, ""]
    """0 while going forward from the start, 1 while going backward."""
    cursor: Int[Array, ""]
    """The next output to write."""
    fresh: Bool[Array, ""]
    """No step on this side has been accepted yet."""
    restart: Bool[Array, ""]
    """The solver's history does not hold: the forces, the state or the lanes have jumped."""
    fraction: Scalar
    steps: Int[Array, ""]
    crawl: Int[Array, ""]
    """How many steps in a row have been tiny."""


class Controller(NamedTuple):
    """What one step tells the next."""

    progress: Progress
    reason: Int[Array, " 2 *lanes"]
    failed_at: Float[Array, " 2 *lanes"]
    """For each side, the directed time from which a lane has failed."""

    @classmethod
    def first(cls, side: Array, reason: Int[Array, " *lanes"]) -> "Controller":
        """Before the first step, with the lanes that are bad from the start."""
        zero, yes = jnp.zeros((), int), jnp.array(True)
        progress = Progress(side, zero, yes, yes, jnp.array(_FIRST_FRACTION, float), zero, zero)
        reason = jnp.stack([reason, reason]).astype(int)
        return cls(progress, reason, jnp.where(reason == 0, jnp.inf, jnp.array(-jnp.inf, float)))


class Schedule(NamedTuple):
    """The output times in the order that they are met: forward, then backward."""

    order: Int[Array, " T"]
    directed: Float[Array, " T"]
    forward: Int[Array, ""]
    """How many are not before the start."""
    ends: Float[Array, " 2"]
    """The last directed time on each side."""

    @classmethod
    def of(cls, t0: Scalar, times: Float[Array, " T"]) -> "Schedule":
        times = lax.stop_gradient(times)
        keys = times < t0, jnp.where(times < t0, -times, times), jnp.arange(len(times))
        _, directed, order = lax.sort(keys, num_keys=2)
        ends = jnp.stack([times.max(), -times.min()])
        return cls(order, directed, jnp.sum(times >= t0), ends)

    def covered(self, cursor: Array, last: Array, limit: Scalar, closed: Array) -> Array:
        """The first output from `cursor` on, and at most `last`, that lies beyond `limit`."""

        def within(i: Array) -> Array:
            t = self.directed[i]
            return (i < last) & ((i < cursor) | (t < limit) | (closed & (t == limit)))

        if (count := len(self.order)) <= 1024:
            return within(jnp.arange(count)).sum()
        strides = 1 << np.arange(count.bit_length())[::-1]  # a binary search, unrolled
        return functools.reduce(
            lambda n, s: jnp.where(within(n + s - 1), n + s, n), strides, 0 * last
        )


class Trial(NamedTuple):
    """A step that was tried, between directed times."""

    here: Scalar
    there: Scalar
    longest: Scalar
    at_edge: Bool[Array, ""]
    """It was cut short where a force jumps, or has a corner."""


def control_step(
    method: Method,
    schedule: Schedule,
    controller: Controller,
    trial: Trial,
    errors: Float[Array, " *lanes"],
    impact: Float[Array, " *lanes"],
) -> StepResult:
    """What follows from a trial.

    `errors` are over the tolerance, and infinite where the step is not finite. `impact` is when
    each lane meets the surface, or infinity.
    """
    progress, count = controller.progress, len(schedule.order)
    side, cursor = progress.side, progress.cursor
    # Under `vmap` an orbit that has finished waits for the rest, and nothing more happens to it.
    idle = (controller.reason[side] != 0) | (cursor == count)
    worst = jnp.max(errors)
    accepted = (worst <= 1) & ~jnp.all(idle)

    # Going forward, an output at an edge waits for the step after it, and so for its impulse.
    last = jnp.where(side == 0, schedule.forward, count)
    stop = schedule.covered(cursor, last, trial.there, ~trial.at_edge | (side == 1))
    stop = jnp.where(accepted, stop, cursor)
    unwritten = jnp.where(stop < last, schedule.directed[stop], jnp.inf)

    limits = method.max_steps, np.bool(method.step is None)
    news, when = _failure(trial, progress, accepted, worst, unwritten, limits, errors, impact, idle)
    record = (jnp.arange(2) == side).reshape(2, *[1] * news.ndim) & (news != 0)[None]
    reason = jnp.where(record, news[None], controller.reason)
    failed_at = jnp.where(record, when[None], controller.failed_at)

    over = (stop == last) | jnp.all(idle | (news != 0))
    gave_up = jnp.any((news != 0) & (news != int(Reason.IMPACT)))
    order = method.solver.order(None) or 1  # pyright: ignore[reportArgumentType]
    outcome = accepted, over, jnp.any(news != 0), gave_up
    progress = _advance(trial, progress, jnp.where(over, last, stop), worst, order, *outcome)
    after = Controller(progress, reason, failed_at)
    return StepResult(accepted, cursor, stop, progress.cursor < count, after)


@fused
def _advance(
    trial: Trial,
    before: Progress,
    cursor: Array,
    error: Scalar,
    order: int,
    accepted: Array,
    over: Array,
    lost_a_lane: Array,
    gave_up: Array,
) -> Progress:
    """The progress after a trial. If this side is `over`, the next begins."""
    # The usual rule (Hairer, Nørsett and Wanner, II.4), but small gains are taken slowly: errors
    # that oscillate cancel best under a steady step.
    change = jnp.clip(0.88 * error ** (-1 / (order + 1)), 0.1, 10.0)
    change = jnp.where(change > 1, jnp.maximum(change**0.25, change / 1.3), change)
    fraction = jnp.minimum((trial.there - trial.here) / trial.longest * change, 1)
    # A step that was cut short says little about the next.
    fraction = jnp.where(accepted & trial.at_edge, before.fraction, fraction)
    return Progress(
        side=jnp.where(over, 1, before.side),
        cursor=cursor,
        fresh=over | (before.fresh & ~accepted),
        restart=over | lost_a_lane | jnp.where(accepted, trial.at_edge, before.restart),
        fraction=jnp.where(over | gave_up, _FIRST_FRACTION, fraction),
        steps=jnp.where(over, 0, before.steps + 1),
        crawl=jnp.where(
            over | gave_up | ~_is_tiny(trial, _CRAWL_FRACTION, 1e-10), 0, before.crawl + 1
        ),
    )


@fused
def _failure(
    trial: Trial,
    progress: Progress,
    accepted: Array,
    worst: Scalar,
    unwritten: Scalar,
    limits: tuple,
    error: Scalar,
    impact: Scalar,
    idle: Array,
) -> tuple[Array, Scalar]:
    """The `Reason`, if this trial shows that a lane has failed; and the time from which it has."""
    max_steps, adaptive = limits
    stuck = (~accepted & _is_tiny(trial, _LEAST_FRACTION, 1e-14)) | (progress.crawl >= _CRAWL_STEPS)
    reason = first_reason(
        (Reason.UNBOUND, jnp.isnan(trial.longest)),
        (Reason.IMPACT, accepted & (impact <= trial.there)),
        (Reason.NOT_FINITE, jnp.isinf(error) & (_is_tiny(trial, _NAN_FRACTION, 0) | ~adaptive)),
        (Reason.STALLED, stuck & (error == worst) & adaptive),
        (Reason.STEP_LIMIT, progress.steps >= max_steps),
    )
    reached = jnp.where(accepted, trial.there, trial.here)
    unreached = jnp.minimum(jnp.nextafter(reached, jnp.inf), unwritten)
    return jnp.where(idle, 0, reason), jnp.where(reason == int(Reason.IMPACT), impact, unreached)


def _is_tiny(trial: Trial, of_longest: float, of_time: float) -> Array:
    return trial.there - trial.here <= of_longest * trial.longest + of_time * abs(trial.here)
