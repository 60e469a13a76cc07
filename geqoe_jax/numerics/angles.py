"""Trigonometry that vectorises, good to rounding.

On a CPU, XLA calls the C library once for each float64 sine or arctangent, and that keeps the
whole fused loop around the call scalar. For wide arrays there, these are multiply-adds instead.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from geqoe_jax.backend.fence import WIDE, fence

# π/2 in three parts. The first two are short, so their products with a quadrant count are exact.
_HALF_PI = (1.57079631090164184570, 1.58932547122958567343e-08, 6.12323399573676603587e-17)


def wrap(angle: Array) -> Array:
    """The same angle, between -π and π."""
    return angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))


@jax.custom_jvp
def sincos(angle: Array) -> tuple[Array, Array]:
    """The sine and the cosine."""
    sin, cos = _sincos.bind(angle)
    return sin, cos


@sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    sin, cos = sincos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])


@jax.custom_jvp
def atan2(y: Array, x: Array) -> Array:
    """The angle of the point (x, y). At the origin it is zero, with a finite derivative."""
    return _atan2.bind(y, jnp.where((x == 0) & (y == 0), 1.0, x))[0]


@atan2.defjvp
def _atan2_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (y, x), (dy, dx) = primals, tangents
    square = x * x + y * y
    square = jnp.where(square > 1e-100, square, 1.0)
    return atan2(y, x), (x * dy - y * dx) / square


def hypot(x: Array, y: Array) -> Array:
    """The length of (x, y), with a zero derivative at the origin."""
    square = x * x + y * y
    tiny = square <= 1e-100
    return jnp.where(tiny, 0.0, jnp.sqrt(jnp.where(tiny, 1.0, square)))


def _sincos_series(angle: Array) -> tuple[Array, Array]:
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


def _atan2_series(y: Array, x: Array) -> tuple[Array]:
    """A guess good to 0.072 rad, then the series for the arctangent of what is left."""
    rough = jnp.copysign(math.pi / 2 * (1 - x / (jnp.abs(x) + jnp.abs(y))), y)
    sin, cos = _sincos_series(rough)
    rest = (y * cos - x * sin) / (x * cos + y * sin)
    series = 1 / 13
    for k in range(11, 0, -2):
        series = 1 / k - rest * rest * series
    return (rough + rest * series,)


def _elementwise(name: str, outputs: int, native: Callable, series: Callable) -> Primitive:
    """A primitive, because only when it is lowered is the width of its arrays known."""
    primitive, series = Primitive(name), jax.jit(series)
    primitive.multiple_results = True
    primitive.def_impl(native)
    primitive.def_abstract_eval(lambda *args: [args[0]] * outputs)

    def batch(args: tuple[Array, ...], axes: tuple) -> tuple:
        size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
        args = tuple(
            batching.bdim_at_front(x, axis, size) for x, axis in zip(args, axes, strict=True)
        )
        return primitive.bind(*args), [0] * outputs

    def on_cpu(*args: Array) -> tuple:
        return fence(series(*args)) if args[0].size >= WIDE else native(*args)

    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(native))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu), platform="cpu")
    return primitive


_sincos = _elementwise("geqoe_sincos", 2, lambda x: (jnp.sin(x), jnp.cos(x)), _sincos_series)
_atan2 = _elementwise("geqoe_atan2", 1, lambda y, x: (jnp.arctan2(y, x),), _atan2_series)
