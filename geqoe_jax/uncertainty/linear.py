"""Linear covariance propagation (the paper's Section 4).

One transition matrix is integrated, in GEqOE. That of any other set follows from the Jacobians of
the charts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.elements.charts import CHARTS, chart, with_jacobian
from geqoe_jax.elements.convert import safe_to_state, stand_in
from geqoe_jax.elements.geqoe import State
from geqoe_jax.errors import Reason
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.angles import wrap
from geqoe_jax.numerics.compiled import compiled
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.results import Orbit, nan_unless
from geqoe_jax.uncertainty.forecast import Forecast
from geqoe_jax.uncertainty.gaussian import Gaussian, square_root


class Start(NamedTuple):
    """The Cartesian state at the mean of a Gaussian, and its Jacobian in the Gaussian's elements."""

    state: State
    jacobian: Float[Array, "6 6"]


@compiled
def start_of(model: Model, initial: Gaussian) -> Start:
    """The state is NaN if the mean is no orbit."""

    def to_state(mean: State) -> tuple[State, State]:
        x, reason = safe_to_state(model, jnp.zeros(()), mean, initial.elements)
        return x, jnp.where(reason == 0, x, jnp.nan)

    jacobian, state = jax.jacfwd(to_state, has_aux=True)(initial.mean)
    return Start(state, jacobian)


@compiled
def linear_forecast(
    model: Model, initial: Gaussian, start: Start, orbit: Orbit, elements: str
) -> Forecast:
    """The forecast in one element set, from the orbit of the mean and its transition matrix."""
    assert orbit.cartesian_stm is not None
    ready, target, ok = prepared(model), chart(elements), orbit.ok

    def at(t: Scalar, x: State, L: Scalar, Phi: Array) -> tuple[State, Array]:
        mean, jacobian = with_jacobian(target.from_state, ready, t, x)
        if target.angles == CHARTS["geqoe"].angles:
            mean = mean.at[3].add(jax.lax.stop_gradient(L + wrap(mean[3] - L) - mean[3]))
        return mean, jacobian @ Phi @ start.jacobian

    mean, transition = jax.vmap(at)(
        jnp.where(ok, orbit.times, 0.0),
        jnp.where(ok[:, None], orbit.states, stand_in(model)[None]),
        jnp.where(ok, orbit.elements[:, 3], 0.0),
        jnp.where(ok[:, None, None], orbit.cartesian_stm, 0.0),
    )
    root = square_root(initial.covariance)
    sound = jnp.all(jnp.isfinite(root))
    covariance = transition @ jnp.where(sound, initial.covariance, 0.0)[None] @ transition.mT
    sound &= jnp.all(jnp.isfinite(covariance), axis=(1, 2))
    reason = jnp.where(ok & ~sound, int(Reason.NOT_FINITE), orbit.reason)
    values = mean, (covariance + covariance.mT) / 2, transition @ jnp.nan_to_num(root)[None]
    return Forecast(
        model, orbit.times, elements, *(nan_unless(reason == 0, v) for v in values), reason
    )
