"""Solid harmonics of low degree, multiplied out in x, y and z.

Their recurrence is run once, on polynomials, on the host. What is left for each state is Horner's
rule: only multiply-adds.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from geqoe_jax.backend.fusion import fence
from geqoe_jax.forces.gravity.clenshaw import recurrence, sectorial
from geqoe_jax.forces.gravity.series import AbstractSeries, Coefficients, partials
from geqoe_jax.numerics.vec import Scalar, Vec


class Monomials(AbstractSeries):
    """A sum's weights hold the coefficient of xⁱ yʲ zᵏ at [i, j, k]."""

    @classmethod
    def of(cls, C: Coefficients, S: Coefficients, wide: bool) -> "Monomials":
        """The series with these coefficients."""
        basis, places = _expansion(*C.shape)
        return cls(jnp.tensordot(basis, jnp.stack([C, S]), 3)[places[..., None]], wide)

    def sums(self, u: Vec, count: int, transposable: bool = False) -> Sequence[Scalar]:
        size = len(self.weights)
        if transposable:
            x, y, z = (jnp.stack([c**k for k in range(size)]) for c in (u.x, u.y, u.z))
            return jnp.unstack(jnp.einsum("ijks,i,j,k", self.weights, x, y, z))[:count]
        if not self.wide:
            return jnp.unstack(_together(self.weights, u))[:count]
        degrees = [size - 1 - sum(counts) for counts in partials(self.order)]
        return [_unrolled(degrees[s], s, self.weights, u) for s in range(count)]

    def slope(self, weights: Array, axis: int) -> Array:
        shifts = [(-1, 1, 0) if k == axis else (0, 0, 0) for k in range(3)]
        return lax.pad(weights * lax.broadcasted_iota(float, weights.shape, axis), 0.0, shifts)


@functools.cache
def _expansion(degrees: int, orders: int) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial's coefficient in the cosine and sine harmonics, and where it is listed."""
    cube = np.zeros((degrees,) * 3 + (degrees, orders), complex)
    for n, m in np.ndindex(degrees, orders):
        if n == m:
            for j in range(m + 1):
                cube[m - j, j, 0, n, m] = sectorial(orders)[m] * math.comb(m, j) * 1j**j
        elif n > m:
            a, b = recurrence(np.array(n), np.array(m))
            older = sum(np.roll(cube[..., n - 2, m], 2, axis) for axis in range(3))
            cube[..., n, m] = a * np.roll(cube[..., n - 1, m], 1, 2) - b * older
    cube[..., 0, 0] = 0  # the point mass
    used = np.indices((degrees,) * 3).sum(axis=0) < degrees
    places = np.where(used, used.cumsum().reshape(used.shape) - 1, 0)  # The constant term is zero.
    return np.stack([np.real(cube[used]), np.imag(cube[used])], axis=1), places


def _horner(weight: Callable[..., Array], variables: Sequence[Array], degree: int) -> Array:
    """The polynomial in the `variables` whose coefficients are weight(*exponents)."""
    if not variables:
        return weight()
    first, *rest = variables
    total = _horner(functools.partial(weight, max(degree, 0)), rest, 0)
    for power in reversed(range(degree)):
        lower = _horner(functools.partial(weight, power), rest, degree - power)
        total = lax.add(lax.mul(total, first), lower)
    return total


@functools.partial(jax.jit, static_argnums=(0, 1))
def _unrolled(degree: int, which: int, weights: Array, u: Vec) -> Scalar:
    """One sum, term by term. That stays in registers, and vectorises over the states."""

    def term(*index: int) -> Scalar:
        return lax.slice(weights, (*index, which), np.add((*index, which), 1).tolist()).reshape(())

    return fence(_horner(term, (u.x, u.y, u.z), degree))


@jax.jit
def _together(weights: Array, u: Vec) -> Array:
    """All sums and all powers of z as one vector: more arithmetic, and far less to compile."""
    size, rows = weights.shape[2:]
    flat, width = weights.ravel(), size * rows

    def piece(array: Array, index: int, length: int) -> Array:
        return lax.slice(array, [index * length], [(index + 1) * length])

    xy = [jnp.broadcast_to(c, width) for c in (u.x, u.y)]
    by_z = fence(_horner(lambda i, j: piece(flat, i * size + j, width), xy, size - 1))
    return fence(_horner(lambda k: piece(by_z, k, rows), [jnp.broadcast_to(u.z, rows)], size - 1))
