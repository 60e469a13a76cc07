"""The flow as a quadratic map: the state transition tensor, by autodiff through the integrator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.results import Orbit
from geqoe_jax.uncertainty.continuation import carried, linearised_each
from geqoe_jax.uncertainty.distributions.quadratic import Quadratic
from geqoe_jax.uncertainty.forecast import Forecast, assemble
from geqoe_jax.uncertainty.methods.request import Request, with_placeholders
from geqoe_jax.uncertainty.neighbours import unwrap_longitude
from geqoe_jax.uncertainty.prior import Prior, linearised


def second_order(request: Request) -> list[Forecast]:
    """The forecast in each element set. The tensor is integrated once."""
    model, prior, orbit = request.model, request.prior, request.nominal()
    found = _cartesian_map(request._replace(elements=()))
    return [_forecast(model, prior, orbit, found, name) for name in request.elements]


@compiled
def _cartesian_map(request: Request) -> tuple[Array, Array, Array]:
    """J and B of the Cartesian state, and a `Reason` at each time.

    D copies of the orbit go side by side with their transition matrices, each differentiated along
    its own axis. That compiles several times faster than a second derivative of one orbit.
    """
    model, prior = request.model, request.prior

    def jacobians(z: Float[Array, "D D"]) -> tuple[Array, Array]:
        starts, values, columns = _starts(model, prior, z)
        orbits = request.carry(starts, values, request.times, True)
        assert orbits.cartesian_stm is not None
        Phi = jnp.where(orbits.ok[..., None, None], orbits.cartesian_stm, 0.0)
        return Phi @ columns[None], orbits.reason[:, 0]

    axes = jnp.eye(len(prior.root))
    J, change, reason = jax.jvp(jacobians, [0 * axes], [axes], has_aux=True)
    return J[:, 0], jnp.moveaxis(change, 1, -1) / 2, reason


def _starts(model: Model, prior: Prior, z: Float[Array, "n D"]) -> tuple[Array, Array, Array]:
    """`linearised` at the numbers `z`, through the bend of an earlier forecast if there was one."""
    if (earlier := carried(prior, Quadratic)) is None:
        return linearised(model, prior, z @ prior.root.T, prior.root)
    bend = jnp.pad(earlier.bend, ((0, len(prior.root) - 6), (0, 0), (0, 0)))
    slopes = jnp.einsum("ijk,nk->nij", bend, z)
    offsets = jnp.einsum("nij,nj->ni", prior.root[None] + slopes, z)
    return linearised_each(model, prior, offsets, prior.root[None] + 2 * slopes)


@compiled
def _forecast(model: Model, prior: Prior, orbit: Orbit, found: tuple, name: str) -> Forecast:
    ready, (J, B, reason) = prepared(model), found

    def at(t: Scalar, x: State, L: Scalar, J: Array, B: Array) -> Quadratic:
        def elements(z: Array) -> State:
            return chart(name).from_state(ready, t, x + (J + B @ z) @ z)

        origin, jacobian, bend = _expansion(elements, J.shape[1])
        return Quadratic(unwrap_longitude(origin, L, name), jacobian, bend)

    distribution = jax.lax.map(lambda row: at(*row), (*with_placeholders(model, orbit), J, B))
    mean, root = jax.vmap(Quadratic.moments)(distribution)
    reason = jnp.where(orbit.ok, reason, orbit.reason)
    moments = mean, root @ root.mT
    return assemble(model, orbit.times, name, distribution, *moments, reason, prior, "second-order")


def _expansion(function: Callable[[Array], Array], size: int) -> tuple[Array, Array, Array]:
    """The value, the Jacobian and half the Hessian at zero."""

    def first(z: Array) -> tuple:
        jacobian, value = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(z)
        return jacobian, (value, jacobian)

    hessian, (value, jacobian) = jax.jacfwd(first, has_aux=True)(jnp.zeros(size))
    return value, jacobian, (hessian + hessian.mT) / 4
