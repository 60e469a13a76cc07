"""A forecast: the distribution of an orbit at later times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import safe_from_state, safe_to_state
from geqoe_jax.errors import CovarianceError, GeqoeError, Reason, warn
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.inputs import as_count, as_floats
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.units import STATE
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.results import AbstractResult
from geqoe_jax.uncertainty.distributions.base import AbstractDistribution
from geqoe_jax.uncertainty.distributions.mixture import Mixture
from geqoe_jax.uncertainty.gaussian import as_key
from geqoe_jax.uncertainty.prior import Prior


class Forecast(AbstractResult):
    """The distribution of an orbit at T times, carried in one element set.

    It is a Gaussian in that set for the linear and unscented methods. For the others, `mean` and
    `covariance` are only its first two moments, and `sample` and `log_prob` give its true shape.

    Attributes:
        times: (T,) seconds from the epoch.
        elements: the name of the set.
        mean: (T, 6) in that set.
        covariance: (T, 6, 6) in that set.
        reason: (T,) a `Reason` for each time: zero where `ok`.
        t0: the time of the start.
    """

    model: Model
    times: Float[Array, " T"]
    elements: str = eqx.field(static=True)
    mean: Float[Array, "T 6"]
    covariance: Float[Array, "T 6 6"]
    distribution: AbstractDistribution
    reason: Int[Array, " T"]
    t0: Scalar

    @property
    def components(self) -> int:
        """The number of Gaussians in a mixture. One for any other method."""
        return self.distribution.count if isinstance(self.distribution, Mixture) else 1

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "T n 6"]:
        """`n` Cartesian states at each time, through the full nonlinear map.

        Sample i is the same draw at every time. One that is no orbit is NaN, with a warning.
        """
        states = _sample(self, as_key(key), as_count(n, "n"))
        if is_concrete(states, self.reason):
            lost = np.isnan(states).any(axis=2)[np.asarray(self.ok)].any(axis=0).sum()  # pyright: ignore[reportIndexIssue]
            if lost:
                warn(f"{lost} of {n} samples are no orbit, and are NaN. The forecast is too wide.")
        return states

    def log_prob(self, states: Any) -> Float[Array, "T n"]:
        """The log density of Cartesian `states`, of shape (T, n, 6), in km⁻⁶ s³.

        States of shape (n, 6) serve for every time. One that has no elements gets -inf.

        Raises:
            CovarianceError: if the covariance is singular, and so has no density.
        """
        states = as_states(self, states)
        require_density(self)
        return _log_prob(self, jnp.broadcast_to(states, (len(self.times), *states.shape[-2:])))

    def __repr__(self) -> str:
        parts = (
            f" of {self.components} components" if isinstance(self.distribution, Mixture) else ""
        )
        return self._summary(f"Forecast{parts} in {self.elements} elements")


def assemble(
    model: Model,
    times: Float[Array, " T"],
    elements: str,
    distribution: AbstractDistribution,
    mean: Float[Array, "T 6"],
    covariance: Float[Array, "T 6 6"],
    reason: Int[Array, " T"],
    prior: Prior,
) -> Forecast:
    """The forecast, failed wherever there is a `reason`, and throughout if the prior is unsound."""
    sound = prior.sound & jnp.all(jnp.isfinite(covariance + mean[..., None]), axis=(1, 2))
    reason = jnp.where((reason == 0) & ~sound, int(Reason.NOT_FINITE), reason)
    ok = reason == 0
    moments = nan_unless(ok, mean), nan_unless(ok, (covariance + covariance.mT) / 2)
    distribution = jax.tree.map(lambda x: _frozen_unless(ok, x), distribution)
    return Forecast(model, times, elements, *moments, distribution, reason, prior.t0)  # pyright: ignore[reportArgumentType]


def as_states(forecast: Forecast, states: Any) -> Float[Array, "*T n 6"]:
    """Cartesian states for each of the forecast's times, or for all of them."""
    states = as_floats(states, "states", (..., "n", 6), unit=STATE, precious=True)
    if states.shape[:-2] not in ((), forecast.times.shape):
        raise GeqoeError(
            f"states must have shape ({len(forecast.times)}, n, 6) or (n, 6), not {states.shape}."
        )
    return states


def require_density(forecast: Forecast) -> None:
    """Raise if a known forecast is singular."""
    if is_concrete(forecast.distribution, forecast.reason):
        columns = np.asarray(forecast.distribution.columns)[np.asarray(forecast.reason) == 0]
        rows = np.linalg.norm(columns, axis=2, keepdims=True)
        sizes = np.linalg.svd(columns / np.where(rows > 0, rows, 1), compute_uv=False)
        if np.any(sizes[:, -1] < 1e-14):
            raise CovarianceError(
                "The covariance is singular, so it has no density and cannot be tested. "
                "Give each of the six directions a variance above zero."
            )


def _frozen_unless(ok: Array, values: Array) -> Array:
    """The same values. Where `ok` is false no gradient passes, not even a NaN."""
    ok = jnp.expand_dims(ok, range(ok.ndim, values.ndim))
    return jnp.where(ok, values, jax.lax.stop_gradient(values))


@compiled
def _sample(forecast: Forecast, key: PRNGKeyArray, n: int) -> Array:
    model, draws = (
        prepared(forecast.model, wide=n * len(forecast.times) >= 100_000),
        forecast.distribution.draws(key, n),
    )

    def at(row: tuple) -> Array:
        t, distribution = row
        to_state = jax.vmap(lambda y: safe_to_state(model, t, y, forecast.elements))
        states, reason = to_state(distribution.points(draws))
        return nan_unless(reason == 0, states)

    times = jnp.where(forecast.ok, forecast.times, 0.0)
    return nan_unless(forecast.ok, jax.lax.map(at, (times, forecast.distribution)))


@compiled
def _log_prob(forecast: Forecast, states: Array) -> Array:
    model, name = prepared(forecast.model), forecast.elements

    def at(row: tuple) -> Array:
        t, ok, distribution, states = row

        def one(x: Array) -> tuple[Array, Array, Array]:
            if name == "cartesian":
                finite = jnp.all(jnp.isfinite(x))
                return jnp.where(finite, x, 0.0), jnp.zeros(()), finite

            def elements(x: Array) -> tuple:
                y, (_, reason) = safe_from_state(model, t, x, name)
                return y, (y, reason == 0)

            if closed_form := chart(name).log_volume:
                y, inside = elements(x)[1]
                return y, closed_form(model.mu, y), inside
            jacobian, (y, inside) = jax.jacfwd(elements, has_aux=True)(x)
            return y, jnp.linalg.slogdet(jnp.where(inside, jacobian, jnp.eye(6)))[1], inside

        y, volume, inside = jax.vmap(one)(states)
        density = distribution.log_density(_frozen_unless(ok, y).T, chart(name).angles)
        outside = nan_unless(~jnp.isnan(states).any(axis=1), jnp.full(len(states), -jnp.inf))
        return jnp.where(inside, density + volume, outside)

    times = jnp.where(forecast.ok, forecast.times, 0.0)
    return nan_unless(
        forecast.ok, jax.lax.map(at, (times, forecast.ok, forecast.distribution, states))
    )
