"""Kepler's equation in equinoctial form, solved with no iteration.

The method is Markley's (Celestial Mechanics and Dynamical Astronomy 63, 1995): the root of a cubic,
and one correction of fifth order. It is good to rounding up to an eccentricity of 1 - 1e-7.
"""

import math

import jax
import jax.numpy as jnp

from geqoe_jax.backend.fusion import fused
from geqoe_jax.numerics.angles import atan2, sincos, wrap
from geqoe_jax.numerics.vec import Scalar


@jax.custom_jvp
def eccentric_longitude(L: Scalar, p1: Scalar, p2: Scalar) -> Scalar:
    """The K that solves L = K + p1 cos K - p2 sin K, for p1² + p2² < 1."""
    return _solve(L, p1, p2)


@fused
def _solve(L: Scalar, p1: Scalar, p2: Scalar) -> Scalar:
    M = wrap(L - atan2(p1, p2))
    offset = _starter(M, jnp.sqrt(p1**2 + p2**2)) - M  # K - L
    sin, cos = sincos(L + offset)
    g_sin, g_cos = p2 * sin - p1 * cos, p2 * cos + p1 * sin
    residual, slope = g_sin - offset, 1 - g_cos
    step = residual / slope
    step = residual / (slope + step * g_sin / 2)
    step = residual / (slope + step * (g_sin / 2 + step * g_cos / 6))
    step = residual / (slope + step * (g_sin / 2 + step * (g_cos / 6 - step * g_sin / 24)))
    return L + (offset + step)


def _starter(M: Scalar, e: Scalar) -> Scalar:
    """The eccentric anomaly to 5e-4, from a Padé approximant of its sine."""
    alpha = (3 * math.pi**2 + 1.6 * math.pi * (math.pi - jnp.abs(M)) / (1 + e)) / (math.pi**2 - 6)
    d = 3 * (1 - e) + alpha * e
    q = 2 * alpha * d * (1 - e) - M**2
    r = 3 * alpha * d * (d - 1 + e) * M + M**3
    base = jnp.abs(r) + jnp.sqrt(q**3 + r**2)
    w = jnp.exp(2 / 3 * jnp.log(base.astype(jnp.float32))).astype(float)  # Only float32 vectorises.
    return (2 * r * w / (w**2 + w * q + q**2) + M) / d


@eccentric_longitude.defjvp
def _implicit(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """Differentiate the equation, not its solver."""
    K = eccentric_longitude(*primals)
    return K, _change(K, *primals[1:], *tangents)


@fused
def _change(K: Scalar, p1: Scalar, p2: Scalar, dL: Scalar, dp1: Scalar, dp2: Scalar) -> Scalar:
    sin, cos = sincos(K)
    return (dL - cos * dp1 + sin * dp2) / (1 - p1 * sin - p2 * cos)
