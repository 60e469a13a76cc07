"""Fixed-point iteration, differentiated implicitly: in both modes and to any order."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.tracing import any_in_batch

T = TypeVar("T")

_ROUNDING = 1e-14


def _same(x: T) -> T:
    return x


def fixed_point(
    function: Callable[[T], T], guess: T, tolerance: Any, limit: int, watch: Callable = _same
) -> tuple[T, T]:
    """Solve x = function(x), a contraction, until no entry changes by more than `tolerance`.

    Only the part of each leaf that `watch` picks is held to that, for at most `limit` iterations.
    Returns the solution and the last change of those parts, which tells whether it converged.
    """
    pure, constants, _ = hoist(function, guess)
    return _solve(pure, limit, watch, constants, *lax.stop_gradient((guess, tolerance)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solve(
    f: Callable, limit: int, watch: Callable, constants: list, x: Any, tolerance: Any
) -> tuple:
    def unsettled(_: Any, change: Any) -> Array:
        flags = jax.tree.map(
            lambda change, most: jnp.any(jnp.abs(change) > most), change, tolerance
        )
        return functools.reduce(jnp.logical_or, jax.tree.leaves(flags))

    return iterate(functools.partial(f, constants), x, unsettled, limit, watch)


def _implicit(f: Callable, limit: int, watch: Callable, primals: tuple, tangents: tuple) -> tuple:
    """dx = b + J dx, where J = ∂f/∂x, and b is the change of f at fixed x."""
    x, change = _solve(f, limit, watch, *primals)
    J = jax.linearize(functools.partial(f, primals[0]), x)[1]
    b = change_at_fixed_x(f, primals[0], tangents[0], x)
    return (x, change), (linear_fixed_point(J, b, limit), jax.tree.map(jnp.zeros_like, change))


_solve.defjvp(_implicit, symbolic_zeros=True)


def change_at_fixed_x(f: Callable, constants: list, tangents: list, x: T) -> T:
    """The derivative of f(constants, x) along `tangents`, of which symbolic zeros cost nothing."""
    moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    if not any(moving):
        return jax.tree.map(jnp.zeros_like, x)
    (moved, fixed), motion = eqx.partition(constants, moving), eqx.filter(tangents, moving)
    return jax.jvp(lambda moved: f(eqx.combine(moved, fixed), x), (moved,), (motion,))[1]


def linear_fixed_point(J: Callable[[T], T], b: T, limit: int, watch: Callable = _same) -> T:
    """Solve x = b + J(x), to rounding. JAX transposes and differentiates this as a linear solve."""

    def solve(matvec: Callable[[T], T], b: T) -> T:
        def improve(x: T) -> T:
            return jax.tree.map(lambda x, b, image: b + (x - image), x, b, matvec(x))

        def unsettled(x: T, change: T) -> Array:
            return exceeds(0.0, jax.tree.map(watch, x), change)

        return iterate(improve, b, unsettled, limit, watch)[0]

    return lax.custom_linear_solve(lambda x: jax.tree.map(jnp.subtract, x, J(x)), b, solve, solve)


def exceeds(tolerance: Any, x: T, change: T) -> Array:
    """Whether the length of a change in x is above both the `tolerance` and rounding."""
    excess = jax.tree.map(lambda x, dx: jnp.sum(dx**2 - (_ROUNDING * x) ** 2), x, change)
    return sum(jax.tree.leaves(excess)) > tolerance**2


def iterate(
    function: Callable[[T], T], x: T, unsettled: Callable, limit: int, watch: Callable = _same
) -> tuple[T, T]:
    """x = function(x) while unsettled(x, change), in any member of a batch. No derivative."""

    def body(carry: tuple) -> tuple:
        x, _, count, _ = carry
        new = function(x)
        change = jax.tree.map(lambda new, old: watch(new) - watch(old), new, x)
        return new, change, count + 1, any_in_batch(unsettled(new, change)) & (count + 1 < limit)

    start = x, jax.tree.map(watch, x), 0, jnp.array(True)
    return lax.while_loop(lambda carry: carry[3], body, start)[:2]
