"""Densities of the Earth's atmosphere. Each is a function (t, r, height) -> kg/m³."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.surroundings import (
    AbstractDependent,
    Surroundings,
    as_function,
    filled,
    needed,
)
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.units import takes_units
from geqoe_jax.numerics.vec import Scalar, Vec

# fmt: off
# Height in km and density in kg/m³: Vallado, Fundamentals of Astrodynamics, table 8-4. The last
# row stands for its scale height above 1000 km, which is 268 km.
EXPONENTIAL = (
    (0, 1.225), (25, 3.899e-2), (30, 1.774e-2), (40, 3.972e-3), (50, 1.057e-3), (60, 3.206e-4),
    (70, 8.770e-5), (80, 1.905e-5), (90, 3.396e-6), (100, 5.297e-7), (110, 9.661e-8),
    (120, 2.438e-8), (130, 8.484e-9), (140, 3.845e-9), (150, 2.070e-9), (180, 5.464e-10),
    (200, 2.789e-10), (250, 7.248e-11), (300, 2.418e-11), (350, 9.518e-12), (400, 3.725e-12),
    (450, 1.585e-12), (500, 6.967e-13), (600, 1.454e-13), (700, 3.614e-14), (800, 1.170e-14),
    (900, 5.245e-15), (1000, 3.019e-15), (1268, 3.019e-15 / math.e),
)
# Height in km, and the least and the greatest density of the day in kg/m³, at mean solar activity.
HARRIS_PRIESTER = (
    (100, 4.974e-07, 4.974e-07), (120, 2.490e-08, 2.490e-08), (130, 8.377e-09, 8.710e-09),
    (140, 3.899e-09, 4.059e-09), (150, 2.122e-09, 2.215e-09), (160, 1.263e-09, 1.344e-09),
    (170, 8.008e-10, 8.758e-10), (180, 5.283e-10, 6.010e-10), (190, 3.617e-10, 4.297e-10),
    (200, 2.557e-10, 3.162e-10), (210, 1.839e-10, 2.396e-10), (220, 1.341e-10, 1.853e-10),
    (230, 9.949e-11, 1.455e-10), (240, 7.488e-11, 1.157e-10), (250, 5.709e-11, 9.308e-11),
    (260, 4.403e-11, 7.555e-11), (270, 3.430e-11, 6.182e-11), (280, 2.697e-11, 5.095e-11),
    (290, 2.139e-11, 4.226e-11), (300, 1.708e-11, 3.526e-11), (320, 1.099e-11, 2.511e-11),
    (340, 7.214e-12, 1.819e-11), (360, 4.824e-12, 1.337e-11), (380, 3.274e-12, 9.955e-12),
    (400, 2.249e-12, 7.492e-12), (420, 1.558e-12, 5.684e-12), (440, 1.091e-12, 4.355e-12),
    (460, 7.701e-13, 3.362e-12), (480, 5.474e-13, 2.612e-12), (500, 3.916e-13, 2.042e-12),
    (520, 2.819e-13, 1.605e-12), (540, 2.042e-13, 1.267e-12), (560, 1.488e-13, 1.005e-12),
    (580, 1.092e-13, 7.997e-13), (600, 8.070e-14, 6.390e-13), (620, 6.012e-14, 5.123e-13),
    (640, 4.519e-14, 4.121e-13), (660, 3.430e-14, 3.325e-13), (680, 2.632e-14, 2.691e-13),
    (700, 2.043e-14, 2.185e-13), (720, 1.607e-14, 1.779e-13), (740, 1.281e-14, 1.452e-13),
    (760, 1.036e-14, 1.190e-13), (780, 8.496e-15, 9.776e-14), (800, 7.069e-15, 8.059e-14),
    (840, 4.680e-15, 5.741e-14), (880, 3.200e-15, 4.210e-14), (920, 2.210e-15, 3.130e-14),
    (960, 1.560e-15, 2.360e-14), (1000, 1.150e-15, 1.810e-14),
)
# fmt: on

_LAG = math.radians(30)  # of the densest air, east of the Sun
_SHARP = 1e-9  # km: the width of a corner that is not rounded
_DENSEST = math.log(1e3)  # A trial step deep into the ground must not overflow.


class _Profile(eqx.Module):
    """Densities through the rows of a table: log ρ = a + b h + Σ w √((h - hₖ)² + cₖ²).

    With every c zero, that is exponential between rows. With c the distance between rows it is
    analytic, so that a high-order step need not shrink at every row.
    """

    knots: Float[Array, " K"]
    widths: Float[Array, " K"]
    weights: Float[Array, "columns K+2"]

    def __init__(self, table: tuple, smooth: bool) -> None:
        self.knots, self.widths, self.weights = map(jnp.asarray, _fit(table, bool(smooth)))

    def __call__(self, height: Scalar) -> list[Scalar]:
        bends = fence(jnp.sqrt((height - self.knots) ** 2 + self.widths**2))
        logs = [w[0] + w[1] * height + bends @ w[2:] for w in self.weights]
        return [jnp.exp(jnp.minimum(log, _DENSEST)) for log in logs]


@functools.cache
def _fit(table: tuple, smooth: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.array(table, float)
    heights, gaps = rows[:, :1], np.diff(rows[:, 0])
    knots = rows[1:-1, 0]
    widths = np.minimum(gaps[:-1], gaps[1:]) if smooth else np.full(len(knots), _SHARP)
    basis = np.hstack([np.ones_like(heights), heights, np.hypot(heights - knots, widths)])
    return knots, widths, np.linalg.solve(basis, np.log(rows[:, 1:])).T


class ExponentialAtmosphere(eqx.Module):
    """A density that depends on height alone.

    With no arguments it is Vallado's table of 28 layers from 0 to 1000 km, continued above.

    Args:
        density, height, scale_height: in kg/m³, km and km. Give all three for a single layer,
            density · exp((height - h) / scale_height).
        smooth: pass a smooth curve through the table's rows. If false, each layer is exactly
            exponential, and the corners between them cost the integrator steps.
    """

    profile: _Profile | None
    density: Scalar | None
    height: Scalar | None
    scale_height: Scalar | None

    def __init__(
        self,
        density: ArrayLike | None = None,
        height: ArrayLike | None = None,
        scale_height: ArrayLike | None = None,
        *,
        smooth: bool = True,
    ) -> None:
        missing = sum(value is None for value in (density, height, scale_height))
        if missing not in (0, 3):
            raise GeqoeError("Give density, height and scale_height together, or none of them.")
        self.profile = _Profile(EXPONENTIAL, smooth) if missing else None
        self.density = None if missing else as_parameter(density, "density", unit="kg/m3", least=0)
        self.height = None if missing else as_parameter(height, "height", unit="km")
        self.scale_height = (
            None if missing else as_parameter(scale_height, "scale_height", unit="km", above=0)
        )

    @takes_units(t="s", r="km", height="km")
    def __call__(self, t: Scalar, r: Float[Array, " 3"], height: Scalar) -> Scalar:
        """The density in kg/m³ at a geodetic `height` in km."""
        if self.profile is not None:
            return self.profile(height)[0]
        depth = (needed(self, "height") - height) / self.scale_height
        return needed(self, "density") * jnp.exp(jnp.minimum(depth, 200.0))

    def describe(self) -> str:
        """A few words for a summary."""
        return "exponential atmosphere" + (" of one layer" if self.profile is None else "")


class HarrisPriester(AbstractDependent):
    """The Harris-Priester density at mean solar activity, with its bulge 30° east of the Sun.

    The table runs from 100 to 1000 km. Beyond either end, the density goes on exponentially.

    Args:
        exponent: n in cosⁿ(ψ/2), where ψ is the angle from the bulge: 2 for an orbit of low
            inclination, to 6 for a polar one.
        smooth: pass a smooth curve through the table's rows. If false, the density is exactly
            exponential between them, and the corners cost the integrator steps.
        sun, rotation: as for `RadiationPressure` and `Drag`. `earth_model` supplies them.
    """

    exponent: Scalar
    profile: _Profile
    sun: Callable | None
    rotation: Callable | None

    def __init__(
        self,
        exponent: ArrayLike = 4.0,
        *,
        smooth: bool = True,
        sun: Callable | None = None,
        rotation: Callable | None = None,
    ) -> None:
        self.exponent = as_parameter(exponent, "exponent", above=0)
        self.profile = _Profile(HARRIS_PRIESTER, smooth)
        self.sun, self.rotation = as_function(sun, "sun"), as_function(rotation, "rotation")

    def within(self, surroundings: Surroundings) -> Self:
        return filled(self, sun=surroundings.sun, rotation=surroundings.rotation)

    @takes_units(t="s", r="km", height="km")
    def __call__(self, t: Scalar, r: Float[Array, " 3"], height: Scalar) -> Scalar:
        """The density in kg/m³ at `t` seconds, inertial `r` in km and geodetic `height` in km."""
        sun, pole = Vec.of(needed(self, "sun")(t)).unit(), Vec.of(needed(self, "rotation")(t)[2])
        axial = pole * (pole @ sun)
        bulge = axial + (sun - axial) * math.cos(_LAG) + pole.cross(sun) * math.sin(_LAG)
        cos_squared: Any = jnp.maximum((1 + Vec.of(r).unit() @ bulge) / 2, 1e-30)
        night, day = self.profile(height)
        return night + (day - night) * jnp.exp(self.exponent / 2 * jnp.log(cos_squared))

    def describe(self) -> str:
        """A few words for a summary."""
        return "Harris-Priester atmosphere"
