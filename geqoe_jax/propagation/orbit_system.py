"""The systems of one orbit: in GEqOE or in Cartesian form, with or without the transition matrix.

Their variables are scaled to order one. The state is y, or (y, Φ).
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.elements.charts import CHARTS
from geqoe_jax.elements.geqoe import State, axis_elements, mean_motion, semi_major_axis
from geqoe_jax.forces.model import Model
from geqoe_jax.motion.newton import acceleration
from geqoe_jax.numerics.angles import atan2, wrap
from geqoe_jax.numerics.vec import Scalar, join, split
from geqoe_jax.propagation.impulses import across
from geqoe_jax.propagation.integrator.system import AbstractSystem
from geqoe_jax.solvers.picard import Variational

Vector = Float[Array, " n"]

# The transition matrix may be this much less accurate than the state.
_STM_SLACK = 100
# A step keeps the singularities of Kepler's equation outside the Bernstein ellipse ρ = 2.
_CLEARANCE = 1.25
_MOST_REVOLUTIONS = 1.0


class AbstractOrbitSystem(AbstractSystem):
    """What both forms share. A subclass works in physical units; this class does the scaling."""

    scale: eqx.AbstractVar[Vector]
    stm: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def rates(self, t: Scalar, y: Vector) -> Vector:
        """The equations of motion."""

    @abc.abstractmethod
    def conic(self, y: Vector) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """The mean motion, p1, p2 and the mean longitude."""

    @abc.abstractmethod
    def jump(self, t: Scalar, y: Vector, sign: Scalar) -> Vector:
        """The state across the impulses at `t`."""

    @abc.abstractmethod
    def size(self, y: Vector) -> Vector:
        """The size of each scaled variable, against which its error is measured."""

    def jacobian(self, t: Scalar, y: Vector) -> Float[Array, "n n"]:
        """∂f/∂y."""
        return jax.jacfwd(self.rates, 1)(t, y)

    def start(self, y: Vector) -> Any:
        """The scaled state at t = 0."""
        return (y / self.scale, jnp.eye(len(y))) if self.stm else y / self.scale

    def unscaled(self, state: Any) -> tuple[Vector, Float[Array, "n n"] | None]:
        """The variables, and the transition matrix if there is one."""
        if not self.stm:
            return state * self.scale, None
        return state[0] * self.scale, state[1] * self.scale[:, None] / self.scale[None]

    def field(self, clamp: Callable[[Scalar], Scalar]) -> Callable:
        def rates(t: Scalar, y: Vector, _: None) -> Vector:
            return self.rates(clamp(t), y * self.scale) / self.scale

        def jacobian(t: Scalar, y: Vector, _: None) -> Array:
            return self.jacobian(clamp(t), y * self.scale) * self.scale[None] / self.scale[:, None]

        return Variational(rates, jacobian) if self.stm else rates

    def error(self, y: Any, y_error: Any) -> Scalar:
        if not self.stm:
            return jnp.max(jnp.abs(y_error) / self.size(y))
        matrix = jnp.abs(y_error[1]).max() / (_STM_SLACK * jnp.abs(y[1]).max())
        return jnp.maximum(jnp.max(jnp.abs(y_error[0]) / self.size(y[0])), matrix)

    def longest_step(self, y: Any, sign: Scalar) -> Scalar:
        # In complex mean anomaly, the motion is singular at this height over each perigee.
        nu, g, M = self._anomaly(y, sign)
        beta = jnp.sqrt(1 - g * g)
        height = jnp.log((1 + beta) / g) - beta
        ahead = jnp.stack([-M, 2 * math.pi - M])
        spans = 2 * (_CLEARANCE * jnp.hypot(ahead, height) - ahead) / (_CLEARANCE**2 - 1)
        return jnp.minimum(spans.min(), 2 * math.pi * _MOST_REVOLUTIONS) / nu

    def is_low(self, y: Any) -> Array:
        nu, p1, p2, _ = self.conic(self.unscaled(y)[0])
        perigee = semi_major_axis(self.model.mu, nu) * (1 - jnp.hypot(p1, p2))
        return perigee < 1.01 * self.model.radius

    def time_to_impact(self, y: Any, sign: Scalar) -> Scalar:
        nu, g, M = self._anomaly(y, sign)
        cos_G = (1 - self.model.radius / semi_major_axis(self.model.mu, nu)) / g
        G = jnp.arccos(jnp.clip(cos_G, -1, 1))
        inside = G - g * jnp.sin(G)  # the orbit is below the surface within this of perigee
        delay = jnp.where(inside > M, 0.0, jnp.maximum(2 * math.pi - inside - M, 0) / nu)
        return jnp.where(cos_G < 1, delay, jnp.inf)

    def kicked(self, t: Scalar, y: Any, sign: Scalar) -> Any:
        def jump(y: Vector) -> Vector:
            return self.jump(t, y * self.scale, sign) / self.scale

        if not self.stm:
            return jump(y)
        jacobian, after = jax.jacfwd(lambda y: (jump(y),) * 2, has_aux=True)(y[0])
        return after, jacobian @ y[1]

    def _anomaly(self, y: Any, sign: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """ν, the eccentricity, and the mean anomaly since the last perigee in this direction."""
        nu, p1, p2, L = self.conic(self.unscaled(y)[0])
        g = jnp.clip(jnp.hypot(p1, p2), 1e-12, 1 - 1e-12)
        return nu, g, sign * (L - atan2(p1, p2)) % (2 * math.pi)


class GeqoeSystem(AbstractOrbitSystem):
    """The paper's equations, in y = (ν, p1, p2, 𝓛, q1, q2)."""

    model: Model
    scale: Vector
    stm: bool = eqx.field(static=True)
    equations: Callable = eqx.field(static=True)
    partials: Callable | None = eqx.field(static=True)

    def rates(self, t: Scalar, y: State) -> State:
        return self.equations(self.model, t, y)

    def jacobian(self, t: Scalar, y: State) -> Array:
        return super().jacobian(t, y) if self.partials is None else self.partials(self.model, t, y)

    def conic(self, y: State) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        return y[0], y[1], y[2], y[3]

    def jump(self, t: Scalar, y: State, sign: Scalar) -> State:
        geqoe, model = CHARTS["geqoe"], self.model
        after = geqoe.from_state(model, t, across(model, t, geqoe.to_state(model, t, y), sign))
        return after.at[3].set(y[3] + wrap(after[3] - y[3]))

    def size(self, y: State) -> State:
        # An error in ν grows along the track, by 2π each revolution.
        tilt = 1 + jnp.hypot(y[4], y[5])
        return jnp.stack([0.1 * y[0], 1.0, 1.0, 1 + 1e-4 * jnp.abs(y[3]), tilt, tilt])


class CartesianSystem(AbstractOrbitSystem):
    """Newton's equations. A seventh variable, the true longitude, counts the revolutions."""

    model: Model
    scale: Vector
    stm: bool = eqx.field(static=True)

    def rates(self, t: Scalar, y: Vector) -> Vector:
        r, v = split(y)
        a, H = acceleration(self.model, t, r, v), r.cross(v)
        h = H.norm()
        return jnp.append(join(v, a), h / (r @ r) + r.z * (a @ H) / (h * (h + H.z) + 1e-14 * h * h))

    def conic(self, y: Vector) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        a, p1, p2, L, _, _ = axis_elements(self.model.mu, jnp.zeros(()), *split(y))
        return mean_motion(self.model.mu, a), p1, p2, L

    def jump(self, t: Scalar, y: Vector, sign: Scalar) -> Vector:
        return y.at[:6].set(across(self.model, t, y[:6], sign))

    def size(self, y: Vector) -> Vector:
        r, v = split(y)
        return jnp.stack([r.norm()] * 3 + [v.norm()] * 3 + [1e9])
