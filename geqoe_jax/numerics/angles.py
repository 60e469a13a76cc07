"""Trigonometry that vectorises, good to rounding.

On a CPU, XLA calls the C library once for each float64 sine or arctangent, and that keeps the
whole kernel around the call scalar. These are multiply-adds instead.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from geqoe_jax.backend.fusion import fused

# π/2 in three parts. The first two are short, so their products with a quadrant count are exact.
_HALF_PI = (1.57079631090164184570, 1.58932547122958567343e-08, 6.12323399573676603587e-17)


def wrap(angle: Array) -> Array:
    """The same angle, between -π and π."""
    return angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))


def hypot(x: Array, y: Array) -> Array:
    """The length of (x, y), with a zero derivative at the origin."""
    square = x * x + y * y
    tiny = square <= 1e-100
    return jnp.where(tiny, 0.0, jnp.sqrt(jnp.where(tiny, 1.0, square)))


@jax.custom_jvp
@jax.jit
def _sincos(angle: Array) -> tuple[Array, Array]:
    """The sine and the cosine, by Taylor's series within an eighth of a turn."""
    quadrant = jnp.round(angle * (2 / math.pi))
    for part in _HALF_PI:
        angle = angle - quadrant * part
    square = angle * angle
    sin, cos = 1 / math.factorial(17), 1 / math.factorial(16)
    for k in range(14, -1, -2):
        sin = 1 / math.factorial(k + 1) - square * sin
        cos = 1 / math.factorial(k) - square * cos
    sin = sin * angle
    quadrant = quadrant - 4 * jnp.floor(quadrant / 4)
    odd = (quadrant == 1) | (quadrant == 3)
    sin, cos = jnp.where(odd, cos, sin), jnp.where(odd, -sin, cos)
    sign = jnp.where(quadrant >= 2, -1.0, 1.0)
    return sign * sin, sign * cos


@_sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    sin, cos = _sincos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])


@jax.custom_jvp
def _atan2(y: Array, x: Array) -> Array:
    """The angle of the point (x, y). At the origin it is zero, with a finite derivative."""
    x = jnp.where((x == 0) & (y == 0), 1.0, x)
    # A guess good to 0.072 rad, then the series for the arctangent of what is left.
    rough = jnp.copysign(math.pi / 2 * (1 - x / (jnp.abs(x) + jnp.abs(y))), y)
    sin, cos = _sincos(rough)
    rest = (y * cos - x * sin) / (x * cos + y * sin)
    series = 1 / 13
    for k in range(11, 0, -2):
        series = 1 / k - rest * rest * series
    return rough + rest * series


@_atan2.defjvp
def _atan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (y, x), (dy, dx) = primals, tangents
    square = x * x + y * y
    return _atan2(y, x), (x * dy - y * dx) / jnp.where(square > 1e-100, square, 1.0)


sincos, atan2 = fused(_sincos), fused(_atan2)
