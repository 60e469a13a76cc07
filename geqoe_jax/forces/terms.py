"""What a term of a model can offer beyond being callable. Plain functions need none of it."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.units import takes_units
from geqoe_jax.numerics.vec import Scalar, Vec


def takes_arrays(partials: Callable) -> Callable[..., Any]:
    """Let a method partials(t, r), written for a `Vec`, take and give plain (3,) arrays too."""

    @functools.wraps(partials)
    def either(self: Any, t: Any, r: Any) -> tuple:
        if isinstance(r, Vec):
            return partials(self, t, r)
        t, r = as_floats(t, "t", (), unit="s"), as_floats(r, "r", (3,), unit="km")
        U, gradient, U_t = partials(self, jnp.asarray(t), Vec.of(jnp.asarray(r)))
        return U, gradient.array(), U_t

    return either


class AbstractPotential(eqx.Module):
    """A potential energy U(t, r) that has a cheaper way to its partials than autodiff."""

    @abc.abstractmethod
    def partials(self, t: Scalar, r: Vec) -> tuple[Scalar, Vec, Scalar]:
        """U, ∇U and ∂U/∂t."""

    def prepared(self, wide: bool) -> "AbstractPotential":
        """The same potential, with the work that depends on neither t nor r done now.

        `wide` says that it will be evaluated on so many states that speed outweighs compile time.
        """
        return self

    @takes_units(t="s", r="km")
    def __call__(self, t: Scalar, r: Float[Array, " 3"]) -> Scalar:
        """U in km²/s², at `t` seconds and the inertial position `r` in km."""
        return self.partials(t, Vec.of(r))[0]


class AbstractImpulse(eqx.Module):
    """An instant change of velocity. It stands among the forces, but the integrator applies it."""

    time: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def kick(self, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The inertial change of velocity in km/s, given the state just before."""
