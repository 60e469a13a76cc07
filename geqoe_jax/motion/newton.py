"""Newton's equations in Cartesian form (the paper's Eqs. 1 and 2)."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.forces.model import Model, other_forces, potential_partials
from geqoe_jax.motion.equations import at_elements
from geqoe_jax.numerics.vec import Scalar, Vec, split


def total_acceleration(model: Model, t: Scalar, r: Vec, v: Vec) -> Vec:
    """r̈ = -μ r / r³ + P - ∇U."""
    F = other_forces(model, t, r, v) - potential_partials(model, t, r)[1]
    return F - r * (model.mu / r.norm() ** 3)


def acceleration(model: Model, t: ArrayLike, x: Any) -> Float[Array, "... 3"]:
    """The whole right side of Newton's law, in km/s², at `t` seconds and states `x`, (..., 6).

    Raises:
        StateError: if `x`, or a force there, is not finite.
        SpanError: if `t` is outside the model's span. A traced one gives NaN.
    """
    return at_elements(_of_state, model, t, x, "cartesian")


def _of_state(model: Model, t: Scalar, x: Array) -> Array:
    return total_acceleration(model, t, *split(x)).array()
