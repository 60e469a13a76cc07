"""An orbit with its partials in the initial state and in leaves of the model, by one pass."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.orbit import propagate_quietly
from geqoe_jax.propagation.results import Orbit


def with_partials(
    model: Model,
    varied: Varied,
    t0: Scalar,
    x0: State,
    values: Float[Array, " P"],
    times: Float[Array, " T"],
    tolerance: Any,
) -> tuple[Orbit, Float[Array, "T 6 6+P"]]:
    """The orbit with these `values` of the leaves, and ∂x(t)/∂(x0, values).

    Where the orbit has failed, the identity stands in for the partials.
    """

    def states(z: Array) -> tuple[Array, Orbit]:
        orbit = propagate_quietly(varied.apply(model, z[6:]), z[:6], times, False, t0, tolerance)
        return orbit.states, orbit

    partials, orbit = jax.jacfwd(states, has_aux=True)(jnp.concatenate([x0, values]))
    return orbit, jnp.where(orbit.ok[:, None, None], partials, jnp.eye(6, 6 + len(values))[None])
