"""Propagating a distribution, by the method that the caller names."""

from typing import Any

from jaxtyping import ArrayLike

from geqoe_jax.elements.charts import chart
from geqoe_jax.errors import GeqoeError, unknown_name
from geqoe_jax.forces.model import Model
from geqoe_jax.propagation.orbit import TOLERANCE, as_output_times, propagate_quietly
from geqoe_jax.propagation.results import warn_of_failures
from geqoe_jax.uncertainty.forecast import Forecast
from geqoe_jax.uncertainty.gaussian import Gaussian
from geqoe_jax.uncertainty.linear import linear_forecast, start_of

METHODS = ("linear",)


def propagate_uncertainty(
    model: Model,
    initial: Gaussian,
    times: Any,
    elements: str = "geqoe",
    method: str = "linear",
    *,
    tolerance: ArrayLike = TOLERANCE,
) -> Forecast:
    """Propagate the distribution `initial`, at t = 0, to the `times`.

    Args:
        model: the forces.
        initial: a Gaussian in any element set.
        times: (T,) seconds from the epoch: of either sign, in any order, repeats allowed.
        elements: the set in which the distribution is carried. See `convert`.
        method: "linear", the paper's.
        tolerance: the relative error allowed in a step of the integration.

    Raises:
        StateError, SpanError: as `propagate` does, for the mean.
    """
    chart(elements)
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    times = as_output_times(model, times)
    start = start_of(model, as_gaussian(initial))
    orbit = propagate_quietly(model, start.state, times, True, tolerance=tolerance)
    forecast = linear_forecast(model, initial, start, orbit, elements)
    warn_of_failures(forecast)
    return forecast


def as_gaussian(initial: Any) -> Gaussian:
    """The initial distribution, which must be a `Gaussian`."""
    if not isinstance(initial, Gaussian):
        raise GeqoeError(f"initial must be a Gaussian(mean, covariance), not {initial!r:.60}.")
    return initial
