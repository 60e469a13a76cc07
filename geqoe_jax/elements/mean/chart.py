"""Mean GEqOE from the osculating ones, and back. The set is ours, and not the paper's.

They are the GEqOE less their short-period terms, with ν then scaled to be the mean rate of 𝓛.
"""

import jax
import jax.numpy as jnp

from geqoe_jax.backend.fusion import fused
from geqoe_jax.elements.geqoe import State, ellipse, semi_major_axis
from geqoe_jax.elements.j2 import Oblateness, oblateness
from geqoe_jax.elements.mean.nodes import Conic, conic
from geqoe_jax.elements.mean.short_period import STRONGEST, fade, short_period
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.near_identity import invert
from geqoe_jax.numerics.vec import Scalar, Vec


def from_geqoe(model: Model, t: Scalar, y: State, position: Vec | None = None) -> State:
    """The mean elements of the osculating GEqOE `y`. Their `position` saves Kepler's equation."""
    if position is None:
        nu, *rest = jnp.unstack(y)
        position = ellipse(model.mu, semi_major_axis(model.mu, nu), *rest).position
    mean = y - short_period(model, t, y, position)
    if not model.potentials:
        return mean
    return mean.at[0].multiply(1 + _drift(oblateness(model, t), conic(model.mu, mean)))


def to_geqoe(model: Model, t: Scalar, mean: State) -> State:
    """The osculating GEqOE that have these mean elements, or NaN if the iteration finds none."""
    # The change of each element that moves the satellite by about 10,000 km.
    mu, (nu, _, _, _, q1, q2) = jax.lax.stop_gradient((model.mu, mean))
    scales = jnp.ones(6).at[0].set(nu).at[4:].set(jnp.sqrt(1 + q1**2 + q2**2))
    scales *= jnp.clip(1e4 / semi_major_axis(mu, nu), 0.03, 1.0)
    return invert(lambda y: from_geqoe(model, t, y), mean, scales)


@fused
def _drift(j2: Oblateness, orbit: Conic) -> Scalar:
    """How much faster than ν the longitude advances under J2, as a share of ν.

    With the pole along z it is (3/4) J2 (R/p)² (5 cos²i - 2 cos i - 1).
    """
    cos_i = j2.pole @ orbit.e_X.cross(orbit.e_Y)
    # As the node regresses about the pole, the equinoctial axes turn within the plane.
    axes = j2.pole @ (orbit.e_Y * orbit.q2 - orbit.e_X * orbit.q1)
    drift = 0.75 * j2.strength * orbit.mu / orbit.c**4 * (3 * cos_i**2 - 1 - 2 * cos_i * axes)
    return drift * fade((drift / STRONGEST) ** 2)
