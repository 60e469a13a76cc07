"""A cloud, and the contours of forecasts round it."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from numpy.polynomial import Polynomial
from scipy import special

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.earth.local import local_axes
from geqoe_jax.elements.charts import CHARTS, over_orbits
from geqoe_jax.errors import GeqoeError, unknown_name, warn
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.plot.inputs import DRAWS, as_forecasts, forecast_at, samples_at
from geqoe_jax.plot.style import DIRECTIONS, axes_or_new, line_styles, time_title
from geqoe_jax.uncertainty.forecast import Forecast

_PLANES = ("TR", "RT", "TN", "NT", "NR", "RN")


def cloud(
    forecasts: Forecast | Iterable[Forecast],
    states: Any = None,
    ax: Axes | None = None,
    *,
    index: int = -1,
    plane: str = "TR",
    probability: Any = 0.99,
) -> Axes:
    """True states at one time, in km on the RTN axes of the first forecast's mean, and contours.

    Args:
        forecasts: one or several at the same times, by any method and in any element set.
        states: a `Cloud`, or (T, n, 6) Cartesian states at those times, or (n, 6) at this one.
        ax: where to draw. By default, a new figure.
        index: which of the times.
        plane: the horizontal and the vertical axis, as two of R, T and N.
        probability: the share of a forecast, seen in this plane, that its contour holds. Several
            give several contours.

    Raises:
        GeqoeError: if the times differ, or a forecast has failed by this one.
    """
    forecasts = as_forecasts(forecasts, index)
    if plane not in _PLANES:
        raise unknown_name("plane", plane, _PLANES)
    shares = np.ravel(as_floats(probability, "probability"))
    if not (len(shares) and np.all((shares > 0) & (shares <= 0.9999))):
        raise GeqoeError(f"probability must be above 0 and at most 0.9999, but is {probability}.")
    samples = None if states is None else samples_at(forecasts[0], states, index)
    drawn = [_drawn(forecast, index) for forecast in forecasts]
    origin = drawn[0][0]
    frame, radius = np.asarray(local_axes(jnp.asarray(origin), "RTN")), math.hypot(*origin[:3])
    columns = ["RTN".index(letter) for letter in plane]

    def local(x: np.ndarray) -> np.ndarray:
        return frame @ (x[:, :3] - origin[:3]).T

    ax = axes_or_new(ax)
    if samples is not None:
        dots: dict[str, Any] = {"s": 4, "c": "0.4", "alpha": 0.5, "lw": 0, "rasterized": True}
        ax.scatter(*local(samples)[columns], label=f"{len(samples):,} samples", **dots)
    percents = ", ".join(f"{100 * share:g}%" for share in shares)
    for forecast, (_, x), style in zip(forecasts, drawn, line_styles(forecasts), strict=True):
        bent = "N" not in plane and forecast.elements != "cartesian"
        lines = [_contour(local(x), columns, share, radius if bent else None) for share in shares]
        joined = np.hstack([np.pad(c, ((0, 0), (0, 1)), constant_values=np.nan) for c in lines])
        style["label"] += f", {percents}"
        ax.plot(*joined, **style)
    ax.set_xlabel(f"{DIRECTIONS[plane[0]]} (km)")
    ax.set_ylabel(f"{DIRECTIONS[plane[1]]} (km)")
    ax.set_title(time_title(forecasts[0], index))
    ax.locator_params(axis="x", nbins=5)  # Long numbers would touch on narrow axes.
    ax.legend(fontsize="small")
    return ax


def _drawn(forecast: Forecast, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The Cartesian state at the mean, and states that cover the forecast evenly."""
    t, mean, distribution = forecast_at(forecast, index)
    x = np.asarray(
        _states(
            forecast.model, t, mean, distribution, distribution.even_draws(DRAWS), forecast.elements
        )
    )
    sound = np.isfinite(x[1:]).all(axis=1)
    if not sound.all():
        warn(f"{np.mean(~sound):.2%} of a forecast is no orbit, and is left out of its contour.")
    return x[0], x[1:][sound]


def _contour(rtn: np.ndarray, columns: list[int], share: float, radius: float | None) -> np.ndarray:
    """A curve round this share of the points: found in polar axes, given the orbit's `radius`."""
    if radius is None:
        return np.stack(_outline(rtn[columns[0]], rtn[columns[1]], share))
    R, T = rtn[0] + radius, rtn[1]
    angle, r = _outline(np.arctan2(T, R), np.hypot(T, R), share)
    return np.stack([r * np.cos(angle) - radius, r * np.sin(angle)])[columns]


def _outline(u: np.ndarray, v: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """A circle in coordinates that make the points normal: for a Gaussian, its own ellipse.

    A kernel estimate would blur a cloud that is thin and curved. Here u is replaced by its normal
    score, and v by its offset from a curve through the points, over their width about that curve.
    """
    if np.ptp(u) == 0:
        return np.full(2, u[0]), np.quantile(v, [(1 - share) / 2, (1 + share) / 2])
    u, v = (part[np.argsort(u)] for part in (u, v))
    along = special.ndtri((np.arange(len(u)) + 0.5) / len(u))
    spine = Polynomial.fit(u, v, 4, full=True)[0]
    offset = v - spine(u)
    typical = math.sqrt(math.pi / 2) * np.abs(offset) + 1e-100
    fitted = Polynomial.fit(along, typical, 2)
    width = np.maximum(fitted(along), typical.mean() / 20)
    size = np.quantile(np.hypot(along, offset / width), share)
    turn = np.linspace(0, math.tau, 361)
    edge, reach = (np.interp(size * np.cos(turn), along, part) for part in (u, width))
    return edge, spine(edge) + reach * size * np.sin(turn)


@compiled
def _states(
    model: Model, t: Scalar, mean: Array, distribution: Any, draws: Any, name: str
) -> Array:
    model, points = prepared(model), jnp.concatenate([mean[None], distribution.points(draws)])
    return over_orbits(name, lambda y: CHARTS[name].to_state(model, t, y), points)
