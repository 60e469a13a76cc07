"""A loop of adaptive steps that writes outputs on its way, differentiable in every mode.

Reverse mode replays the loop from a fixed number of checkpoints, so its memory does not grow with
the number of steps. Only accepted steps are differentiated: a NaN in a rejected one does no harm.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from geqoe_jax.backend import both_modes
from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.tracing import any_in_batch

_CHECKPOINTS = 128


class StepResult(NamedTuple):
    """What a step decides. None of it has a derivative."""

    accepted: Bool[Array, ""]
    first: Int[Array, ""]
    stop: Int[Array, ""]
    """The step covers the outputs from `first` up to, not including, `stop`."""
    unfinished: Bool[Array, ""]
    memory: Any
    """Whatever else the next step needs to know."""


def sweep(
    step: Callable[[Any, Any], tuple[Any, Any, StepResult]],
    emit: Callable[[Any, Int[Array, ""]], Any],
    state: Any,
    memory: Any,
    rows: Int[Array, " outputs"],
) -> tuple[Any, Any, tuple[Any, Any]]:
    """Repeat step(state, memory) -> (state, piece, verdict) until the verdict says it is finished.

    The new state is kept if the step is accepted, and emit(piece, i) is then written to row
    `rows[i]` for each output i that it covers. Returns the outputs; the last memory; and the state
    and memory from which the last step began, which have no derivative.
    """
    zero = jnp.zeros((), int)
    pure_step, step_constants, (_, piece, _) = hoist(step, state, memory)
    pure_emit, emit_constants, output = hoist(emit, piece, zero)
    loop = _Loop(pure_step, pure_emit, output)
    verdict = StepResult(jnp.array(False), zero, zero, jnp.array(True), memory)
    inputs = _Inputs(state, (step_constants, emit_constants), verdict, rows)
    args, structure = jax.tree.flatten(inputs)

    def run(args: both_modes.Arrays) -> tuple:
        outputs, *rest = loop.run(jax.tree.unflatten(structure, args))
        return jax.tree.leaves(outputs), rest

    def pull(places: both_modes.Places, args: both_modes.Arrays, cotangents: Any) -> list[Array]:
        wanted = jax.tree.unflatten(structure, [i in places for i in range(len(args))])
        cotangents = jax.tree.unflatten(jax.tree.structure(output), cotangents)
        return loop.pull(jax.tree.unflatten(structure, args), wanted, cotangents)

    outputs, (memory, bookmark) = both_modes.call(run, pull, args)
    return jax.tree.unflatten(jax.tree.structure(output), outputs), memory, bookmark


def select(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), yes, no)


class _Inputs(NamedTuple):
    state: Any
    constants: tuple[list, list]
    verdict: StepResult
    rows: Array


def _each_output(verdict: StepResult, body: Callable, carry: Any) -> Any:
    """carry = body(i, wanted, carry) over the outputs of a step.

    Every loop here runs while any member of a batch needs it. A loop with a batched condition
    would copy all of its carry, the outputs included, on each pass.
    """

    def write(state: tuple) -> tuple:
        i, carry = state
        return i + 1, body(i, i < verdict.stop, carry)

    start = verdict.first, carry
    return lax.while_loop(lambda state: any_in_batch(state[0] < verdict.stop), write, start)[1]


class _Loop(NamedTuple):
    step: Callable
    emit: Callable
    output: Any

    def advance(
        self, constants: list, state: Any, before: StepResult
    ) -> tuple[Any, Any, StepResult]:
        trial, piece, verdict = self.step(constants, state, before.memory)
        idle = before._replace(accepted=jnp.array(False), first=before.stop)
        verdict = lax.stop_gradient(select(before.unfinished, verdict, idle))
        return select(verdict.accepted & verdict.unfinished, trial, state), piece, verdict

    def run(self, inputs: _Inputs) -> tuple[Any, Any, tuple[Any, Any]]:
        count = len(inputs.rows)

        def body(carry: tuple) -> tuple:
            state, piece, verdict = self.advance(inputs.constants[0], *carry[:2])

            def write(i: Array, wanted: Array, outputs: Any) -> Any:
                row = jnp.where(wanted, inputs.rows[i], count)  # the spare row takes the rest
                return _write(outputs, self.emit(inputs.constants[1], piece, i), row)

            memory = select(verdict.unfinished, verdict.memory, carry[3])
            return state, verdict, _each_output(verdict, write, carry[2]), memory

        start = (
            inputs.state,
            inputs.verdict,
            _stack_of(self.output, count + 1),
            inputs.verdict.memory,
        )
        state, verdict, outputs, memory = lax.while_loop(
            lambda carry: any_in_batch(carry[1].unfinished), body, start
        )
        return jax.tree.map(lambda x: x[:count], outputs), verdict.memory, (state, memory)

    def pull(self, inputs: _Inputs, wanted: _Inputs, cotangents: Any) -> list[Array]:
        moved, fixed = eqx.partition(inputs.constants, wanted.constants)

        def reverse(
            state: Any, before: StepResult, after: StepResult, d_state: Any, d_moved: Any
        ) -> tuple:
            """The cotangents before a step, from those after it. The replay decided its fate."""
            floats, others = eqx.partition(state, eqx.is_inexact_array)

            def step(floats: Any, moved: Any) -> tuple:
                constants = eqx.combine(moved, fixed)[0]
                results = self.step(constants, eqx.combine(floats, others), before.memory)[:2]
                return eqx.partition(results, eqx.is_inexact_array)

            (_, piece), pull_step, (_, piece_rest) = jax.vjp(step, floats, moved, has_aux=True)

            def gather(i: Array, wanted: Array, totals: Any) -> Any:
                def emit(piece: Any, moved: Any) -> Any:
                    return self.emit(
                        eqx.combine(moved, fixed)[1], eqx.combine(piece, piece_rest), i
                    )

                parts = jax.vjp(emit, piece, moved)[1](_read(cotangents, inputs.rows[i]))
                return select(wanted, _add(totals, parts), totals)

            d_piece, total = _each_output(after, gather, (_zeros(piece), d_moved))
            d_floats, part = pull_step((d_state, d_piece))
            return select(after.accepted, (d_floats, _add(total, part)), (d_state, d_moved))

        def unwind(carry: tuple) -> tuple:
            tape, d_state, d_moved = carry
            tape = lax.while_loop(_Tape.behind, lambda t: self.record(inputs.constants[0], t), tape)
            state, before = _read(tape.stack, tape.top)
            d_state, d_moved = reverse(state, before, tape.after, d_state, d_moved)
            return tape._replace(top=tape.top - 1, end=tape.end - 1, after=before), d_state, d_moved

        first, zero = (inputs.state, inputs.verdict), jnp.zeros((), int)
        stack = _write(_stack_of(first, _CHECKPOINTS), first, zero)
        tape = _Tape(stack, jnp.zeros(_CHECKPOINTS, int), zero, zero - 1, inputs.verdict)
        start = tape, _zeros(eqx.filter(inputs.state, eqx.is_inexact_array)), _zeros(moved)
        _, d_state, d_moved = lax.while_loop(lambda carry: carry[0].top >= 0, unwind, start)
        d_state = jax.tree.map(lambda keep, d: d if keep else None, wanted.state, d_state)
        d_rest = _zeros(eqx.filter(inputs.verdict, wanted.verdict))
        return jax.tree.leaves((d_state, d_moved, d_rest))

    def record(self, constants: list, tape: "_Tape") -> "_Tape":
        """Replay from the newest checkpoint, and add another.

        While the number of steps is unknown, the first half of the stack takes one step a slot.
        After that the spacing is binomial: twice the steps left, over the slots left.
        """
        here, free = tape.steps[tape.top], _CHECKPOINTS - 1 - tape.top
        left = tape.end - 1 - here
        stride = jnp.where(left <= free, 1, jnp.minimum(left, -(-2 * left // jnp.maximum(free, 1))))
        stride = jnp.where(tape.end < 0, jnp.where(2 * free > _CHECKPOINTS, 1, 2**62), stride)

        def body(carry: tuple) -> tuple:
            state, _, verdict = self.advance(constants, *carry[0])
            return (state, verdict), carry[1] + 1

        def going(carry: tuple) -> Array:
            return (carry[1] < stride) & any_in_batch(carry[0][1].unfinished)

        point, taken = lax.while_loop(going, body, (_read(tape.stack, tape.top), 0 * here))
        finished = ~any_in_batch(point[1].unfinished)
        return _Tape(
            _write(tape.stack, point, tape.top + 1),
            tape.steps.at[tape.top + 1].set(here + taken),
            jnp.where(finished, tape.top, tape.top + 1),
            jnp.where(finished, here + taken, tape.end),
            select(finished, point[1], tape.after),
        )


class _Tape(NamedTuple):
    stack: Any
    """Checkpoints of (state, verdict)."""
    steps: Array
    """The number of steps before each checkpoint."""
    top: Array
    end: Array
    """The number of steps not yet reversed, or -1 until the first replay has counted them."""
    after: StepResult
    """The verdict of the next step to reverse."""

    def behind(self) -> Array:
        return (self.end < 0) | (self.steps[self.top] < self.end - 1)


def _stack_of(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), tree)


def _read(stack: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), stack)


def _write(stack: Any, tree: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0), stack, tree
    )


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _add(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)
