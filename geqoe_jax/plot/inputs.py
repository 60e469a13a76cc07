"""Checking what is to be drawn, and picking one time of it."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import GeqoeError
from geqoe_jax.propagation.results import Cloud
from geqoe_jax.uncertainty.distributions.base import AbstractDistribution
from geqoe_jax.uncertainty.forecast import Forecast, as_states, with_time_axis

DRAWS = 2**14


def as_forecast(forecast: Any) -> Forecast:
    if not (isinstance(forecast, Forecast) and is_concrete(forecast) and forecast.times.ndim < 2):
        raise GeqoeError(
            "A plot takes what propagate_uncertainty returns, outside jit and vmap, "
            f"not {forecast!r:.60}."
        )
    return with_time_axis(forecast)


def as_forecasts(forecasts: Any, index: Any) -> list[Forecast]:
    forecasts = list(forecasts) if isinstance(forecasts, Iterable) else [forecasts]
    if not forecasts:
        raise GeqoeError("forecasts is empty. Give at least one.")
    forecasts = [as_forecast(forecast) for forecast in forecasts]
    for forecast in forecasts:
        _check_times(forecasts[0], forecast)
        count = len(forecast.times)
        if not (isinstance(index, int | np.integer) and -count <= index < count):
            raise GeqoeError(f"index must pick one of the {count} times, but is {index!r:.60}.")
        if np.asarray(forecast.reason)[index]:
            raise GeqoeError(f"There is no forecast to draw at that index. {forecast.explain()}")
    return forecasts


def _check_times(first: Forecast, other: Forecast | Cloud) -> None:
    if not np.array_equal(first.times, other.times):
        raise GeqoeError(
            "The times differ. Propagate each forecast and the cloud to the same ones."
        )


def samples_at(forecast: Forecast, states: Any, index: int) -> Float[np.ndarray, "n 6"]:
    """The states at one time, without those that have failed."""
    if isinstance(states, Cloud):
        _check_times(forecast, states)
        states = states.states
    states = np.asarray(as_states(forecast, states))
    states = states[index] if states.ndim == 3 else states
    if not len(states := states[np.isfinite(states).all(axis=1)]):
        raise GeqoeError("No state is finite at that time. Choose an index before they fail.")
    return states


def forecast_at(forecast: Forecast, index: int) -> tuple[Any, Any, AbstractDistribution]:
    parts = forecast.times, forecast.mean, forecast.distribution
    return jax.tree.map(lambda x: np.asarray(x)[index, ...], parts)
