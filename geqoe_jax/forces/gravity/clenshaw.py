"""Solid harmonics of any degree, by Clenshaw's rule.

Each term is Qnm(z, |u|²) times the real or imaginary part of (x + iy)ᵐ. The rule sums over the
degree, with the orders as a vector.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.forces.gravity.series import AbstractSeries, Coefficients
from geqoe_jax.numerics.vec import Scalar, Vec

# Higher orders have fewer degrees, so they are summed in blocks. Each costs compile time.
_NARROWEST_BLOCK, _MOST_BLOCKS, _MOST_BLOCKS_IF_WIDE = 12, 2, 6
_LONGEST_UNROLLED, _UNROLLED_IN_A_LOOP = 128, 32


def recurrence(n: np.ndarray, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a and b in Q[n, m] = a z Q[n-1, m] - b |u|² Q[n-2, m], for n > m."""
    a = (2.0 * n + 1) * (2 * n - 1) / ((n - m) * (n + m))
    return np.sqrt(a), np.sqrt(a * (n + m - 1) * (n - m - 1) / ((2 * n - 1) * (2 * n - 3)))


def sectorial(orders: int) -> np.ndarray:
    """Q[m, m]."""
    m = np.arange(1, orders)
    return np.append(1.0, np.sqrt(2 * np.cumprod((2 * m + 1) / (2 * m))))


class Clenshaw(AbstractSeries):
    """A sum's weights are indexed by n - m, by cosine or sine, and by m."""

    @classmethod
    def of(cls, C: Coefficients, S: Coefficients, wide: bool) -> "Clenshaw":
        """The series with these coefficients."""
        degrees, orders = C.shape
        C = C.at[0, 0].set(0.0)  # the point mass
        # Rows one entry longer shift each order up by its own number.
        pair = jnp.pad(jnp.stack([C.T, S.T]), ((0, 0), (0, 0), (0, degrees))).reshape(2, -1)
        pair = jnp.pad(pair, ((0, 0), (0, orders))).reshape(2, orders, -1)[..., :degrees]
        return cls(pair.transpose(2, 0, 1)[..., None], wide)

    def sums(self, u: Vec, count: int, transposable: bool = False) -> Sequence[Scalar]:
        blocks = 1 if transposable else _MOST_BLOCKS_IF_WIDE if self.wide else _MOST_BLOCKS
        weights = jnp.moveaxis(self.weights[..., :count], -1, 1)
        return jnp.unstack(_sums(weights, u, blocks, not transposable))

    def slope(self, weights: Array, axis: int) -> Array:
        degrees, _, orders = weights.shape
        grown = min(orders + 1, degrees)
        weights = jnp.pad(weights, ((0, 0), (0, 0), (0, grown - orders)))
        k, sine, m = np.ogrid[:degrees, :2, :grown]
        gain = np.abs((2 * (k + m) + 1) / (2 * (k + m) - 1))

        def moved(square: np.ndarray, down: int, right: int) -> Array:
            shifts = [(-down, down, 0), (0, 0, 0), (right, -right, 0)]
            return lax.pad(weights * np.sqrt(gain * square), 0.0, shifts)

        # ∂/∂z lowers the degree. ∂/∂x ± i ∂/∂y also raise or lower the order.
        if axis == 2:
            return moved(k * (k + 2 * m), 1, 0)
        raised = moved(k * (k - 1) * np.where(m == 0, (1 - sine) / 2, 1 / 4), 2, 1)
        lowered = moved((k + 2 * m) * (k + 2 * m - 1) * np.where(m == 1, 1 / 2, 1 / 4), 0, -1)
        return jnp.flip(lowered + raised, 1) * (1.0 - 2 * sine) if axis else lowered - raised


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sums(weights: Array, u: Vec, blocks: int, unrolled: bool) -> Float[Array, " sums"]:
    """Unrolled, the whole recurrence of a block is one fused loop, and stays in registers."""
    degrees, count, _, orders = weights.shape
    blocks = min(blocks, -(-orders // _NARROWEST_BLOCK))
    width = orders if blocks == 1 else 4 * -(-orders // (4 * blocks))
    weights = jnp.pad(weights, ((0, 0), (0, 0), (0, 0), (0, -orders % width)))
    m = np.arange(weights.shape[-1])
    shrink = 0.5 ** (degrees // 4)  # Near a pole, Q would overflow from degree 1500 on.
    scale, b = _two_term(degrees, len(m))
    weights, b = fence((weights * (shrink * scale)[:, None, None], jnp.asarray(b)))
    square, (re, im) = fence((u @ u, _powers(u.x, u.y, m)))
    phases = jnp.where(np.array([[True], [False]]), re[None], im[None])

    def step(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple:
        (last, before), (weight, b) = carry, row
        return (2 * u.z * last + (weight - (b * square)[None, None] * before), last), None

    total = jnp.zeros((count, 2, width))
    for first in range(0, orders, width):
        length, block = degrees - first, slice(first, first + width)
        rows, start = (weights[:length, ..., block], b[:length, block]), jnp.zeros(total.shape)
        unroll = length if length <= _LONGEST_UNROLLED else _UNROLLED_IN_A_LOOP
        (part, _), _ = lax.scan(
            step, (start, start), rows, reverse=True, unroll=unroll if unrolled else 1
        )
        total += fence(part) * phases[None, :, block]
    return fence((fence(total) if blocks > 1 else total).sum(axis=(1, 2)) / shrink)


def _two_term(degrees: int, orders: int) -> tuple[np.ndarray, np.ndarray]:
    """s and b such that q = Q[m + k, m] / s[k] obeys q[k+2] = 2 z q[k+1] - b[k] |u|² q[k]."""
    k, m = np.ogrid[: degrees + 1, :orders]
    a, b = recurrence(k + m + 1, m)
    scale = np.cumprod(np.vstack([sectorial(orders), (a / 2 * (k + m + 1 < degrees))[:-2]]), axis=0)
    return scale, 4 * b[1:] / (a[1:] * a[:-1])


def _powers(x: Scalar, y: Scalar, exponents: np.ndarray) -> tuple[Array, Array]:
    """The real and imaginary parts of (x + iy) to each of the `exponents`, by squaring."""
    re, im = jnp.ones(exponents.shape), jnp.zeros(exponents.shape)
    for bit in range(int(exponents.max()).bit_length()):
        used = exponents >> bit & 1 == 1
        re, im = jnp.where(used, re * x - im * y, re), jnp.where(used, re * y + im * x, im)
        x, y = x * x - y * y, 2 * x * y
    return re, im
