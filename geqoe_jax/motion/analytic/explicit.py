"""The partials of 𝔣(y, a, b), the equations of motion with a and b as variables of their own.

y = (ν, p1, p2, 𝓛, q1, q2), a = (r, u, h, c, L) and b = (U_t, P_r, P_f, F_h, S).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.motion.analytic.matrices import matrix
from geqoe_jax.motion.analytic.symbols import Symbols


def df_dy(s: Symbols) -> Float[Array, "6 6"]:
    """∂𝔣/∂y (Appendix A.1)."""
    mu, p1, p2, q1, q2, r, u, h, c = s.mu, s.p1, s.p2, s.q1, s.q2, s.r, s.u, s.h, s.c
    a, alpha, beta, X, Y, S, E_dot = s.a, s.alpha, s.beta, s.X, s.Y, s.S, s.E_dot
    tilt = s.F_h / h
    turn = (h - c) / r**2 - s.gamma * tilt + 2 / c * S
    stretch = r**2 / c**2 * E_dot
    by_nu = 2 * S / (3 * mu * beta)
    by_p = r * u * c / mu**2 * (1 + s.zeta) * E_dot + (1 - r / a - 1 / alpha**2) * S / c
    by_p *= alpha**2 / beta
    return matrix(
        [-E_dot / jnp.cbrt(mu * s.nu) ** 2, 0, 0, 0, 0, 0],
        [X * by_nu, stretch, turn, 0, -X * p2 * tilt, Y * p2 * tilt],
        [-Y * by_nu, -turn, stretch, 0, X * p1 * tilt, -Y * p1 * tilt],
        [1 - alpha * r * by_nu, by_p * p1, by_p * p2, 0, -X * tilt, Y * tilt],
        [0, 0, 0, 0, Y * q1 * tilt, Y * q2 * tilt],
        [0, 0, 0, 0, X * q1 * tilt, X * q2 * tilt],
    )


def df_da(s: Symbols) -> Float[Array, "6 5"]:
    """∂𝔣/∂a (Appendix A.2)."""
    mu, p1, p2, r, u, h, c, a, alpha = s.mu, s.p1, s.p2, s.r, s.u, s.h, s.c, s.a, s.alpha
    X, Y, sin_L, cos_L, zeta = s.X, s.Y, s.sin_L, s.cos_L, s.zeta
    sigma1, sigma2, sigma3, sigma4 = s.sigma1, s.sigma2, s.sigma3, s.sigma4
    P_r, P_f, F_h, S, E_dot = s.P_r, s.P_f, s.F_h, s.S, s.E_dot
    first = -3 * jnp.cbrt(s.nu / mu**2)
    work = s.U_t + u * P_r
    # The partials of (h - c) / r² - γ F_h / h, which rows 2 to 4 share.
    by_r = -(2 * (h - c) / r**2 + s.gamma / h * F_h) / r
    by_h = 1 / r**2 + s.gamma / h**2 * F_h
    by_L = (s.q1 * sin_L + s.q2 * cos_L) * r / h * F_h
    tilt = F_h / (2 * h) * (1 + s.q1**2 + s.q2**2)
    return matrix(
        [-first * h / r**2 * P_f, first * P_r, first * P_f / r, 0, 0],
        [
            by_r * p2 + cos_L / (c * a) * S + (sigma3 * work + zeta * sigma2 * E_dot) / mu,
            r * sigma3 / mu * P_r,
            by_h * p2 + sigma3 / mu * P_f,
            -p2 / r**2 - ((X / a + 2 * p2) * S + 2 * r**2 * sigma2 / c * E_dot) / c**2,
            by_L * p2 - Y / (c * a) * S + X * (1 + zeta) / mu * E_dot,
        ],
        [
            -by_r * p1 - sin_L / (c * a) * S + (sigma4 * work + zeta * sigma1 * E_dot) / mu,
            r * sigma4 / mu * P_r,
            -by_h * p1 + sigma4 / mu * P_f,
            p1 / r**2 + ((Y / a + 2 * p1) * S - 2 * r**2 * sigma1 / c * E_dot) / c**2,
            -by_L * p1 - X / (c * a) * S - Y * (1 + zeta) / mu * E_dot,
        ],
        [
            by_r + u * c * alpha / mu**2 * ((1 + zeta) * work + zeta * E_dot) - alpha / (c * a) * S,
            r * c * alpha / mu**2 * (1 + zeta) * (E_dot + u * P_r),
            by_h + u * c * alpha / mu**2 * (1 + zeta) * P_f,
            -1 / r**2
            + r * u * alpha / mu**2 * (1 - zeta) * E_dot
            - (1 / alpha + alpha * (1 - r / a)) * S / c**2,
            by_L,
        ],
        [tilt * sin_L, 0, -tilt * Y / h, 0, tilt * X],
        [tilt * cos_L, 0, -tilt * X / h, 0, -tilt * Y],
    )


def df_db(s: Symbols) -> Float[Array, "6 5"]:
    """∂𝔣/∂b (Appendix A.4). Its first three columns are ∂𝔣/∂ℰ̇ times (1, u, h / r)."""
    mu, p1, p2, r, u, h, c, a, alpha = s.mu, s.p1, s.p2, s.r, s.u, s.h, s.c, s.a, s.alpha
    X, Y, gamma, k = s.X, s.Y, s.gamma, 1 + s.q1**2 + s.q2**2

    def row(by_E_dot: Array | int, by_F_h: Array | int, by_S: Array | int) -> list:
        return [by_E_dot, by_E_dot * u, by_E_dot * h / r, by_F_h, by_S]

    return matrix(
        row(-3 * jnp.cbrt(s.nu / mu**2), 0, 0),
        row(r / mu * s.sigma3, -gamma * p2 / h, (X / a + 2 * p2) / c),
        row(r / mu * s.sigma4, gamma * p1 / h, -(Y / a + 2 * p1) / c),
        row(
            r * u * c * alpha / mu**2 * (1 + s.zeta),
            -gamma / h,
            (1 / alpha + alpha * (1 - r / a)) / c,
        ),
        [0, 0, 0, Y / (2 * h) * k, 0],
        [0, 0, 0, X / (2 * h) * k, 0],
    )
