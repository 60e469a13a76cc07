"""A sum of solid harmonics, p(u) = Σ |u|ⁿ P̄nm (Cnm cos mλ + Snm sin mλ), and its gradient.

p is a polynomial in the components of u, so it has no singularity at the poles. Each term is
Qnm(z, |u|²) times the real or imaginary part of (x + iy)ᵐ. Clenshaw's rule sums over the degree.

A partial of p is another such sum, whose weights are linear in p's. That gives the gradient, and
is the derivative rule too: a few more sums serve any number of tangents.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from geqoe_jax.backend.fence import fence
from geqoe_jax.numerics.vec import Scalar, Vec

Coefficients = Float[Array, "degrees orders"]
Weights = Float[Array, "degrees sums 2 orders"]
"""Of the cosine and the sine terms of several sums. The first index is n - m."""
Partials = tuple[tuple[int, ...], ...]
"""For each sum, how often p has been differentiated along x, y and z."""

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


class Clenshaw(eqx.Module):
    """The sums at any degree, with the orders as a vector."""

    weights: Weights
    partials: Partials = eqx.field(static=True)
    blocks: int = eqx.field(static=True)

    def __init__(self, C: Coefficients, S: Coefficients, wide: bool) -> None:
        degrees, orders = C.shape
        # Rows one entry longer shift each order up by its own number.
        pair = jnp.pad(jnp.stack([C.T, S.T]), ((0, 0), (0, 0), (0, degrees))).reshape(2, -1)
        pair = jnp.pad(pair, ((0, 0), (0, orders))).reshape(2, orders, -1)[..., :degrees]
        self.partials, self.weights = _with_partials(((0, 0, 0),), pair.transpose(2, 0, 1)[:, None])
        self.blocks = _MOST_BLOCKS_IF_WIDE if wide else _MOST_BLOCKS

    def __call__(self, u: Vec) -> tuple[Scalar, Vec]:
        """p and ∇p."""
        sums = _differentiable(self.partials, self.blocks, self.weights, u)
        return sums[0], Vec.of(sums, 1)


def _shifted(partials: Partials) -> list[tuple[int, ...]]:
    """Each of the `partials` differentiated along x, then each along y, then along z."""
    return [tuple(map(int, row + step)) for step in np.eye(3, dtype=int) for row in partials]


def _with_partials(partials: Partials, weights: Weights) -> tuple[Partials, Weights]:
    """The same sums, followed by those of their partials that are new."""
    degrees, _, _, orders = weights.shape
    grown = min(orders + 1, degrees)
    weights = jnp.pad(weights, ((0, 0), (0, 0), (0, 0), (0, grown - orders)))
    k, sine, m = np.ogrid[:degrees, :2, :grown]
    gain = np.abs((2 * (k + m) + 1) / (2 * (k + m) - 1))

    def moved(square: np.ndarray, down: int, right: int) -> Weights:
        scaled = weights * np.sqrt(gain * square)[:, None]
        return lax.pad(scaled, 0.0, [(-down, down, 0), (0, 0, 0), (0, 0, 0), (right, -right, 0)])

    # ∂/∂x ± i ∂/∂y lower the degree, and raise or lower the order. ∂/∂z keeps the order.
    raised = moved(k * (k - 1) * np.where(m == 0, (1 - sine) / 2, 1 / 4), 2, 1)
    lowered = moved((k + 2 * m) * (k + 2 * m - 1) * np.where(m == 1, 1 / 2, 1 / 4), 0, -1)
    along_y = jnp.flip(lowered + raised, 2) * (1.0 - 2 * sine)[:, None]
    stack = jnp.concatenate([weights, lowered - raised, along_y, moved(k * (k + 2 * m), 1, 0)], 1)
    every = [*partials, *_shifted(partials)]
    distinct = tuple(dict.fromkeys(every))
    if len(distinct) < len(every):
        stack = fence(stack)[:, np.array([every.index(row) for row in distinct])]
    return distinct, fence(stack)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(partials: Partials, blocks: int, weights: Weights, u: Vec) -> Array:
    return _sums(weights, u, blocks, True)


def _jvp(partials: Partials, blocks: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights, u), (d_weights, du), count = primals, tangents, len(partials)
    more, extended = _with_partials(partials, weights)
    sums = _differentiable(more, blocks, extended, u)
    slopes = fence(sums[np.array([more.index(row) for row in _shifted(partials)])])
    change = jnp.zeros(count)
    if not isinstance(d_weights, SymbolicZero):
        change += _sums(d_weights, u, 1, False)  # Transposed, only a loop compiles well.
    for slope, d in zip(jnp.split(slopes, 3), (du.x, du.y, du.z), strict=True):
        if not isinstance(d, SymbolicZero):
            change += slope * d
    return sums[:count], fence(change)


_differentiable.defjvp(_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sums(weights: Weights, u: Vec, blocks: int, unrolled: bool) -> Float[Array, " sums"]:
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
