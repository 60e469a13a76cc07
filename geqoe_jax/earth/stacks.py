"""Stacks of Cartesian states and covariances, and the linear maps between frames."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import CovarianceError, GeqoeError, StateError
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.units import STATE, STATE_COVARIANCE


def as_states(state: Any) -> Array:
    """`state` as (..., 6) floats. Raises `StateError` for a concrete NaN or infinity."""
    x = as_floats(state, "The state", (..., 6), unit=STATE, precious=True)
    if is_concrete(x) and not np.isfinite(x).all():
        raise StateError("The state must be finite, but holds NaN or infinity.")
    return x


def as_covariances(covariance: Any) -> Array:
    """`covariance` as (..., 6, 6) floats. Raises `CovarianceError` unless finite and symmetric."""
    P = as_floats(covariance, "The covariance", (..., 6, 6), unit=STATE_COVARIANCE)
    if is_concrete(P):
        if not np.isfinite(P).all():
            raise CovarianceError("The covariance must be finite, but holds NaN or infinity.")
        sigma = np.sqrt(np.abs(np.diagonal(P, axis1=-2, axis2=-1)))
        scale = sigma[..., :, None] * sigma[..., None, :]
        rounding = 1e-12 * np.abs(P).max(axis=(-2, -1), keepdims=True)
        if (np.abs(P - P.mT) > 1e-6 * scale + rounding).any():
            raise CovarianceError("The covariance is not symmetric. Fill in both triangles.")
    return P


def check_batches(**shapes: tuple[int, ...]) -> None:
    """Raise `GeqoeError` unless these leading axes broadcast together."""
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        given = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise GeqoeError(f"The leading axes must broadcast together, got {given}.") from None


@jax.jit
def map_states(M: Array, x: Array) -> Array:
    """M x, for leading axes that broadcast."""
    return jnp.einsum("...ij,...j->...i", M, x)


@jax.jit
def map_covariances(M: Array, P: Array) -> Array:
    """M P Mᵀ, exactly symmetric."""
    mapped = jnp.einsum("...ij,...jk,...lk->...il", M, P, M)
    return (mapped + mapped.mT) / 2
