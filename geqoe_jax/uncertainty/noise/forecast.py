"""The linear forecast with process noise: a quadrature over the transition matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.elements.charts import chart, over_orbits, with_jacobian
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.orbit import check_start
from geqoe_jax.uncertainty.distributions.normal import NoisyNormal
from geqoe_jax.uncertainty.forecast import Forecast, assemble
from geqoe_jax.uncertainty.methods.request import Request, with_placeholders
from geqoe_jax.uncertainty.neighbours import unwrap_longitude
from geqoe_jax.uncertainty.noise.cells import Cells, cells_for
from geqoe_jax.uncertainty.noise.process import GAUSS_POINTS, Noise
from geqoe_jax.uncertainty.parameters import Parameters
from geqoe_jax.uncertainty.prior import Prior, square_root
from geqoe_jax.uncertainty.sensitivity import with_partials

_BLOCK = 128  # Cells whose forces are evaluated at once.


class _Carried(NamedTuple):
    """At each time, (x, u) = transition (elements, parameters, u at the start) + what was added."""

    times: Float[Array, " T"]
    states: Float[Array, "T 6"]
    longitudes: Float[Array, " T"]
    transition: Float[Array, "T 6+U D+U"]
    added: Float[Array, "T 6+U 6+U"]
    reason: Int[Array, " T"]


def linear_with_noise(request: Request) -> list[Forecast]:
    """The forecast in each element set."""
    model, prior, times = request.model, request.prior, request.times
    check_start(model, prior.state, prior.t0)
    carried = _carry(model, prior, cells_for(model, prior, times), request.tolerance)
    return [_forecast(model, prior, jnp.asarray(times), carried, name) for name in request.elements]


@compiled
def _carry(model: Model, prior: Prior, cells: Cells, tolerance: Any) -> _Carried:
    noise, count = prior.noise, len(cells.ends)
    inner = cells.starts[:, None] + (cells.ends - cells.starts)[:, None] * GAUSS_POINTS[None]
    nodes = jnp.concatenate([inner, cells.ends[:, None]], axis=1).ravel()
    start = prior.t0, prior.state, prior.mean[6:]
    orbit, partials = with_partials(model, prior.varied, *start, nodes, tolerance)
    times, states, L, partials, reason = (
        part.reshape(count, 3, *part.shape[1:])
        for part in (*with_placeholders(model, orbit), partials, orbit.reason)
    )
    Phi = partials[..., :6]
    before = jnp.where(cells.first[:, None, None], jnp.eye(6)[None], jnp.roll(Phi[:, 2], 1, axis=0))
    # From the start of each cell, and from its two Gauss points, to its end.
    onwards = Phi[:, 2:] @ jnp.linalg.inv(jnp.concatenate([before[:, None], Phi[:, :2]], axis=1))
    inside = times[:, :2], states[:, :2], onwards[:, 1:] * cells.signs[:, None, None, None]
    responses = jax.lax.map(lambda row: noise.responses(model, *row), inside, batch_size=_BLOCK)

    U, variances = len(noise.markov), noise.variances
    fresh = jnp.eye(6 + U)[:, 6:], jnp.zeros((6 + U, 6 + U))

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        first, length, onward, response = row
        from_u, added = (jnp.where(first, *pair) for pair in zip(fresh, carry, strict=True))
        cell = noise.cell(length, response)
        F = jnp.concatenate([jnp.pad(onward, ((0, U), (0, 0))), cell.from_u], axis=1)
        carry = F @ from_u, F @ added @ F.T + cell.covariance(variances)
        return carry, carry

    rows = cells.first, cells.lengths, onwards[:, 0], responses
    from_u, added = (part[cells.outputs] for part in jax.lax.scan(step, fresh, rows)[1])
    times, states, L, partials, reason = (
        part[cells.outputs, 2] for part in (times, states, L, partials, reason)
    )
    partials = partials.at[..., :6].set(partials[..., :6] @ prior.jacobian[None])
    transition = jnp.concatenate([jnp.pad(partials, ((0, 0), (0, U), (0, 0))), from_u], axis=2)
    reason = jnp.where(cells.reason != 0, cells.reason, reason)
    return _Carried(times, states, L, transition, added, reason)


@compiled
def _forecast(model: Model, prior: Prior, times: Array, carried: _Carried, name: str) -> Forecast:
    ready, joint = prepared(model), prior.noise.joint(prior.covariance)
    root, size = square_root(joint), carried.added.shape[1]

    def at(t: Scalar, x: State, L: Scalar, transition: Array, added: Array) -> tuple:
        mean, jacobian = with_jacobian(chart(name).from_state, ready, t, x)
        J = jnp.eye(size).at[:6, :6].set(jacobian)
        transition, added = J @ transition, J @ added @ J.T
        # Noise on one axis alone gives a singular matrix, which rounding could make indefinite.
        own = square_root(added * (1 + 1e-12 * jnp.eye(size)))
        columns = jnp.concatenate([transition @ root, own], axis=1)
        covariance = transition[:6] @ joint @ transition[:6].T + added[:6, :6]
        return NoisyNormal(unwrap_longitude(mean, L, name), columns[:6], columns[6:]), covariance

    distribution, covariance = over_orbits(name, at, *carried[:5])
    own = Parameters.of(prior, jnp.pad(root[: len(prior.mean)], ((0, 0), (0, size))))
    noise = Noise(prior.noise.sources, steps=prior.noise.steps)
    parameters = Parameters(own.varied, own.offsets, own.root, noise)
    found = distribution, distribution.mean, covariance, carried.reason
    return assemble(model, times, name, *found, prior, "linear", parameters)
