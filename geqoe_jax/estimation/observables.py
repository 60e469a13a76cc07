"""What is measured, as functions (t, x, context) of the state when the signal is received.

The context is what the host worked out for that one measurement. Partials are left to autodiff.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.earth.local import EARTH_MU
from geqoe_jax.earth.station import Site, refraction, tropospheric_delay
from geqoe_jax.elements.geqoe import State
from geqoe_jax.numerics.vec import Scalar

LIGHT = 299792.458  # km/s
_PASSES = 2  # Each multiplies the error of the light time by v / c.


def components(t: Scalar, x: State, matrix: Float[Array, "m 6"]) -> Float[Array, " m"]:
    """Components of the state along fixed axes."""
    return matrix @ x


def of_user(h: Any, t: Scalar, x: State, _: None) -> Float[Array, " m"]:
    """The user's own h(t, x)."""
    return jnp.atleast_1d(jnp.asarray(h(t, x), float))


def one_way_range(t: Scalar, x: State, site: Site) -> Float[Array, " 1"]:
    """The path from the satellite to the station."""
    line = _downlink(x, site)
    return (jnp.linalg.norm(line) + _delay(line, site))[None]


def two_way_range(t: Scalar, x: State, site: Site) -> Float[Array, " 1"]:
    """Half the path from the station to the satellite and back."""
    line = _downlink(x, site)
    up = down = jnp.linalg.norm(line)
    for _ in range(_PASSES):
        ago = (down + up) / LIGHT
        up = jnp.linalg.norm(line + ago * (site.velocity - ago / 2 * site.acceleration))
    return ((down + up) / 2 + _delay(line, site))[None]


def one_way_range_rate(t: Scalar, x: State, site: Site) -> Float[Array, " 1"]:
    """The rate of `one_way_range`."""
    return _rate(one_way_range, t, x, site)


def two_way_range_rate(t: Scalar, x: State, site: Site) -> Float[Array, " 1"]:
    """The rate of `two_way_range`."""
    return _rate(two_way_range, t, x, site)


def azimuth_elevation(t: Scalar, x: State, site: Site) -> Float[Array, " 2"]:
    """From north towards east, and above the horizon as the air makes it seem."""
    east, north, up = site.axes @ _downlink(x, site)
    elevation = jnp.arctan2(up, jnp.hypot(east, north))
    azimuth = jnp.arctan2(east, north) % (2 * jnp.pi)
    return jnp.stack([azimuth, elevation + refraction(elevation, site.refractivity)])


def right_ascension_declination(t: Scalar, x: State, site: Site) -> Float[Array, " 2"]:
    """On the axes of GCRF. Against stars, which the air bends alike, there is no refraction."""
    X, Y, Z = _downlink(x, site)
    return jnp.stack([jnp.arctan2(Y, X) % (2 * jnp.pi), jnp.arctan2(Z, jnp.hypot(X, Y))])


def _downlink(x: State, site: Site) -> Float[Array, " 3"]:
    """From the station now, to where the satellite was when the signal left it."""
    line = now = x[:3] - site.position
    for _ in range(_PASSES):
        ago = jnp.linalg.norm(line) / LIGHT
        line = now - ago * (x[3:] - ago / 2 * _gravity(x))
    return line


def _gravity(x: State) -> Float[Array, " 3"]:
    """Over a light time, the point mass is enough: 0.1 mm/s is left out in a low orbit."""
    return -EARTH_MU * x[:3] / jnp.linalg.norm(x[:3]) ** 3


def _delay(line: Float[Array, " 3"], site: Site) -> Scalar:
    return tropospheric_delay(site.axes[2] @ line / jnp.linalg.norm(line), site.refractivity)


def _rate(function: Any, t: Scalar, x: State, site: Site) -> Float[Array, " 1"]:
    def later(dt: Scalar) -> Array:
        moved = site._replace(
            position=site.position + dt * site.velocity,
            velocity=site.velocity + dt * site.acceleration,
        )
        return function(t + dt, x + dt * jnp.concatenate([x[3:], _gravity(x)]), moved)

    return jax.jacfwd(later)(0.0)
