"""The inverse of a small map that is near the identity, and dear to evaluate.

Beside `fixed_point`, it spends no pass on confirming that it has converged, and its derivative is
one dense solve.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.tracing import any_in_batch
from geqoe_jax.numerics.masks import nan_unless

Vector = Float[Array, " n"]

_TOLERANCE, _MOST_PASSES = 1e-11, 60
# Where the map has a small jump there may be no solution, and the passes then go to and fro.
_LARGEST_JUMP = 1e-7


def invert(function: Callable[[Vector], Vector], target: Vector, scales: Vector) -> Vector:
    """The x at which function(x) = target, to 1e-11 of its `scales`. NaN if none is found.

    It has derivatives of any order, in both modes, also in what `function` closes over.
    """
    pure, constants, _ = hoist(function, target)
    return _invert(pure, constants, target, scales)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _invert(function: Callable, constants: list, target: Vector, scales: Vector) -> Vector:
    def improve(carry: tuple) -> tuple:
        x, last, count, _ = carry
        step = target - function(constants, x)
        size = jnp.max(jnp.abs(step) / scales)
        # The next step would be smaller than this by as much as this was smaller than the last.
        unsettled = size * size > _TOLERANCE * last
        return x + step, size, count + 1, any_in_batch(unsettled)

    start = target, jnp.zeros(()), 0, jnp.array(True)
    x, size, count, _ = jax.lax.while_loop(lambda c: c[3] & (c[2] < _MOST_PASSES), improve, start)
    return nan_unless((count < _MOST_PASSES) | (size < _LARGEST_JUMP), x)


def _implicit(function: Callable, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """J dx = d target - b, where b is the change of `function` at fixed x."""
    (constants, _, scales), x = primals, _invert(function, *primals)
    change = jnp.zeros_like(x) if isinstance(tangents[1], SymbolicZero) else tangents[1]
    if any(moving := [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]):
        (moved, fixed), motion = eqx.partition(constants, moving), eqx.filter(tangents[0], moving)
        change -= jax.jvp(lambda c: function(eqx.combine(c, fixed), x), (moved,), (motion,))[1]
    J = jax.jacfwd(lambda x: function(constants, x))(x) * scales[None] / scales[:, None]
    return x, scales * (jnp.linalg.inv(J) @ (change / scales))


_invert.defjvp(_implicit, symbolic_zeros=True)
