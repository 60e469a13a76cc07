"""Visiting the steps of a loop in reverse, in fixed memory, by replaying them from checkpoints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from geqoe_jax.numerics.masks import select

_SLOTS = 128
_UNSIGNED = {"allow_negative_indices": False}


class _Tape(NamedTuple):
    stack: Any
    steps: Int[Array, " slots"]
    """The number of steps before each checkpoint."""
    top: Int[Array, ""]
    end: Int[Array, ""]
    """The number of steps not yet reversed, or -1 until the first replay has counted them."""
    following: Any
    """The point after the next step to reverse."""


def reverse_steps(replay: Callable, reverse: Callable, first: Any, carry: Any) -> Any:
    """carry = reverse(point, following point, carry) for each step, from the last to the first.

    The points follow from the `first` by replay(point) -> (next point, whether to go on).
    """

    def behind(tape: _Tape) -> Array:
        return (tape.end < 0) | (tape.steps[tape.top] < tape.end - 1)

    def unwind(state: tuple) -> tuple:
        tape = lax.while_loop(behind, lambda tape: _record(replay, tape), state[0])
        point = read(tape.stack, tape.top)
        carry = reverse(point, tape.following, state[1])
        return tape._replace(top=tape.top - 1, end=tape.end - 1, following=point), carry

    zero = jnp.zeros((), int)
    stack = write(stack_of(first, _SLOTS), first, zero)
    tape = _Tape(stack, jnp.zeros(_SLOTS, int), zero, zero - 1, first)
    return lax.while_loop(lambda state: state[0].top >= 0, unwind, (tape, carry))[1]


def _record(replay: Callable, tape: _Tape) -> _Tape:
    """Replay from the newest checkpoint, and add another.

    While the number of steps is unknown, the first half of the stack takes one step a slot. After
    that the stride is twice the steps left, over the slots left: near the binomial optimum.
    """
    here, free = tape.steps[tape.top], _SLOTS - 1 - tape.top
    left = tape.end - 1 - here
    stride = jnp.where(left <= free, 1, jnp.minimum(left, -(-2 * left // jnp.maximum(free, 1))))
    stride = jnp.where(tape.end < 0, jnp.where(2 * free > _SLOTS, 1, 2**62), stride)

    point, going, taken = lax.while_loop(
        lambda carry: carry[1] & (carry[2] < stride),
        lambda carry: (*replay(carry[0]), carry[2] + 1),
        (read(tape.stack, tape.top), jnp.array(True), 0 * here),
    )
    return _Tape(
        write(tape.stack, point, tape.top + 1),
        tape.steps.at[tape.top + 1].set(here + taken),
        jnp.where(going, tape.top + 1, tape.top),
        jnp.where(going, tape.end, here + taken),
        select(going, tape.following, point),
    )


def stack_of(tree: Any, count: int) -> Any:
    """Room for `count` trees like this one."""
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), tree)


def read(stack: Any, index: Array) -> Any:
    """One tree of a stack."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, 0, False, **_UNSIGNED), stack)


def write(stack: Any, tree: Any, index: Array) -> Any:
    """The stack, with one tree replaced."""
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0, **_UNSIGNED), stack, tree
    )
