"""What the pictures share: colours, dashes, units and titles."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from geqoe_jax.elements.charts import CHARTS
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.forecast import Forecast

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own dashes.
STYLES = {
    "geqoe": ("#0072B2", "-"),
    "aeqoe": ("#D55E00", ":"),
    "j2eqoe": ("#009E73", "--"),
    "geqoe-j2": ("#CC79A7", "-."),
    "cartesian": ("#E69F00", (0, (5, 1))),
    "equinoctial": ("#56B4E9", (0, (3, 1, 1, 1, 1, 1))),
    "keplerian": ("#777777", (0, (1, 3))),
    "mean-geqoe": ("#000000", (0, (8, 1))),
}
DIRECTIONS = {"R": "radial", "T": "along-track", "N": "cross-track"}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def line_styles(forecasts: list[Forecast]) -> list[dict[str, Any]]:
    """Each set keeps its own line in every picture. A second forecast in it takes a free one."""
    names = [forecast.elements for forecast in forecasts]
    spare = [style for name, style in reversed(STYLES.items()) if name not in names]
    spare, styles = itertools.cycle(spare or STYLES.values()), []
    for k, (name, forecast) in enumerate(zip(names, forecasts, strict=True)):
        colour, dashes = next(spare) if name in names[:k] else STYLES[name]
        form = (
            ""
            if isinstance(forecast.distribution, Normal)
            else f" {type(forecast.distribution).__name__.lower()}"
        )
        number = f" ({k + 1})" if names.count(name) > 1 else ""
        styles.append({"c": colour, "ls": dashes, "label": CHARTS[name].title + form + number})
    return styles


def time_unit(seconds: float) -> tuple[float, str]:
    units = [(86400.0, "days"), (3600.0, "hours"), (60.0, "minutes")]
    return next((unit for unit in units if seconds >= 3 * unit[0]), (1.0, "seconds"))


def time_title(forecast: Forecast, index: int) -> str:
    t = float(np.asarray(forecast.times)[index])
    seconds, unit = time_unit(abs(t))
    return f"t = {t / seconds:.3g} {unit}"
