"""Every close approach of two forecasts, with its probability."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.compiled import compiled, on_host
from geqoe_jax.backend.devices import follows_arrays
from geqoe_jax.backend.tracing import is_concrete, stop_gradient
from geqoe_jax.conjunction.conjunction import Conjunction, as_radius
from geqoe_jax.conjunction.forecasts.components import (
    SIGMAS,
    at_means,
    largest_sigma,
    sum_over_components,
)
from geqoe_jax.conjunction.forecasts.interpolation import ORDER, ForecastPair, Interpolated
from geqoe_jax.conjunction.forecasts.minima import Forecasts, local_minima, nearest, refined
from geqoe_jax.conjunction.from_states import shorter_period
from geqoe_jax.conjunction.methods.encounter import Encounter
from geqoe_jax.conjunction.risk import Risk, warn_of_overlap
from geqoe_jax.earth.epoch import seconds_between
from geqoe_jax.elements.geqoe import first_reason
from geqoe_jax.errors import GeqoeError, Reason, SpanError, warn
from geqoe_jax.numerics.inputs import as_count, as_floats, as_parameter
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.distributions.quadratic import Quadratic
from geqoe_jax.uncertainty.forecast import Forecast


class Approaches(eqx.Module):
    """The close approaches of two objects, in order of time. Slots beyond the last one hold NaN.

    `approaches[k]` is the `Conjunction` in slot k.

    Attributes:
        conjunctions: (capacity,) the states of the means then, with their linear covariances.
        risk: (capacity,) the curved probability of each.
        count: how many were found. If there is no room for all, the nearest are kept.
        reason: a `Reason` if the search failed, or a forecast failed before its end; else zero.
    """

    conjunctions: Conjunction
    risk: Risk
    count: Int[Array, ""]
    reason: Int[Array, ""]

    @property
    def times(self) -> Float[Array, " capacity"]:
        """Seconds from the first forecast's epoch."""
        return self.conjunctions.time

    @property
    def misses(self) -> Float[Array, " capacity"]:
        """The distances between the means, in km."""
        return self.conjunctions.miss

    @property
    def ok(self) -> Bool[Array, " capacity"]:
        """Which slots hold an approach."""
        return jnp.isfinite(self.times)

    @property
    def overflow(self) -> Bool[Array, ""]:
        """Whether more were found than there is room for."""
        return self.count > self.times.shape[-1]

    @property
    def log_probability(self) -> Scalar:
        """The log of the sum of their probabilities, at most zero. NaN if any has failed."""
        logs = jnp.where(self.ok, self.risk.log_probability, -jnp.inf)
        return nan_unless(self.ok.any(axis=-1), jnp.minimum(logsumexp(logs, axis=-1), 0.0))

    def __getitem__(self, index: Any) -> Conjunction:
        return self.conjunctions[index]

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.count) or self.count is None:
            return eqx.tree_pformat(self)
        table = np.stack([self.times, self.misses, self.conjunctions.speed, self.risk.probability])
        rows = [f"{t:14.3f} {d:12.4f} {v:12.6f} {p:12.3e}" for t, d, v, p in table.T[self.ok]]
        head = f"{'time, s':>14} {'miss, km':>12} {'speed, km/s':>12} {'probability':>12}"
        return "\n".join([f"Approaches, {self.count} found", head, *rows])


@follows_arrays
def find_conjunctions(
    first: Forecast, second: Forecast, radius: Any, *, within: Any = 50.0, capacity: int = 128
) -> Approaches:
    """Find each close approach of two independent objects, over the times that both forecasts span.

    Each forecast has its own model, epoch, element set, parameters and noise, and may be a mixture.
    Both are interpolated, so give them about 64 times a revolution. An approach is a least distance
    of the means, which may be at an end of the span. Its probability is that of a collision between
    the greatest distances before and after it.

    It works under `jit` and `vmap`, and has first derivatives in whatever made the forecasts.

    Args:
        first, second: from `propagate_uncertainty`, by any method but "second-order".
        radius: the sum of the two hard-body radii, **in km**.
        within: the miss, in km, up to which an approach is kept. So is any within 10 standard
            deviations, and the nearest of all.
        capacity: the most to return. If there are more, `overflow` is true, with a warning.

    Raises:
        SpanError: if the forecasts share no span.
        GeqoeError: if their times are too far apart. Under `jit` both are a `reason`, with NaN.
    """
    forecasts = _as_forecast(first), _as_forecast(second)
    radius = as_floats(as_radius(radius), "radius", ())
    within = as_parameter(within, "within", unit="km", least=0)
    epochs = [forecast.model.packed_epoch for forecast in forecasts]
    lead = np.zeros(()) if epochs[0] is None or epochs[1] is None else seconds_between(*epochs)
    tables, span, reason = _prepare(*forecasts, lead)
    if is_concrete(reason) and reason == Reason.OUT_OF_SPAN:
        raise SpanError(
            "The forecasts share no span. Propagate both over the same dates. "
            + " ".join(forecast.explain() for forecast in forecasts if is_concrete(forecast))
        )
    if is_concrete(reason) and reason == Reason.COARSE:
        raise GeqoeError(Reason.COARSE.message)
    capacity = as_count(capacity, "capacity")
    found, windows, count = _locate(tables, span, reason, radius, within, capacity)
    first_try = on_host(tables, found)  # See `curved`.
    risk = _risks(tables, found, windows, not first_try)
    if first_try and np.any(np.asarray(risk.reason) == Reason.NOT_CONVERGED):
        risk = _risks(tables, found, windows, True)
    approaches = Approaches(found, risk, count, reason)
    if is_concrete(approaches):
        _report(approaches, span)
    return approaches


def _as_forecast(forecast: Any) -> Forecast:
    if not isinstance(forecast, Forecast):
        raise GeqoeError(f"Expected what propagate_uncertainty returns, not {forecast!r:.60}.")
    if isinstance(forecast.distribution, Quadratic):
        raise GeqoeError('A second-order forecast has no Gaussian parts. Use method="mixture".')
    if forecast.times.ndim != 1 or len(forecast.times) < ORDER:
        raise GeqoeError(Reason.COARSE.message)
    return forecast


def _report(approaches: Approaches, span: Array) -> None:
    if approaches.overflow:
        room = len(approaches.times)
        warn(f"There are {approaches.count} approaches, and room for {room}. Raise capacity.")
    if approaches.reason:
        warn(
            f"A forecast fails, so only {float(span[0]):.9g} to {float(span[1]):.9g} s was "
            f"searched. {Reason(int(approaches.reason)).message}"
        )
    times, reasons = np.asarray(approaches.times), np.asarray(approaches.risk.reason)
    for k in np.flatnonzero(np.isfinite(times) & (reasons != 0)):
        warn(f"The probability at {times[k]:.9g} s is NaN. {Reason(reasons[k]).message}")
    warn_of_overlap(approaches.risk)


@compiled
def _prepare(first: Forecast, second: Forecast, lead: Any) -> tuple[Forecasts, Array, Array]:
    """Both on the first one's clock, the span that they share, and a `Reason`."""
    tables = Interpolated.of(first, jnp.zeros(())), Interpolated.of(second, lead)
    spans = jnp.stack([table.span for table in tables])
    span = jnp.stack([spans[:, 0].max(), spans[:, 1].min()])
    unusable = first_reason(
        (Reason.OUT_OF_SPAN, ~(span[0] < span[1])),
        (Reason.COARSE, tables[0].is_coarse(span) | tables[1].is_coarse(span)),
    )
    failure = jnp.maximum(first.reason.max(), second.reason.max())
    return tables, span, jnp.where(unusable != 0, unusable, failure)


@compiled
def _locate(
    forecasts: Forecasts, span: Array, reason: Array, radius: Scalar, within: Scalar, capacity: int
) -> tuple[Conjunction, Float[Array, "capacity 2"], Array]:
    """The conjunctions that are kept, their windows, and how many there are."""
    wholes = ForecastPair(forecasts, jnp.array([f.means.shape[1] - 1 for f in forecasts]))
    minima, found = local_minima(stop_gradient(forecasts), span, capacity)
    times = jax.vmap(lambda t: refined(forecasts, t, span))(minima[:, 0])
    states, covariances = lax.map(functools.partial(at_means, wholes), times)
    every = Conjunction(states, covariances, radius, times)
    reach = jnp.maximum(within, radius + SIGMAS * jax.vmap(largest_sigma)(every.covariances))
    kept, count = nearest(stop_gradient(every.miss / reach), found, capacity)
    usable = (reason != int(Reason.OUT_OF_SPAN)) & (reason != int(Reason.COARSE))
    count = jnp.where(usable, count, 0)
    return nan_unless(jnp.arange(capacity) < count, every[kept]), minima[kept, 1:], count


@compiled
def _risks(
    forecasts: Forecasts, conjunctions: Conjunction, windows: Array, integrate: bool
) -> Risk:
    def filled(conjunction: Conjunction, window: Array) -> Risk:
        t, states = conjunction.time, conjunction.states
        period, pair = (
            shorter_period(forecasts[0].model, states),
            ForecastPair(forecasts, jnp.zeros(2, int)),
        )
        encounter = Encounter(pair, conjunction.radius, t, states, window, period)
        found = sum_over_components(encounter, integrate)
        failure = jnp.where(found.converged, 0, int(Reason.NOT_CONVERGED))
        return Risk.of(found.log_probability, found.time, 1.0, jnp.exp(found.log_overlap), failure)

    def empty(*_: Any) -> Risk:
        return Risk.of(jnp.zeros(()), jnp.zeros(()), 1.0, 0.0, jnp.array(int(Reason.NOT_FINITE)))

    def slot(row: tuple[Conjunction, Array]) -> Risk:
        return lax.cond(jnp.isnan(row[0].time), empty, filled, *row)

    return lax.map(slot, (conjunctions, windows))
