"""Every quantity that Appendix A names, at one time and one set of elements."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.elements.geqoe import State, ellipse, semi_major_axis
from geqoe_jax.forces.model import Model
from geqoe_jax.motion.analytic import forces
from geqoe_jax.motion.analytic.forces import Force, Potential, Vector
from geqoe_jax.motion.analytic.matrices import dot
from geqoe_jax.numerics.vec import Scalar, join


class Symbols(NamedTuple):
    """The paper's symbols. `zeta` is its ς, `E_dot` its ℰ̇, and L is the true longitude."""

    mu: Scalar
    nu: Scalar
    p1: Scalar
    p2: Scalar
    q1: Scalar
    q2: Scalar
    # a = (r, u, h, c, L)
    r: Scalar
    u: Scalar
    h: Scalar
    c: Scalar
    sin_L: Scalar
    cos_L: Scalar
    # b = (U_t, P_r, P_f, F_h, S)
    U_t: Scalar
    P_r: Scalar
    P_f: Scalar
    F_h: Scalar
    S: Scalar
    # abbreviations
    a: Scalar
    alpha: Scalar
    beta: Scalar
    gamma: Scalar
    zeta: Scalar
    sigma1: Scalar
    sigma2: Scalar
    sigma3: Scalar
    sigma4: Scalar
    sin_K: Scalar
    cos_K: Scalar
    X: Scalar
    Y: Scalar
    E_dot: Scalar
    F_r: Scalar
    # in the inertial frame
    x: State
    e_r: Vector
    e_f: Vector
    e_h: Vector
    F: Float[Array, " 3"]
    potential: Potential
    force: Force


def symbols(model: Model, t: Scalar, y: State, as_printed: ArrayLike = False) -> Symbols:
    """The symbols at the elements `y`. `as_printed` keeps the paper's misprint in σ3 and σ4."""
    mu = model.mu
    nu, p1, p2, L, q1, q2 = jnp.unstack(y)
    shape = ellipse(mu, semi_major_axis(mu, nu), p1, p2, L, q1, q2)
    r, u, c, X, Y = shape.r, shape.u, shape.c, shape.X, shape.Y
    axes = fence(jnp.stack([e.array() for e in (shape.e_r, shape.e_f, shape.e_r.cross(shape.e_f))]))
    e_r, e_f, e_h = axes

    potential = forces.potential(model, t, r * e_r)
    h = shape.angular_momentum(potential.U)
    x = fence(join(shape.position, shape.velocity(h)))
    force = forces.force(model, t, x)
    F = force.P - potential.U_r
    (P_r, P_f, _), (F_r, _, F_h) = dot(axes, force.P), dot(axes, F)

    sin_L, cos_L, zeta = Y / r, X / r, r * mu / c**2
    sigma1, sigma2 = p2 + cos_L, p1 + sin_L
    return Symbols(
        *(mu, nu, p1, p2, q1, q2),
        *(r, u, h, c, sin_L, cos_L),
        *(potential.U_t, P_r, P_f, F_h, 2 * potential.U - r * F_r),
        a=shape.a,
        alpha=shape.alpha,
        beta=shape.beta,
        gamma=X * q1 - Y * q2,
        zeta=zeta,
        sigma1=sigma1,
        sigma2=sigma2,
        sigma3=sin_L + zeta * jnp.where(as_printed, sigma1, sigma2),
        sigma4=cos_L + zeta * jnp.where(as_printed, sigma2, sigma1),
        sin_K=shape.sin_K,
        cos_K=shape.cos_K,
        X=X,
        Y=Y,
        E_dot=potential.U_t + u * P_r + h / r * P_f,
        F_r=F_r,
        x=x,
        e_r=e_r,
        e_f=e_f,
        e_h=e_h,
        F=F,
        potential=potential,
        force=force,
    )
