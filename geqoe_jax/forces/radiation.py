"""The pressure of sunlight on a sphere, and the central body's shadow."""

import math
from collections.abc import Callable, Iterable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fusion import fence, fused
from geqoe_jax.forces.manoeuvres import Burn, Impulse
from geqoe_jax.forces.surroundings import (
    WGS84_FLATTENING,
    WGS84_RADIUS,
    AbstractDependent,
    Surroundings,
    as_flattening,
    as_function,
    as_manoeuvres,
    filled,
    mass_at,
    needed,
)
from geqoe_jax.numerics.angles import atan2
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.units import STATE, takes_units
from geqoe_jax.numerics.vec import Scalar, Vec

AU = 149597870.7
SUN_RADIUS = 695700.0


class RadiationPressure(AbstractDependent):
    """ν P (Cr A / m) (1 au / d)² away from the Sun, where ν is the part of its disc in sight.

    Args:
        coefficient: Cr: 1 for a body that absorbs all light.
        area: in m².
        mass: in kg, at t = 0.
        sun: a function of time that gives the Sun's inertial position, in km from the centre.
        manoeuvres: the burns and impulses whose propellant the mass loses.
        pressure: P at 1 au, in N/m².
        radius, flattening: the body that casts the shadow, in km, flattened along the inertial z
            axis. By default WGS 84. A radius of zero casts none.

    `earth_model` supplies `sun` and `manoeuvres`.
    """

    coefficient: Scalar
    area: Scalar
    mass: Scalar
    sun: Callable | None
    manoeuvres: tuple[Burn | Impulse, ...] | None
    pressure: Scalar
    radius: Scalar
    flattening: Scalar

    def __init__(
        self,
        coefficient: ArrayLike,
        area: ArrayLike,
        mass: ArrayLike,
        *,
        sun: Callable | None = None,
        manoeuvres: Iterable[Burn | Impulse] | None = None,
        pressure: ArrayLike = 4.56e-6,
        radius: ArrayLike = WGS84_RADIUS,
        flattening: ArrayLike = WGS84_FLATTENING,
    ) -> None:
        self.coefficient = as_parameter(coefficient, "The radiation coefficient", least=0)
        self.area = as_parameter(area, "The radiation area", unit="m2", least=0)
        self.mass = as_parameter(mass, "mass", unit="kg", above=0)
        self.sun = as_function(sun, "sun")
        self.manoeuvres = as_manoeuvres(manoeuvres)
        self.pressure = as_parameter(pressure, "pressure", unit="Pa", least=0)
        self.radius = as_parameter(radius, "radius", unit="km", least=0)
        self.flattening = as_flattening(flattening)

    def within(self, surroundings: Surroundings) -> Self:
        return filled(self, sun=surroundings.sun, manoeuvres=lambda: surroundings.manoeuvres)

    @takes_units(t="s", x=STATE)
    def __call__(self, t: Scalar, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The acceleration in km/s², at `t` seconds and the inertial state `x`."""
        away, (a, b, c) = self._discs(t, x)
        scale = 1e-3 * AU**2 * self.pressure * self.coefficient * self.area
        scale = scale / mass_at(t, self.mass, self.manoeuvres)
        return (away * fence(scale * sunlight(a, b, c) / away.norm() ** 3)).array()

    def _switches(self, t: Scalar, x: Float[Array, " 6"]) -> Float[Array, " 2"]:
        """Zero at the edges of the penumbra and of the umbra, where the force has a corner."""
        a, b, c = self._discs(t, x)[1]
        return jnp.stack([c - (a + b), c - jnp.abs(b - a)])

    def _discs(self, t: Scalar, x: Float[Array, " 6"]) -> tuple[Vec, tuple[Scalar, Scalar, Scalar]]:
        away = Vec.of(x) - Vec.of(needed(self, "sun")(t))
        return away, _angles(Vec.of(x), away, self.radius, self.flattening)

    def describe(self) -> str:
        """One line for a summary."""
        Cr, A, m = map(np.asarray, (self.coefficient, self.area, self.mass))
        shadow = "conical shadow" if self.radius > 0 else "no shadow"
        return f"solar radiation pressure, Cr {Cr:.6g}, {A:.6g} m², {m:.6g} kg, {shadow}"


@fused
def _angles(r: Vec, away: Vec, radius: Scalar, flattening: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """At `r`, and `away` from the Sun: the angular radii of the Sun and the body, and their gap."""
    # Stretched along its axis, the body is a sphere.
    r, away = (Vec(u.x, u.y, u.z / (1 - flattening)) for u in (r, away))
    a = atan2(jnp.asarray(SUN_RADIUS), _root(away @ away - SUN_RADIUS**2, 1e-6))
    b = atan2(radius, _root(r @ r - radius * radius, 1e-6))
    normal = r.cross(away)
    return a, b, atan2(jnp.sqrt(normal @ normal + 1.0), r @ away)


@fused
def sunlight(a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    """The part of the Sun's disc that is in sight.

    Two discs of angular radii a and b, c apart, overlap in a lens whose corners are at (x, ±y).
    Where the rims do not cross y is zero, and the same formula gives no, total or annular eclipse.
    """
    x = ((c - b) * (c + b) + a * a) / (2 * c)
    y = _root(a * a - x * x, 1e-14 * a * a)
    lens = a * a * atan2(y, x) + b * b * atan2(y, c - x) - c * y
    return 1 - lens / (math.pi * a * a)


def _root(square: Scalar, least: ArrayLike) -> Scalar:
    """The square root, but zero with a zero derivative below `least`."""
    return jnp.where(square > least, jnp.sqrt(jnp.where(square > least, square, 1.0)), 0.0)
