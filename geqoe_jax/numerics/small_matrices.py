"""Products and solutions of a few rows, as element-wise work.

Under `vmap`, a matrix product or LAPACK takes the members of a batch one at a time.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence


def product(*factors: Array) -> Array:
    """The product of matrices, of which the last may be a vector."""

    def times(A: Array, B: Array) -> Array:
        terms = [jnp.expand_dims(A[:, k], range(1, B.ndim)) * B[k][None] for k in range(len(B))]
        return fence(functools.reduce(jnp.add, terms))

    return functools.reduce(times, factors)


def solve_positive(S: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """S⁻¹ B, by Gauss-Jordan elimination. A positive definite S needs no pivoting."""
    rows, size = jnp.concatenate([S, B], axis=1), len(S)
    for k in range(size):
        unit = rows[k] / rows[k, k]
        others = rows - rows[:, k, None] * unit[None]
        rows = fence(jnp.where((jnp.arange(size) == k)[:, None], unit[None], others))
    return rows[:, size:]
