"""How a = (r, u, h, c, L), b = (U_t, P_r, P_f, F_h, S) and the Cartesian state x depend on y."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.motion.analytic.matrices import by_state, dot, matrix, skew
from geqoe_jax.motion.analytic.symbols import Symbols

Row = Float[Array, " 6"]


def da_dy(s: Symbols) -> Float[Array, "5 6"]:
    """∂a/∂y (Appendix A.3)."""
    mu, nu, p1, p2, r, u, c, a, alpha = s.mu, s.nu, s.p1, s.p2, s.r, s.u, s.c, s.a, s.alpha
    sin_K, cos_K, sin_L, cos_L = s.sin_K, s.cos_K, s.sin_L, s.cos_L
    root = jnp.sqrt(mu * a)  # (μ² / ν)^(1/3)
    fall = (u**2 - mu / r) / (r * nu)
    excess = 1 / s.zeta - 1
    cos_L_K = cos_L * cos_K + sin_L * sin_K
    L_p1 = alpha * (a / r * cos_K - r * u * alpha * p1 / c) * excess - s.Y * u * alpha / root
    L_p2 = -alpha * (a / r * sin_K + r * u * alpha * p2 / c) * excess - s.X * u * alpha / root
    # None of these four depends on q1 or q2.
    in_plane = matrix(
        [-2 * r / (3 * nu), -u / nu * cos_K - a * sin_K, u / nu * sin_K - a * cos_K, u / nu],
        [
            u / (3 * nu),
            fall * cos_K + u * a / r * sin_K,
            -fall * sin_K + u * a / r * cos_K,
            root / r * (a / r - 1) - u**2 / (r * nu),
        ],
        [-(a**2) * s.beta / 3, -root * p1 / s.beta, -root * p2 / s.beta, 0],
        [
            0,
            a / r * (L_p1 - cos_L - a / r * cos_K * cos_L_K),
            a / r * (L_p2 + sin_L + a / r * sin_K * cos_L_K),
            a**2 / r**2 * (alpha * (r / a - 1) * excess + cos_L_K),
        ],
    )
    r_y, u_y, c_y, L_y = jnp.pad(in_plane, ((0, 0), (0, 2)))
    U_y = dot(s.potential.U_r, _position_partials(s, r_y, L_y))
    h_y = (c * c_y - 2 * r * s.potential.U * r_y - r**2 * U_y) / s.h
    return fence(jnp.stack([r_y, u_y, h_y, c_y, L_y]))


def dx_dy(s: Symbols, a_y: Float[Array, "5 6"]) -> Float[Array, "6 6"]:
    """∂x/∂y, which the paper only cites, from `a_y` = ∂a/∂y.

    The position r e_r and the velocity u e_r + (h / r) e_f change through r, u and h, and because
    the orbital frame turns by a small vector δθ, which adds δθ × r and δθ × ṙ.
    """
    r_y, u_y, h_y, _, L_y = a_y
    v_y = jnp.outer(s.e_r, u_y) + jnp.outer(s.e_f, (h_y - s.h / s.r * r_y) / s.r)
    v_y -= dot(skew(s.x[3:]), _turn(s, L_y))
    return fence(jnp.concatenate([_position_partials(s, r_y, L_y), v_y]))


def _position_partials(s: Symbols, r_y: Row, L_y: Row) -> Float[Array, "3 6"]:
    return jnp.outer(s.e_r, r_y) - dot(skew(s.x[:3]), _turn(s, L_y))


def _turn(s: Symbols, L_y: Row) -> Float[Array, "3 6"]:
    """∂θ/∂y. The orbital frame turns by δL about e_h within the equinoctial frame.

    That frame is the rotation whose Gibbs vector is g = (q2, q1, 0), so it turns by
    2 (δg + g × δg) / (1 + g²).
    """
    k = 2 / (1 + s.q1**2 + s.q2**2)
    by_q = matrix([0, k], [k, 0], [k * s.q2, -k * s.q1])
    return jnp.outer(s.e_h, L_y) + jnp.pad(by_q, ((0, 0), (4, 0)))


def db_dx(s: Symbols) -> Float[Array, "5 6"]:
    """∂b/∂x (Appendix A.5)."""
    (P, P_x), F, e_r, e_f, e_h = s.force, s.F, s.e_r, s.e_f, s.e_h
    F_x = P_x - by_state(s.potential.U_rr)
    e_r_x, e_f_x, e_h_x = _frame_partials(s)
    F_r_x = dot(e_r, F_x) + dot(F, e_r_x)
    rows = [
        by_state(s.potential.U_tr),
        dot(e_r, P_x) + dot(P, e_r_x),
        dot(e_f, P_x) + dot(P, e_f_x),
        dot(e_h, F_x) + dot(F, e_h_x),
        by_state(2 * s.potential.U_r - e_r * s.F_r) - s.r * F_r_x,
    ]
    return fence(jnp.stack(rows))


def _frame_partials(s: Symbols) -> Float[Array, "3 3 6"]:
    """∂e_r/∂x, ∂e_f/∂x and ∂e_h/∂x, with the paper's R², H C Hᵀ and H B Hᵀ multiplied out."""
    r, u, h, e_r, e_f, e_h = s.r, s.u, s.h, s.e_r, s.e_f, s.e_h
    R2 = r**2 * (jnp.outer(e_r, e_r) - jnp.eye(3))
    H_r, H_v = h * r * e_f, h * (u * e_f - h / r * e_r)
    HCH, HBH = jnp.outer(H_v, H_r), jnp.outer(H_r, H_r)
    partials = [
        by_state(-R2 / r**3),
        by_state(u / r * R2 + HCH / h**2, -(R2 + HBH / h**2)) / (r * h),
        by_state(jnp.outer(H_v, e_h) / h**2, -r / h * jnp.outer(e_f, e_h)),
    ]
    return fence(jnp.stack(partials))
