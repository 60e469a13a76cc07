"""The system of a chunk of samples that share their steps: Newton's equations, samples last.

The state is x, of shape (6, n), or (x, Φ). Φ has shape (6, 6 + P, n): the partials with respect
to the initial state, and then to the P parameters that vary. What depends on time alone, such as
the Earth's rotation and the Moon's place, is evaluated once for the chunk.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.forces.model import Model, prepared, replace
from geqoe_jax.forces.varied import Varied
from geqoe_jax.motion.newton import total_acceleration
from geqoe_jax.numerics.vec import Scalar, Vec, join, split
from geqoe_jax.propagation.impulses import across
from geqoe_jax.propagation.integrator.system import AbstractSystem

_STM_SLACK = 1e4
_LONGEST_ARC = 0.7  # rad of a circular orbit


class CloudSystem(AbstractSystem):
    """Samples side by side."""

    model: Model
    ready: tuple[Any, ...]
    """The potentials, prepared outside the loop."""
    varied: Varied
    parameters: Float[Array, "P n"]
    stm: bool = eqx.field(static=True)
    few: ClassVar[int] = 2

    def __init__(
        self, model: Model, varied: Varied, parameters: Array, stm: bool, wide: bool
    ) -> None:
        self.model, self.varied, self.parameters = model, varied, parameters
        self.ready, self.stm = prepared(model, wide=wide).potentials, stm

    def model_of(self, parameters: Float[Array, " P"]) -> Model:
        """One sample's model."""
        own = self.varied.apply(self.model, parameters)
        potentials = [
            ready if _same(shared, term) else term
            for shared, term, ready in zip(
                self.model.potentials, own.potentials, self.ready, strict=True
            )
        ]
        return replace(own, potentials=tuple(potentials))

    def start(self, x: Float[Array, "6 n"]) -> Any:
        """The state at t = 0."""
        identity = jnp.eye(6, 6 + len(self.parameters))[..., None]
        return (x, jnp.broadcast_to(identity, (*identity.shape[:2], x.shape[1]))) if self.stm else x

    def field(self, clamp: Callable[[Scalar], Scalar]) -> Callable:
        def rates(t: Scalar, y: Any, _: None) -> Any:
            def one(r: Vec, v: Vec, parameters: Array) -> tuple[Vec, Vec]:
                return v, total_acceleration(self.model_of(parameters), clamp(t), r, v)

            return self._with_partials(one, y)

        return rates

    def kicked(self, t: Scalar, y: Any, sign: Scalar) -> Any:
        def one(r: Vec, v: Vec, parameters: Array) -> tuple[Vec, Vec]:
            return split(across(self.model_of(parameters), t, join(r, v), sign))

        return self._with_partials(one, y)

    def _with_partials(self, one: Callable, y: Any) -> Any:
        """one(r, v, parameters) in each lane, and its derivative along each column of any Φ."""

        def every(x: Array, parameters: Array) -> Array:
            return join(*jax.vmap(one, (0, 0, 1))(*split(x), parameters))

        if not self.stm:
            return every(y, self.parameters)

        def column(Phi: tuple[Vec, Vec], unit: Array) -> tuple:
            moved = jnp.broadcast_to(unit[:, None], self.parameters.shape)
            lanes = jax.vmap(one, (0, 0, 1))
            return jax.jvp(lanes, (*split(y[0]), self.parameters), (*Phi, moved))

        count = len(self.parameters)
        units = jnp.eye(6 + count)[:, 6:]
        value, change = jax.vmap(column, out_axes=(None, 0))(split(y[1]), units)
        return join(*value), join(*fence(change))

    def without(self, failed: Bool[Array, " n"], y: Any) -> tuple["CloudSystem", Any]:
        donor = jnp.argmin(failed)

        def copy(values: Array) -> Array:
            sound = jax.lax.dynamic_index_in_dim(values, donor, values.ndim - 1)
            return jnp.where(jnp.expand_dims(failed, range(values.ndim - 1)), sound, values)

        return eqx.tree_at(lambda s: s.parameters, self, copy(self.parameters)), jax.tree.map(
            copy, y
        )

    def error(self, y: Any, y_error: Any) -> Float[Array, " n"]:
        r, v = split(self._states(y))
        dr, dv = split(self._states(y_error))
        # The speed of a circular orbit keeps the measure sound where the velocity is small.
        circular = self.model.mu / r.norm()
        speed = jnp.maximum(v @ v, circular)
        # What grows along the track is the error in energy, which is most sensitive at perigee.
        leverage = jnp.clip((v @ v) / jnp.abs(2 * circular - v @ v), 1.0, 100.0)
        error = leverage * jnp.sqrt((dr @ dr) / (r @ r) + (dv @ dv) / speed)
        if not self.stm:
            return error

        def size(Phi: Array) -> Array:
            dr, dv = split(Phi[:, :6])
            return jnp.sqrt((dr @ dr) / (r @ r)[None] + (dv @ dv) / speed[None])

        return jnp.maximum(error, (size(y_error[1]) / size(y[1])).max(axis=0) / _STM_SLACK)

    def longest_step(self, y: Any, sign: Scalar) -> Scalar:
        radii = Vec.of(self._states(y)).norm()
        radius = jnp.min(jnp.where(radii > 0, radii, jnp.inf))
        return _LONGEST_ARC * radius * jnp.sqrt(radius / self.model.mu)

    def is_low(self, y: Any) -> Array:
        r, v = split(self._states(y))
        mu, H = self.model.mu, r.cross(v)
        p = (H @ H) / mu
        e = jnp.sqrt(jnp.maximum(1 + p * ((v @ v) / mu - 2 / r.norm()), 0))
        return jnp.any(p < 1.01 * self.model.radius * (1 + e))

    def time_to_impact(self, y: Any, sign: Scalar) -> Float[Array, " n"]:
        # The first root of r²(τ) = R², to second order in τ.
        r, v = split(self._states(y))
        height, fall = r @ r - self.model.radius**2, -sign * (r @ v)
        discriminant = fall * fall - height * (v @ v - self.model.mu / r.norm())
        speed = jnp.where(discriminant >= 0, fall + jnp.sqrt(jnp.abs(discriminant)), 0.0)
        return jnp.where(height <= 0, 0.0, jnp.where(speed > 0, height / speed, jnp.inf))

    def _states(self, y: Any) -> Float[Array, "6 n"]:
        return y[0] if self.stm else y


def _same(a: Any, b: Any) -> bool:
    return all(x is y for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))
