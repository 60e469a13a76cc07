"""Kepler's equation in equinoctial form."""

import jax
import jax.numpy as jnp
from jax import lax

from geqoe_jax.backend.tracing import any_in_batch
from geqoe_jax.numerics.angles import sincos
from geqoe_jax.numerics.powers import per
from geqoe_jax.numerics.vec import Scalar


@jax.custom_jvp
@jax.jit
def eccentric_longitude(L: Scalar, p1: Scalar, p2: Scalar) -> Scalar:
    """The K that solves L = K + p1 cos K - p2 sin K, for p1² + p2² < 1."""

    def improve(carry: tuple) -> tuple:
        offset, _, count = carry
        sin, cos = sincos(L + offset)
        g_sin, g_cos = p2 * sin - p1 * cos, p2 * cos + p1 * sin
        residual, slope = g_sin - offset, 1 - g_cos
        # Danby's iteration, of fourth order.
        step = residual / slope
        step = residual / (slope + step * g_sin / 2)
        step = residual / (slope + step * g_sin / 2 + step * step * g_cos / 6)
        # A batch goes on together: a further step does no harm, and is cheaper than masking it.
        return offset + step, any_in_batch(jnp.abs(step) > 1e-5 * slope), count + 1

    sin, cos = sincos(L)
    start = (p2 * sin - p1 * cos) / jnp.sqrt(1 - 2 * (p2 * cos + p1 * sin) + p1 * p1 + p2 * p2)
    carry = start, jnp.array(True), 0
    return L + lax.while_loop(lambda c: c[1] & (c[2] < 30), improve, carry)[0]


@eccentric_longitude.defjvp
def _implicit(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    (L, p1, p2), (dL, dp1, dp2) = primals, tangents
    K = eccentric_longitude(L, p1, p2)
    sin, cos = sincos(K)
    return K, (dL - cos * dp1 + sin * dp2) * per(1 - p1 * sin - p2 * cos)
