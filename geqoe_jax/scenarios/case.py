"""An orbit, ready to propagate."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.model import Model
from geqoe_jax.io.records import InitialOrbit
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.realism.grid import anomaly_grid, check_count
from geqoe_jax.uncertainty.gaussian import Gaussian


class Case(NamedTuple):
    """An orbit to test, with its uncertainty and its forces.

    Attributes:
        model: the forces.
        initial: the distribution at t = 0. None if a file has no covariance.
        x0: (6,) the Cartesian state at its mean.
        period: the seconds in one revolution.
        duration: the seconds to cover, of either sign.
        thrust: the case's low thrust in km/s², whether or not the model applies it.
        start: for a file, what was taken from it, with any changes that were asked for.
        notes: for a file, sentences on what bears on the orbit but was changed or left out.
    """

    model: Model
    initial: Gaussian | None
    x0: Float[Array, " 6"]
    period: float
    duration: float
    thrust: float = 0.0
    start: InitialOrbit | None = None
    notes: tuple[str, ...] = ()

    def times(self, step: float | None = None) -> np.ndarray:
        """Times over the duration: `step` seconds apart, or by default those of `anomaly_grid`."""
        if step is None:
            return anomaly_grid(self.model, self.x0, self.duration)
        step = float(as_floats(step, "step", (), unit="s"))
        if not step > 0:
            raise GeqoeError(f"step must be a positive number of seconds, but is {step}.")
        check_count(abs(self.duration) / step)
        return np.copysign(step, self.duration) * np.arange(abs(self.duration) // step + 1)
