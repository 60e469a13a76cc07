"""Measurements of one kind from one source, and all that a fit needs to know of them."""

import copy
import os
from collections.abc import Callable, Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.station import Station, site
from geqoe_jax.elements.geqoe import State
from geqoe_jax.errors import GeqoeError
from geqoe_jax.estimation import observables
from geqoe_jax.estimation.arrays import Known
from geqoe_jax.forces.model import Model, as_times
from geqoe_jax.forces.surroundings import as_function
from geqoe_jax.io.orbit_file import OrbitFile, read_orbit
from geqoe_jax.numerics.angles import wrap
from geqoe_jax.numerics.inputs import as_floats, as_parameter
from geqoe_jax.numerics.units import STATE
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.gaussian import as_key


class Observable(eqx.Module):
    """A function (t, x, context) -> (m,), with the name and the unit of each component."""

    function: Callable
    names: tuple[str, ...] = eqx.field(static=True)
    units: tuple[str, ...] = eqx.field(static=True)

    def miss(self, t: Scalar, x: State, context: Any, value: Array) -> Float[Array, " m"]:
        """Measured less computed. An angle's is within half a turn."""
        miss = value - self.function(t, x, context)
        if "rad" not in self.units:
            return miss
        return jnp.where(np.array(self.units) == "rad", wrap(miss), miss)

    def linearised(self, t: Scalar, x: State, context: Any, value: Array) -> tuple[Array, Array]:
        """The miss, and ∂h/∂x."""
        slope, miss = jax.jacfwd(lambda x: (self.miss(t, x, context, value),) * 2, has_aux=True)(x)
        return miss, -slope


class Measurements(eqx.Module):
    """n measurements of m numbers each: of any function h(t, x), or as the class methods make.

    Args:
        model: gives the epoch and the span.
        h: a JAX function of seconds and the inertial state, that returns a scalar or (m,).
        times: (n,) seconds from the epoch, or dates: in any order, repeats allowed. They must be
            known, not traced.
        values: (n, m), or (n,) if m is 1. None leaves them to `simulate`.
        sigma: the standard deviations of independent errors: one number, (m,) or (n, m).
        angles: the indices of any components that are angles, equal modulo 2π.

    Attributes:
        bias: (m,) what is added to h. See `with_bias`.
        bias_sigma: (m,) its standard deviation, or None if it is known.
    """

    observable: Observable
    context: Any
    values: Float[Array, "n m"] | None
    sigma: Float[Array, "n m"]
    bias: Float[Array, " m"]
    bias_sigma: Float[Array, " m"] | None
    known_times: Known = eqx.field(static=True)
    source: str = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        h: Callable,
        times: Any,
        values: Any,
        sigma: Any,
        *,
        angles: Iterable[int] = (),
    ) -> None:
        times = _as_known_times(model, times)
        self.observable = h if isinstance(h, Observable) else _of_user(h, tuple(angles))
        self.known_times, self.context, self.source = Known(times), None, ""
        shape = len(times), len(self.observable.names)
        self.values = None if values is None else self._as_values(values)
        sigma = self._in_units(sigma, "sigma")
        sigma = sigma[:, None] if shape[1] == 1 and sigma.ndim == 1 else sigma
        if sigma.shape not in ((), shape[1:], (1, 1), shape):
            raise GeqoeError(
                f"sigma must be a number, or of shape {shape[1:]} or {shape}, not {sigma.shape}."
            )
        xp = np if is_concrete(sigma) else jnp
        self.sigma = as_parameter(xp.broadcast_to(sigma, shape), "sigma", shape, above=0)
        self.bias, self.bias_sigma = jnp.asarray(np.zeros(shape[1])), None

    @classmethod
    def positions(cls, model: Model, times: Any, values: Any, sigma: Any) -> Self:
        """Positions in GCRF, (n, 3) in km."""
        return cls._components(model, times, values, sigma, np.eye(3, 6), ("x", "y", "z"))

    @classmethod
    def states(cls, model: Model, times: Any, values: Any, sigma: Any) -> Self:
        """States in GCRF, (n, 6) in km and km/s."""
        names = "x", "y", "z", "vx", "vy", "vz"
        return cls._components(model, times, values, sigma, np.eye(6), names)

    @classmethod
    def from_file(cls, model: Model, file: Any, sigma: Any, *, until: Any = None) -> Self:
        """The fixes in any orbit file, up to a time, on their own R, T and N axes. One or three
        sigmas in km take the positions; six, in km and km/s, the velocities too.
        """
        file = read_orbit(file) if isinstance(file, str | os.PathLike) else file
        if not isinstance(file, OrbitFile):
            raise GeqoeError(f"file must be a path, or come from read_orbit, not {file!r:.60}.")
        epoch, times, states = file.ephemeris()
        times = times + (epoch - _epoch_of(model))
        keep = times <= (np.inf if until is None else float(as_times(model, until, "until", ())))
        return fixes(model, times[keep], states[keep], sigma)  # pyright: ignore

    @classmethod
    def range(
        cls,
        model: Model,
        station: Station,
        times: Any,
        values: Any,
        sigma: Any,
        *,
        two_way: bool = True,
    ) -> Self:
        """Ranges in km, timed at reception. A two-way range is half the path."""
        h = observables.two_way_range if two_way else observables.one_way_range
        return cls._from(model, station, h, ("range",), "km", times, values, sigma)

    @classmethod
    def range_rate(
        cls,
        model: Model,
        station: Station,
        times: Any,
        values: Any,
        sigma: Any,
        *,
        two_way: bool = True,
    ) -> Self:
        """The rates of such ranges in km/s, positive as the satellite recedes."""
        h = observables.two_way_range_rate if two_way else observables.one_way_range_rate
        return cls._from(model, station, h, ("range rate",), "km/s", times, values, sigma)

    @classmethod
    def azimuth_elevation(
        cls, model: Model, station: Station, times: Any, values: Any, sigma: Any
    ) -> Self:
        """(n, 2) in radians: from north towards east, and above the horizon with refraction."""
        h, names = observables.azimuth_elevation, ("azimuth", "elevation")
        return cls._from(model, station, h, names, "rad", times, values, sigma)

    @classmethod
    def right_ascension_declination(
        cls, model: Model, station: Station, times: Any, values: Any, sigma: Any
    ) -> Self:
        """(n, 2) in radians, from the station, on the axes of GCRF, with light time alone."""
        h, names = observables.right_ascension_declination, ("right ascension", "declination")
        return cls._from(model, station, h, names, "rad", times, values, sigma)

    @property
    def times(self) -> np.ndarray:
        """(n,) seconds from the epoch."""
        return self.known_times.array

    def with_bias(self, bias: Any = 0.0, *, sigma: Any = None) -> Self:
        """These measurements with a constant bias, which a fit estimates if it has a `sigma`. In a
        batch fit that may be infinite.
        """

        def each(value: Any, name: str) -> Array:
            value = self._in_units(value, name)
            value = value * np.ones(self.bias.shape) if value.ndim == 0 else value
            return as_floats(value, name, self.bias.shape)

        bias = as_parameter(each(bias, "bias"), "bias", self.bias.shape)
        if sigma is not None:
            sigma = each(sigma, "The bias's sigma")
            if is_concrete(sigma) and not np.all(sigma >= 0):
                raise GeqoeError(f"The bias's sigma must not be negative, but is {sigma}.")
        return changed(self, bias=bias, bias_sigma=None if sigma is None else jnp.asarray(sigma))

    def simulate(self, states: Any, key: PRNGKeyArray | None = None) -> Self:
        """These measurements as made of the (n, 6) `states` at their times: with their bias, and
        with random errors if there is a `key`.
        """
        states = as_floats(states, "states", (len(self.times), 6), unit=STATE, precious=True)
        key = None if key is None else as_key(key)
        rest = self.context, self.bias, self.sigma, key
        return changed(self, values=_simulate(self.observable, self.times, states, *rest))  # pyright: ignore

    def __repr__(self) -> str:
        source = f" from {self.source}" * bool(self.source)
        return f"{len(self.times):,} measurements of {', '.join(self.observable.names)}{source}"

    @classmethod
    def _components(
        cls, model: Model, times: Any, values: Any, sigma: Any, matrix: np.ndarray, names: tuple
    ) -> Self:
        h = Observable(Partial(observables.components), names, STATE[: len(names)])
        new = cls(model, h, times, values, sigma)  # pyright: ignore[reportArgumentType]
        return changed(new, context=np.broadcast_to(matrix, (len(new.times), len(names), 6)).copy())

    @classmethod
    def _from(
        cls, model: Model, station: Station, h: Callable, names: tuple, unit: str, *data: Any
    ) -> Self:
        if not isinstance(station, Station):
            raise GeqoeError(f"station must be a Station, not {station!r:.60}.")
        new = cls(model, Observable(Partial(h), names, (unit,) * len(names)), *data)  # pyright: ignore[reportArgumentType]
        angles: Any = new.values if unit == "rad" and is_concrete(new.values) else None
        if angles is not None and np.any(np.abs(angles) > np.array([[2.1, 0.51]]) * np.pi):
            raise GeqoeError(f"The {names[0]} and {names[1]} must be in radians, in that order.")
        return changed(new, context=site(station, _epoch_of(model), new.times), source=station.name)

    def _in_units(self, value: Any, name: str) -> Array:
        units = self.observable.units
        return as_floats(value, name, unit=units[0] if len(set(units)) == 1 else units)

    def _as_values(self, values: Any) -> Array:
        shape, values = (
            (len(self.times), len(self.observable.names)),
            self._in_units(values, "values"),
        )
        values = values[:, None] if values.ndim == 1 and shape[1] == 1 else values
        values = as_floats(values, "values", shape)
        if is_concrete(values) and len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
            raise GeqoeError(f"Measurement {bad[0]} is NaN or infinite. Leave it out.")
        return jnp.asarray(values)


def fixes(model: Model, times: np.ndarray, states: np.ndarray, sigma: Any) -> Measurements:
    """States in GCRF as measurements on their own R, T and N axes."""
    size = (
        6 if hasattr(sigma, "__len__") and np.shape(np.asarray(sigma, object))[-1:] == (6,) else 3
    )
    R, N = states[:, :3], np.cross(states[:, :3], states[:, 3:])
    if np.any(np.linalg.norm(N, axis=1) == 0):
        raise GeqoeError("A fix has no velocity, and so no axes. Use Measurements.positions.")
    axes = np.stack([R, np.cross(N, R), N], axis=1)
    matrix = np.kron(np.eye(2)[None], axes / np.linalg.norm(axes, axis=2, keepdims=True))[:, :size]
    values, names = np.einsum("nij,nj->ni", matrix, states), ("R", "T", "N", "vR", "vT", "vN")
    return Measurements._components(model, times, values, sigma, matrix, names[:size])


def changed(measurements: Any, **fields: Any) -> Any:
    """A copy with other values in some fields."""
    new = copy.copy(measurements)
    for name, value in fields.items():
        object.__setattr__(new, name, value)
    return new


def as_groups(model: Model, measurements: Any) -> tuple[Measurements, ...]:
    """One `Measurements` or several, each with its values, and within the model's span."""
    groups = tuple(measurements) if isinstance(measurements, list | tuple) else (measurements,)
    if not groups or not all(isinstance(group, Measurements) for group in groups):
        raise GeqoeError(
            f"measurements must be a Measurements or a list of them, not {measurements!r:.60}."
        )
    for group in groups:
        as_times(model, group.times, "The measurements' times")
        if group.values is None:
            raise GeqoeError(f"The {group} have no values. Give them, or call simulate.")
    return groups


def _as_known_times(model: Model, times: Any) -> np.ndarray:
    times = as_times(model, times)
    if not is_concrete(times):
        raise GeqoeError(
            "The times of measurements must be known. Make the Measurements outside jit or vmap."
        )
    times = as_floats(times.reshape(1) if times.ndim == 0 else times, "times", ("n",))
    if not len(times):
        raise GeqoeError("There are no measurements. Give at least one time.")
    return np.asarray(times)


def _epoch_of(model: Model) -> Epoch:
    if not is_concrete(model.packed_epoch) or (epoch := model.epoch) is None:
        raise GeqoeError("These measurements need a model with a known epoch, as from earth_model.")
    return epoch


def _of_user(h: Any, angles: tuple[int, ...]) -> Observable:
    if h is None:
        raise GeqoeError("h must be a function h(t, x), but is None.")
    function = Partial(observables.of_user, as_function(h, "h"))
    shape = eqx.filter_eval_shape(function, np.zeros(()), np.ones(6), None).shape
    if len(shape) != 1 or not set(angles) <= set(range(shape[0])):
        raise GeqoeError(
            f"h(t, x) must return a scalar or a vector, and angles must be indices of it. It has "
            f"shape {shape}, and angles is {angles}."
        )
    units = tuple("rad" if k in angles else "" for k in range(shape[0]))
    return Observable(function, tuple(f"h[{k}]" for k in range(shape[0])), units)


@compiled
def _simulate(
    h: Observable, times: Array, states: Array, context: Any, bias: Array, sigma: Array, key: Any
) -> Array:
    values = jax.vmap(h.function)(times, states, context) + bias[None]
    return values if key is None else values + sigma * jax.random.normal(key, values.shape)
