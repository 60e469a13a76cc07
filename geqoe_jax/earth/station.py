"""A ground station, and the air above it."""

import dataclasses
import math
from typing import Any, NamedTuple

import erfa
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.orientation import rotation_factors
from geqoe_jax.errors import GeqoeError
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.vec import Scalar

_SPIN = 7.292115e-5  # rad/s
# The reference atmosphere of ITU-R P.453: radio refractivity at sea level, and its scale height.
_REFRACTIVITY, _SCALE_HEIGHT = 315.0, 7.35
_SAEMUNDSSON_REFRACTIVITY = 283.0  # that of light at 1010 hPa and 10 °C
_LOWEST = -1.0  # degrees. The formula for refraction fails further below the horizon.


class Site(NamedTuple):
    """A station at one instant, or at each of many, in GCRF."""

    position: Float[Array, "*n 3"]
    velocity: Float[Array, "*n 3"]
    acceleration: Float[Array, "*n 3"]
    axes: Float[Array, "*n 3 3"]
    """East, north and up, as rows."""
    refractivity: Float[Array, "*n"]


@dataclasses.dataclass(frozen=True)
class Station:
    """A place on the Earth from which an orbit is tracked.

    Args:
        latitude, longitude: geodetic, on WGS 84, in radians. East is positive.
        height: above the ellipsoid, in km.
        name: for plots and summaries.
        refractivity: (n - 1) 10⁶ of the air at the station, which bends elevations and lengthens
            ranges. By default the usual value for radio at this height. Give 0 if the
            measurements are already corrected.
    """

    latitude: Any
    longitude: Any
    height: Any = 0.0
    name: str = ""
    refractivity: Any = None

    def __post_init__(self) -> None:
        def check(name: str, unit: str, low: float, high: float) -> None:
            value = float(as_floats(getattr(self, name), name, (), unit=unit))
            if not low <= value <= high:
                raise GeqoeError(
                    f"A station's {name} must be from {low:.4g} to {high:.4g} {unit}".rstrip()
                    + f", but is {value:g}. Angles are in radians, and heights in km."
                )
            object.__setattr__(self, name, value)

        check("latitude", "rad", -math.pi / 2, math.pi / 2)
        check("longitude", "rad", -math.tau, math.tau)
        check("height", "km", -1, 20)
        if self.refractivity is None:
            usual = _REFRACTIVITY * math.exp(-self.height / _SCALE_HEIGHT)
            object.__setattr__(self, "refractivity", usual)
        check("refractivity", "", 0, 600)


def site(station: Station, epoch: Epoch, times: np.ndarray) -> Site:
    """The station at `times` seconds from the epoch."""
    factors = rotation_factors(epoch, times)
    to_fixed, spin = erfa.c2tcio(*factors), _SPIN * factors[0][:, 2]
    latitude, longitude = station.latitude, station.longitude
    position = erfa.gd2gc(erfa.WGS84, longitude, latitude, 1e3 * station.height) / 1e3 @ to_fixed
    east, up = np.array([-np.sin(longitude), np.cos(longitude), 0]), erfa.s2c(longitude, latitude)
    axes = np.stack([east, np.cross(up, east), up]) @ to_fixed
    velocity = np.cross(spin, position)
    parts = position, velocity, np.cross(spin, velocity), axes
    return Site(*parts, np.full(len(times), station.refractivity))  # pyright: ignore[reportArgumentType]


def refraction(elevation: Scalar, refractivity: Scalar) -> Scalar:
    """What the air adds to a true elevation, in radians: Sæmundsson's formula (1986), scaled."""
    degrees = jnp.maximum(jnp.degrees(elevation), _LOWEST)
    minutes = 1.02 / jnp.tan(jnp.radians(degrees + 10.3 / (degrees + 5.11)))
    return jnp.radians(minutes / 60) * refractivity / _SAEMUNDSSON_REFRACTIVITY


def tropospheric_delay(sin_elevation: Scalar, refractivity: Scalar) -> Scalar:
    """What the air adds to a range, in km, with the mapping of Black and Eisner (1984)."""
    return 1e-6 * refractivity * _SCALE_HEIGHT * 1.001 / jnp.sqrt(0.002001 + sin_elevation**2)
