"""Every close approach of two forecasts, with its probability."""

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
from geqoe_jax.conjunction.curved import if_brief
from geqoe_jax.conjunction.encounter import Encounter
from geqoe_jax.conjunction.interpolation import ORDER, ForecastPair, Interpolated
from geqoe_jax.conjunction.minima import Forecasts, local_minima, nearest, refined
from geqoe_jax.conjunction.probability import Risk, shorter_period, warn_of_overlap
from geqoe_jax.conjunction.rate_integral import Integral, rate_integral
from geqoe_jax.earth.epoch import seconds_between
from geqoe_jax.elements.geqoe import first_reason
from geqoe_jax.errors import GeqoeError, Reason, SpanError, warn
from geqoe_jax.numerics.blocks import BLOCK
from geqoe_jax.numerics.inputs import as_count, as_floats, as_parameter
from geqoe_jax.numerics.masks import nan_unless, select
from geqoe_jax.numerics.small_matrices import product
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.distributions.quadratic import Quadratic
from geqoe_jax.uncertainty.forecast import Forecast

_SIGMAS = 15.0  # Clouds that stay this far apart have a probability below 1e-48.
_PROBES = 32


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
    first: Forecast, second: Forecast, radius: Any, *, within: Any = 50.0, capacity: int = 32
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
        within: the miss, in km, up to which an approach is kept. So is any within 15 standard
            deviations, and the nearest of all.
        capacity: the most to return. If there are more, `overflow` is true, with a warning.

    Raises:
        SpanError: if the forecasts share no span.
        GeqoeError: if their times are too far apart. Under `jit` both are a `reason`, with NaN.
    """
    forecasts = [_as_forecast(forecast) for forecast in (first, second)]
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
    arguments = tables, span, reason, radius, within, as_count(capacity, "capacity")
    approaches = _find(*arguments, not on_host(arguments))  # See `curved` for the first try.
    if on_host(arguments) and np.any(np.asarray(approaches.risk.reason) == Reason.NOT_CONVERGED):
        approaches = _find(*arguments, True)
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
def _prepare(first: Forecast, second: Forecast, lead: Scalar) -> tuple[Forecasts, Array, Array]:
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
def _find(
    forecasts: Forecasts,
    span: Array,
    reason: Array,
    radius: Scalar,
    within: Scalar,
    capacity: int,
    integrate: bool,
) -> Approaches:
    usable = (reason != int(Reason.OUT_OF_SPAN)) & (reason != int(Reason.COARSE))
    wholes = ForecastPair(forecasts, jnp.array([f.means.shape[1] - 1 for f in forecasts]))

    def linear(t: Scalar) -> tuple[Array, Array]:
        states, jacobians, covariances = wholes.linearised(t, jnp.zeros((2, 6)))
        return states, jax.vmap(product)(jacobians, covariances, jacobians.mT)

    minima, found = local_minima(stop_gradient(forecasts), span, capacity)
    times = jax.vmap(lambda t: refined(forecasts, t, span))(minima[:, 0])
    every = Conjunction(*lax.map(linear, times), radius, times)
    reach = jnp.maximum(within, radius + _SIGMAS * jax.vmap(_size)(every.covariances))
    kept, count = nearest(stop_gradient(every.miss / reach), found, capacity)
    conjunctions, count = every[kept], jnp.where(usable, count, 0)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def approach(t: Scalar, states: Array, window: Array) -> Risk:
        period = shorter_period(forecasts[0].model, states)
        found = _sum_over_components(
            Encounter(wholes, radius, t, states, window, period), integrate
        )
        failure = jnp.where(found.converged, 0, int(Reason.NOT_CONVERGED))
        return Risk.of(found.log_probability, found.time, 1.0, jnp.exp(found.log_overlap), failure)

    def slot(row: tuple) -> Risk:
        zero = jnp.zeros(())
        empty = Risk.of(zero, zero, zero, zero, jnp.array(int(Reason.NOT_FINITE)))
        return lax.cond(row[0], approach, lambda *_: empty, *row[1:])

    filled = jnp.arange(capacity) < count
    risk = lax.map(slot, (filled, conjunctions.time, conjunctions.states, minima[kept, 1:]))
    return Approaches(nan_unless(filled, conjunctions), risk, count, reason)


def _size(covariances: Float[Array, "2 6 6"]) -> Scalar:
    """A bound on the largest standard deviation of the relative position."""
    return jnp.sqrt(jnp.abs(jnp.trace(covariances.sum(axis=0)[:3, :3])))


def _sum_over_components(encounter: Encounter, integrate: bool) -> Integral:
    """The weighted sum over each pair of Gaussians, one from either forecast."""
    forecasts: Any = encounter.pair.forecasts  # pyright: ignore[reportAttributeAccessIssue]
    weights = jnp.outer(*(f.weights_at(lax.stop_gradient(encounter.time)) for f in forecasts))
    pairs, weights = np.indices(weights.shape).reshape(2, -1).T, weights.ravel()

    def of(pair: Array) -> Encounter:
        return eqx.tree_at(lambda e: e.pair, encounter, ForecastPair(forecasts, pair))

    def estimate(pair: Array) -> tuple[Integral, Array]:
        return if_brief(of(pair))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def integral(row: tuple) -> tuple[Integral | None, Array]:
        pair, wanted = row
        if len(pairs) > 1:
            wanted = lax.cond(wanted, lambda: _can_meet(stop_gradient(of(pair))), lambda: False)
        return rate_integral(of(pair), wanted) if integrate else None, wanted

    found, brief = lax.map(estimate, pairs, batch_size=min(BLOCK, len(pairs)))
    long, taken = lax.map(integral, (pairs, ~brief & (weights > 0)))
    found = select(taken, long, found) if integrate else found._replace(converged=~taken)
    if len(pairs) == 1:
        return jax.tree.map(lambda x: x[0], found)
    logs = jnp.where(brief | taken, found.log_probability, -(_SIGMAS**2) / 2)
    shares = logs + jnp.log(lax.stop_gradient(weights))
    overlap = logsumexp(lax.stop_gradient(found.log_overlap + jnp.log(weights)))
    total = logsumexp(shares)
    converged = jnp.all(found.converged | (integrate & (shares < total - 30)))
    return Integral(total, overlap, found.time[jnp.argmax(shares)], converged)


def _can_meet(encounter: Encounter) -> Bool[Array, ""]:
    """Whether two components come within reach of each other in the window, by a coarse look."""

    def look(t: Scalar) -> tuple[Array, Scalar]:
        states, jacobians, covariances = encounter.pair.linearised(t, jnp.zeros((2, 6)))
        size = _size(jax.vmap(product)(jacobians, covariances, jacobians.mT))
        return jnp.linalg.norm(states[1, :3] - states[0, :3]), size

    gaps, sizes = jax.vmap(look)(jnp.linspace(encounter.window[0], encounter.window[1], _PROBES))
    return gaps.min() - jnp.abs(jnp.diff(gaps)).max() < encounter.radius + _SIGMAS * sizes.max()
