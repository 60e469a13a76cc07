"""The risk of one conjunction, from its two states and covariances, as compiled code."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.conjunction.conjunction import Conjunction
from geqoe_jax.conjunction.methods.curved import curved, usual_window
from geqoe_jax.conjunction.methods.encounter import Encounter
from geqoe_jax.conjunction.methods.encounter_plane import log_probability_2d, worst_scale
from geqoe_jax.conjunction.risk import Risk
from geqoe_jax.conjunction.two_body import TwoBodyPair
from geqoe_jax.elements.convert import placeholder_state
from geqoe_jax.elements.geqoe import first_reason
from geqoe_jax.errors import Reason
from geqoe_jax.forces.model import Model, in_span, prepared
from geqoe_jax.numerics.masks import select
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.prior import mean_motion

_MOST_REVOLUTIONS = 1000


class Settings(NamedTuple):
    """Checked arguments of `collision_probability`."""

    model: Model
    window: Float[Array, " 2"]
    """Infinite for the default."""
    method: str
    elements: str
    integrate: bool = True
    """See `curved`."""


@compiled
def one_risk(settings: Settings, conjunction: Conjunction) -> Risk:
    """Whatever is bad in it becomes a `reason`."""
    model, method = prepared(settings.model), settings.method
    variances = jnp.diagonal(conjunction.covariances, axis1=1, axis2=2)
    sound = jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(conjunction)))
    sound &= (conjunction.radius > 0) & jnp.all(variances >= 0)
    reason = jnp.where(sound, 0, int(Reason.NOT_FINITE))
    x = placeholder_state(model)
    # What is bad gets a stand-in, so that no NaN reaches the gradients of other members.
    given = conjunction.states, conjunction.covariances, conjunction.radius, conjunction.time
    stand_in = jnp.stack([x, x * np.repeat([1.0, -1.0], 3)]), 1e-6 * np.eye(6)[None], 0.01, 0.0
    given = select(sound, given, stand_in)
    if method == "curved":
        return _curved(settings._replace(model=model), *given, reason)  # pyright: ignore[reportCallIssue]
    return _in_plane(*given, method == "2d-max", reason)  # pyright: ignore[reportCallIssue]


def _in_plane(
    states: Array, covariances: Array, radius: Scalar, t: Scalar, worst: bool, reason: Array
) -> Risk:
    """The 2D probability or, if `worst`, its largest value over the scale."""
    r, v = jnp.split(states[1] - states[0], 2)
    moving = jnp.sum(v * v) > 1e-28 * jnp.sum(states[0, 3:] ** 2)
    v, covariance = jnp.where(moving, v, 1.0), covariances[0, :3, :3] + covariances[1, :3, :3]
    scale = worst_scale(r, v, covariance, radius) if worst else 1.0
    log = log_probability_2d(r, v, covariance * scale**2, radius)
    reason = jnp.where((reason == 0) & ~moving, int(Reason.NO_PLANE), reason)
    return Risk.of(log, t - jnp.sum(r * v) / jnp.sum(v * v), scale, 0.0, reason)


def _curved(
    settings: Settings, states: Array, covariances: Array, radius: Scalar, t: Scalar, reason: Array
) -> Risk:
    model, window, _, elements, integrate = settings
    timely = in_span(model.span, t)
    t = jnp.where(timely, t, 0.0)
    pair, unfit = TwoBodyPair.of(model, t, states, covariances, elements)
    period = shorter_period(model, states)
    window = jnp.where(jnp.isinf(window), usual_window(states, period), window)
    length = window[1] - window[0]
    reason = jnp.where(reason == 0, unfit, reason)
    reason += (reason == 0) * first_reason(
        (Reason.OUT_OF_SPAN, ~timely),
        (Reason.NOT_CONVERGED, ~((length > 0) & (length < _MOST_REVOLUTIONS * period))),
    )
    window = jnp.where(reason == 0, window, np.array([-1.0, 1.0]))
    found = curved(Encounter(pair, radius, t, states, t + window, period), reason == 0, integrate)
    reason = jnp.where((reason == 0) & ~found.converged, int(Reason.NOT_CONVERGED), reason)
    return Risk.of(found.log_probability, found.time, 1.0, jnp.exp(found.log_overlap), reason)


def shorter_period(model: Model, states: Float[Array, "2 6"]) -> Scalar:
    """Of two states, in seconds. It only sizes the search, and so has no derivative."""
    motions = jax.vmap(lambda x: mean_motion(model, x))(states)
    return lax.stop_gradient(math.tau / jnp.nan_to_num(motions.max(), nan=1.0, posinf=1.0))
