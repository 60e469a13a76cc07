"""A forecast between its times. Its mean and covariance are smooth, except at a manoeuvre."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from geqoe_jax.conjunction.methods.encounter import AbstractPair
from geqoe_jax.elements.charts import chart, for_chart, with_jacobian
from geqoe_jax.elements.convert import safe_to_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.angles import wrap
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.distributions.mixture import Mixture
from geqoe_jax.uncertainty.forecast import Forecast

ORDER = 8
"""The points of a Lagrange polynomial. A minute apart, they follow a low orbit to microns."""

_LONGEST_STEP = 0.2  # of √(r³/μ). The error of a position is then some centimetres.


class Interpolated(eqx.Module):
    """A forecast's sound times in order, then infinities. Its last Gaussian is the whole of it,
    and those before, if any, are the components of a mixture."""

    model: Model
    """With only what the element set needs."""
    edges: Float[Array, " edges"]
    times: Float[Array, " T"]
    states: Float[Array, "T 6"]
    weights: Float[Array, "T K"]
    means: Float[Array, "T gaussians 6"]
    covariances: Float[Array, "T gaussians 6 6"]
    lead: Scalar
    """What the times exceed the model's own by, if the other forecast has another epoch."""
    elements: str = eqx.field(static=True)

    @classmethod
    def of(cls, forecast: Forecast, lead: Scalar) -> "Interpolated":
        """From a linear or unscented forecast, or a mixture."""
        times = jnp.where(forecast.ok, lax.stop_gradient(forecast.times) + lead, jnp.inf)
        order = jnp.argsort(times)
        repeat = jnp.diff(times[order], prepend=-jnp.inf) < 1e-6
        times = times.at[order].set(jnp.where(repeat, jnp.inf, times[order]))
        order = jnp.argsort(times)

        weights, parts = jnp.ones((len(times), 1)), forecast.distribution
        means, covariances = forecast.mean[:, None], forecast.covariance[:, None]
        if isinstance(parts, Mixture):
            weights, means = parts.weights, jnp.concatenate([parts.means, means], axis=1)
            covariances = jnp.concatenate([parts.roots @ parts.roots.mT, covariances], axis=1)
        model = prepared(for_chart(forecast.model, forecast.elements))
        edges = lax.stop_gradient(forecast.model.edges + lead)
        rows = [
            jnp.where(forecast.ok.reshape(-1, *[1] * (x.ndim - 1)), x, 0.0)[order]
            for x in (forecast.states, weights, means, covariances)
        ]
        return cls(model, edges, times[order], *rows, lead, forecast.elements)  # pyright: ignore[reportCallIssue]

    @property
    def count(self) -> Int[Array, ""]:
        """Of the sound times."""
        return jnp.isfinite(self.times).sum()

    @property
    def span(self) -> Float[Array, " 2"]:
        """The first and the last of them."""
        return jnp.stack([self.times[0], self.times[self.count - 1]])

    def is_coarse(self, span: Float[Array, " 2"]) -> Array:
        """Whether any step that reaches into the `span` is too long to interpolate."""
        radii = jnp.linalg.norm(lax.stop_gradient(self.states[:, :3]), axis=1)
        longest = _LONGEST_STEP * jnp.sqrt((radii[:-1] * radii[1:]) ** 1.5 / self.model.mu)
        used = (self.times[1:] > span[0]) & (self.times[:-1] < span[1])
        return jnp.any(used & (jnp.diff(self.times) > longest)) | (self.count < ORDER)

    def state(self, t: Scalar) -> State:
        """The Cartesian state of the mean."""
        rows, weights = self._stencil(t)
        return jnp.sum(weights[:, None] * self.states[rows], axis=0)

    def weights_at(self, t: Scalar) -> Float[Array, " K"]:
        """Of the components. They change only if one fails."""
        return self.weights[jnp.minimum(self._rows_before(t), self.count - 1)]

    def gaussian(self, k: Array, t: Scalar) -> tuple[State, Float[Array, "6 6"]]:
        """The mean and the covariance of Gaussian k."""
        rows, weights = self._stencil(t)
        means, base = self.means[rows, k], self.means[rows[ORDER // 2], k]
        changes = means - base[None]
        angles = np.isin(np.arange(6), chart(self.elements).angles)
        changes = jnp.where(angles[None], wrap(changes), changes)
        mean = base + jnp.sum(weights[:, None] * changes, axis=0)
        return mean, jnp.sum(weights[:, None, None] * self.covariances[rows, k], axis=0)

    def _rows_before(self, t: Array) -> Array:
        return jnp.searchsorted(self.times, t)

    def _stencil(self, t: Scalar) -> tuple[Int[Array, " ORDER"], Float[Array, " ORDER"]]:
        """The nearest rows that no edge of a force parts from `t`, and their Lagrange weights."""
        known, low, high = lax.stop_gradient(t), 0, self.count
        if len(edges := self.edges):
            # A row at the time of an impulse holds the state after it.
            first = self._rows_before(jnp.max(jnp.where(edges <= known, edges, -jnp.inf)))
            last = self._rows_before(jnp.min(jnp.where(edges > known, edges, jnp.inf)))
            # A leg with hardly a row, as within a short burn, has to borrow its neighbours'.
            low, high = jnp.where(last - first < 4, jnp.array([0, high]), jnp.array([first, last]))
        start = jnp.maximum(jnp.minimum(self._rows_before(known) - ORDER // 2, high - ORDER), low)
        rows = start + jnp.arange(ORDER)
        used, rows = rows < high, jnp.minimum(rows, high - 1)
        nodes = self.times[rows]
        factors = used[None] & used[:, None] & ~np.eye(ORDER, dtype=bool)
        gaps = jnp.where(factors, nodes[:, None] - nodes[None], 1.0)
        ratios = jnp.where(factors, (t - nodes)[None] / gaps, 1.0)
        return rows, used * math.prod(jnp.unstack(ratios, axis=1))


class ForecastPair(AbstractPair):
    """One Gaussian of each of two forecasts."""

    forecasts: tuple[Interpolated, Interpolated]
    gaussians: Int[Array, " 2"]

    def linearised(self, t: Scalar, offsets: Float[Array, "2 6"]) -> tuple[Array, Array, Array]:
        first, second = self.forecasts
        each = [f.gaussian(k, t) for f, k in zip(self.forecasts, self.gaussians, strict=True)]
        means, covariances = map(jnp.stack, zip(*each, strict=True))
        rows = [
            (f.model, t - f.lead, y) for f, y in zip(self.forecasts, means + offsets, strict=True)
        ]
        if first.elements == second.elements and _alike(first.model, second.model):
            # Then one copy of the chart is compiled, and not two.
            found = jax.vmap(functools.partial(_state, first.elements))(*_stacked(rows))
        else:
            found = _stacked(
                [_state(f.elements, *row) for f, row in zip(self.forecasts, rows, strict=True)]
            )
        return found[0], found[1], covariances


def _state(elements: str, model: Model, t: Scalar, y: State) -> tuple[State, Float[Array, "6 6"]]:
    return with_jacobian(lambda model, t, y: safe_to_state(model, t, y, elements)[0], model, t, y)


def _alike(*models: Model) -> bool:
    if not all(map(eqx.is_array, jax.tree.leaves(models))):
        return False
    first, second = ((jax.tree.structure(m), [*map(np.shape, jax.tree.leaves(m))]) for m in models)
    return first == second


def _stacked(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
