"""The elements of orbits that started close together, with their angles on the right turn."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from geqoe_jax.backend.tracing import stop_gradient
from geqoe_jax.elements.charts import CHARTS, chart
from geqoe_jax.elements.convert import safe_from_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.angles import wrap
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.distributions.wrapped_normal import unwrap_near
from geqoe_jax.uncertainty.prior import mean_motion, or_placeholder


def elements_of(
    model: Model, t: Scalar, states: Float[Array, "n 6"], name: str
) -> tuple[Float[Array, "n 6"], Int[Array, " n"]]:
    """The elements of any states, or placeholders where there are none, and a `Reason` for each."""
    y, (_, reason) = jax.vmap(lambda x: safe_from_state(model, t, x, name))(states)
    return y, reason


def unwrap_longitude(y: State, L: Scalar, name: str) -> State:
    """`y`, with its mean longitude, if it has one, on the turn of the continuous 𝓛 of GEqOE."""
    return unwrap_near(y, y.at[3].set(L), (3,)) if chart(name).angles == (3,) else y


def lead(offsets: Float[Array, "n D"], name: str) -> Float[Array, " n"]:
    """How far ahead along the track, in radians, these changes of the elements put an orbit."""
    return jnp.sum(offsets[:, np.array(chart(name).angles, int)], axis=1)


def unwrap_angles(
    model: Model,
    t0: Scalar,
    t: Scalar,
    starts: Float[Array, "n 6"],
    states: Float[Array, "n 6"],
    y: Float[Array, "n 6"],
    name: str,
    leads: Float[Array, " n"],
) -> Float[Array, "n 6"]:
    """The elements `y` of the `states`, with their angles counted from those of the first.

    An orbit may be whole turns ahead of the first. Its `lead` at the start, and its mean motion
    then and now, tell how many.
    """
    angles = chart(name).angles
    if not angles:
        return y
    model, t0, t, starts, states, g = stop_gradient((model, t0, t, starts, states, y))
    if name != "geqoe":  # Other sets' mean motions swing too much within a revolution.
        g = jax.vmap(lambda x: CHARTS["geqoe"].from_state(model, t, x))(
            or_placeholder(model, states)
        )
    rate = (jax.vmap(lambda x: mean_motion(model, x))(or_placeholder(model, starts)) + g[:, 0]) / 2
    drift = stop_gradient(leads) + (rate - rate[0]) * (t - t0)
    ahead = jnp.nan_to_num(drift + wrap(g[:, 3] - g[0, 3] - drift))
    return unwrap_near(y, jnp.broadcast_to(y[0], y.shape).at[:, angles[-1]].add(ahead), angles)
