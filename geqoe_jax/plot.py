"""Pictures. Each function draws on the matplotlib axes that it is given, and returns them."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from numpy.polynomial import Polynomial
from scipy import special

from geqoe_jax.earth.local import local_axes
from geqoe_jax.elements.charts import CHARTS, with_jacobian
from geqoe_jax.errors import GeqoeError, unknown_name, warn
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.compiled import compiled
from geqoe_jax.numerics.inputs import as_floats, is_concrete
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.results import Cloud
from geqoe_jax.uncertainty.density import whiten, whitener
from geqoe_jax.uncertainty.forecast import Forecast, as_states, require_density
from geqoe_jax.uncertainty.laws.law import AbstractLaw
from geqoe_jax.uncertainty.laws.normal import Normal
from geqoe_jax.uncertainty.ranks import ranks_among
from geqoe_jax.uncertainty.report import RealismReport

__all__ = ["cloud", "quantiles", "realism", "sigmas"]

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own dashes.
_STYLES = {
    "geqoe": ("#0072B2", "-"),
    "aeqoe": ("#D55E00", ":"),
    "j2eqoe": ("#009E73", "--"),
    "geqoe-j2": ("#CC79A7", "-."),
    "cartesian": ("#E69F00", (0, (5, 1))),
    "equinoctial": ("#56B4E9", (0, (3, 1, 1, 1, 1, 1))),
    "keplerian": ("#000000", (0, (1, 3))),
}
_DIRECTIONS = {"R": "radial", "T": "along-track", "N": "cross-track"}
_PLANES = ("TR", "RT", "TN", "NT", "NR", "RN")
_DRAWS = 2**14


def realism(report: RealismReport, ax: Axes | None = None) -> Axes:
    """Each element set's statistic against revolutions, with the threshold and the horizons."""
    if not isinstance(report, RealismReport):
        raise GeqoeError(f"report must come from gq.realism, not {report!r:.60}.")
    ax = _axes(ax)
    order = np.argsort(report.times)
    turns = report.times[order] / report.period
    for name, Q in report.statistic.items():
        colour, dashes = _STYLES[name]
        horizon = report.revolutions[name]
        verdict = f"fails at {horizon:.2f}" if math.isfinite(horizon) else "never fails"
        label = f"{CHARTS[name].title}: {verdict}"
        ax.plot(turns, Q[order], c=colour, ls=dashes, lw=1.2, label=label)
        if math.isfinite(horizon):
            failures = turns[~(Q[order] < report.threshold)]  # They may be before the epoch.
            ax.plot(min(failures, key=abs), report.threshold, "o", c=colour, mec="white", zorder=3)
    ax.axhline(report.threshold, color="0.3", linewidth=1, label=f"threshold, {report.threshold}")
    ax.set(xlabel="time (revolutions)", ylabel="Cramér-von Mises statistic", yscale="log")
    ax.set_ylim(0.003, 300)  # Q is seldom below 0.02, which leaves room for the legend.
    ax.legend(loc="lower center", ncols=3, fontsize="small")
    return ax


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
    forecasts = _as_forecasts(forecasts, index)
    if plane not in _PLANES:
        raise unknown_name("plane", plane, _PLANES)
    shares = np.ravel(as_floats(probability, "probability"))
    if not (len(shares) and np.all((shares > 0) & (shares <= 0.9999))):
        raise GeqoeError(f"probability must be above 0 and at most 0.9999, but is {probability}.")
    samples = None if states is None else _samples(forecasts[0], states, index)
    drawn = [_drawn(forecast, index) for forecast in forecasts]
    origin = drawn[0][0]
    frame, radius = np.asarray(local_axes(jnp.asarray(origin), "RTN")), math.hypot(*origin[:3])
    columns = ["RTN".index(letter) for letter in plane]

    def local(x: np.ndarray) -> np.ndarray:
        return frame @ (x[:, :3] - origin[:3]).T

    ax = _axes(ax)
    if samples is not None:
        dots: dict[str, Any] = {"s": 4, "c": "0.4", "alpha": 0.5, "lw": 0, "rasterized": True}
        ax.scatter(*local(samples)[columns], label=f"{len(samples):,} samples", **dots)
    percents = ", ".join(f"{100 * share:g}%" for share in shares)
    for forecast, (_, x), style in zip(forecasts, drawn, _styles(forecasts), strict=True):
        bent = "N" not in plane and forecast.elements != "cartesian"
        lines = [_contour(local(x), columns, share, radius if bent else None) for share in shares]
        joined = np.hstack([np.pad(c, ((0, 0), (0, 1)), constant_values=np.nan) for c in lines])
        style["label"] += f", {percents}"
        ax.plot(*joined, **style)
    ax.set_xlabel(f"{_DIRECTIONS[plane[0]]} (km)")
    ax.set_ylabel(f"{_DIRECTIONS[plane[1]]} (km)")
    ax.set_title(_when(forecasts[0], index))
    ax.locator_params(axis="x", nbins=5)  # Long numbers would touch on narrow axes.
    ax.legend(fontsize="small")
    return ax


def sigmas(forecast: Forecast, ax: Axes | None = None, *, velocity: bool = False) -> Axes:
    """The standard deviations of position (km) or of `velocity` (km/s) in RTN, against time.

    The covariance is mapped linearly at the mean, to frozen axes, so these say nothing of a
    cloud's bend. Times at which the forecast has failed are left out.
    """
    _check_forecast(forecast)
    times = np.asarray(forecast.times)
    order, (seconds, unit) = np.argsort(times), _time_unit(np.abs(times).max(initial=0))
    spreads = np.asarray(_local_sigmas(forecast))[order, int(bool(velocity))]
    ax = _axes(ax)
    styles = [_STYLES[name] for name in ("aeqoe", "geqoe", "j2eqoe")]
    marker = "o" if len(times) < 10 else None
    for name, values, (colour, dashes) in zip(_DIRECTIONS.values(), spreads.T, styles, strict=True):
        ax.plot(times[order] / seconds, values, c=colour, ls=dashes, marker=marker, label=name)
    ax.set_xlabel(f"time ({unit})")
    ax.set_ylabel("σ of velocity (km/s)" if velocity else "σ of position (km)")
    if np.any(spreads > 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.legend(fontsize="small")
    return ax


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
    forecasts = _as_forecasts(forecasts, index)
    samples = _samples(forecasts[0], states, index)
    found = [_distances(forecast, index, samples) for forecast in forecasts]
    expected = special.chdtri(6, 1 - (np.arange(len(samples)) + 0.5) / len(samples))
    ax = _axes(ax)
    for distances, style in zip(found, _styles(forecasts), strict=True):
        ax.plot(expected, distances, **style)
    ends = expected[[0, -1]]
    ax.plot(ends, ends, color="0.3", linewidth=1, zorder=1, label="a realistic forecast")
    ax.set(xlabel="quantile of χ², 6 degrees of freedom", ylabel="squared Mahalanobis distance")
    ax.set(xscale="log", yscale="log", title=_when(forecasts[0], index))
    ax.legend(fontsize="small")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _styles(forecasts: list[Forecast]) -> list[dict[str, Any]]:
    """Each set keeps its own line in every picture. A second forecast in it takes a free one."""
    names = [forecast.elements for forecast in forecasts]
    spare = [style for name, style in reversed(_STYLES.items()) if name not in names]
    spare, styles = itertools.cycle(spare or _STYLES.values()), []
    for k, (name, forecast) in enumerate(zip(names, forecasts, strict=True)):
        colour, dashes = next(spare) if name in names[:k] else _STYLES[name]
        form = "" if isinstance(forecast.law, Normal) else f" {type(forecast.law).__name__.lower()}"
        number = f" ({k + 1})" if names.count(name) > 1 else ""
        styles.append({"c": colour, "ls": dashes, "label": CHARTS[name].title + form + number})
    return styles


def _time_unit(seconds: float) -> tuple[float, str]:
    units = [(86400.0, "days"), (3600.0, "hours"), (60.0, "minutes")]
    return next((unit for unit in units if seconds >= 3 * unit[0]), (1.0, "seconds"))


def _when(forecast: Forecast, index: int) -> str:
    t = float(np.asarray(forecast.times)[index])
    seconds, unit = _time_unit(abs(t))
    return f"t = {t / seconds:.3g} {unit}"


def _check_forecast(forecast: Any) -> None:
    if not (isinstance(forecast, Forecast) and is_concrete(forecast) and forecast.times.ndim == 1):
        raise GeqoeError(
            "A plot takes what propagate_uncertainty returns, outside jit and vmap, "
            f"not {forecast!r:.60}."
        )


def _as_forecasts(forecasts: Any, index: Any) -> list[Forecast]:
    forecasts = list(forecasts) if isinstance(forecasts, Iterable) else [forecasts]
    if not forecasts:
        raise GeqoeError("forecasts is empty. Give at least one.")
    for forecast in forecasts:
        _check_forecast(forecast)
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


def _samples(forecast: Forecast, states: Any, index: int) -> Float[np.ndarray, "n 6"]:
    """The states at one time, without those that have failed."""
    if isinstance(states, Cloud):
        _check_times(forecast, states)
        states = states.states
    states = np.asarray(as_states(forecast, states))
    states = states[index] if states.ndim == 3 else states
    if not len(states := states[np.isfinite(states).all(axis=1)]):
        raise GeqoeError("No state is finite at that time. Choose an index before they fail.")
    return states


def _at(forecast: Forecast, index: int) -> tuple[Any, Any, AbstractLaw]:
    parts = forecast.times, forecast.mean, forecast.law
    return jax.tree.map(lambda x: np.asarray(x)[index, ...], parts)


def _drawn(forecast: Forecast, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The Cartesian state at the mean, and states that cover the forecast evenly."""
    t, mean, law = _at(forecast, index)
    x = np.asarray(_states(forecast.model, t, mean, law, law.even_draws(_DRAWS), forecast.elements))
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


def _distances(forecast: Forecast, index: int, states: np.ndarray) -> np.ndarray:
    """Squared Mahalanobis distances, in increasing order. Infinite for a state with no elements."""
    require_density(forecast)
    t, _, law = _at(forecast, index)
    draws = None if isinstance(law, Normal) else law.even_draws(_DRAWS)
    scores = np.asarray(_scores(forecast.model, t, law, states, draws, forecast.elements))
    theirs, own = np.split(scores, [len(states)])
    theirs = np.where(np.isnan(theirs), -np.inf, theirs)
    if draws is None:
        return np.sort(-2 * theirs)
    return special.chdtri(6, ranks_among(theirs, own[~np.isnan(own)]))[::-1]


@compiled
def _states(model: Model, t: Scalar, mean: Array, law: Any, draws: Any, name: str) -> Array:
    model, points = prepared(model), jnp.concatenate([mean[None], law.points(draws)])
    return jax.vmap(lambda y: CHARTS[name].to_state(model, t, y))(points)


@compiled
def _scores(model: Model, t: Scalar, law: Any, x: Any, draws: Any, name: str) -> Array:
    """The log densities, but for a constant, of the states and then of any draws."""
    model, target = prepared(model), CHARTS[name]
    y = jax.vmap(lambda x: target.from_state(model, t, x))(x)
    if draws is not None:
        return law.log_density(jnp.concatenate([y, law.points(draws)]).T, target.angles)
    frame = whitener(law.mean, law.root, target.angles)
    z = jax.vmap(lambda y: jnp.stack(whiten(frame, y, target.angles)))(y)
    return -jnp.sum(z * z, axis=1) / 2


@compiled
def _local_sigmas(forecast: Forecast) -> Float[Array, "T 2 3"]:
    model = prepared(forecast.model)

    def at(t: Scalar, mean: Array, covariance: Array) -> Array:
        x, jacobian = with_jacobian(CHARTS[forecast.elements].to_state, model, t, mean)
        rows = local_axes(x, "RTN")[None] @ jacobian.reshape(2, 3, 6)
        return jnp.sqrt(jnp.maximum(jnp.einsum("abi,ij,abj->ab", rows, covariance, rows), 0))

    return jax.vmap(at)(forecast.times, forecast.mean, forecast.covariance)
