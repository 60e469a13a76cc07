"""NRLMSISE-00 (Picone and others 2002), as a smooth function of time and place.

pymsis is sampled on the host. The logarithm of its density is expanded in height, and in direction
on axes that follow the mean Sun, where the diurnal bulge stands still. The coefficients are a cubic
B-spline in time, which also rounds off the steps of the indices.
"""

import functools
import itertools
import math
import os
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.earth.epoch import Epoch, as_epoch
from geqoe_jax.earth.orientation import rotation
from geqoe_jax.errors import GeqoeError, SpanError
from geqoe_jax.forces.atmosphere.weather import SpaceWeather
from geqoe_jax.forces.model import as_span
from geqoe_jax.forces.surroundings import AbstractDependent, Surroundings
from geqoe_jax.numerics.units import takes_units
from geqoe_jax.numerics.vec import Scalar, Vec, rows, to_axes

_STEP = 1800.0  # s: six samples to each value of ap
_MOST_YEARS = 3
_FEWEST_ROWS = 128
_DEGREE, _ORDER = 8, 4
_TERMS = (_DEGREE + 1) * (2 * _ORDER + 1) - _ORDER * (_ORDER + 1)
_LATITUDES, _LOCAL_TIMES = 10, 9
_HEIGHTS = np.array(
    [80, 100, 115, 135, 160, 190, 220, 255, 310, 400, 520, 660, 820, 1050, 1450, 2500.0]
)
_KNOTS, _WIDTHS = _HEIGHTS[1:-1], np.diff(_HEIGHTS)[:-1]
_SCALE_HEIGHT = 1000.0  # km, above the last height
_DENSEST = math.log(1e3)  # A trial step deep into the ground must not overflow.


class _Expansion(eqx.Module):
    """A row for each of many times, `_STEP` apart from `start`."""

    start: Scalar
    last: Scalar
    axes: Float[Array, "rows 3 3"]
    coefficients: Float[Array, "rows directions heights"]

    def at(self, t: Scalar) -> tuple[Array, Array]:
        """The axes and the coefficients. Beyond the rows they stay as at the end."""
        table = lax.stop_gradient(self)
        place = jnp.clip((t - table.start) / _STEP, 1.0, table.last - 1)
        index = jnp.minimum(jnp.floor(lax.stop_gradient(place)), table.last - 2)
        s, r = place - index, 1 - (place - index)
        weights = r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3

        def spline(values: Array) -> Array:
            near = lax.dynamic_slice_in_dim(values, index.astype(jnp.int32) - 1, 4)
            return sum((w / 6 * row for w, row in zip(weights, near, strict=True)), jnp.zeros(()))

        return fence((spline(table.axes), spline(table.coefficients)))


class NRLMSISE00(AbstractDependent):
    """The NRLMSISE-00 density, which follows the Sun's activity and geomagnetic storms.

    It needs pymsis, from the extra `atmosphere`. Predicted indices get a warning.

    Args:
        weather: from `read_space_weather`, or `SpaceWeather(f107, ap)`.
        epoch, span: as in `earth_model`, which supplies them.

    Raises:
        GeqoeError: if pymsis is not installed.
        SpanError: if the weather lacks a date, or the span is over three years.
    """

    weather: SpaceWeather | None
    """Only until the span is known."""
    expansion: _Expansion | None

    def __init__(self, weather: SpaceWeather, *, epoch: Any = None, span: Any = None) -> None:
        if not isinstance(weather, SpaceWeather):
            call = "read_space_weather(path)" if isinstance(weather, str | os.PathLike) else None
            raise GeqoeError(
                f"weather must be {call or 'SpaceWeather(f107, ap) or read_space_weather(path)'}, "
                f"not {weather!r:.60}."
            )
        if (epoch is None) != (span is None):
            raise GeqoeError("Give NRLMSISE00 both epoch and span, or leave both to earth_model.")
        _pymsis()
        self.weather, self.expansion = weather, None
        if epoch is not None:
            epoch = as_epoch(epoch)
            self.weather, self.expansion = None, _expand(weather, epoch, *as_span(span, epoch))

    def within(self, surroundings: Surroundings) -> Self:
        if self.weather is None:
            return self
        return type(self)(self.weather, epoch=surroundings.epoch, span=surroundings.span)

    @takes_units(t="s", r="km", height="km")
    def __call__(self, t: Scalar, r: Float[Array, " 3"], height: Scalar) -> Scalar:
        """The density in kg/m³ at `t` seconds, inertial `r` in km and geodetic `height` in km."""
        if self.expansion is None:
            raise GeqoeError(
                "NRLMSISE00 has no span. Pass its Drag to earth_model(..., forces=[...]), which "
                "supplies it, or give it epoch=... and span=... yourself."
            )
        axes, coefficients = self.expansion.at(jnp.asarray(t, float))
        direction = fence(to_axes(rows(axes), Vec.of(r).unit()))
        within = jnp.minimum(height, _HEIGHTS[-1])
        profile = fence(_angular(direction, jnp.split(coefficients.ravel(), _TERMS)))
        log = profile @ _vertical(jnp, within) - (height - within) / _SCALE_HEIGHT
        return jnp.exp(jnp.minimum(log, _DENSEST))

    def describe(self) -> str:
        """A few words for a summary."""
        return "NRLMSISE-00 atmosphere"


def _angular(u: Vec, coefficients: Any) -> Any:
    """A sum of polynomials that span the spherical harmonics of a unit vector, to `_DEGREE` and
    `_ORDER`. Each coefficient is a vector, so Horner's rule is one kernel that vectorises."""
    terms, cos, sin, total = iter(coefficients), 1.0, 0.0, 0.0
    for m in range(_ORDER + 1):
        for wave in [cos, sin] if m else [cos]:
            own = itertools.islice(terms, _DEGREE - m + 1)
            total += wave * functools.reduce(lambda higher, term: higher * u.z + term, own)
        cos, sin = cos * u.x - sin * u.y, sin * u.x + cos * u.y
    return total


def _vertical(xp: Any, height: Any) -> Any:
    """A line, and a rounded corner at each knot: so the density goes on exponentially below."""
    corners = xp.sqrt((height - _KNOTS) ** 2 + _WIDTHS**2)
    return xp.concatenate([xp.stack([xp.ones_like(height), height]), corners])


def _expand(weather: SpaceWeather, epoch: Epoch, start: float, end: float) -> _Expansion:
    if end - start > _MOST_YEARS * 365.25 * 86400:
        raise SpanError(
            f"NRLMSISE00 is tabulated for at most {_MOST_YEARS} years. Propagate in parts, or use "
            "HarrisPriester."
        )
    # Samples stand midway between multiples of the step in UTC, clear of the indices' own steps.
    first = start - (_seconds_of_day(epoch.to_datetime64(start)) % _STEP) - 1.5 * _STEP
    times = first + _STEP * np.arange(math.ceil((end - first) / _STEP) + 3)
    dates = epoch.to_datetime64(times)
    inside = np.clip(times, start, max(start, end - 1e-3))  # The span may end at midnight.
    flux, mean_flux, ap = weather.indices(epoch.to_datetime64(inside))

    latitude, hour_angle = (part.ravel() for part in _directions())
    across = np.cos(latitude)
    unit = Vec(across * np.cos(hour_angle), across * np.sin(hour_angle), np.sin(latitude))  # pyright: ignore
    to_angular = np.linalg.pinv(_angular(unit, np.eye(_TERMS)[..., None]).T)
    to_vertical = np.linalg.inv([_vertical(np, height) for height in _HEIGHTS])
    sun = np.pi - math.tau * _seconds_of_day(dates) / 86400  # the mean Sun's longitude

    def coefficients(k: int) -> np.ndarray:
        longitude = np.degrees(hour_angle + sun[k]) % 360
        places = np.broadcast_arrays(longitude[:, None], np.degrees(latitude)[:, None], _HEIGHTS)
        n = places[0].size
        drivers = np.full(n, flux[k]), np.full(n, mean_flux[k]), np.tile(ap[k], (n, 1))
        where = np.full(n, dates[k]), *(part.ravel() for part in places)
        found = _pymsis().calculate(*where, *drivers, version=0, geomagnetic_activity=-1)
        density = found[:, 0].astype(float).reshape(places[0].shape)
        return to_angular @ np.log(_mended(density, dates[k])) @ to_vertical.T

    cos, sin, zero = np.cos(sun), np.sin(sun), 0 * sun
    turn = np.array([[cos, sin, zero], [-sin, cos, zero], [zero, zero, zero + 1]])
    tables = np.moveaxis(turn, 2, 0) @ rotation(epoch, times), [*map(coefficients, range(len(sun)))]
    # A power of two, so that tables of similar spans share compiled code.
    padding = (
        (0, max(_FEWEST_ROWS, 1 << (len(times) - 1).bit_length()) - len(times)),
        (0, 0),
        (0, 0),
    )
    parts = np.float64(first), np.float64(len(times) - 1), *(np.pad(x, padding) for x in tables)
    return _Expansion(*jax.tree.map(jnp.asarray, parts))


def _mended(density: np.ndarray, date: Any) -> np.ndarray:
    """In the greatest storms the model fails at a few polar points, which take their height's."""
    sound = np.isfinite(density) & (density > 0)
    if sound.mean(axis=0).min() < 0.5:
        raise GeqoeError(f"NRLMSISE-00 gives no density at {date}. Check the indices of that day.")
    return np.where(sound, density, np.nanmedian(np.where(sound, density, np.nan), axis=0))


def _directions() -> tuple[np.ndarray, ...]:
    """Latitudes and hour angles at which to sample."""
    latitudes = np.pi * ((np.arange(_LATITUDES) + 0.5) / _LATITUDES - 0.5)
    return np.meshgrid(latitudes, math.tau * np.arange(_LOCAL_TIMES) / _LOCAL_TIMES)


def _seconds_of_day(dates: Any) -> Any:
    return (dates - dates.astype("datetime64[D]")) / np.timedelta64(1, "s")


def _pymsis() -> Any:
    try:
        import pymsis
    except ImportError:
        raise GeqoeError(
            'NRLMSISE-00 needs pymsis. Install it with: pip install "geqoe-jax[atmosphere]"'
        ) from None
    return pymsis
