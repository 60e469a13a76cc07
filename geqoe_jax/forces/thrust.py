"""Constant tangential thrust."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.earth.table import Table
from geqoe_jax.numerics.angles import sincos
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.units import STATE, takes_units
from geqoe_jax.numerics.vec import Scalar, split


class TangentialThrust(eqx.Module):
    """A constant acceleration along the velocity of each orbit that it acts on.

    For the open-loop law, along the velocity of one nominal orbit, see `nominal_thrust`.

    Args:
        acceleration: in km/s². A negative one brakes.
        pointing: two angles in rad by which the thrust is off the velocity: in the plane of the
            orbit towards the centre, then out of it towards the angular momentum.
    """

    acceleration: Scalar
    pointing: Float[Array, " 2"]
    nominal: Table | None

    def __init__(
        self, acceleration: ArrayLike, pointing: ArrayLike | tuple[float, float] = (0.0, 0.0)
    ) -> None:
        self.acceleration = as_parameter(acceleration, "acceleration", unit="km/s2")
        self.pointing = as_parameter(pointing, "pointing", (2,), unit="rad")
        self.nominal = None

    @takes_units(t="s", x=STATE)
    def __call__(self, t: Scalar, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The acceleration in km/s², at `t` seconds and the inertial state `x`."""
        r, v = split(x if self.nominal is None else self.nominal(t))
        T, W = v.unit(), r.cross(v).unit()
        (sin_in, sin_out), (cos_in, cos_out) = sincos(self.pointing)
        direction = (T * cos_in + W.cross(T) * sin_in) * cos_out + W * sin_out
        return (direction * self.acceleration).array()

    def describe(self) -> str:
        """One line for a summary."""
        law = "its own" if self.nominal is None else "the nominal"
        return f"thrust of {np.asarray(self.acceleration):.4g} km/s² along {law} velocity"
