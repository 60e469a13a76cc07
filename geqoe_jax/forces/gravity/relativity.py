"""The Schwarzschild term of general relativity."""

from typing import Self

from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.forces.surroundings import AbstractDependent, Surroundings, filled, needed
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.units import STATE, takes_units
from geqoe_jax.numerics.vec import Scalar, split

LIGHT = 299792.458


class Relativity(AbstractDependent):
    """μ / (c² r³) ((4 μ / r - v²) r + 4 (r · v) v): IERS Conventions (2010), eq. 10.12, line 1.

    Args:
        mu: the central body's, in km³/s². `earth_model` supplies it.
    """

    mu: Scalar | None

    def __init__(self, mu: ArrayLike | None = None) -> None:
        self.mu = None if mu is None else as_parameter(mu, "mu", unit="km3/s2", above=0)

    def within(self, surroundings: Surroundings) -> Self:
        return filled(self, mu=lambda: surroundings.mu)

    @takes_units(t="s", x=STATE)
    def __call__(self, t: Scalar, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The acceleration in km/s², at the inertial state `x`."""
        mu, (r, v) = needed(self, "mu"), split(x)
        inverse = 1 / r.norm()
        direction = r * (4 * mu * inverse - v @ v) + v * (4 * (r @ v))
        return (direction * (mu / LIGHT**2 * inverse**3)).array()

    def describe(self) -> str:
        """One line for a summary."""
        return "relativity, the Schwarzschild term"
