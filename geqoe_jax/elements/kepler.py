"""Kepler's equation in equinoctial form."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from geqoe_jax.backend.fusion import fused
from geqoe_jax.backend.tracing import any_in_batch
from geqoe_jax.numerics.angles import sincos
from geqoe_jax.numerics.vec import Scalar

_MAX_ITERATIONS = 30


@jax.custom_jvp
@jax.jit
def eccentric_longitude(L: Scalar, p1: Scalar, p2: Scalar) -> Scalar:
    """The K that solves L = K + p1 cos K - p2 sin K, for p1² + p2² < 1."""

    def improve(carry: tuple) -> tuple:
        offset, _, count = carry
        offset, unsettled = _danby(L, p1, p2, offset, count == 0)
        # A batch goes on together: a further step does no harm, and is cheaper than masking it.
        return offset, any_in_batch(unsettled) & (count < _MAX_ITERATIONS), count + 1

    return L + lax.while_loop(lambda carry: carry[1], improve, (0 * L, jnp.array(True), 0))[0]


@fused
def _danby(L: Scalar, p1: Scalar, p2: Scalar, offset: Scalar, first: Array) -> tuple[Scalar, Array]:
    """A better K - L, by Danby's iteration of fourth order; and whether it needs another."""
    sin, cos = sincos(L + offset)
    g_sin, g_cos = p2 * sin - p1 * cos, p2 * cos + p1 * sin
    guess = g_sin / jnp.sqrt(1 - 2 * g_cos + p1**2 + p2**2)  # good to g³, and safe as g nears 1
    residual, slope = g_sin - offset, 1 - g_cos
    step = residual / slope
    step = residual / (slope + step * g_sin / 2)
    step = residual / (slope + step * g_sin / 2 + step**2 * g_cos / 6)
    return jnp.where(first, guess, offset + step), first | (jnp.abs(step) > 1e-5 * slope)


@eccentric_longitude.defjvp
def _implicit(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """Differentiate the equation, not the iteration."""
    K = eccentric_longitude(*primals)
    by_L, by_p1, by_p2 = _partials(K, *primals[1:])
    return K, by_L * tangents[0] + by_p1 * tangents[1] + by_p2 * tangents[2]


@fused
def _partials(K: Scalar, p1: Scalar, p2: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    sin, cos = sincos(K)
    slope = 1 - p1 * sin - p2 * cos
    return 1 / slope, -cos / slope, sin / slope
