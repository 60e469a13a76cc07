"""A forecast: the distribution of an orbit at later times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import safe_to_state, screened
from geqoe_jax.errors import CovarianceError, GeqoeError, warn
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.compiled import compiled
from geqoe_jax.numerics.inputs import as_count, as_floats, is_concrete
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.results import AbstractResult, nan_unless
from geqoe_jax.uncertainty.density import log_density, whitener
from geqoe_jax.uncertainty.gaussian import as_key


class Forecast(AbstractResult):
    """The distribution of an orbit at T times: Gaussian in one element set, bent in any other.

    Attributes:
        times: (T,) seconds from the epoch.
        elements: the name of the set.
        mean: (T, 6) in that set.
        covariance: (T, 6, 6) in that set.
        reason: (T,) a `Reason` for each time: zero where `ok`.
    """

    model: Model
    times: Float[Array, " T"]
    elements: str = eqx.field(static=True)
    mean: Float[Array, "T 6"]
    covariance: Float[Array, "T 6 6"]
    root: Float[Array, "T 6 6"]
    reason: Int[Array, " T"]

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "T n 6"]:
        """`n` Cartesian states at each time, through the full nonlinear map.

        Sample i is the same draw at every time. One that is no orbit is NaN, with a warning.
        """
        states = _sample(self, as_key(key), as_count(n, "n"))
        if is_concrete(states, self.reason):
            lost = np.isnan(states).any(axis=2)[np.asarray(self.ok)].any(axis=0).sum()
            if lost:
                warn(
                    f"{lost} of {n} samples are no bound orbit, and are NaN. The Gaussian is too wide."
                )
        return states

    def log_prob(self, states: Any) -> Float[Array, "T n"]:
        """The log density of Cartesian `states`, of shape (T, n, 6), in km⁻⁶ s³.

        States of shape (n, 6) serve for every time. One that has no elements gets -inf.

        Raises:
            CovarianceError: if the covariance is singular, and so has no density.
        """
        states = as_floats(states, "states", (..., "n", 6), precious=True)
        if states.shape[:-2] not in ((), self.times.shape):
            raise GeqoeError(
                f"states must have shape ({len(self.times)}, n, 6) or (n, 6), not {states.shape}."
            )
        require_density(self)
        return _log_prob(self, jnp.broadcast_to(states, (len(self.times), *states.shape[-2:])))

    def __repr__(self) -> str:
        return self._summary(f"Forecast in {self.elements} elements")


def require_density(forecast: Forecast) -> None:
    """Raise if a known forecast is singular."""
    if is_concrete(forecast.root, forecast.reason):
        roots = np.asarray(forecast.root)[np.asarray(forecast.ok)]
        if np.any(np.all(roots == 0, axis=1)):
            raise CovarianceError(
                "The covariance is singular, so it has no density and cannot be tested. "
                "Give each of the six directions a variance above zero."
            )


def _sound(forecast: Forecast) -> tuple[Array, Array, Array]:
    """The times, means and roots, with harmless values where the forecast has failed."""
    ok = forecast.ok
    return (
        jnp.where(ok, forecast.times, 0.0),
        jnp.where(ok[:, None], forecast.mean, 0.0),
        jnp.where(ok[:, None, None], forecast.root, jnp.eye(6)[None]),
    )


@compiled
def _sample(forecast: Forecast, key: PRNGKeyArray, n: int) -> Array:
    model, noise = prepared(forecast.model, wide=n >= 1000), jax.random.normal(key, (n, 6))

    def at(row: tuple) -> Array:
        t, mean, root = row
        to_state = jax.vmap(lambda y: safe_to_state(model, t, y, forecast.elements))
        states, reason = to_state(mean[None] + noise @ root.T)
        return nan_unless(reason == 0, states)

    return nan_unless(forecast.ok, jax.lax.map(at, _sound(forecast)))


@compiled
def _log_prob(forecast: Forecast, states: Array) -> Array:
    model, name = prepared(forecast.model), forecast.elements
    angles = chart(name).angles

    def at(row: tuple) -> Array:
        (t, mean, root), states = row
        frame = whitener(mean, root, angles)

        def one(x: Array) -> Scalar:
            if name == "cartesian":
                return log_density(frame, x, angles)

            def elements(x: Array) -> tuple:
                y, (_, reason) = screened(model, t, x, name)
                return y, (y, reason)

            jacobian, (y, reason) = jax.jacfwd(elements, has_aux=True)(x)
            volume = jnp.linalg.slogdet(jnp.where(reason == 0, jacobian, jnp.eye(6)))[1]
            outside = jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, -jnp.inf)
            return jnp.where(reason == 0, log_density(frame, y, angles) + volume, outside)

        return jax.vmap(one)(states)

    return nan_unless(forecast.ok, jax.lax.map(at, (_sound(forecast), states)))
