"""The result of the realism test."""

import dataclasses
import math

import numpy as np

from geqoe_jax.elements.charts import chart
from geqoe_jax.numerics.cramer_von_mises import THRESHOLD


@dataclasses.dataclass(frozen=True, repr=False)
class RealismReport:
    """How long a forecast in each element set stays true to a Monte Carlo cloud.

    Attributes:
        times: (T,) seconds from the epoch.
        statistic: for each set, (T,) the Cramér-von Mises statistic. It is NaN where the
            forecast, or all but one of the samples, has failed.
        failed: (T,) how many samples have failed by then. They are left out of the test.
        samples: how many were drawn.
        period: the seconds in one revolution of the initial mean orbit.
        threshold: the statistic from which a forecast fails.
        method: how the forecasts were made.
        centre: where they were centred: on the "cloud" or on the "prediction".
        components: for each set, the size of the mixture; one for any other method.
    """

    times: np.ndarray
    statistic: dict[str, np.ndarray]
    failed: np.ndarray
    samples: int
    period: float
    threshold: float = THRESHOLD
    method: str = "linear"
    centre: str = "cloud"
    components: dict[str, int] = dataclasses.field(default_factory=dict)

    @property
    def horizon(self) -> dict[str, float]:
        """For each set, the seconds from the epoch to the first failure; inf if there is none."""
        return {
            name: float(np.min(np.abs(self.times[~np.less(Q, self.threshold)]), initial=math.inf))
            for name, Q in self.statistic.items()
        }

    @property
    def revolutions(self) -> dict[str, float]:
        """The horizons, in revolutions."""
        return {name: seconds / self.period for name, seconds in self.horizon.items()}

    def __repr__(self) -> str:
        span = np.max(np.abs(self.times), initial=0.0)
        lines = [
            f"Realism against {self.samples:,} samples, at {len(self.times)} times "
            f"over {span / self.period:.2f} revolutions",
            f"  {'elements':<12}{'revolutions':>12}{'hours':>10}",
        ]
        for name, seconds in self.horizon.items():
            bound, seconds = (">", span) if math.isinf(seconds) else ("", seconds)
            figures = f"{bound}{seconds / self.period:.2f}", f"{bound}{seconds / 3600:.2f}"
            lines.append(f"  {chart(name).title:<12}{figures[0]:>12}{figures[1]:>10}")
        if (self.method, self.centre) != ("linear", "cloud"):
            sizes = ", ".join(map(str, self.components.values()))
            sizes = f" with {sizes} components" if self.method == "mixture" else ""
            lines.append(f"  The {self.method} method{sizes}, centred on the {self.centre}.")
        if lost := np.max(self.failed, initial=0):
            lines.append(f"  {lost:,} samples failed on the way, and were left out from then on.")
        return "\n".join(lines)
