"""Newton's equations in Cartesian form (the paper's Eqs. 1 and 2)."""

from geqoe_jax.forces.model import Model, other_forces, potential_partials
from geqoe_jax.numerics.vec import Scalar, Vec


def acceleration(model: Model, t: Scalar, r: Vec, v: Vec) -> Vec:
    """r̈ = -μ r / r³ + P - ∇U."""
    F = other_forces(model, t, r, v) - potential_partials(model, t, r)[1]
    return F - r * (model.mu / r.norm() ** 3)
