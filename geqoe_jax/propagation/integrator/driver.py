"""Stepping a diffrax solver through the output times.

This takes the place of `diffrax.diffeqsolve` for what an orbit needs beyond it: times on both
sides of the start in one loop, impulses, samples that fail while the rest go on, and derivatives
in every mode with no choice of adjoint.

The derivative is that of the discrete solution, with the length of each step held fixed. So all
that step control reads passes through `stop_gradient`. Only the start and the edges of the forces
move a step's ends, which is how the time of a manoeuvre gets its derivative.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.tracing import any_in_batch, stop_gradient
from geqoe_jax.errors import Reason
from geqoe_jax.forces.model import impulses, in_span, within_span
from geqoe_jax.numerics.adaptive_loop import StepResult, adaptive_loop
from geqoe_jax.numerics.masks import select
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.integrator.method import Method
from geqoe_jax.propagation.integrator.step_control import Controller, Schedule, Trial, control_step
from geqoe_jax.propagation.integrator.system import AbstractSystem

_SHORTEST_SPAN = 1e-3  # s. Even the start needs a step, for the derivative with respect to time.
_PROBES = 32  # points of a step at which a low orbit is held against the surface


class _Start(NamedTuple):
    """All that a step starts from."""

    t: Scalar
    y: Any
    solver_state: Any
    restart: Bool[Array, ""]
    failed: Bool[Array, " *lanes"]
    leg: Float[Array, " 2"]
    """The edges of the forces on either side of the step."""


def initial_carry(
    system: AbstractSystem, method: Method, y0: Any, reason: Array, side: Array
) -> tuple:
    """The state and the controller before the first step, which puts in the true start."""
    t, y = jnp.zeros(()), stop_gradient(y0)
    term = diffrax.ODETerm(stop_gradient(system).field(lambda t: t))
    solver_state = jax.tree.map(jnp.asarray, method.solver.init(term, t, t + 1, y, None))
    return (t, y, solver_state), Controller.first(side, reason)


class Integration:
    """From y0 at t0 to each of the `times`."""

    def __init__(
        self, system: AbstractSystem, method: Method, t0: Scalar, y0: Any, times: Float[Array, " T"]
    ) -> None:
        model = system.model
        self.system, self.method, self.edges = system, method, model.edges
        self.t0, self.y0, self.asked = within_span(model, t0), y0, times
        self.timely = in_span(model.span, times) & in_span(model.span, t0)
        self.times = jnp.where(self.timely, times, stop_gradient(self.t0))

    def run(self, reason: Int[Array, " *lanes"]) -> tuple[Any, Int[Array, " T *lanes"]]:
        """The state at each time, and the `Reason` for each that failed, which then holds y0.

        A lane with a `reason` at the start must still hold a valid state.
        """
        if len(self.times) == 0:
            return jax.tree.map(lambda y: jnp.zeros((0, *y.shape), y.dtype), (self.y0, reason))
        return self.resume(reason)[1]

    def resume(
        self, reason: Array, horizon: Any = -np.inf, first: Any = True, bookmark: Any = None
    ) -> tuple[Any, tuple[Any, Array]]:
        """A new bookmark, and `run` over the next few times on the way to the directed `horizon`.

        It goes on from the `bookmark` of the last call, unless this is the `first`. That marks the
        start of the last step, which may hold the next times too.
        """
        schedule = Schedule.of(self.t0, self.times)
        self.schedule = schedule._replace(ends=jnp.maximum(schedule.ends, horizon))
        side = (schedule.forward == 0).astype(int)
        carry = initial_carry(self.system, self.method, self.y0, reason, side)
        if bookmark is not None:
            carry = select(first, carry, bookmark)
            progress = carry[1].progress._replace(cursor=jnp.zeros((), int))
            carry = carry[0], carry[1]._replace(progress=progress)
        rows, few = schedule.order, self.system.few
        ys, last, bookmark = adaptive_loop(self._step, self._emit, carry[0], carry[1], rows, few)

        asked, timely = (x[:, *[None] * reason.ndim] for x in (self.asked, self.timely))
        forward, backward = (
            jnp.where(sign * asked < last.failed_at[None, side], 0, last.reason[None, side])
            for side, sign in enumerate((1, -1))
        )
        reasons = jnp.where(asked < self.t0, backward, forward)
        reasons = jnp.where(timely, reasons, int(Reason.OUT_OF_SPAN))

        def or_start(y: Array, y0: Array) -> Array:
            ok = jnp.expand_dims(reasons == 0, range(1, 1 + y.ndim - reasons.ndim))
            return jnp.where(ok, y, lax.stop_gradient(y0)[None])

        return bookmark, (jax.tree.map(or_start, ys, self.y0), reasons)

    def _step(self, state: tuple, controller: Controller) -> tuple[tuple, Any, StepResult]:
        """Try one step."""
        method, progress = self.method, controller.progress
        sign = 1.0 - 2 * progress.side
        t, y = select(progress.fresh, (self.t0, self.y0), state[:2])
        failed = controller.reason[progress.side] != 0
        system, y = self.system.without(failed, y)
        if kicks := impulses(system.model):
            # A state at the time of an impulse is the one after it, but for a start at the epoch.
            due = jnp.any(jnp.stack([kick.time == t for kick in kicks]))
            due &= (t != self.t0) | ((sign > 0) == (t == 0))
            y = lax.cond(due, lambda y: system.kicked(t, y, sign), lambda y: y, y)

        # The step ends at its own length, at the last output, or at an edge: whichever is first.
        here, system = lax.stop_gradient(sign * t), stop_gradient(system)
        longest = system.longest_step(lax.stop_gradient(y), sign)
        length = progress.fraction * longest if method.step is None else method.step
        last = jnp.maximum(self.schedule.ends[progress.side], here + _SHORTEST_SPAN)
        reach = lax.stop_gradient(jnp.minimum(here + length, last))
        at_corner = False
        if method.step is None:
            smooth = here + system.smooth_step(sign * here, lax.stop_gradient(y), sign, longest)
            at_corner, reach = smooth < reach, jnp.minimum(smooth, reach)
        marks = sign * self.edges
        ahead = jnp.min(jnp.where(marks > here, marks, jnp.inf), initial=jnp.inf)
        behind = jnp.max(jnp.where(marks <= here, marks, -jnp.inf), initial=-jnp.inf)
        at_edge = (ahead <= reach) & (len(marks) > 0)
        t1 = sign * jnp.where(at_edge, ahead, reach)
        leg = jnp.where(sign > 0, jnp.stack([behind, ahead]), -jnp.stack([ahead, behind]))

        start = _Start(t, y, state[2], progress.restart, failed, lax.stop_gradient(leg))
        y1, y_error, dense, solver_state, result = self._solve(start, t1)
        piece = {"t0": t, "t1": t1, **dense} if method.dense else start
        state = t1, y1, solver_state

        start, t1, y1, y_error, known = stop_gradient((start, t1, y1, y_error, piece))
        if method.step is None:
            errors = system.error(y1, y_error) / method.tolerance
        else:
            errors = 0 * system.error(y1, y1)  # NaN where the state is not finite
        sound = jnp.isfinite(errors) & (result == diffrax.RESULTS.successful)
        errors = jnp.where(sound, errors, jnp.inf)
        impact = self._impact(system, start, t1, y1, known, sign)
        trial = Trial(here, sign * t1, longest, at_edge | at_corner)
        return state, piece, control_step(method, self.schedule, controller, trial, errors, impact)

    def _solve(self, start: _Start, t1: Scalar) -> tuple:
        """The solver's step, with the forces kept to their own side of any edge."""

        def clamp(t: Scalar) -> Scalar:
            if len(self.edges) == 0:
                return t
            # The value moves by a few roundings. Its derivative stays one.
            known = lax.stop_gradient(t)
            margin = 4 * np.finfo(float).eps * (1 + jnp.abs(known))
            return jnp.clip(known, start.leg[0] + margin, start.leg[1] - margin) + (t - known)

        solver, solver_state = self.method.solver, start.solver_state
        term = diffrax.ODETerm(self.system.without(start.failed, start.y)[0].field(clamp))
        if not self.method.dense:
            anew = solver.init(term, start.t, t1, start.y, None)
            solver_state = select(start.restart, anew, solver_state)
        return solver.step(term, start.t, t1, start.y, None, solver_state, start.restart)

    def _emit(self, piece: Any, index: Array) -> Any:
        """The state at an output time. Another solver's interpolant is too rough: step there."""
        t = self.times[self.schedule.order[index]]
        if self.method.dense:
            return self.method.solver.interpolation_cls(**piece).evaluate(t)
        return self._solve(piece, t)[0]

    def _impact(
        self, system: AbstractSystem, start: _Start, t1: Scalar, y1: Any, piece: Any, sign: Scalar
    ) -> Array:
        """The directed time at which each lane meets the surface in this step, or infinity."""
        probes = _PROBES if self.method.dense else 1

        def look(share: Any) -> Array:
            t, y = start.t + share * (t1 - start.t), start.y
            if self.method.dense:
                y = self.method.solver.interpolation_cls(**piece | {"t0": 0, "t1": 1}).evaluate(
                    share
                )
            delay = system.time_to_impact(y, sign)
            return jnp.where(delay <= sign * (t1 - start.t) / probes, sign * t + delay, jnp.inf)

        low = any_in_batch((system.model.radius > 0) & (system.is_low(start.y) | system.is_low(y1)))
        never = jnp.full(start.failed.shape, jnp.inf, float)
        return lax.cond(
            low, lambda: jax.vmap(look)(np.arange(probes) / probes).min(axis=0), lambda: never
        )
