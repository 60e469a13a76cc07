"""Solid harmonics of any degree, by Clenshaw's rule.

Each term is Qnm(z, |u|²) times the real or imaginary part of (x + iy)ᵐ. The rule sums over the
degree, for a block of orders and all the states at once.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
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
    """A sum's weights are indexed by n - m, cosine or sine, and m. They hold `_two_term`'s s."""

    @classmethod
    def of(cls, C: Coefficients, S: Coefficients, wide: bool) -> "Clenshaw":
        """The series with these coefficients."""
        degrees, orders = C.shape
        C = C.at[0, 0].set(0.0)  # the point mass
        # Rows one entry longer shift each order up by its own number.
        pair = jnp.pad(jnp.stack([C.T, S.T]), ((0, 0), (0, 0), (0, degrees))).reshape(2, -1)
        pair = jnp.pad(pair, ((0, 0), (0, orders))).reshape(2, orders, -1)[..., :degrees]
        return cls(
            (pair.transpose(2, 0, 1) * _two_term(degrees, orders)[0][:, None])[..., None], wide
        )

    def sums(self, u: Vec, count: int, transposable: bool = False) -> Sequence[Scalar]:
        weights, u = self.weights[..., :count], jax.tree.map(lambda c: c[None], u)
        if transposable:
            return jnp.unstack(_sums(1, 1, weights, u)[:, 0])
        blocks = _MOST_BLOCKS_IF_WIDE if self.wide else _MOST_BLOCKS
        unroll = _UNROLLED_IN_A_LOOP if len(weights) > _LONGEST_UNROLLED else _LONGEST_UNROLLED
        return jnp.unstack(_states_last(blocks, unroll)(weights, u)[:, 0])

    def slope(self, weights: Array, axis: int) -> Array:
        degrees, _, orders = weights.shape
        grown = min(orders + 1, degrees)
        weights = jnp.pad(weights, ((0, 0), (0, 0), (0, grown - orders)))
        k, sine, m = np.ogrid[:degrees, :2, :grown]
        gain, scale = (
            np.abs((2 * (k + m) + 1) / (2 * (k + m) - 1)),
            _two_term(degrees, grown)[0][:, None],
        )

        def moved(square: np.ndarray, down: int, right: int) -> Array:
            ratio = np.roll(scale, (down, -right), (0, 2)) / np.where(scale > 0, scale, np.inf)
            shifts = [(-down, down, 0), (0, 0, 0), (right, -right, 0)]
            return lax.pad(weights * (np.sqrt(gain * square) * ratio), 0.0, shifts)

        # ∂/∂z lowers the degree. ∂/∂x ± i ∂/∂y also raise or lower the order.
        if axis == 2:
            return moved(k * (k + 2 * m), 1, 0)
        raised = moved(k * (k - 1) * np.where(m == 0, (1 - sine) / 2, 1 / 4), 2, 1)
        lowered = moved((k + 2 * m) * (k + 2 * m - 1) * np.where(m == 1, 1 / 2, 1 / 4), 0, -1)
        return jnp.flip(lowered + raised, 1) * (1.0 - 2 * sine) if axis else lowered - raised


@functools.cache
def _states_last(blocks: int, unroll: int) -> Callable[[Array, Vec], Array]:
    """`_sums`, but `vmap` adds its states to the last axis, where they are vectorised."""
    plain = functools.partial(_sums, blocks, unroll)
    function = custom_vmap(lambda weights, u: plain(weights, u))

    @function.def_vmap
    def _(size: int, batched: list, weights: Array, u: Vec) -> tuple[Array, bool]:
        u = jax.tree.map(lambda c: jnp.broadcast_to(c, (size, c.shape[-1])), u)
        if batched[0]:
            return jax.vmap(plain)(weights, u), True
        sums = function(weights, jax.tree.map(jnp.ravel, u))
        return sums.reshape(len(sums), size, -1).swapaxes(0, 1), True

    return function


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sums(blocks: int, unroll: int, weights: Array, u: Vec) -> Float[Array, "sums states"]:
    """Unrolled, the whole recurrence of a block of orders is one kernel, and stays in registers."""
    degrees, _, orders, count = weights.shape
    width = -(-orders // min(blocks, -(-orders // _NARROWEST_BLOCK)))
    b = _two_term(degrees, orders)[1].astype(weights.dtype)
    twice_z, square = fence(((2 * u.z)[None, None], (u @ u)[None, None]))
    firsts = np.arange(0, orders, width)
    re, im = fence(_powers(u.x[None], u.y[None], np.append(np.arange(width), firsts)[:, None]))

    total = jnp.zeros((width, count, len(u.x)), weights.dtype)
    for j, first in enumerate(map(int, firsts)):
        size = min(width, orders - first)
        cos = (re[:size] * re[None, width + j] - im[:size] * im[None, width + j])[:, None]
        sin = (re[:size] * im[None, width + j] + im[:size] * re[None, width + j])[:, None]

        # Each step waits for the last, so the cosine and the sine terms share one recurrence.
        def step(carry: tuple, row: tuple, cos: Array = cos, sin: Array = sin) -> tuple:
            (last, before), (C, S, b) = carry, row
            return (twice_z * last + (C * cos + S * sin - b * square * before), last), None

        block = slice(degrees - first), slice(first, first + size)
        rows = *(weights[:, k][block][..., None] for k in (0, 1)), b[block][..., None, None]
        start = jnp.zeros_like(total[:size])
        part = lax.scan(step, (start, start), rows, reverse=True, unroll=unroll)[0][0]
        total += jnp.pad(fence(part), ((0, width - size), (0, 0), (0, 0)))
    return fence(functools.reduce(jnp.add, total) if width <= 16 else total.sum(axis=0))


@functools.cache
def _two_term(degrees: int, orders: int) -> tuple[np.ndarray, np.ndarray]:
    """s and b such that q = Q[m + k, m] / s[k] obeys q[k+2] = 2 z q[k+1] - b[k] |u|² q[k]."""
    k, m = np.ogrid[: degrees + 1, :orders]
    a, b = recurrence(k + m + 1, m)
    scale = np.cumprod(np.vstack([sectorial(orders), (a / 2 * (k + m + 1 < degrees))[:-2]]), axis=0)
    return scale, 4 * b[1:] / (a[1:] * a[:-1])


def _powers(x: Array, y: Array, exponents: np.ndarray) -> tuple[Array, Array]:
    """The real and imaginary parts of (x + iy) to each of the `exponents`, by squaring."""
    re, im = jnp.ones_like(x), jnp.zeros_like(x)
    for bit in range(int(exponents.max()).bit_length() or 1):
        used = exponents >> bit & 1 == 1
        re, im = jnp.where(used, re * x - im * y, re), jnp.where(used, re * y + im * x, im)
        x, y = x * x - y * y, 2 * x * y
    return re, im
