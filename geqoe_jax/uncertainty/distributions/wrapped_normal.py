"""A Gaussian in an element set, some of whose elements are angles.

The angles are taken last. Each is then unwrapped about the value that the elements before it
predict, which is known far better than its own mean: a cloud may wrap the whole orbit, and yet a
sample's mean motion tells which revolution it is on.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.numerics.angles import wrap
from geqoe_jax.numerics.vec import Scalar

_IMAGES = 2 * math.pi * np.arange(-4, 5)


class Whitener(NamedTuple):
    """A mean and a triangular root of the covariance, with the elements ordered angles last."""

    mean: Float[Array, " 6"]
    root: Float[Array, "6 6"]


def whitener(mean: Float[Array, " 6"], root: Float[Array, "6 k"], angles: tuple) -> Whitener:
    """For the covariance root @ root.T, which is never formed: that would square its condition."""
    order = _order(angles)
    return Whitener(mean[order], jnp.linalg.qr(root[order].T, mode="reduced")[1].T)


def whiten(frame: Whitener, y: Float[Array, " 6"], angles: tuple) -> tuple[Scalar, ...]:
    """The offset of `y` from the mean, in six independent standard deviations."""
    z: list[Scalar] = []
    for i, element in enumerate(_order(angles)):
        offset = y[int(element)] - frame.mean[i] - sum(frame.root[i, j] * z[j] for j in range(i))
        z.append(fence((wrap(offset) if element in angles else offset) / frame.root[i, i]))
    return tuple(z)


def squared_distance(frame: Whitener, y: Float[Array, "6 n"], angles: tuple) -> Float[Array, " n"]:
    """The sum of the squares of `whiten` for n samples, in one pass over them."""
    mean, root, inverse = fence((*frame, 1 / jnp.diag(frame.root)))
    z: list[Array] = []
    for i, element in enumerate(_order(angles)):
        offset = y[int(element)] - mean[i] - sum(root[i, j] * z[j] for j in range(i))
        z.append((wrap(offset) if element in angles else offset) * inverse[i])
    return fence(sum(part * part for part in z))  # pyright: ignore[reportReturnType]


def log_density(frame: Whitener, y: Float[Array, " 6"], angles: tuple) -> Scalar:
    """The log density of `y` in its element set, with the last angle summed over its turns."""
    *z, last = whiten(frame, y, angles)
    turns = last + _IMAGES / frame.root[5, 5] if angles else last[None]
    exponent = jax.nn.logsumexp(-(turns**2) / 2) - sum(value**2 for value in z) / 2
    return exponent - jnp.sum(jnp.log(jnp.abs(jnp.diag(frame.root)))) - 3 * math.log(2 * math.pi)


def _order(angles: tuple) -> np.ndarray:
    return np.array([i for i in range(6) if i not in angles] + list(angles))


def unwrapped(frame: Whitener, y: Float[Array, " 6"], angles: tuple) -> Float[Array, " 6"]:
    """`y`, with each angle on the turn that `whiten` takes."""
    z = jnp.stack(whiten(frame, y, angles))
    guess = (frame.mean + frame.root @ z)[np.argsort(_order(angles))]
    return unwrap_near(y, guess, angles)


def unwrap_near(y: Float[Array, "... 6"], guess: Float[Array, "... 6"], angles: tuple) -> Array:
    """`y`, with each angle moved by whole turns to within π of the `guess`."""
    is_angle = np.broadcast_to(np.isin(np.arange(6), angles), y.shape)
    turns = jax.lax.stop_gradient(jnp.round((guess - y) / math.tau))
    return y + jnp.where(is_angle, math.tau * turns, 0.0)
