"""The J2 term of a model, and the first-order J2 mean elements (J2EqOE).

The paper does not define J2EqOE; this is a reconstruction. It removes Brouwer's first-order
short-period terms and no long-period ones, so it is regular at the critical inclination.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from geqoe_jax.elements.geqoe import State, axis_elements, ellipse, mean_motion, semi_major_axis
from geqoe_jax.forces.harmonics import SphericalHarmonics
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.angles import atan2
from geqoe_jax.numerics.fence import fence
from geqoe_jax.numerics.fixed_point import fixed_point
from geqoe_jax.numerics.vec import Scalar, Vec, join, split

Elements = tuple[Scalar, ...]
"""(a, P1, P2, ℓ, q1, q2)"""


class Oblateness(NamedTuple):
    """The J2 term at one instant: μ J2 R², and the pole about which it is symmetric."""

    strength: Scalar
    pole: Vec

    def __call__(self, position: Vec) -> Scalar:
        """The potential energy, U = μ J2 R² (3 z² / r² - 1) / (2 r³)."""
        inverse = 1 / position.norm()
        sin = (position @ self.pole) * inverse
        return self.strength * (3 * sin * sin - 1) / 2 * inverse**3


def oblateness(model: Model, t: Scalar) -> Oblateness:
    """The J2 term of the model's gravity field, about its true pole.

    In a model with no gravity field it is measured: the potential is projected on the second
    Legendre polynomial about the z axis, over a sphere the size of a low orbit.
    """
    for term in model.potentials:
        if isinstance(term, SphericalHarmonics):
            field = term.field
            C20 = field.C[2, 0] if field.degree >= 2 else 0.0
            pole = Vec.of(term.attitude(t)[0][2])
            return Oblateness(-math.sqrt(5) * C20 * field.mu * field.radius**2, pole)
    sin, weights = np.polynomial.legendre.leggauss(10)
    cos, longitude = np.sqrt(1 - sin**2)[:, None], np.linspace(0, 2 * np.pi, 17)[None, 1:]
    sphere = np.broadcast_arrays(cos * np.cos(longitude), cos * np.sin(longitude), sin[:, None])
    radius = jax.lax.stop_gradient(jnp.maximum(model.radius, semi_major_axis(model.mu, 1e-3)))
    on_sphere = jax.vmap(jax.vmap(lambda r: model.potential(t, r)))(radius * np.stack(sphere, -1))
    strength = 2.5 * radius**3 * jnp.sum(on_sphere.mean(axis=1) * weights * (1.5 * sin**2 - 0.5))
    return Oblateness(strength, Vec.of(jnp.array([0.0, 0.0, 1.0])))


def to_state(mu: Scalar, j2: Oblateness, y: State) -> State:
    """The Cartesian state that has the mean elements `y` = (n, P1, P2, ℓ, q1, q2)."""
    n, *rest = jnp.unstack(y)
    mean = (semi_major_axis(mu, n), *rest)
    return join(*_state(mu, jax.tree.map(jnp.add, mean, _short_period(mu, j2, mean))))


def from_state(mu: Scalar, j2: Oblateness, x: State) -> State:
    """The mean elements of the Cartesian state `x`, by fixed-point iteration."""
    osculating = axis_elements(mu, jnp.zeros(()), *split(x))

    def improve(mean: Elements) -> Elements:
        return jax.tree.map(jnp.subtract, osculating, _short_period(mu, j2, mean))

    # Each pass gains a factor of about J2, so the last change overstates the error by as much.
    size = 1e-12 * (1 + osculating[4] ** 2 + osculating[5] ** 2)
    tolerance = jax.lax.stop_gradient((size * osculating[0], *[size] * 5))
    (a, *rest), change = fixed_point(improve, osculating, tolerance, 200)
    a = jnp.where(jnp.abs(change[0]) < 1e-8 * a, a, jnp.nan)
    return jnp.stack([mean_motion(mu, a), *rest])


def _state(mu: Scalar, elements: Elements) -> tuple[Vec, Vec]:
    shape = ellipse(mu, *elements)
    return fence((shape.position, shape.velocity(shape.c)))


def _generator(mu: Scalar, j2: Oblateness, position: Vec, velocity: Vec) -> Scalar:
    """Brouwer's first-order generating function W."""
    r, H = position.norm(), position.cross(velocity)
    h, u = H.norm(), (position @ velocity) / r
    p = h * h / mu
    kappa, sigma = p / r - 1, p * u / h
    eta = jnp.sqrt(1 - kappa * kappa - sigma * sigma)
    centre = 2 * atan2(sigma, 1 + eta + kappa) + eta * sigma / (1 + kappa)
    # The pole's components along er and ef: s sin θ and s cos θ.
    z_r = (position @ j2.pole) / r
    z_f = ((velocity @ j2.pole) - u * z_r) * r / h
    bracket = (
        (2 - 3 * (z_r * z_r + z_f * z_f)) * (centre + sigma)
        + (3 + 4 * kappa) * z_r * z_f
        - sigma * (z_f * z_f - z_r * z_r)
    )
    return -j2.strength / (4 * mu) * h / (p * p) * bracket


def _short_period(mu: Scalar, j2: Oblateness, mean: Elements) -> Elements:
    """Osculating less mean elements: δr = ∂W/∂v and δv = -∂W/∂r, carried over to first order."""
    state = _state(mu, mean)
    W_r, W_v = fence(jax.grad(_generator, (2, 3))(mu, j2, *state))
    return jax.jvp(lambda r, v: axis_elements(mu, jnp.zeros(()), r, v), state, (W_v, -W_r))[1]
