"""The systems of one orbit: in GEqOE or in Cartesian form, with or without the transition matrix.

The state is y, or (y, Φ).
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fused
from geqoe_jax.elements.charts import CHARTS
from geqoe_jax.elements.geqoe import State, axis_elements, ellipse, mean_motion, semi_major_axis
from geqoe_jax.forces.model import Model, switches
from geqoe_jax.motion.equations import element_rates
from geqoe_jax.motion.newton import total_acceleration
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
_PROBES, _MARGIN = 48, 1 / 400  # The margin is of the longest step: 15 s in low orbit.


class AbstractOrbitSystem(AbstractSystem):
    """What both forms share."""

    scale: eqx.AbstractVar[Vector]
    """The typical size of each variable, which makes the entries of Φ comparable."""
    stm: eqx.AbstractVar[bool]
    few: ClassVar[int] = 12
    partials: eqx.AbstractVar[Callable | None]
    """∂f/∂y as a function of (model, t, y), if it is not to come from autodiff."""

    @abc.abstractmethod
    def rates(self, t: Scalar, y: Vector) -> Vector:
        """The equations of motion."""

    @abc.abstractmethod
    def elements(self, y: Vector) -> tuple[Scalar, ...]:
        """The equinoctial elements of the present ellipse, with its mean motion first."""

    @abc.abstractmethod
    def jump(self, t: Scalar, y: Vector, sign: Scalar) -> Vector:
        """The state across the impulses at `t`."""

    @abc.abstractmethod
    def size(self, y: Vector) -> Vector:
        """The size of each variable, against which its error is measured."""

    def start(self, y: Vector) -> Any:
        """The first state."""
        return (y, jnp.eye(len(y))) if self.stm else y

    def parts(self, state: Any) -> tuple[Vector, Float[Array, "n n"] | None]:
        """The variables, and the transition matrix if there is one."""
        return state if self.stm else (state, None)

    def field(self, clamp: Callable[[Scalar], Scalar]) -> Callable:
        def rates(t: Scalar, y: Vector, _: None) -> Vector:
            return self.rates(clamp(t), y)

        if not self.stm:
            return rates
        partials = self.partials
        return Variational(rates, partials and (lambda t, y, _: partials(self.model, clamp(t), y)))

    def error(self, y: Any, y_error: Any) -> Scalar:
        (y, Phi), (y_error, Phi_error) = self.parts(y), self.parts(y_error)
        error = jnp.max(jnp.abs(y_error) / self.size(y))
        if Phi is None or Phi_error is None:
            return error
        weights = self.scale[None] / self.scale[:, None]
        matrix = jnp.abs(Phi_error * weights).max() / jnp.abs(Phi * weights).max()
        return jnp.maximum(error, matrix / _STM_SLACK)

    def longest_step(self, y: Any, sign: Scalar) -> Scalar:
        return _longest_step(self.elements(self.parts(y)[0])[:4], sign)

    def smooth_step(self, t: Scalar, y: Any, sign: Scalar, longest: Scalar) -> Any:
        """Stop just short of the next corner on the present ellipse, then cross it in a brief step.

        Error control would find the corner too, but only by many rejected steps. It still guards
        against one that the ellipse misplaces.
        """
        if not (functions := switches(self.model)):
            return math.inf
        mu, (nu, p1, p2, L, q1, q2) = self.model.mu, self.elements(self.parts(y)[0])
        spacing = longest / (_PROBES - 2)

        def at(delay: Scalar) -> Array:
            shape = ellipse(mu, semi_major_axis(mu, nu), p1, p2, L + nu * delay, q1, q2)
            x = join(shape.position, shape.velocity(shape.c))
            when = jnp.clip(t + delay, *self.model.span)
            return jnp.concatenate([switch(when, x) for switch in functions])

        values = jax.vmap(at)(sign * spacing * jnp.arange(_PROBES))
        before, after = values[:-1], values[1:]
        crossed = before * after < 0
        zeros = jnp.arange(_PROBES - 1)[:, None] + before / jnp.where(crossed, before - after, 1.0)
        corner, margin = spacing * jnp.where(crossed, zeros, jnp.inf).min(), _MARGIN * longest
        return jnp.where(corner > 2 * margin, corner - margin, 3 * margin)

    def is_low(self, y: Any) -> Array:
        # The perigee is a (1 - g), and a³ = μ / ν².
        nu, p1, p2, _ = self.elements(self.parts(y)[0])[:4]
        return (
            self.model.mu * (1 - jnp.sqrt(p1**2 + p2**2)) ** 3
            < nu**2 * (1.01 * self.model.radius) ** 3
        )

    def time_to_impact(self, y: Any, sign: Scalar) -> Scalar:
        conic = self.elements(self.parts(y)[0])[:4]
        return _time_to_radius(self.model.mu, self.model.radius, conic, sign)

    def kicked(self, t: Scalar, y: Any, sign: Scalar) -> Any:
        def jump(y: Vector) -> Vector:
            return self.jump(t, y, sign)

        if not self.stm:
            return jump(y)
        jacobian, after = jax.jacfwd(lambda y: (jump(y),) * 2, has_aux=True)(y[0])
        return after, jacobian @ y[1]


def _anomaly(conic: tuple, sign: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """ν, the eccentricity, and the mean anomaly since the last perigee in this direction."""
    nu, p1, p2, L = conic
    g = jnp.clip(jnp.sqrt(p1**2 + p2**2), 1e-12, 1 - 1e-12)
    return nu, g, sign * (L - atan2(p1, p2)) % math.tau


@fused
def _longest_step(conic: tuple, sign: Scalar) -> Scalar:
    # In complex mean anomaly, the motion is singular at this height over each perigee.
    nu, g, M = _anomaly(conic, sign)
    beta = jnp.sqrt(1 - g**2)
    height = jnp.log((1 + beta) / g) - beta

    def span(ahead: Scalar) -> Scalar:
        return 2 * (_CLEARANCE * jnp.sqrt(ahead**2 + height**2) - ahead) / (_CLEARANCE**2 - 1)

    return jnp.minimum(jnp.minimum(span(-M), span(math.tau - M)), math.tau) / nu


@fused
def _time_to_radius(mu: Scalar, radius: Scalar, conic: tuple, sign: Scalar) -> Scalar:
    nu, g, M = _anomaly(conic, sign)
    cos_G = (1 - radius / semi_major_axis(mu, nu)) / g
    G = jnp.arccos(jnp.clip(cos_G, -1, 1))
    inside = G - g * jnp.sin(G)  # The orbit is below the surface within this of perigee.
    delay = jnp.where(inside > M, 0.0, jnp.maximum(math.tau - inside - M, 0) / nu)
    return jnp.where(cos_G < 1, delay, jnp.inf)


class GeqoeSystem(AbstractOrbitSystem):
    """The paper's equations, in y = (ν, p1, p2, 𝓛, q1, q2)."""

    model: Model
    scale: Vector
    stm: bool = eqx.field(static=True)
    partials: Callable | None = eqx.field(static=True)

    def rates(self, t: Scalar, y: State) -> State:
        return element_rates(self.model, t, y)

    def elements(self, y: State) -> tuple[Scalar, ...]:
        return jnp.unstack(y)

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
    partials: None = None

    def rates(self, t: Scalar, y: Vector) -> Vector:
        r, v = split(y)
        a, H = total_acceleration(self.model, t, r, v), r.cross(v)
        h = H.norm()
        L_dot = h / (r @ r) + r.z * (a @ H) / (h * (h + H.z) + 1e-14 * h * h)
        return jnp.stack([v.x, v.y, v.z, a.x, a.y, a.z, L_dot])

    def elements(self, y: Vector) -> tuple[Scalar, ...]:
        a, *rest = axis_elements(self.model.mu, jnp.zeros(()), *split(y))
        return mean_motion(self.model.mu, a), *rest

    def jump(self, t: Scalar, y: Vector, sign: Scalar) -> Vector:
        return y.at[:6].set(across(self.model, t, y[:6], sign))

    def size(self, y: Vector) -> Vector:
        r, v = split(y)
        return jnp.stack([r.norm()] * 3 + [v.norm()] * 3 + [1e9])
