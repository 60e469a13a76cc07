"""The 2D probability: straight relative motion, and Cartesian Gaussians of position."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from geqoe_jax.conjunction.methods.hard_body import log_disc
from geqoe_jax.numerics.small_matrices import product
from geqoe_jax.numerics.vec import Scalar, Vec

_LOG_SCALES = (math.log(1e-9), math.log(1e9))
_SECTIONS = 40  # They narrow the logarithm of the scale to 2e-7.
_GOLDEN = (math.sqrt(5) - 1) / 2


def plane_axes(velocity: Float[Array, " 3"]) -> Float[Array, "2 3"]:
    """Two unit vectors normal to the velocity and to each other, as rows."""
    w = Vec.of(velocity).unit()
    mostly_z = (jnp.abs(w.z) > 0.7).astype(float)
    first = w.cross(Vec(mostly_z, jnp.zeros(()), 1 - mostly_z)).unit()
    return jnp.stack([first.array(), w.cross(first).array()])


def log_probability_2d(
    position: Float[Array, " 3"],
    velocity: Float[Array, " 3"],
    covariance: Float[Array, "3 3"],
    radius: Scalar,
) -> Scalar:
    """The log of the mass within the disc, for a relative state and its position's covariance.

    Projecting the position too moves it to the true closest approach.
    """
    axes = plane_axes(velocity)
    return log_disc(product(axes, position), product(axes, covariance, axes.T), radius)


def worst_scale(
    position: Float[Array, " 3"],
    velocity: Float[Array, " 3"],
    covariance: Float[Array, "3 3"],
    radius: Scalar,
) -> Scalar:
    """The factor on the sigmas that makes the 2D probability largest, by golden sections.

    It needs no derivative: at a maximum, the probability does not feel it.
    """
    position, velocity, covariance, radius = lax.stop_gradient(
        (position, velocity, covariance, radius)
    )

    def height(log_scale: Scalar) -> Scalar:
        return log_probability_2d(position, velocity, covariance * jnp.exp(2 * log_scale), radius)

    def section(_: Array, ends: Array) -> Array:
        inner = ends[::-1] + _GOLDEN * (ends - ends[::-1])
        left, right = jax.vmap(height)(inner)
        # A tie means that the covariance is too small to count, or that a hit is certain.
        return jnp.where(left > right, ends.at[1].set(inner[1]), ends.at[0].set(inner[0]))

    return jnp.exp(lax.fori_loop(0, _SECTIONS, section, jnp.array(_LOG_SCALES)).mean())
