"""The unscented transform: a Gaussian fitted to 2 D + 1 orbits, at the mean and at ±√3 σ.

The mean is the usual one, for κ = 3 - D. The usual covariance for that κ can be indefinite, through
products of the bends along different axes, which are zero for a true Gaussian. They are left out,
as in a divided-difference filter, and so the covariance comes as a root.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.propagation.results import Cloud, Orbit
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.forecast import Forecast, assemble
from geqoe_jax.uncertainty.methods.request import Request, with_placeholders
from geqoe_jax.uncertainty.neighbours import elements_of, lead, unwrap_angles, unwrap_longitude
from geqoe_jax.uncertainty.parameters import Parameters
from geqoe_jax.uncertainty.prior import Prior, alignment, points

_SPREAD = math.sqrt(3)


def unscented(request: Request) -> list[Forecast]:
    """The forecast in each element set. It fails when any of its orbits does."""
    model, prior, orbit = request.model, request.prior, request.nominal()
    starts, values, leads, parameters = _sigma_points(model, prior)
    carried = request.carry(starts, values, request.times, False)
    shared = model, prior, orbit, starts, leads, parameters, carried
    return [_forecast(*shared, name) for name in request.elements]


@compiled
def _sigma_points(model: Model, prior: Prior) -> tuple[Array, Array, Array, Parameters]:
    """Their states, parameters and leads; and how the parameters vary with the slopes and bends."""
    axes = _SPREAD * np.eye(len(prior.root))
    z = np.concatenate([0 * axes[:1], axes, -axes])
    root = prior.root @ alignment(model, prior)
    starts, values = points(model, prior, root, jnp.asarray(z))
    parameters = Parameters.of(prior, jnp.concatenate([root, 0 * root], axis=1))
    return starts, values, lead((root @ z.T).T, prior.elements), parameters


@compiled
def _forecast(
    model: Model,
    prior: Prior,
    orbit: Orbit,
    starts: Array,
    leads: Array,
    parameters: Parameters,
    carried: Cloud,
    name: str,
) -> Forecast:
    ready = prepared(model)

    def at(row: tuple) -> tuple[Normal, Array]:
        (t, _, L), states = row
        y, reason = elements_of(ready, t, states, name)
        y = unwrap_angles(ready, prior.t0, t, starts, states, y, name, leads)
        ahead, behind = jnp.split(y[1:] - y[:1], 2)
        slopes, bends = (ahead - behind) / (2 * _SPREAD), (ahead + behind) / (2 * _SPREAD**2)
        root = jnp.concatenate([slopes, math.sqrt(2) * bends]).T
        return Normal(unwrap_longitude(y[0], L, name) + bends.sum(axis=0), root), reason.max()

    distribution, reason = jax.lax.map(at, (with_placeholders(model, orbit), carried.states))
    for earlier in carried.reason.max(axis=1), orbit.reason:
        reason = jnp.where(earlier != 0, earlier, reason)
    covariance = distribution.root @ distribution.root.mT
    found = distribution, distribution.mean, covariance, reason
    return assemble(model, orbit.times, name, *found, prior, "unscented", parameters)
