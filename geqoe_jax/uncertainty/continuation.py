"""One time of a forecast, as the start of another."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import safe_from_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.errors import GeqoeError, StateError
from geqoe_jax.forces.model import Model, as_times, impulses, within_span
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.distributions.base import AbstractDistribution
from geqoe_jax.uncertainty.distributions.mixture import Mixture
from geqoe_jax.uncertainty.distributions.normal import NoisyNormal, Normal
from geqoe_jax.uncertainty.distributions.quadratic import Quadratic
from geqoe_jax.uncertainty.forecast import SAME_TIME, Forecast
from geqoe_jax.uncertainty.noise.process import Noise
from geqoe_jax.uncertainty.parameters import Parameters, moved
from geqoe_jax.uncertainty.prior import Prior, bind, linearised

# A state at t = 0 holds an impulse of that instant, which a start at zero would apply again.
JUST_AFTER = 1e-300


class Continued(Prior):
    """A prior that was a forecast. Its elements keep the meaning that the old model gave them.

    If the forecast is no Gaussian, the prior's own is the linear map about its centre.
    """

    old_model: Model
    distribution: AbstractDistribution
    parameters: Parameters
    turns: Scalar
    """The whole turns in the forecast's continuous longitude."""

    def point(self, model: Model, offset: Float[Array, " D"]) -> tuple[State, Float[Array, " P"]]:
        return super().point(self.old_model, offset)


def one_time(forecast: Forecast, t0: Any) -> Forecast:
    """The time of the `forecast` from which to go on."""
    if forecast.times.ndim and t0 is None:
        raise GeqoeError(
            "Say which of the forecast's times to go on from: pass t0, or one such as forecast[-1]."
        )
    if forecast.times.ndim:
        return forecast.at(t0)
    if t0 is not None and is_concrete(t0, forecast.times):
        t0, t = float(as_times(forecast.model, t0, "t0", ())), float(forecast.times)
        if abs(t0 - t) > SAME_TIME:
            raise GeqoeError(f"t0 is {t0:.9g} s, but the forecast is at {t:.9g} s. Leave t0 out.")
    return forecast


def as_continued(model: Model, forecast: Forecast, method: str, components: Any) -> Continued:
    """A forecast at one time, bound to the `model` for this `method`."""
    t0, old = as_times(model, forecast.times, "The forecast's time", ()), forecast.model
    if is_concrete(forecast.reason, t0) and not forecast.ok:
        raise StateError(f"There is no forecast to go on from. {forecast.explain()}")
    if is_concrete(model.packed_epoch, old.packed_epoch) and model.epoch != old.epoch:
        raise GeqoeError(
            f"The forecast's times count from the epoch {old.epoch}, and this model's from "
            f"{model.epoch}. Build the model with the same epoch."
        )
    if method != forecast.method and not isinstance(forecast.distribution, Normal):
        raise GeqoeError(
            f"A {forecast.method} forecast is no Gaussian, so the {method} method cannot hold it. "
            "Leave method out. To keep only its moments, pass Gaussian(f.mean, f.covariance, "
            "f.elements) and t0."
        )
    if isinstance(forecast.distribution, Mixture) and components not in (None, forecast.components):
        raise GeqoeError(
            f"A mixture goes on with its own {forecast.components} components. For more, start "
            "again from the initial Gaussian."
        )
    return _bind(model, forecast, moved(forecast.parameters.varied, old, model))


@compiled
def _bind(model: Model, forecast: Forecast, varied: Varied) -> Continued:
    distribution, parameters, name = forecast.distribution, forecast.parameters, forecast.elements
    centre, columns = _centre(distribution)
    root = jnp.concatenate([columns, parameters.root])
    covariance = root @ root.T
    if isinstance(distribution, Normal):  # A root has no derivative where it is singular.
        covariance = covariance.at[:6, :6].set(forecast.covariance)
    t0 = forecast.times + (forecast.times == 0) * (JUST_AFTER if impulses(model) else 0.0)
    centre = nan_unless(forecast.ok, centre)
    prior = bind(forecast.model, t0, centre, covariance, parameters.varied, name)

    fields = {field.name: getattr(prior, field.name) for field in dataclasses.fields(prior)}
    # The forecast's own root keeps each draw on its orbit, and loses no digits.
    fields |= {"varied": varied, "root": root if root.shape == covariance.shape else prior.root}
    if isinstance(distribution, NoisyNormal):
        noise, u = parameters.noise.bound(model), distribution.noise_root
        fields["noise"] = Noise(noise.sources, u @ u.T, u @ root.T, noise.steps)
    turns = jnp.zeros(())
    if chart(name).angles == (3,):
        start = safe_from_state(model, within_span(model, t0), prior.state, "geqoe")[0][3]
        turns = jnp.nan_to_num(jax.lax.stop_gradient(jnp.round((centre[3] - start) / (2 * np.pi))))
    more = {"distribution": distribution, "parameters": parameters, "turns": turns}
    return Continued(**fields, **more, old_model=forecast.model)


def _centre(distribution: Any) -> tuple[State, Float[Array, "6 columns"]]:
    """The elements in the middle of a distribution, and how they vary there."""
    if isinstance(distribution, Mixture):
        heaviest = jnp.argmax(distribution.weights)
        return distribution.means[heaviest], distribution.roots[heaviest]
    if isinstance(distribution, Quadratic):
        return distribution.origin, distribution.jacobian
    return distribution.mean, distribution.root


@compiled
def shifted(prior: Continued, times: Array) -> Array:
    """The times, with zero moved to the start if that stands just after it."""
    return times + jnp.where((times == 0) & (prior.t0 == JUST_AFTER), JUST_AFTER, 0.0)


@compiled
def joined(prior: Continued, times: Array, forecast: Forecast) -> Forecast:
    """The forecast at the `times` asked for, with its longitude on the earlier one's turn."""
    place = {Quadratic: "origin", Mixture: "means"}.get(type(forecast.distribution), "mean")
    turn = 2 * np.pi * prior.turns * (chart(forecast.elements).angles == (3,))

    def changed(f: Forecast) -> tuple:
        return f.times, f.t0, f.mean, getattr(f.distribution, place)

    turned = [y.at[..., 3].add(turn) for y in changed(forecast)[2:]]
    t0 = jnp.where(prior.t0 == JUST_AFTER, 0.0, prior.t0)
    return eqx.tree_at(changed, forecast, (times, t0, *turned))


def carried(prior: Prior, kind: type) -> Any:
    """The distribution that the prior goes on from, if it is of this kind, or else None."""
    found = prior.distribution if isinstance(prior, Continued) else None
    return found if isinstance(found, kind) else None


def linearised_each(
    model: Model, prior: Prior, offsets: Float[Array, "n D"], roots: Float[Array, "n D D"]
) -> tuple[Float[Array, "n 6"], Float[Array, "n P"], Float[Array, "n D D"]]:
    """`linearised`, with a root for each offset."""
    found = jax.vmap(lambda offset, root: linearised(model, prior, offset[None], root))(
        offsets, roots
    )
    return jax.tree.map(lambda x: x[:, 0], found)
