"""Linear covariance propagation (the paper's Section 4).

One transition matrix is integrated, in GEqOE. That of any other set follows from the Jacobians of
the charts.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.elements.charts import chart, over_orbits, with_jacobian
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.orbit import Solution, propagate_quietly, solve, to_orbit
from geqoe_jax.propagation.results import Orbit
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.forecast import Forecast, assemble
from geqoe_jax.uncertainty.methods.request import Request, with_placeholders
from geqoe_jax.uncertainty.neighbours import unwrap_longitude
from geqoe_jax.uncertainty.prior import Prior


def linear(request: Request) -> list[Forecast]:
    """The forecast in each element set."""
    model, prior = request.model, request.prior
    solution = solve(model, prior.state, request.times, True, prior.t0, request.tolerance)
    orbit, partials = functools.cache(lambda: to_orbit(model, solution)), None
    if prior.varied.places:
        partials = _parameter_partials(model, prior, request.times, request.tolerance)

    def forecast(name: str) -> Forecast:
        if (name == "geqoe" or chart(name).average) and partials is None:
            return _as_integrated(model, prior, solution, name)
        return _converted(model, prior, orbit(), partials, name)

    return [forecast(name) for name in request.elements]


@compiled
def _parameter_partials(model: Model, prior: Prior, times: Array, tolerance: Any) -> Array:
    def states(values: Float[Array, " P"]) -> Array:
        varied = prior.varied.apply(model, values)
        return propagate_quietly(varied, prior.state, times, False, prior.t0, tolerance).states

    return jax.jacfwd(states)(prior.mean[6:])


@compiled
def _as_integrated(model: Model, prior: Prior, solution: Solution, name: str) -> Forecast:
    """In GEqOE or their mean, neither of which needs the Cartesian state."""
    assert solution.stm is not None and solution.to_elements is not None
    transition = solution.stm @ (solution.to_elements @ prior.jacobian)[None]
    mean = solution.values
    if average := chart(name).average:
        times = jnp.where(solution.reason == 0, solution.times, 0.0)
        at = functools.partial(with_jacobian, average, prepared(model))
        mean, jacobian = over_orbits(name, at, times, mean)
        transition = jacobian @ transition
    return _forecast(model, prior, solution, name, mean, transition)


@compiled
def _converted(
    model: Model, prior: Prior, orbit: Orbit, partials: Float[Array, "T 6 P"] | None, name: str
) -> Forecast:
    ready, stm = prepared(model), orbit.cartesian_stm
    assert stm is not None
    Phi = jnp.where(orbit.ok[:, None, None], stm, 0.0) @ prior.jacobian[None]
    Phi = Phi if partials is None else jnp.concatenate([Phi, partials], axis=2)

    def at(t: Scalar, x: State, L: Scalar, Phi: Array) -> tuple[State, Array]:
        mean, jacobian = with_jacobian(chart(name).from_state, ready, t, x)
        return unwrap_longitude(mean, L, name), jacobian @ Phi

    mean, transition = over_orbits(name, at, *with_placeholders(model, orbit), Phi)
    return _forecast(model, prior, orbit, name, mean, transition)


def _forecast(
    model: Model, prior: Prior, orbit: Orbit | Solution, name: str, mean: Array, transition: Array
) -> Forecast:
    # Not from the root, which has no derivative where the covariance is singular.
    covariance = transition @ prior.covariance[None] @ transition.mT
    distribution = Normal(mean, transition @ prior.root[None])
    return assemble(model, orbit.times, name, distribution, mean, covariance, orbit.reason, prior)
