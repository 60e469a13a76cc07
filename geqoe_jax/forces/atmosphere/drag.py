"""Atmospheric drag on a sphere."""

from collections.abc import Callable, Iterable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.atmosphere.density import HarrisPriester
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
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.units import STATE, takes_units
from geqoe_jax.numerics.vec import Scalar, Vec, rows, split


class Drag(AbstractDependent):
    """-½ ρ (Cd A / m) |w| w, where w is the velocity relative to air that turns with the body.

    Args:
        coefficient: Cd.
        area: in m².
        mass: in kg, at t = 0.
        atmosphere: `HarrisPriester()`, the default; `ExponentialAtmosphere()`;
            `NRLMSISE00(weather)`; or any JAX function (t, r, height) -> kg/m³ of seconds, the
            inertial position and geodetic height in km.
        rotation: a function of time that gives the (3, 3) matrix from inertial to body-fixed axes.
        manoeuvres: the burns and impulses whose propellant the mass loses.
        radius, flattening: the body's ellipsoid, in km. By default WGS 84.

    `earth_model` supplies `rotation` and `manoeuvres`.
    """

    coefficient: Scalar
    area: Scalar
    mass: Scalar
    atmosphere: Callable
    rotation: Callable | None
    manoeuvres: tuple[Burn | Impulse, ...] | None
    radius: Scalar
    flattening: Scalar

    def __init__(
        self,
        coefficient: ArrayLike,
        area: ArrayLike,
        mass: ArrayLike,
        atmosphere: Callable | None = None,
        *,
        rotation: Callable | None = None,
        manoeuvres: Iterable[Burn | Impulse] | None = None,
        radius: ArrayLike = WGS84_RADIUS,
        flattening: ArrayLike = WGS84_FLATTENING,
    ) -> None:
        self.coefficient = as_parameter(coefficient, "The drag coefficient", least=0)
        self.area = as_parameter(area, "The drag area", unit="m2", least=0)
        self.mass = as_parameter(mass, "mass", unit="kg", above=0)
        if isinstance(atmosphere, type):
            raise GeqoeError(f"atmosphere is a class. Make one of it: {atmosphere.__name__}().")
        atmosphere = HarrisPriester() if atmosphere is None else atmosphere
        self.atmosphere = as_function(atmosphere, "atmosphere")
        self.rotation = as_function(rotation, "rotation")
        self.manoeuvres = as_manoeuvres(manoeuvres)
        self.radius = as_parameter(radius, "radius", unit="km", above=0)
        self.flattening = as_flattening(flattening)

    def within(self, surroundings: Surroundings) -> Self:
        drag = self
        if isinstance(self.atmosphere, AbstractDependent):
            drag = eqx.tree_at(lambda P: P.atmosphere, self, self.atmosphere.within(surroundings))
        return filled(
            drag, rotation=surroundings.rotation, manoeuvres=lambda: surroundings.manoeuvres
        )

    @takes_units(t="s", x=STATE)
    def __call__(self, t: Scalar, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The acceleration in km/s², at `t` seconds and the inertial state `x`."""
        r, v = split(x)
        turned = jax.jvp(needed(self, "rotation"), (jnp.asarray(t, float),), (jnp.ones(()),))
        (e1, e2, e3), (d1, d2, d3) = map(rows, turned)
        spin = fence((e1.cross(d1) + e2.cross(d2) + e3.cross(d3)) * 0.5)
        height = fence(geodetic_height(r, e3, self.radius, self.flattening))
        density = jnp.asarray(self.atmosphere(t, r.array(), height), float)
        if density.shape != ():
            raise GeqoeError(f"A density must be a scalar, but has shape {density.shape}.")
        w = v - spin.cross(r)
        # kg/m³ times m²/kg is 1/m, or 1000/km.
        scale = -500 * self.coefficient * self.area / mass_at(t, self.mass, self.manoeuvres)
        return (w * fence(scale * density * jnp.sqrt(w @ w + 1e-100))).array()

    def describe(self) -> str:
        """One line for a summary."""
        air = getattr(self.atmosphere, "describe", lambda: "a density function")()
        Cd, A, m = map(np.asarray, (self.coefficient, self.area, self.mass))
        return f"drag, Cd {Cd:.6g}, {A:.6g} m², {m:.6g} kg, {air}"


def geodetic_height(r: Vec, pole: Vec, radius: Scalar, flattening: Scalar) -> Scalar:
    """The height above an ellipsoid: for the Earth, to a millimetre. Smooth over the poles.

    The height along a trial normal is stationary at the true one, so a first guess is enough.
    """
    e2, z, square = flattening * (2 - flattening), r @ pole, r @ r
    shift = radius * e2 * z / jnp.sqrt(square)  # The normal meets the axis this far below.
    length = jnp.sqrt(square + shift * (2 * z + shift))
    sin = (z + shift) / length
    return (square + z * shift) / length - radius * jnp.sqrt(1 - e2 * sin * sin)
