"""Stacks of Cartesian states and covariances, and the linear maps between frames."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.errors import CovarianceError, GeqoeError, StateError, warn


def as_states(state: Any) -> Float[Array, "*batch 6"]:
    """`state` in float64. Raises `StateError` for a wrong shape, or a concrete NaN or infinity."""
    if getattr(state, "dtype", None) == np.float32:
        warn("The state is float32, which has already lost about half a metre. Use float64.")
    return jnp.asarray(_checked(state, (6,), "state", StateError))


def as_covariances(covariance: Any) -> Float[Array, "*batch 6 6"]:
    """`covariance` in float64. Raises `CovarianceError` as `as_states` does, or if asymmetric."""
    P = _checked(covariance, (6, 6), "covariance", CovarianceError)
    if isinstance(P, np.ndarray):
        sigma = np.sqrt(np.abs(np.diagonal(P, axis1=-2, axis2=-1)))
        scale = sigma[..., :, None] * sigma[..., None, :]
        rounding = 1e-12 * np.abs(P).max(axis=(-2, -1), keepdims=True)
        if (np.abs(P - P.mT) > 1e-6 * scale + rounding).any():
            raise CovarianceError("The covariance is not symmetric. Fill in both triangles.")
    return jnp.asarray(P)


def check_batches(**shapes: tuple[int, ...]) -> None:
    """Raise `GeqoeError` unless these leading axes broadcast together."""
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        given = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise GeqoeError(f"The leading axes must broadcast together, got {given}.") from None


@jax.jit
def map_states(M: Float[Array, "... 6 6"], x: Float[Array, "... 6"]) -> Float[Array, "... 6"]:
    """M x."""
    return jnp.einsum("...ij,...j->...i", M, x)


@jax.jit
def map_covariances(
    M: Float[Array, "... 6 6"], P: Float[Array, "... 6 6"]
) -> Float[Array, "... 6 6"]:
    """M P Mᵀ, exactly symmetric."""
    mapped = jnp.einsum("...ij,...jk,...lk->...il", M, P, M)
    return (mapped + mapped.mT) / 2


def _checked(value: Any, shape: tuple[int, ...], what: str, error: type[GeqoeError]) -> Any:
    traced = not isinstance(value, np.ndarray) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    )
    try:
        array = (jnp if traced else np).asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise error(f"The {what} must be an array of numbers, got {value!r:.60}.") from None
    if array.shape[-len(shape) :] != shape:
        expected = ", ".join(map(str, shape))
        raise error(f"The {what} must have shape (..., {expected}), got {array.shape}.")
    if not traced and not np.isfinite(array).all():
        raise error(f"The {what} must be finite, but holds NaN or infinity.")
    return array
