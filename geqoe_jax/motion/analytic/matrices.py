"""Small matrix algebra, written as sums of products so that it fuses with what surrounds it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])


def dot(A: Array, B: Array) -> Array:
    """A @ B, for vectors and matrices."""
    if B.ndim == 1:
        return jnp.sum(A * B.reshape((1,) * (A.ndim - 1) + B.shape), axis=-1)
    return jnp.sum(A[..., None] * B.reshape((1,) * (A.ndim - 1) + B.shape), axis=-2)


def skew(w: Float[Array, " 3"]) -> Float[Array, "3 3"]:
    """The matrix that takes v to w × v."""
    return jnp.sum(-_LEVI_CIVITA * w[None, None], axis=-1)


def by_state(by_r: Array, by_v: Array | None = None) -> Array:
    """∂/∂x = (∂/∂r | ∂/∂ṙ). The second is zero if it is left out."""
    return jnp.concatenate([by_r, jnp.zeros_like(by_r) if by_v is None else by_v], axis=-1)


def matrix(*rows: list) -> Float[Array, "rows columns"]:
    """The matrix with these rows of scalars, computed once."""
    entries = [jnp.asarray(entry, float) for row in rows for entry in row]
    return fence(jnp.stack(entries)).reshape(len(rows), -1)
