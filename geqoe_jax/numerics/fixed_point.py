"""Fixed-point iteration, differentiated implicitly: in both modes and to any order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.fence import fence

T = TypeVar("T")

_SHORT_ROW = 8


class _Problem(NamedTuple):
    function: Callable
    limit: int
    watch: Callable
    mix: Callable


def _same(x: T) -> T:
    return x


def fixed_point(
    function: Callable[[T], T],
    guess: T,
    tolerance: Any,
    max_iterations: int,
    watch: Callable[[Array], Array] = _same,
    mix: Callable[[T], T] = _same,
) -> tuple[T, T]:
    """Solve x = function(mix(x)), a contraction, until no entry changes by more than `tolerance`.

    Only the part of each leaf that `watch` picks is held to that. Returns the solution and the
    last change of those parts, by which the caller can tell that it converged.

    A `mix` is linear, and promises that `function` works on each row of an array alone.
    """
    pure, constants, _ = hoist(function, guess)
    problem = _Problem(pure, max_iterations, watch, mix)
    return _solve(problem, constants, *lax.stop_gradient((guess, tolerance)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(problem: _Problem, constants: list, guess: T, tolerance: Any) -> tuple[T, T]:
    function, limit, watch, mix = problem

    def unsettled(_: T, change: T) -> Array:
        return _largest(jax.tree.map(lambda c, t: jnp.abs(c) > t, change, tolerance))

    return _iterate(lambda x: function(constants, mix(x)), guess, unsettled, limit, watch)


def _implicit(problem: _Problem, primals: tuple, tangents: tuple) -> tuple:
    """dx = b + J dx, where J = ∂function/∂x and b is the change of `function` at fixed x."""
    function, limit, _, mix = problem
    x, change = _solve(problem, *primals)
    moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
    (moved, fixed), mixed = eqx.partition(primals[0], moving), mix(x)
    short_rows = mix is not _same and x.ndim == 2 and x.shape[1] <= _SHORT_ROW
    _, J = (_by_rows if short_rows else jax.linearize)(lambda x: function(primals[0], x), mixed)

    def matvec(dx: T) -> T:
        return jax.tree.map(jnp.subtract, dx, J(mix(dx)))

    def solve(matvec: Callable[[T], T], b: T) -> T:
        def improve(dx: T) -> T:
            return jax.tree.map(lambda dx, b, image: dx + (b - image), dx, b, matvec(dx))

        def unsettled(dx: T, change: T) -> Array:
            change, dx = jax.tree.map(jnp.abs, (change, dx))
            return _largest(change) > 1e-14 * _largest(dx)

        return _iterate(improve, b, unsettled, limit, _same)[0]

    motion = eqx.filter(tangents[0], moving)
    b = jax.jvp(lambda moved: function(eqx.combine(moved, fixed), mixed), (moved,), (motion,))[1]
    dx = lax.custom_linear_solve(matvec, b, solve, solve)
    return (x, change), (dx, jax.tree.map(jnp.zeros_like, change))


_solve.defjvp(_implicit, symbolic_zeros=True)


def _by_rows(function: Callable, x: Array) -> tuple[Array, Callable]:
    """`jax.linearize` through each row's own Jacobian, which is cheap to apply many times."""
    push = lambda unit: jax.jvp(function, (x,), (jnp.broadcast_to(unit, x.shape),))  # noqa: E731
    value, columns = fence(jax.vmap(push, out_axes=(None, 0))(jnp.eye(x.shape[1])))
    return value, lambda dx: fence(jnp.sum(columns * fence(dx).T[:, :, None], axis=0))


def _largest(tree: Any) -> Array:
    return functools.reduce(jnp.maximum, [jnp.max(x) for x in jax.tree.leaves(tree)])


def _iterate(
    function: Callable[[T], T],
    x: T,
    unsettled: Callable[[T, T], Array],
    limit: int,
    watch: Callable,
) -> tuple[T, T]:
    def body(carry: tuple) -> tuple:
        x, _, count, _ = carry
        new = function(x)
        change = jax.tree.map(lambda new, old: watch(new) - watch(old), new, x)
        return new, change, count + 1, unsettled(new, change) & (count + 1 < limit)

    return lax.while_loop(
        lambda carry: carry[3], body, (x, jax.tree.map(watch, x), 0, jnp.array(True))
    )[:2]
