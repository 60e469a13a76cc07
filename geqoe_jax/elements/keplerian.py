"""The classical elements (a, e, i, Ω, ω, M)."""

import math

import jax.numpy as jnp

from geqoe_jax.elements.geqoe import State, axis_elements, ellipse
from geqoe_jax.numerics.angles import atan2, hypot, sincos
from geqoe_jax.numerics.vec import Scalar, Vec, from_axes, join, split

# An eccentricity, or a tan(i/2), no larger than this is rounding noise, and points nowhere.
_NOISE = 1e-14


def to_state(mu: Scalar, elements: State) -> State:
    """The Cartesian state. It is smooth in the elements at every e < 1 and every i."""
    a, e, i, raan, argp, M = jnp.unstack(elements)
    zero = jnp.zeros(())
    perifocal = ellipse(mu, a, zero, e, M, zero, zero)
    (sin_i, cos_i), (sin_O, cos_O), (sin_w, cos_w) = map(sincos, (i, raan, argp))
    node, top = Vec(cos_O, sin_O, zero), Vec(-sin_O * cos_i, cos_O * cos_i, sin_i)
    axes = node * cos_w + top * sin_w, top * cos_w - node * sin_w, node.cross(top)
    return join(
        from_axes(axes, perifocal.position), from_axes(axes, perifocal.velocity(perifocal.c))
    )


def from_state(mu: Scalar, x: State) -> State:
    """The elements, with Ω, ω and M from 0 to 2π. An angle that does not exist is zero."""
    a, p1, p2, L, q1, q2 = axis_elements(mu, jnp.zeros(()), *split(x))
    e, tan_half_i = hypot(p1, p2), hypot(q1, q2)
    inclined, eccentric = tan_half_i > _NOISE, e > _NOISE
    raan = jnp.where(inclined, atan2(q1, q2), 0.0)
    perigee = jnp.where(eccentric, atan2(p1, p2), raan)
    angles = [_positive(angle) for angle in (raan, perigee - raan, L - perigee)]
    return jnp.stack([a, e, 2 * jnp.arctan(tan_half_i), *angles])


def _positive(angle: Scalar) -> Scalar:
    """From 0 to 2π, but an angle that is zero to rounding stays there."""
    return angle - 2 * math.pi * jnp.floor((angle + 1e-12) / (2 * math.pi))
