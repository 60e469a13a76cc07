"""Two orbits from files, forecast over the same dates and screened against each other."""

import math
from typing import NamedTuple

import numpy as np

from geqoe_jax.conjunction.avoidance.plan import Avoidance, plan_avoidance
from geqoe_jax.conjunction.forecasts.approaches import Approaches, find_conjunctions
from geqoe_jax.forces.manoeuvres import Impulse
from geqoe_jax.forces.model import Model
from geqoe_jax.realism.grid import check_count
from geqoe_jax.scenarios.case import Case
from geqoe_jax.uncertainty.forecast import Forecast
from geqoe_jax.uncertainty.propagate import propagate_uncertainty

_STEP = 100.0  # s. The interpolation allows 160 at the surface.
_ROWS = 512  # The number of times is a multiple of this, so that durations share compiled code.


class Pair(NamedTuple):
    """Each case covers the `duration` from the later of their epochs."""

    cases: tuple[Case, Case]
    duration: float
    radius: float
    within: float
    elements: str
    method: str

    def forecast(self, k: int, model: Model | None = None) -> Forecast:
        """Of case k, in its own model or in another."""
        case, rows = self.cases[k], _ROWS * math.ceil((self.duration / _STEP + 1) / _ROWS)
        check_count(rows)
        times = np.linspace(case.duration - self.duration, case.duration, rows)
        model = case.model if model is None else model
        return propagate_uncertainty(model, case.initial, times, self.elements, self.method)  # pyright: ignore[reportArgumentType]

    def screen(self, first: Forecast, second: Forecast) -> Approaches:
        """With room for every approach: about two a revolution, and 26 times come to each."""
        capacity = len(first.times) // 16
        return find_conjunctions(first, second, self.radius, within=self.within, capacity=capacity)

    def avoid(
        self, approaches: Approaches, k: int, second: Forecast, limit: float, when: np.ndarray
    ) -> Avoidance:
        """A burn against approach k, which brings the sum over the whole span below the limit."""
        model = self.cases[0].model

        def check(impulse: Impulse) -> float:
            first = self.forecast(0, model.with_forces(impulse))
            return math.exp(self.screen(first, second).log_probability)

        return plan_avoidance(approaches[k], limit, when, model=model, check=check)
