"""Stepping a diffrax solver through the output times.

This takes the place of `diffrax.diffeqsolve` for what an orbit needs beyond it: times on both
sides of the epoch in one loop, impulses, samples that fail while the rest go on, and derivatives
in every mode with no choice of adjoint.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.errors import Reason
from geqoe_jax.forces.model import Model, edges, impulses, in_span
from geqoe_jax.numerics.fence import fence
from geqoe_jax.numerics.sweep import Verdict, select, sweep
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.method import Method

_SHORTEST_SPAN = 1e-3  # s. Even t = 0 needs a step, for the derivative with respect to time.
_PROBES = 33

# A step is a fraction of the longest that the system allows.
_FIRST_FRACTION = 0.5
_NAN_FRACTION = 1e-4  # A NaN that a step this short does not cure is in the forces.
_CRAWL_FRACTION, _CRAWL_STEPS = 1e-6, 1000
_LEAST_FRACTION = 1e-13


class AbstractSystem(eqx.Module):
    """Equations to integrate: for one orbit, or for lanes of them along the state's last axis."""

    model: eqx.AbstractVar[Model]

    @abc.abstractmethod
    def field(self, clamp: Callable[[Scalar], Scalar]) -> Callable:
        """The vector field (t, y, args), which evaluates the forces at clamp(t)."""

    @abc.abstractmethod
    def error(self, y: Any, y_error: Any) -> Float[Array, " *lanes"]:
        """The relative size of an error in y."""

    @abc.abstractmethod
    def longest_step(self, y: Any, sign: Scalar) -> Scalar:
        """The longest step, forward or backward by `sign`, that resolves the two-body motion."""

    @abc.abstractmethod
    def is_low(self, y: Any) -> Bool[Array, ""]:
        """Whether any perigee is near or below the surface."""

    @abc.abstractmethod
    def time_to_impact(self, y: Any, sign: Scalar) -> Float[Array, " *lanes"]:
        """Seconds until the surface is met, or infinity. It need be right only when it is short."""

    @abc.abstractmethod
    def kicked(self, t: Scalar, y: Any, sign: Scalar) -> Any:
        """The state across the impulses at `t`."""

    def without(self, failed: Bool[Array, " *lanes"], y: Any) -> tuple["AbstractSystem", Any]:
        """The system and the state, with each failed lane made a copy of a sound one."""
        return self, y


class _Memory(NamedTuple):
    side: Int[Array, ""]
    """0 while going forward from the epoch, 1 while going backward."""
    fresh: Bool[Array, ""]
    """No step on this side has been accepted yet."""
    restart: Bool[Array, ""]
    fraction: Scalar
    cursor: Int[Array, ""]
    steps: Int[Array, ""]
    crawl: Int[Array, ""]
    reason: Int[Array, " 2 *lanes"]
    failed_at: Float[Array, " 2 *lanes"]
    """For each side, the distance in time from the epoch at which a lane failed."""


class _Start(NamedTuple):
    """All that a step starts from."""

    t: Scalar
    y: Any
    solver_state: Any
    restart: Bool[Array, ""]
    failed: Bool[Array, " *lanes"]
    leg: Float[Array, " 2"]
    """The edges of the forces on either side of the step."""


def integrate(
    system: AbstractSystem,
    method: Method,
    y0: Any,
    reason: Int[Array, " *lanes"],
    times: Float[Array, " T"],
) -> tuple[Any, Int[Array, " T *lanes"]]:
    """The state at each of the `times`, from y0 at t = 0, and the `Reason` for each that failed.

    A lane with a `reason` at the start must still hold a harmless state. A failed output holds y0.
    """
    if len(times) == 0:
        return jax.tree.map(lambda y: jnp.zeros((0, *y.shape), y.dtype), (y0, reason))
    run = _Run(system, method, y0, times)
    return run.go(*opening(system, method, y0, reason, run.first_side))[1]


def resume(
    system: AbstractSystem,
    method: Method,
    y0: Any,
    reason: Int[Array, " *lanes"],
    times: Float[Array, " T"],
    horizon: Scalar,
    first: Bool[Array, ""],
    bookmark: Any,
) -> tuple[Any, tuple[Any, Int[Array, " T *lanes"]]]:
    """`integrate` over the next few times of a run that goes `horizon` seconds to one side.

    It goes on from the `bookmark` of the last call, unless this is the `first`, and returns a new
    one. That marks the start of the last step, which may hold the next times too.
    """
    run = _Run(system, method, y0, times, horizon)
    state, memory = select(first, opening(system, method, y0, reason, run.first_side), bookmark)
    return run.go(state, memory._replace(cursor=jnp.zeros((), int)))


def opening(system: AbstractSystem, method: Method, y0: Any, reason: Array, side: Array) -> tuple:
    """The state and the memory before the first step."""
    zero, yes, t0 = jnp.zeros((), int), jnp.array(True), jnp.zeros(())
    reason = jnp.stack([reason, reason]).astype(int)
    memory = _Memory(
        side=side,
        fresh=yes,
        restart=yes,
        fraction=jnp.array(_FIRST_FRACTION, float),
        cursor=zero,
        steps=zero,
        crawl=zero,
        reason=reason,
        failed_at=jnp.where(reason == 0, jnp.inf, t0),
    )
    term = diffrax.ODETerm(system.field(lambda t: t))
    solver_state = jax.tree.map(jnp.asarray, method.solver.init(term, t0, t0 + 1, y0, None))
    return (t0, y0, solver_state), memory


class _Run:
    """One integration: the output times in the order they are met, and the step between them."""

    def __init__(
        self, system: AbstractSystem, method: Method, y0: Any, times: Array, horizon: Any = 0.0
    ) -> None:
        self.system, self.method, self.y0, self.asked = system, method, y0, times
        self.edges = edges(system.model)
        self.timely = in_span(system.model.span, times)
        times = jnp.where(self.timely, times, 0.0)
        known = lax.stop_gradient(times)
        self.order = jnp.lexsort((jnp.abs(known), known < 0))
        self.times = times[self.order]
        sides = jnp.stack([known >= 0, known < 0])
        self.counts = sides.sum(axis=1)
        self.first_side = (self.counts[0] == 0).astype(int)
        self.ends = jnp.where(sides, jnp.abs(known)[None], 0.0).max(axis=1).clip(horizon)

    def go(self, state: tuple, memory: _Memory) -> tuple[tuple, tuple[Any, Array]]:
        """The state and the memory before the last step; the outputs and their reasons."""
        ys, last, bookmark = sweep(self.step, self.emit, state, memory, self.order)
        side, lanes = (self.asked < 0).astype(int), (slice(None), *[None] * (last.reason.ndim - 1))
        late = ~(jnp.abs(self.asked)[lanes] < last.failed_at[side])
        reasons = jnp.where(late, last.reason[side], 0)
        reasons = jnp.where(self.timely[lanes], reasons, int(Reason.OUT_OF_SPAN))

        def harmless(y: Array, y0: Array) -> Array:
            ok = jnp.expand_dims(reasons == 0, range(1, 1 + y.ndim - reasons.ndim))
            return jnp.where(ok, y, lax.stop_gradient(y0)[None])

        return bookmark, (jax.tree.map(harmless, ys, self.y0), reasons)

    def step(self, state: tuple, memory: _Memory) -> tuple[tuple, tuple, Verdict]:
        """Try one step."""
        method, sign = self.method, 1.0 - 2 * memory.side
        t0, y = select(memory.fresh, (jnp.zeros(()), self.y0), state[:2])
        failed = memory.reason[memory.side] != 0
        system, y = self.system.without(failed, y)
        if kicks := impulses(system.model):
            # A state at the time of an impulse is the one after it.
            due = jnp.any(jnp.stack([kick.time == t0 for kick in kicks])) & (sign * t0 >= 0)
            due &= (sign > 0) | (t0 < 0)
            y = lax.cond(due, lambda y: system.kicked(t0, y, sign), lambda y: y, y)

        here = lax.stop_gradient(sign * t0)
        longest = system.longest_step(lax.stop_gradient(y), sign)
        length = memory.fraction * longest if method.step is None else method.step
        end = jnp.maximum(self.ends[memory.side], here + _SHORTEST_SPAN)
        reach = lax.stop_gradient(jnp.minimum(here + length, end))
        marks = sign * self.edges
        edge = jnp.min(jnp.where(marks > here, marks, jnp.inf), initial=jnp.inf)
        behind = jnp.max(jnp.where(marks <= here, marks, -jnp.inf), initial=-jnp.inf)
        at_edge = edge <= reach
        t1 = sign * jnp.where(at_edge, edge, reach)

        leg = lax.stop_gradient(
            jnp.where(sign > 0, jnp.stack([behind, edge]), -jnp.stack([edge, behind]))
        )
        start = _Start(t0, y, state[2], memory.restart, failed, leg)
        y1, y_error, dense, solver_state, result = self.solve(start, t1)
        piece = {"t0": t0, "t1": t1, **dense} if method.dense else start

        frozen = lax.stop_gradient((system, start, t1, y1, y_error, piece))
        verdict = self.judge(memory, longest, at_edge, result, *frozen)
        return (t1, y1, solver_state), piece, verdict

    def solve(self, start: _Start, t1: Scalar) -> tuple:
        """The solver's step, with the forces kept to their own side of any edge."""

        def clamp(t: Scalar) -> Scalar:
            if len(self.edges) == 0:
                return t
            known = lax.stop_gradient(t)
            margin = 4 * np.finfo(float).eps * (1 + jnp.abs(known))
            return jnp.clip(known, start.leg[0] + margin, start.leg[1] - margin) + (t - known)

        solver, solver_state = self.method.solver, start.solver_state
        term = diffrax.ODETerm(self.system.without(start.failed, start.y)[0].field(clamp))
        if not self.method.dense:
            anew = solver.init(term, start.t, t1, start.y, None)
            solver_state = select(start.restart, anew, solver_state)
        return solver.step(term, start.t, t1, start.y, None, solver_state, start.restart)

    def emit(self, piece: Any, index: Array) -> Any:
        """The state at an output time. Another solver's interpolant is too rough: step there."""
        if self.method.dense:
            return self.method.solver.interpolation_cls(**piece).evaluate(self.times[index])
        return self.solve(piece, self.times[index])[0]

    def judge(
        self,
        memory: _Memory,
        longest: Scalar,
        at_edge: Array,
        result: Any,
        system: AbstractSystem,
        start: _Start,
        t1: Scalar,
        y1: Any,
        y_error: Any,
        piece: Any,
    ) -> Verdict:
        """Accept or reject the step, size the next, and note which lanes have failed."""
        method, side, sign = self.method, memory.side, 1.0 - 2 * memory.side
        here, there = sign * start.t, sign * t1
        fraction = (there - here) / longest

        errors = 0 * system.error(y1, y1)  # NaN where y1 is not finite
        if method.step is None:
            errors += system.error(y1, y_error) / method.tolerance
        broken = ~jnp.isfinite(errors) | (result != diffrax.RESULTS.successful)
        errors = jnp.where(broken, jnp.inf, errors)
        errors, broken = fence((errors, broken))
        worst = jnp.max(errors)
        accepted = (worst <= 1) & ~jnp.all(start.failed)

        crawl = jnp.where(fraction < _CRAWL_FRACTION, memory.crawl + 1, 0)
        cornered = ~accepted & (fraction < _LEAST_FRACTION + 1e-14 * here / longest)
        stalled = (cornered | (crawl > _CRAWL_STEPS)) & (errors == worst) & (method.step is None)
        broken &= (fraction < _NAN_FRACTION) | (method.step is not None)
        impact = jnp.where(accepted, self.impact(system, start, t1, y1, piece, sign), jnp.inf)
        news = jnp.select(
            [
                impact <= there,
                broken,
                stalled,
                jnp.full(broken.shape, memory.steps >= method.max_steps),
            ],
            [int(r) for r in (Reason.IMPACT, Reason.NOT_FINITE, Reason.STALLED, Reason.STEP_LIMIT)],
        )
        news = fence(jnp.where(start.failed, 0, news))
        sound_until = jnp.nextafter(jnp.where(accepted, there, here), jnp.inf)
        when = jnp.where(here > 0, sound_until, jnp.where(accepted, sound_until, 0.0))
        when = jnp.where(news == int(Reason.IMPACT), impact, when)
        hit = (jnp.arange(2) == side).reshape(2, *[1] * news.ndim) & (news != 0)[None]
        gave_up = jnp.any((news != 0) & (news != int(Reason.IMPACT)))

        order = method.solver.order(None) or 1  # pyright: ignore[reportArgumentType]
        change = jnp.clip(0.88 * worst ** (-1 / (order + 1)), 0.1, 10.0)
        # Small gains are taken slowly: errors that oscillate cancel best under a steady step.
        change = jnp.where(change > 1, jnp.maximum(change**0.25, change / 1.3), change)
        # A step that was cut short says little about the next.
        resized = jnp.where(accepted & at_edge, memory.fraction, jnp.minimum(fraction * change, 1))

        # Going forward, an output at an edge waits for the step after it, and so for its impulse.
        last = jnp.where(side == 0, self.counts[0], self.counts.sum())
        distances, index = jnp.abs(lax.stop_gradient(self.times)), jnp.arange(len(self.times))
        limit = jnp.where(at_edge & (side == 0), jnp.nextafter(there, 0), there)
        stop = _count(lambda i: (i < last) & ((i < memory.cursor) | (distances[i] <= limit)), index)
        stop = jnp.where(accepted, stop, memory.cursor)
        over = fence((stop == last) | jnp.all(start.failed | (news != 0)))

        memory_after = _Memory(
            side=jnp.where(over, 1, side),
            fresh=over | (memory.fresh & ~accepted),
            restart=over | jnp.any(news != 0) | jnp.where(accepted, at_edge, memory.restart),
            fraction=jnp.where(over | gave_up, _FIRST_FRACTION, resized),
            cursor=jnp.where(over, last, stop),
            steps=jnp.where(over, 0, memory.steps + 1),
            crawl=jnp.where(over | gave_up, 0, crawl),
            reason=jnp.where(hit, news[None], memory.reason),
            failed_at=jnp.where(hit, when[None], memory.failed_at),
        )
        unfinished = memory_after.cursor < len(self.times)
        return Verdict(accepted, memory.cursor, stop, unfinished, memory_after)

    def impact(
        self, system: AbstractSystem, start: _Start, t1: Scalar, y1: Any, piece: Any, sign: Scalar
    ) -> Array:
        """The distance in time from the epoch at which each lane meets the surface in this step."""
        never = jnp.full(start.failed.shape, jnp.inf)
        probes = _PROBES if self.method.dense else 1
        spacing = (t1 - start.t) / probes

        def look(i: Array, first: Array) -> Array:
            t, y = start.t + i * spacing, start.y
            if self.method.dense:
                y = self.method.solver.interpolation_cls(**piece).evaluate(t)
            delay = system.time_to_impact(y, sign)
            return jnp.minimum(first, jnp.where(delay <= sign * spacing, sign * t + delay, jnp.inf))

        low = unvmap_any((system.model.radius > 0) & (system.is_low(start.y) | system.is_low(y1)))
        return lax.fori_loop(0, jnp.where(low, probes, 0), look, never)


def _count(holds: Callable[[Array], Array], index: Array) -> Array:
    """How many indices satisfy a condition that holds up to some index, and not from there on."""
    if len(index) <= 1024:
        return holds(index).sum()
    strides = 1 << np.arange(len(index).bit_length())[::-1]
    return functools.reduce(lambda n, s: jnp.where(holds(n + s - 1), n + s, n), strides, index[0])
