"""The probability for two forecasts, either of which may be a mixture."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from geqoe_jax.backend.tracing import stop_gradient
from geqoe_jax.conjunction.forecasts.interpolation import ForecastPair
from geqoe_jax.conjunction.methods.curved import if_brief
from geqoe_jax.conjunction.methods.encounter import AbstractPair, Encounter
from geqoe_jax.conjunction.methods.rate_integral import Integral, rate_integral
from geqoe_jax.numerics.blocks import BLOCK
from geqoe_jax.numerics.masks import select
from geqoe_jax.numerics.small_matrices import product
from geqoe_jax.numerics.vec import Scalar

SIGMAS = 10.0
"""Clouds that stay this far apart have a probability below 1e-22."""

_PROBES = 32


def at_means(pair: AbstractPair, t: Scalar) -> tuple[Float[Array, "2 6"], Float[Array, "2 6 6"]]:
    """The states of the means, and the Cartesian covariances linearised there."""
    states, jacobians, covariances = pair.linearised(t, jnp.zeros((2, 6)))
    return states, jax.vmap(product)(jacobians, covariances, jacobians.mT)


def largest_sigma(covariances: Float[Array, "2 6 6"]) -> Scalar:
    """A bound on the largest standard deviation of the relative position."""
    return jnp.sqrt(jnp.abs(jnp.trace(covariances.sum(axis=0)[:3, :3])))


def sum_over_components(encounter: Encounter, integrate: bool) -> Integral:
    """The weighted sum over each pair of Gaussians, one from either forecast."""
    forecasts: Any = encounter.pair.forecasts  # pyright: ignore[reportAttributeAccessIssue]
    weights = jnp.outer(*(f.weights_at(lax.stop_gradient(encounter.time)) for f in forecasts))
    pairs, weights = np.indices(weights.shape).reshape(2, -1).T, weights.ravel()

    def of(pair: Array) -> Encounter:
        return eqx.tree_at(lambda e: e.pair, encounter, ForecastPair(forecasts, pair))

    def estimate(pair: Array) -> tuple[Integral, Array]:
        return if_brief(of(pair))

    def integral(row: tuple) -> tuple[Integral | None, Array]:
        pair, wanted = row
        if len(pairs) > 1:
            wanted = lax.cond(wanted, lambda: _can_meet(stop_gradient(of(pair))), lambda: False)
        return rate_integral(of(pair), wanted) if integrate else None, wanted

    if len(pairs) > 1:  # A gradient would otherwise store a table for each pair.
        integral = jax.checkpoint(integral)  # pyright: ignore
    found, brief = lax.map(estimate, pairs, batch_size=min(BLOCK, len(pairs)))
    long, taken = lax.map(integral, (pairs, ~brief & (weights > 0)))
    found = select(taken, long, found) if integrate else found._replace(converged=~taken)
    if len(pairs) == 1:
        return jax.tree.map(lambda x: x[0], found)
    logs = jnp.where(brief | taken, found.log_probability, -(SIGMAS**2) / 2)
    shares = logs + jnp.log(lax.stop_gradient(weights))
    overlap = logsumexp(lax.stop_gradient(found.log_overlap + jnp.log(weights)))
    total = logsumexp(shares)
    converged = jnp.all(found.converged | (integrate & (shares < total - 30)))
    return Integral(total, overlap, found.time[jnp.argmax(shares)], converged)


def _can_meet(encounter: Encounter) -> Bool[Array, ""]:
    """Whether two components come within reach of each other in the window, by a coarse look."""

    def look(t: Scalar) -> tuple[Array, Scalar]:
        states, covariances = at_means(encounter.pair, t)
        return jnp.linalg.norm(states[1, :3] - states[0, :3]), largest_sigma(covariances)

    gaps, sizes = jax.vmap(look)(jnp.linspace(encounter.window[0], encounter.window[1], _PROBES))
    return gaps.min() - jnp.abs(jnp.diff(gaps)).max() < encounter.radius + SIGMAS * sizes.max()
