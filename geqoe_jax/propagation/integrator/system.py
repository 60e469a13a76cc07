"""What the driver needs to know of the equations that it integrates."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float

from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.vec import Scalar


class AbstractSystem(eqx.Module):
    """Equations to integrate: for one orbit, or for lanes of them along the state's last axis."""

    model: eqx.AbstractVar[Model]
    few: eqx.AbstractClassVar[int]
    """In up to this many numbers, forward mode is cheaper than the adjoint."""

    @abc.abstractmethod
    def field(self, clamp: Callable[[Scalar], Scalar]) -> Callable:
        """The vector field (t, y, args), which evaluates the forces at clamp(t)."""

    @abc.abstractmethod
    def error(self, y: Any, y_error: Any) -> Float[Array, " *lanes"]:
        """The relative size of an error in y."""

    @abc.abstractmethod
    def longest_step(self, y: Any, sign: Scalar) -> Scalar:
        """The longest step, forward or backward by `sign`, that resolves the two-body motion.

        NaN if the orbit has become unbound, and these equations cannot follow it.
        """

    @abc.abstractmethod
    def is_low(self, y: Any) -> Bool[Array, ""]:
        """Whether any perigee is near or below the surface."""

    @abc.abstractmethod
    def time_to_impact(self, y: Any, sign: Scalar) -> Float[Array, " *lanes"]:
        """Seconds until the surface is met, or infinity. It need be right only when it is short."""

    @abc.abstractmethod
    def kicked(self, t: Scalar, y: Any, sign: Scalar) -> Any:
        """The state across the impulses at `t`."""

    def smooth_step(self, t: Scalar, y: Any, sign: Scalar, longest: Scalar) -> Any:
        """The longest step that the corners of the forces allow, if the system foresees them."""
        return math.inf

    def without(self, failed: Bool[Array, " *lanes"], y: Any) -> tuple["AbstractSystem", Any]:
        """The system and the state, with each failed lane made a copy of a sound one."""
        return self, y
