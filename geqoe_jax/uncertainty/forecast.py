"""A forecast: the distribution of an orbit at later times."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.epoch import seconds_from
from geqoe_jax.elements.charts import chart, is_many, over_orbits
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
from geqoe_jax.uncertainty.moments import (
    check_target,
    covariances_in,
    is_singular,
    quadrature,
    states_of,
)
from geqoe_jax.uncertainty.parameters import Parameters
from geqoe_jax.uncertainty.prior import Prior

SAME_TIME = 1e-6  # s


class Forecast(AbstractResult):
    """The distribution of an orbit at T times, carried in one element set.

    It is a Gaussian in that set for the linear and unscented methods. For the others, `mean` and
    `covariance` are only its first two moments, and `sample` and `log_prob` give its true shape.

    It is indexed as an array of its times is. `forecast[k]` and `forecast.at(t)` are the
    distribution at one time, whose shapes lack the T.

    Attributes:
        times: (T,) seconds from the epoch.
        elements: the name of the set.
        mean: (T, 6) in that set.
        covariance: (T, 6, 6) in that set.
        reason: (T,) a `Reason` for each time: zero where `ok`.
        t0: the time of the start.
        method: how it was made.
    """

    model: Model
    times: Float[Array, " T"]
    elements: str = eqx.field(static=True)
    mean: Float[Array, "T 6"]
    covariance: Float[Array, "T 6 6"]
    distribution: AbstractDistribution
    reason: Int[Array, " T"]
    t0: Scalar
    method: str = eqx.field(static=True)
    parameters: Parameters

    @property
    def states(self) -> Float[Array, "T 6"]:
        """The Cartesian state of the `mean`, in km and km/s: for the linear method, its orbit."""
        if not self.times.ndim:
            return with_time_axis(self).states[0]
        return states_of(self.model, jnp.where(self.ok, self.times, 0.0), self.mean, self.elements)

    def covariance_in(self, name: str, *, linear: bool = False) -> Float[Array, "T 6 6"]:
        """The covariance in another element set, or in a local frame such as "RTN" at the `states`.

        It is that of the forecast's samples, by quadrature: exact while the change of coordinates
        is linear, and good to about one per cent where it bends the distribution. It is NaN, with a
        warning, where the set cannot hold the distribution.

        Args:
            name: any set of `convert`, or any frame of `covariance_to_local`.
            linear: map the covariance by the Jacobian at the mean, as a linear filter would. For a
                cloud that is long enough to bend, that is too small across the track.
        """
        check_target(name)
        if name == self.elements:
            return self.covariance
        if not self.times.ndim:
            return with_time_axis(self).covariance_in(name, linear=linear)[0]
        draws = None if linear else quadrature(self.distribution)
        covariance, reason = _covariance_in(self, name, draws)
        if is_concrete(reason, self.times):
            reason = np.asarray(reason)
            for code in np.unique(reason[reason != 0]):
                times = np.asarray(self.times)[reason == code]
                warn(
                    f"The covariance in {name} is NaN at {len(times)} of {len(reason)} times, such "
                    f"as {times[0]:.9g} s, for this fault in part of the forecast. "
                    + Reason(code).message
                )
        return covariance

    def at(self, t: Any) -> "Forecast":
        """The distribution at `t`, in seconds or as a date, which must be one of the `times`."""
        t = as_floats(seconds_from(self.model.packed_epoch, t, "t"), "t", ())
        if not is_concrete(t, self.times):
            raise GeqoeError("Under jit, vmap or grad, pick a time by its index: forecast[k].")
        gaps = np.abs(np.asarray(with_time_axis(self).times) - t)
        if not np.any(gaps <= SAME_TIME):
            raise GeqoeError(
                f"{float(t):.9g} s is not one of the times of this {repr(self).splitlines()[0]}. "
                "Propagate to it: a forecast does not interpolate."
            )
        return with_time_axis(self)[int(np.argmin(gaps))]

    def __getitem__(self, index: Any) -> "Forecast":
        """The distribution at one time; or at several, for a slice, a mask or a list."""
        if self.times.ndim != 1:
            raise GeqoeError("A forecast at one time, or a batch of forecasts, takes no index.")
        picks = _as_picks(index, len(self))
        return _over_times(self, lambda x: x[picks])

    def __len__(self) -> int:
        if self.times.ndim != 1:
            raise TypeError("A forecast at one time, or a batch of forecasts, has no length.")
        return len(self.times)

    def __bool__(self) -> bool:
        return True

    def explain(self) -> str:
        """What failed, from when, and what to do about it. Empty if nothing did."""
        return AbstractResult.explain(with_time_axis(self))

    @property
    def components(self) -> int:
        """The number of Gaussians in a mixture. One for any other method."""
        return self.distribution.count if isinstance(self.distribution, Mixture) else 1

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "T n 6"]:
        """`n` Cartesian states at each time, through the full nonlinear map.

        Sample i is the same draw at every time. One that is no orbit is NaN, with a warning.
        """
        if not self.times.ndim:
            return with_time_axis(self).sample(key, n)[0]
        states = _sample(self, as_key(key), as_count(n, "n"))
        if is_concrete(states, self.reason):
            lost = np.isnan(states).any(axis=2)[np.asarray(self.ok)].any(axis=0).sum()  # pyright: ignore[reportIndexIssue]
            if lost:
                warn(f"{lost} of {n} samples are no orbit, and are NaN. The forecast is too wide.")
        return states

    def log_prob(self, states: Any) -> Float[Array, "T n"]:
        """The log density of Cartesian `states`, of shape (T, n, 6), in km⁻⁶ s³.

        States of shape (n, 6) serve for every time. At one time they are (..., 6), and the result
        is (...). A state that has no elements gets -inf.

        Raises:
            CovarianceError: if the covariance is singular, and so has no density.
        """
        if not self.times.ndim:
            states = as_floats(states, "states", (..., 6), unit=STATE, precious=True)
            return with_time_axis(self).log_prob(states.reshape(-1, 6)).reshape(states.shape[:-1])
        states = as_states(self, states)
        require_density(self)
        return _log_prob(self, jnp.broadcast_to(states, (len(self.times), *states.shape[-2:])))

    def __repr__(self) -> str:
        parts = (
            f" of {self.components} components" if isinstance(self.distribution, Mixture) else ""
        )
        whole = with_time_axis(self) if getattr(self.times, "ndim", 1) == 0 else self
        return whole._summary(f"Forecast{parts} in {self.elements} elements")


def with_time_axis(forecast: Forecast) -> Forecast:
    """A forecast at one time as one at a list of one. Any other as it is."""
    return forecast if forecast.times.ndim else _over_times(forecast, lambda x: x[None])


def _over_times(forecast: Forecast, change: Callable[[Array], Array]) -> Forecast:
    """The forecast with each array that has an axis of times changed."""

    def timed(f: Forecast) -> tuple:
        return f.times, f.mean, f.covariance, f.distribution, f.reason

    return eqx.tree_at(timed, forecast, jax.tree.map(change, timed(forecast)))


class _BeyondTheTimes(GeqoeError, IndexError):
    """As an `IndexError`, it ends a loop over a forecast."""


def _as_picks(index: Any, count: int) -> Any:
    """An index of the times, checked: JAX would clip one that is out of range."""
    if not is_concrete(index):
        return index
    try:
        picks = np.arange(count)[index]
    except (IndexError, TypeError):
        picks = None
    if picks is None or picks.ndim > 1:
        raise _BeyondTheTimes(
            f"{index!r:.60} is no index of {count} times. Give an integer within them, a slice, a "
            "mask or a list. For a time in seconds, use forecast.at(t)."
        )
    return picks


def assemble(
    model: Model,
    times: Float[Array, " T"],
    elements: str,
    distribution: AbstractDistribution,
    mean: Float[Array, "T 6"],
    covariance: Float[Array, "T 6 6"],
    reason: Int[Array, " T"],
    prior: Prior,
    method: str = "linear",
    parameters: Parameters | None = None,
) -> Forecast:
    """The forecast, failed wherever there is a `reason`, and throughout if the prior is unsound."""
    sound = prior.sound & jnp.all(jnp.isfinite(covariance + mean[..., None]), axis=(1, 2))
    reason = jnp.where((reason == 0) & ~sound, int(Reason.NOT_FINITE), reason)
    singular = jax.vmap(functools.partial(is_singular, elements))(mean, covariance)
    reason = jnp.where((reason == 0) & singular, int(Reason.SINGULAR), reason)
    ok, parameters = reason == 0, parameters or Parameters.of(prior, prior.root)
    moments = nan_unless(ok, mean), nan_unless(ok, (covariance + covariance.mT) / 2)
    distribution = jax.tree.map(lambda x: _frozen_unless(ok, x), distribution)
    rest = distribution, reason, prior.t0, method, parameters
    return Forecast(model, times, elements, *moments, *rest)  # pyright: ignore[reportArgumentType]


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
def _covariance_in(forecast: Forecast, name: str, draws: Any) -> tuple[Array, Array]:
    """The covariances, and a `Reason` for each that fails where the forecast does not."""
    ok = forecast.ok
    covariance = jnp.where(ok[:, None, None], forecast.covariance, 0.0)
    rows = jnp.where(ok, forecast.times, 0.0), forecast.mean, covariance, forecast.distribution
    covariance, reason = covariances_in(forecast.model, rows, forecast.elements, name, draws)
    return nan_unless(ok, covariance), jnp.where(ok, reason, 0)


@compiled
def _sample(forecast: Forecast, key: PRNGKeyArray, n: int) -> Array:
    name, draws = forecast.elements, forecast.distribution.draws(key, n)
    model = prepared(forecast.model, wide=is_many(name, n * len(forecast.times)))

    def at(row: tuple) -> Array:
        t, distribution = row
        y = distribution.points(draws)
        states, reason = over_orbits(name, lambda y: safe_to_state(model, t, y, name), y)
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

        y, volume, inside = over_orbits(name, one, states)
        density = distribution.log_density(_frozen_unless(ok, y).T, chart(name).angles)
        outside = nan_unless(~jnp.isnan(states).any(axis=1), jnp.full(len(states), -jnp.inf))
        return jnp.where(inside, density + volume, outside)

    times = jnp.where(forecast.ok, forecast.times, 0.0)
    return nan_unless(
        forecast.ok, jax.lax.map(at, (times, forecast.ok, forecast.distribution, states))
    )
