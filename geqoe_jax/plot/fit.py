"""The residuals of a fit."""

import numpy as np
from matplotlib.axes import Axes

from geqoe_jax.errors import GeqoeError
from geqoe_jax.estimation.result import Fit
from geqoe_jax.plot.style import axes_or_new, time_unit

_EDGE = 8.0  # standard deviations


def residuals(fit: Fit, ax: Axes | None = None) -> Axes:
    """Each residual over its sigma, against time. Outliers are crosses, kept within the picture."""
    if not isinstance(fit, Fit):
        raise GeqoeError(f"fit must come from batch_fit or kalman_filter, not {fit!r:.60}.")
    ax, crosses = axes_or_new(ax), []
    seconds, unit = time_unit(max(np.abs(group.times).max() for group in fit.measurements))
    for group, misses, outliers in zip(fit.measurements, fit.residuals, fit.outliers, strict=True):
        t, used = group.times / seconds, ~np.asarray(outliers)
        scaled = np.asarray(misses) / np.asarray(group.sigma)
        for name, column in zip(group.observable.names, scaled.T, strict=True):
            ax.plot(t[used], column[used], ".", ms=3, label=f"{group.source} {name}".strip())
        worst = scaled[np.arange(len(t)), np.argmax(np.abs(scaled), axis=1)]
        crosses.append(np.stack([t, np.clip(worst, -_EDGE, _EDGE)])[:, ~used])
    if (crosses := np.hstack(crosses)).size:
        ax.plot(*crosses, "x", c="0.2", label=f"set aside: {crosses.shape[1]}")
    ax.axhspan(-1, 1, color="0.9", zorder=0)
    ax.set(xlabel=f"time ({unit})", ylabel="residual / σ")
    ax.legend(ncols=4, fontsize="small", markerscale=1.5)
    return ax
