"""Mahalanobis distances against their χ² quantiles."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from scipy import special

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.elements.charts import CHARTS, over_orbits
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.plot.inputs import DRAWS, as_forecasts, forecast_at, samples_at
from geqoe_jax.plot.style import axes_or_new, line_styles, time_title
from geqoe_jax.realism.ranks import ranks_among
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.distributions.wrapped_normal import whiten, whitener
from geqoe_jax.uncertainty.forecast import Forecast, require_density


def quantiles(
    forecasts: Forecast | Iterable[Forecast],
    states: Any,
    ax: Axes | None = None,
    *,
    index: int = -1,
) -> Axes:
    """The sorted squared Mahalanobis distances of true states, against the quantiles of χ²(6).

    A realistic forecast lies on the diagonal, and one that is too confident above it. Distances
    are from the forecast's own mean, in its own elements. If it is not a Gaussian, a state gets
    the distance that has the same rank by density, which is at most about 31.

    Args:
        forecasts, states, ax, index: as in `cloud`.

    Raises:
        CovarianceError: if a covariance is singular.
        GeqoeError: if the times differ, or a forecast has failed by this one.
    """
    forecasts = as_forecasts(forecasts, index)
    samples = samples_at(forecasts[0], states, index)
    found = [_distances(forecast, index, samples) for forecast in forecasts]
    expected = special.chdtri(6, 1 - (np.arange(len(samples)) + 0.5) / len(samples))
    ax = axes_or_new(ax)
    for distances, style in zip(found, line_styles(forecasts), strict=True):
        ax.plot(expected, distances, **style)
    ends = expected[[0, -1]]
    ax.plot(ends, ends, color="0.3", linewidth=1, zorder=1, label="a realistic forecast")
    ax.set(xlabel="quantile of χ², 6 degrees of freedom", ylabel="squared Mahalanobis distance")
    ax.set(xscale="log", yscale="log", title=time_title(forecasts[0], index))
    ax.legend(fontsize="small")
    return ax


def _distances(forecast: Forecast, index: int, states: np.ndarray) -> np.ndarray:
    """Squared Mahalanobis distances, in increasing order. Infinite for a state with no elements."""
    require_density(forecast)
    t, _, distribution = forecast_at(forecast, index)
    draws = None if isinstance(distribution, Normal) else distribution.even_draws(DRAWS)
    scores = np.asarray(_scores(forecast.model, t, distribution, states, draws, forecast.elements))
    theirs, own = np.split(scores, [len(states)])
    theirs = np.where(np.isnan(theirs), -np.inf, theirs)
    if draws is None:
        return np.sort(-2 * theirs)
    return special.chdtri(6, ranks_among(theirs, own[~np.isnan(own)]))[::-1]


@compiled
def _scores(model: Model, t: Scalar, distribution: Any, x: Any, draws: Any, name: str) -> Array:
    """The log densities, but for a constant, of the states and then of any draws."""
    model, target = prepared(model), CHARTS[name]
    y = over_orbits(name, lambda x: target.from_state(model, t, x), x)
    if draws is not None:
        return distribution.log_density(
            jnp.concatenate([y, distribution.points(draws)]).T, target.angles
        )
    frame = whitener(distribution.mean, distribution.root, target.angles)
    z = jax.vmap(lambda y: jnp.stack(whiten(frame, y, target.angles)))(y)
    return -jnp.sum(z * z, axis=1) / 2
