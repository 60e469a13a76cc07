"""Stepping a diffrax solver through the output times.

This takes the place of `diffrax.diffeqsolve` for what an orbit needs beyond it: times on both
sides of the epoch in one loop, impulses, samples that fail while the rest go on, and derivatives
in every mode with no choice of adjoint.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.fence import fence
from geqoe_jax.backend.tracing import any_in_batch
from geqoe_jax.errors import Reason
from geqoe_jax.forces.model import impulses, in_span
from geqoe_jax.numerics.adaptive_loop import StepResult, select, sweep
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.integrator.method import Method
from geqoe_jax.propagation.integrator.step_control import Memory, Schedule, Trial, judge
from geqoe_jax.propagation.integrator.system import AbstractSystem

_SHORTEST_SPAN = 1e-3  # s. Even t = 0 needs a step, for the derivative with respect to time.
_PROBES = 33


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
    t0: Scalar,
    y0: Any,
    reason: Int[Array, " *lanes"],
    times: Float[Array, " T"],
) -> tuple[Any, Int[Array, " T *lanes"]]:
    """The state at each of the `times`, from y0 at t0, and the `Reason` for each that failed.

    A lane with a `reason` at the start must hold a valid state. A failed output holds y0.
    """
    if len(times) == 0:
        return jax.tree.map(lambda y: jnp.zeros((0, *y.shape), y.dtype), (y0, reason))
    run = _Run(system, method, t0, y0, times)
    return run.go(*initial_carry(system, method, y0, reason, run.first_side))[1]


def resume(
    system: AbstractSystem,
    method: Method,
    t0: Scalar,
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
    run = _Run(system, method, t0, y0, times, horizon)
    state, memory = select(
        first, initial_carry(system, method, y0, reason, run.first_side), bookmark
    )
    return run.go(state, memory._replace(cursor=jnp.zeros((), int)))


def initial_carry(
    system: AbstractSystem, method: Method, y0: Any, reason: Array, side: Array
) -> tuple:
    """The state and the memory before the first step."""
    t0 = jnp.zeros(())
    term = diffrax.ODETerm(system.field(lambda t: t))
    solver_state = jax.tree.map(jnp.asarray, method.solver.init(term, t0, t0 + 1, y0, None))
    return (t0, y0, solver_state), Memory.first(side, reason)


class _Run:
    """One integration: the output times in the order they are met, and the step between them."""

    def __init__(
        self,
        system: AbstractSystem,
        method: Method,
        t0: Scalar,
        y0: Any,
        times: Array,
        horizon: Any = -np.inf,
    ) -> None:
        self.system, self.method, self.y0, self.asked = system, method, y0, times
        self.edges = system.model.edges
        self.timely = in_span(system.model.span, times) & in_span(system.model.span, t0)
        self.t0 = jnp.where(in_span(system.model.span, t0), t0, 0.0)
        times = jnp.where(self.timely, times, self.t0)
        self.schedule, self.horizon = Schedule.of(self.t0, times), horizon
        self.times = times[self.schedule.order]
        self.first_side = (self.schedule.forward == 0).astype(int)

    def go(self, state: tuple, memory: Memory) -> tuple[tuple, tuple[Any, Array]]:
        """The state and the memory before the last step; the outputs and their reasons."""
        ys, last, bookmark = sweep(self.step, self.emit, state, memory, self.schedule.order)
        side, lanes = (
            (self.asked < self.t0).astype(int),
            (slice(None), *[None] * (last.reason.ndim - 1)),
        )
        late = ~(((1 - 2 * side) * self.asked)[lanes] < last.failed_at[side])
        reasons = jnp.where(late, last.reason[side], 0)
        reasons = jnp.where(self.timely[lanes], reasons, int(Reason.OUT_OF_SPAN))

        def placeholder(y: Array, y0: Array) -> Array:
            ok = jnp.expand_dims(reasons == 0, range(1, 1 + y.ndim - reasons.ndim))
            return jnp.where(ok, y, lax.stop_gradient(y0)[None])

        return bookmark, (jax.tree.map(placeholder, ys, self.y0), reasons)

    def step(self, state: tuple, memory: Memory) -> tuple[tuple, Any, StepResult]:
        """Try one step."""
        method, sign = self.method, 1.0 - 2 * memory.side
        t0, y = select(memory.fresh, (self.t0, self.y0), state[:2])
        failed = memory.reason[memory.side] != 0
        system, y = self.system.without(failed, y)
        if kicks := impulses(system.model):
            # A state at the time of an impulse is the one after it.
            due = jnp.any(jnp.stack([kick.time == t0 for kick in kicks]))
            due &= (t0 != self.t0) | ((sign > 0) == (t0 == 0))
            y = lax.cond(due, lambda y: system.kicked(t0, y, sign), lambda y: y, y)

        here = lax.stop_gradient(sign * t0)
        longest = system.longest_step(lax.stop_gradient(y), sign)
        length = memory.fraction * longest if method.step is None else method.step
        last = jnp.maximum(self.schedule.ends[memory.side], here + _SHORTEST_SPAN).clip(
            self.horizon
        )
        reach = lax.stop_gradient(jnp.minimum(here + length, last))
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

        system, known, end, y_error, dense = _frozen((system, start, (t1, y1), y_error, piece))
        errors = 0 * system.error(end[1], end[1])  # NaN where the state is not finite
        if method.step is None:
            errors += system.error(end[1], y_error) / method.tolerance
        sound = jnp.isfinite(errors) & (result == diffrax.RESULTS.successful)
        errors = fence(jnp.where(sound, errors, jnp.inf))
        impact = self.impact(system, known, end[0], end[1], dense, sign)
        trial = Trial(here, sign * end[0], longest, at_edge, errors, impact)
        return (t1, y1, solver_state), piece, judge(method, self.schedule, memory, trial)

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

        low = any_in_batch((system.model.radius > 0) & (system.is_low(start.y) | system.is_low(y1)))
        return lax.fori_loop(0, jnp.where(low, probes, 0), look, never)


def _frozen(tree: Any) -> Any:
    """`lax.stop_gradient`, for a tree that may hold functions, as a network does."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)
