"""Pictures. Each function draws on the matplotlib axes that it is given, and returns them."""

import math

import numpy as np
from matplotlib.axes import Axes

from geqoe_jax.elements.charts import CHARTS
from geqoe_jax.uncertainty.report import RealismReport

__all__ = ["realism"]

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


def realism(report: RealismReport, ax: Axes | None = None) -> Axes:
    """The statistic of each element set against revolutions, with the threshold and the horizons."""
    ax = _axes(ax)
    order = np.argsort(report.times)
    for name, Q in report.statistic.items():
        colour, dashes = _STYLES[name]
        horizon = report.revolutions[name]
        verdict = f"fails at {horizon:.2f}" if math.isfinite(horizon) else "never fails"
        label = f"{CHARTS[name].title}: {verdict}"
        ax.plot(report.times[order] / report.period, Q[order], c=colour, ls=dashes, label=label)
        if math.isfinite(horizon):
            ax.plot(horizon, report.threshold, "o", color=colour, mec="white", zorder=3)
    ax.axhline(report.threshold, color="0.3", linewidth=1, label=f"threshold, {report.threshold}")
    ax.set(xlabel="time (revolutions)", ylabel="Cramér-von Mises statistic", yscale="log")
    ax.set_ylim(0.01, 300)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
