"""A loop of adaptive steps that writes outputs on its way, differentiable in every mode.

JAX can push tangents through such a loop, but cannot reverse it, since the number of steps is not
known. Reverse mode takes one of two ways, neither of whose memory grows with that number:

- If few numbers move, as for a gradient in the initial state, one forward pass carries the whole
  Jacobian, and JAX transposes only a product with it. The program then holds one copy of the step.
- If many do, as for a network's weights, the discrete adjoint replays the steps from checkpoints.

Either way only accepted steps count, so a NaN in a rejected one does no harm.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.primitive import Arrays, Places, Program, call
from geqoe_jax.backend.tracing import any_in_batch
from geqoe_jax.numerics.checkpoints import read, reverse_steps, stack_of, write
from geqoe_jax.numerics.masks import select


class StepResult(NamedTuple):
    """What a step decides. None of it has a derivative."""

    accepted: Bool[Array, ""]
    first: Int[Array, ""]
    stop: Int[Array, ""]
    """The step covers the outputs from `first` up to, not including, `stop`."""
    unfinished: Bool[Array, ""]
    memory: Any
    """Whatever else the next step needs to know."""


def adaptive_loop(
    step: Callable[[Any, Any], tuple[Any, Any, StepResult]],
    emit: Callable[[Any, Int[Array, ""]], Any],
    state: Any,
    memory: Any,
    rows: Int[Array, " outputs"],
    few: int,
) -> tuple[Any, Any, tuple[Any, Any]]:
    """Repeat step(state, memory) -> (state, piece, result) until the result says it is finished.

    The new state is kept if the step is accepted, and emit(piece, i) is then written to row
    `rows[i]` for each output i that it covers. Under `vmap` a member that has finished is still
    stepped, and must accept nothing more. Up to `few` moving numbers count as few.

    Returns the outputs; the last memory; and the state and memory from which the last step began,
    which have no derivative.
    """
    zero = jnp.zeros((), int)
    pure_step, step_constants, (_, piece, _) = hoist(step, state, memory)
    pure_emit, emit_constants, output = hoist(emit, piece, zero)
    loop = _Loop(pure_step, pure_emit, output)
    result = StepResult(jnp.array(False), zero, zero, jnp.array(True), memory)
    args, inputs = jax.tree.flatten(_Inputs(state, (step_constants, emit_constants), result, rows))
    smooth, ends = jax.tree.structure(output), jax.tree.structure((output, memory, (state, memory)))

    def run(args: Arrays) -> Arrays:
        return jax.tree.leaves(loop.run(inputs.unflatten(args)))

    def pull(places: Places, args: Arrays, cotangents: Arrays) -> Arrays:
        wanted = inputs.unflatten([i in places for i in range(len(args))])
        return loop.pull(inputs.unflatten(args), wanted, smooth.unflatten(cotangents))

    return ends.unflatten(call(Program(jax.jit(run), smooth.num_leaves, pull), args, few))


class _Inputs(NamedTuple):
    state: Any
    constants: tuple[list, list]
    """What the step and `emit` closed over."""
    result: StepResult
    rows: Array


def _each_output(result: StepResult, body: Callable, carry: Any) -> Any:
    """carry = body(i, wanted, carry) over the outputs of a step, for as long as any member has."""

    def advance(state: tuple) -> tuple:
        i, carry = state
        return i + 1, body(i, i < result.stop, carry)

    start = result.first, carry
    return lax.while_loop(lambda state: any_in_batch(state[0] < result.stop), advance, start)[1]


class _Loop(NamedTuple):
    step: Callable
    emit: Callable
    output: Any

    def advance(self, constants: list, state: Any, memory: Any) -> tuple[Any, Any, StepResult]:
        trial, piece, result = self.step(constants, state, memory)
        result = lax.stop_gradient(result)
        # The last step leaves the state where it began, so that the loop can be resumed from there.
        return select(result.accepted & result.unfinished, trial, state), piece, result

    def run(self, inputs: _Inputs) -> tuple[Any, Any, tuple[Any, Any]]:
        count, (step_constants, emit_constants) = len(inputs.rows), inputs.constants

        def body(carry: tuple) -> tuple:
            state, before, outputs, bookmark = carry
            state, piece, result = self.advance(step_constants, state, before.memory)

            def store(i: Array, wanted: Array, outputs: Any) -> Any:
                row = jnp.where(wanted, inputs.rows[i], count)  # A spare row takes the rest.
                return write(outputs, self.emit(emit_constants, piece, i), row)

            bookmark = select(result.unfinished, result.memory, bookmark)
            return state, result, _each_output(result, store, outputs), bookmark

        start = inputs.state, inputs.result, stack_of(self.output, count + 1), inputs.result.memory
        state, result, outputs, bookmark = lax.while_loop(
            lambda carry: any_in_batch(carry[1].unfinished), body, start
        )
        return jax.tree.map(lambda x: x[:count], outputs), result.memory, (state, bookmark)

    def pull(self, inputs: _Inputs, wanted: _Inputs, cotangents: Any) -> list[Array]:
        """The discrete adjoint: the cotangents of the `wanted` inputs, from the outputs'."""
        moved, fixed = eqx.partition(inputs.constants, wanted.constants)

        def replay(point: tuple) -> tuple[tuple, Array]:
            state, _, result = self.advance(inputs.constants[0], point[0], point[1].memory)
            return (state, result), any_in_batch(result.unfinished)

        def reverse(point: tuple, following: tuple, adjoint: tuple) -> tuple:
            """The cotangents before a step, from those after it. The replay decided its fate."""
            (state, before), after = point, following[1]
            floats, others = eqx.partition(state, eqx.is_inexact_array)

            def step(floats: Any, moved: Any) -> tuple:
                constants = eqx.combine(moved, fixed)[0]
                results = self.step(constants, eqx.combine(floats, others), before.memory)[:2]
                return eqx.partition(results, eqx.is_inexact_array)

            (_, piece), pull_step, (_, rest) = jax.vjp(step, floats, moved, has_aux=True)

            def gather(i: Array, wanted: Array, totals: Any) -> Any:
                def emit(piece: Any, moved: Any) -> Any:
                    return self.emit(eqx.combine(moved, fixed)[1], eqx.combine(piece, rest), i)

                parts = jax.vjp(emit, piece, moved)[1](read(cotangents, inputs.rows[i]))
                return select(wanted, jax.tree.map(jnp.add, totals, parts), totals)

            d_piece, d_moved = _each_output(after, gather, (_zeros(piece), adjoint[1]))
            d_floats, more = pull_step((adjoint[0], d_piece))
            return select(after.accepted, (d_floats, jax.tree.map(jnp.add, d_moved, more)), adjoint)

        adjoint = _zeros((eqx.filter(inputs.state, eqx.is_inexact_array), moved))
        d_state, d_moved = reverse_steps(replay, reverse, (inputs.state, inputs.result), adjoint)
        d_state = jax.tree.map(lambda keep, d: d if keep else None, wanted.state, d_state)
        return jax.tree.leaves((d_state, d_moved, _zeros(eqx.filter(inputs.result, wanted.result))))


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)
