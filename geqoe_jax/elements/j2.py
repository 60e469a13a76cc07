"""The J2 term of a model, and the first-order J2 mean elements (J2EqOE).

The paper does not define J2EqOE; this is a reconstruction. It removes Brouwer's first-order
short-period terms and no long-period ones, so it is regular at the critical inclination.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from geqoe_jax.backend.fusion import fused
from geqoe_jax.elements.geqoe import (
    Ellipse,
    State,
    axis_elements,
    ellipse,
    mean_motion,
    semi_major_axis,
)
from geqoe_jax.forces.gravity.harmonics import SphericalHarmonics
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.angles import atan2
from geqoe_jax.numerics.fixed_point import fixed_point
from geqoe_jax.numerics.masks import nan_unless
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
    radius = jax.lax.stop_gradient(
        jnp.maximum(model.radius, semi_major_axis(model.mu, jnp.array(1e-3)))
    )
    on_sphere = jax.vmap(jax.vmap(lambda r: model.potential(t, r)))(radius * np.stack(sphere, -1))
    strength = 2.5 * radius**3 * jnp.sum(on_sphere.mean(axis=1) * weights * (1.5 * sin**2 - 0.5))
    return Oblateness(strength, Vec.of(jnp.array([0.0, 0.0, 1.0])))


def to_state(mu: Scalar, j2: Oblateness, y: State) -> State:
    """The Cartesian state that has the mean elements `y` = (n, P1, P2, ℓ, q1, q2)."""
    n, *rest = jnp.unstack(y)
    mean = (semi_major_axis(mu, n), *rest)
    shape = ellipse(mu, *jax.tree.map(jnp.add, mean, _short_period(mu, j2, mean)))
    return join(shape.position, shape.velocity(shape.c))


def from_state(mu: Scalar, j2: Oblateness, x: State) -> State:
    """The mean elements of the Cartesian state `x`, by fixed-point iteration."""
    osculating = axis_elements(mu, jnp.zeros(()), *split(x))

    def improve(mean: Elements) -> Elements:
        return jax.tree.map(jnp.subtract, osculating, _short_period(mu, j2, mean))

    # Each pass gains a factor of about J2, so the last change overstates the error by as much.
    size = 1e-12 * (1 + osculating[4] ** 2 + osculating[5] ** 2)
    tolerance = jax.lax.stop_gradient((size * osculating[0], *[size] * 5))
    (a, *rest), change = fixed_point(improve, osculating, tolerance, 200)
    a = nan_unless(jnp.abs(change[0]) < 1e-8 * a, a)
    return jnp.stack([mean_motion(mu, a), *rest])


def _short_period(mu: Scalar, j2: Oblateness, mean: Elements) -> Elements:
    """Osculating less mean elements: their Poisson brackets with Brouwer's generating function W.

    That is δr = ∂W/∂v and δv = -∂W/∂r, carried into the elements to first order.
    """
    return _brackets(mu, j2, mean, ellipse(mu, *mean))


@fused
def _brackets(mu: Scalar, j2: Oblateness, mean: Elements, shape: Ellipse) -> Elements:
    a, P1, P2, _, q1, q2 = mean
    alpha, eta = shape.alpha, shape.beta
    sin, cos = shape.Y / shape.r, shape.X / shape.r  # of the true longitude L
    kappa, sigma = P1 * sin + P2 * cos, P2 * sin - P1 * cos
    centre = 2 * atan2(sigma, 1 + eta + kappa) + eta * sigma / (1 + kappa)  # L - ℓ
    # The pole along er, ef and eh: s sin θ, s cos θ and cos i.
    axes = shape.e_r, shape.e_f, shape.e_r.cross(shape.e_f)
    z_r, z_f, z_h = tuple(axis @ j2.pole for axis in axes)

    # W = -(J2 / 4) (R / p)² h w, and the partials of w.
    zonal, product, difference = 2 - 3 * (z_r**2 + z_f**2), z_r * z_f, z_f**2 - z_r**2
    w = zonal * (centre + sigma) + (3 + 4 * kappa) * product - sigma * difference
    w_kappa, w_sigma = 4 * product, zonal - difference
    w_r = -6 * z_r * (centre + sigma) + (3 + 4 * kappa) * z_f + 2 * sigma * z_r
    w_f = -6 * z_f * (centre + sigma) + (3 + 4 * kappa) * z_r - 2 * sigma * z_f
    spin = w_r * z_f - w_f * z_r  # from turning er and ef about eh
    w_L = (zonal - w_kappa * sigma + w_sigma * kappa + spin) / eta**3

    # With L as a function of ℓ, P1 and P2, and η⁻³ from the factor of w.
    gamma, size = (1 + eta + eta**2) * alpha, 3 * w / eta**2
    w_l = w_L * (1 + kappa) ** 2 - zonal
    L_1 = -(2 + kappa) * (cos + P1 * sigma * alpha) - P2 * gamma
    L_2 = (2 + kappa) * (sin - P2 * sigma * alpha) + P1 * gamma
    w_1 = w_L * L_1 + w_kappa * sin - w_sigma * cos + size * P1
    w_2 = w_L * L_2 + w_kappa * cos + w_sigma * sin + size * P2
    # k/2 times the partials in q1 and q2, each of which turns the equinoctial axes.
    w_q1 = -z_h * (w_r * cos - w_f * sin) - q2 * spin
    w_q2 = z_h * (w_r * sin + w_f * cos) + q1 * spin

    # Lagrange's planetary equations, with -W as the disturbing function.
    factor = j2.strength / (4 * mu * a * a * eta**3)
    tilt, swing = (q1 * w_q1 + q2 * w_q2) / eta, P2 * w_1 - P1 * w_2 + w_l
    half_k = (1 + q1**2 + q2**2) / (2 * eta)
    changes = (
        2 * a * w_l,
        eta * (w_2 - P1 * alpha * w_l) + P2 * tilt,
        -eta * (w_1 + P2 * alpha * w_l) - P1 * tilt,
        3 * w + eta * alpha * (P1 * w_1 + P2 * w_2) + tilt,
        half_k * (w_q2 - q1 * swing),
        -half_k * (w_q1 + q2 * swing),
    )
    return tuple(factor * change for change in changes)
