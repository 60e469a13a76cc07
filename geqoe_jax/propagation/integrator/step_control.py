"""Step control: accepting a step, sizing the next, and deciding that a lane has failed."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.fence import fence
from geqoe_jax.errors import Reason
from geqoe_jax.numerics.adaptive_loop import StepResult
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.integrator.method import Method

# A step is a fraction of the longest that the system allows.
_FIRST_FRACTION = 0.5
_NAN_FRACTION = 1e-4  # A NaN that a step this short does not cure is in the forces.
_CRAWL_FRACTION, _CRAWL_STEPS = 1e-6, 1000
_LEAST_FRACTION = 1e-13


class Memory(NamedTuple):
    """What one step tells the next."""

    side: Int[Array, ""]
    """0 while going forward from the start, 1 while going backward."""
    fresh: Bool[Array, ""]
    """No step on this side has been accepted yet."""
    restart: Bool[Array, ""]
    fraction: Scalar
    cursor: Int[Array, ""]
    steps: Int[Array, ""]
    crawl: Int[Array, ""]
    reason: Int[Array, " 2 *lanes"]
    failed_at: Float[Array, " 2 *lanes"]
    """For each side, the directed time at which a lane failed."""

    @classmethod
    def first(cls, side: Array, reason: Int[Array, " *lanes"]) -> "Memory":
        """Before the first step, with the lanes that are bad from the start."""
        zero, yes = jnp.zeros((), int), jnp.array(True)
        reason = jnp.stack([reason, reason]).astype(int)
        failed_at = jnp.where(reason == 0, jnp.inf, jnp.full((), -jnp.inf))
        fraction = jnp.array(_FIRST_FRACTION, float)
        return cls(side, yes, yes, fraction, zero, zero, zero, reason, failed_at)


class Schedule(NamedTuple):
    """The output times in the order that they are met: forward, then backward."""

    order: Int[Array, " T"]
    distances: Float[Array, " T"]
    """From the epoch, in that order."""
    forward: Int[Array, ""]
    """How many are not negative."""
    ends: Float[Array, " 2"]
    """The greatest distance on each side."""

    @classmethod
    def of(cls, t0: Scalar, times: Float[Array, " T"]) -> "Schedule":
        times = lax.stop_gradient(times)
        directed = jnp.where(times < t0, -times, times)
        order = jnp.lexsort((directed, times < t0))
        ends = jnp.stack([times.max(), -times.min()])
        return cls(order, directed[order], jnp.sum(times >= t0), ends)

    def covered(self, cursor: Array, last: Array, limit: Scalar) -> Array:
        """The first output from `cursor` on, and at most `last`, that lies beyond `limit`."""

        def within(i: Array) -> Array:
            return (i < last) & ((i < cursor) | (self.distances[i] <= limit))

        if (count := len(self.order)) <= 1024:
            return within(jnp.arange(count)).sum()
        strides = 1 << np.arange(count.bit_length())[::-1]
        return functools.reduce(
            lambda n, s: jnp.where(within(n + s - 1), n + s, n), strides, 0 * last
        )


class Trial(NamedTuple):
    """A step that was tried. Times are distances from the epoch."""

    here: Scalar
    there: Scalar
    longest: Scalar
    at_edge: Bool[Array, ""]
    errors: Float[Array, " *lanes"]
    """Over the tolerance; infinite where the step is not finite."""
    impact: Float[Array, " *lanes"]
    """When each lane meets the surface, or infinity."""


def judge(method: Method, schedule: Schedule, memory: Memory, trial: Trial) -> StepResult:
    """What follows from a trial."""
    side, failed = memory.side, memory.reason[memory.side] != 0
    worst = jnp.max(trial.errors)
    accepted = fence((worst <= 1) & ~jnp.all(failed))
    fraction = (trial.there - trial.here) / trial.longest
    crawling = (fraction < _CRAWL_FRACTION) | (trial.there - trial.here < 1e-10 * abs(trial.here))
    crawl = jnp.where(crawling, memory.crawl + 1, 0)
    news = fence(jnp.where(failed, 0, _failures(method, trial, accepted, crawl, memory.steps)))
    gave_up = jnp.any((news != 0) & (news != int(Reason.IMPACT)))

    # Going forward, an output at an edge waits for the step after it, and so for its impulse.
    last = jnp.where(side == 0, schedule.forward, len(schedule.order))
    before = jnp.nextafter(trial.there, -jnp.inf) - 1e-300
    limit = jnp.where(trial.at_edge & (side == 0), before, trial.there)
    stop = fence(jnp.where(accepted, schedule.covered(memory.cursor, last, limit), memory.cursor))
    over = fence((stop == last) | jnp.all(failed | (news != 0)))

    unwritten = jnp.where(stop < last, schedule.distances[stop], jnp.inf)
    unreached = jnp.nextafter(jnp.where(accepted, trial.there, trial.here), jnp.inf)
    when = jnp.where(news == int(Reason.IMPACT), trial.impact, jnp.minimum(unreached, unwritten))
    record = (jnp.arange(2) == side).reshape(2, *[1] * news.ndim) & (news != 0)[None]

    order = method.solver.order(None) or 1  # pyright: ignore[reportArgumentType]
    change = jnp.clip(0.88 * worst ** (-1 / (order + 1)), 0.1, 10.0)
    # Small gains are taken slowly: errors that oscillate cancel best under a steady step.
    change = jnp.where(change > 1, jnp.maximum(change**0.25, change / 1.3), change)
    # A step that was cut short says little about the next.
    resized = jnp.where(
        accepted & trial.at_edge, memory.fraction, jnp.minimum(fraction * change, 1)
    )

    after = Memory(
        side=jnp.where(over, 1, side),
        fresh=over | (memory.fresh & ~accepted),
        restart=over | jnp.any(news != 0) | jnp.where(accepted, trial.at_edge, memory.restart),
        fraction=jnp.where(over | gave_up, _FIRST_FRACTION, resized),
        cursor=jnp.where(over, last, stop),
        steps=jnp.where(over, 0, memory.steps + 1),
        crawl=jnp.where(over | gave_up, 0, crawl),
        reason=jnp.where(record, news[None], memory.reason),
        failed_at=jnp.where(record, when[None], memory.failed_at),
    )
    return StepResult(accepted, memory.cursor, stop, after.cursor < len(schedule.order), after)


def _failures(method: Method, trial: Trial, accepted: Array, crawl: Array, steps: Array) -> Array:
    """The `Reason` for each lane that this trial shows to have failed, and zero for the rest."""
    length, adaptive = trial.there - trial.here, method.step is None
    cornered = ~accepted & (length <= _LEAST_FRACTION * trial.longest + 1e-14 * abs(trial.here))
    culprit = trial.errors == jnp.max(trial.errors)
    causes = {
        Reason.UNBOUND: jnp.isnan(trial.longest),
        Reason.IMPACT: accepted & (trial.impact <= trial.there),
        Reason.NOT_FINITE: jnp.isinf(trial.errors)
        & ((length < _NAN_FRACTION * trial.longest) | (not adaptive)),
        Reason.STALLED: (cornered | (crawl > _CRAWL_STEPS)) & culprit & adaptive,
        Reason.STEP_LIMIT: steps >= method.max_steps,
    }
    news = jnp.zeros(trial.errors.shape, int)
    for reason, holds in reversed(causes.items()):
        news = jnp.where(holds, int(reason), news)
    return news
