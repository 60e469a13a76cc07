"""What a force needs to know of the model around it: the body's rotation, the Sun, the burns."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.manoeuvres import Burn, Impulse
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar

T = TypeVar("T")

WGS84_RADIUS = 6378.137
WGS84_FLATTENING = 1 / 298.257223563

# The initial state is the one before an impulse at t = 0, and so is the initial mass.
_JUST_BEFORE = -1e-300


class Surroundings(NamedTuple):
    """The parts of a model that its forces share. A table is made only if a force calls for it."""

    mu: Scalar
    rotation: Callable[[], Callable]
    sun: Callable[[], Callable]
    manoeuvres: tuple[Burn | Impulse, ...]
    epoch: Epoch
    span: tuple[float, float]


class AbstractDependent(eqx.Module):
    """A term that `earth_model` completes. In any other model, its arguments must give it all."""

    @abc.abstractmethod
    def within(self, surroundings: Surroundings) -> Self:
        """This term, with whatever it was not given taken from the `surroundings`."""


def filled(term: T, **makers: Callable[[], Any]) -> T:
    """`term` with each named field that is None set to what its maker returns."""
    for name, make in makers.items():
        if getattr(term, name) is None:
            where = lambda term, name=name: getattr(term, name)  # noqa: E731
            term = eqx.tree_at(where, term, make(), is_leaf=lambda x: x is None)
    return term


def needed(term: Any, name: str) -> Any:
    """A field that must have been given or filled by now."""
    if (value := getattr(term, name)) is None:
        raise GeqoeError(
            f"{type(term).__name__} has no {name}. Pass it to earth_model(..., forces=[...]),"
            f" which supplies it, or give it {name}=... yourself."
        )
    return value


def as_function(function: Any, name: str) -> Any:
    """A callable as a pytree, so that a model that holds it passes through `jax.jit`."""
    if function is None:
        return None
    if not callable(function):
        raise GeqoeError(f"{name} must be a function, but is {function!r:.60}.")
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def as_flattening(flattening: Any) -> Scalar:
    """The flattening of an ellipsoid, as a leaf."""
    value = as_parameter(flattening, "flattening", least=0)
    if is_concrete(value) and float(value) >= 1:
        raise GeqoeError(f"flattening must be below 1, as 1 / 298.257, but is {float(value):g}.")
    return value


def as_manoeuvres(manoeuvres: Iterable[Any] | None) -> tuple[Burn | Impulse, ...] | None:
    """The manoeuvres whose propellant a force's mass is to follow."""
    if manoeuvres is None:
        return None
    found = tuple(manoeuvres) if isinstance(manoeuvres, Iterable) else (manoeuvres,)
    if not all(isinstance(each, Burn | Impulse) for each in found):
        raise GeqoeError(f"manoeuvres must each be a Burn or an Impulse, but are {found!r:.60}.")
    return found


def mass_at(t: Any, mass: Scalar, manoeuvres: Iterable[Burn | Impulse] | None) -> Scalar:
    """The mass at `t` seconds, given that at t = 0. NaN once the manoeuvres have spent it all."""
    for manoeuvre in manoeuvres or ():
        mass = mass - (manoeuvre.spent(t) - manoeuvre.spent(jnp.asarray(_JUST_BEFORE)))
    return nan_unless(mass > 0, mass)
