"""Pictures against time: the realism statistic, and standard deviations."""

import math

import numpy as np
from matplotlib.axes import Axes

from geqoe_jax.elements.charts import CHARTS
from geqoe_jax.errors import GeqoeError
from geqoe_jax.plot.inputs import as_forecast
from geqoe_jax.plot.style import DIRECTIONS, STYLES, axes_or_new, time_unit
from geqoe_jax.realism.report import RealismReport
from geqoe_jax.uncertainty.forecast import Forecast


def realism(report: RealismReport, ax: Axes | None = None) -> Axes:
    """Each element set's statistic against revolutions, with the threshold and the horizons."""
    if not isinstance(report, RealismReport):
        raise GeqoeError(f"report must come from gq.realism, not {report!r:.60}.")
    ax = axes_or_new(ax)
    order = np.argsort(report.times)
    turns = report.times[order] / report.period
    for name, Q in report.statistic.items():
        colour, dashes = STYLES[name]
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


def sigmas(forecast: Forecast, ax: Axes | None = None, *, velocity: bool = False) -> Axes:
    """The standard deviations of position (km) or of `velocity` (km/s) in RTN, against time.

    The covariance is mapped linearly at the mean, to frozen axes, so these say nothing of a
    cloud's bend. Times at which the forecast has failed are left out.
    """
    forecast = as_forecast(forecast)
    times = np.asarray(forecast.times)
    order, (seconds, unit) = np.argsort(times), time_unit(np.abs(times).max(initial=0))
    variances = np.diagonal(forecast.covariance_in("RTN", linear=True), axis1=1, axis2=2)
    spreads = np.sqrt(np.maximum(variances, 0)).reshape(-1, 2, 3)[order, int(bool(velocity))]
    ax = axes_or_new(ax)
    styles = [STYLES[name] for name in ("aeqoe", "geqoe", "j2eqoe")]
    marker = "o" if len(times) < 10 else None
    for name, values, (colour, dashes) in zip(DIRECTIONS.values(), spreads.T, styles, strict=True):
        ax.plot(times[order] / seconds, values, c=colour, ls=dashes, marker=marker, label=name)
    ax.set_xlabel(f"time ({unit})")
    ax.set_ylabel("σ of velocity (km/s)" if velocity else "σ of position (km)")
    if np.any(spreads > 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.legend(fontsize="small")
    return ax
