"""Fixed-point iteration, differentiated implicitly: in both modes and to any order."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")


def fixed_point(
    function: Callable[[T], T], guess: T, tolerance: T, max_iterations: int
) -> tuple[T, T]:
    """Solve x = function(x), a contraction, until no entry changes by more than its `tolerance`.

    Returns the solution and its last change, by which the caller can tell that it converged.
    """
    function = jax.jit(function)  # traced once for the residual and the iteration

    def unsettled(_: T, change: T) -> Array:
        return _largest(jax.tree.map(jnp.divide, change, tolerance)) > 1

    def unsettled_linear(x: T, change: T) -> Array:
        return _largest(change) > 1e-14 * _largest(x)

    def solve_linear(matvec: Callable[[T], T], b: T) -> T:
        def improve(x: T) -> T:
            return jax.tree.map(lambda x, b, ax: x + (b - ax), x, b, matvec(x))

        return _iterate(improve, b, unsettled_linear, max_iterations)[0]

    return lax.custom_root(
        lambda x: jax.tree.map(jnp.subtract, x, function(x)),
        guess,
        lambda _, guess: _iterate(function, guess, unsettled, max_iterations),
        lambda matvec, b: lax.custom_linear_solve(matvec, b, solve_linear, solve_linear),
        has_aux=True,
    )


def _largest(tree: Any) -> Array:
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(x)) for x in jax.tree.leaves(tree)])


def _iterate(
    function: Callable[[T], T], x: T, unsettled: Callable[[T, T], Array], limit: int
) -> tuple[T, T]:
    def body(carry: tuple) -> tuple:
        x, _, count, _ = carry
        new = function(x)
        change = jax.tree.map(jnp.subtract, new, x)
        return new, change, count + 1, unsettled(new, change) & (count + 1 < limit)

    return lax.while_loop(lambda carry: carry[3], body, (x, x, 0, jnp.array(True)))[:2]
