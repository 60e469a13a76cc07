"""A sum of solid harmonics of low degree, multiplied out in x, y and z.

The recurrence of `solid` is run once, on polynomials, on the host. What is left for each state is
only multiply-adds, which is the fastest form for a cloud.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from geqoe_jax.backend.fence import fence
from geqoe_jax.forces.gravity.clenshaw import Coefficients, recurrence, sectorial
from geqoe_jax.numerics.vec import Scalar, Vec


class Monomials(eqx.Module):
    """Horner's rule in x, y and z, fully unrolled: only multiply-adds, but only for low degrees."""

    value: Float[Array, " terms"]
    gradient: tuple[Array, ...]
    degree: int = eqx.field(static=True)

    def __init__(self, C: Coefficients, S: Coefficients) -> None:
        self.degree = C.shape[0] - 1
        basis = _expansion(*C.shape)
        self.value = jnp.tensordot(np.real(basis), C, 2) + jnp.tensordot(np.imag(basis), S, 2)
        self.gradient = _differentiate(self.degree, self.value)

    def __call__(self, u: Vec) -> tuple[Scalar, Vec]:
        """p and ∇p."""
        gradient = Vec(*(_polynomial(self.degree - 1, c, u) for c in self.gradient))
        return _polynomial(self.degree, self.value, u), gradient


@functools.cache
def _exponents(degree: int) -> list[tuple[int, int, int]]:
    """The powers of x, y and z, in the order that Horner's rule takes them."""
    down = lambda n: range(n, -1, -1)  # noqa: E731
    return [(i, j, k) for i in down(degree) for j in down(degree - i) for k in down(degree - i - j)]


@functools.cache
def _expansion(degrees: int, orders: int) -> np.ndarray:
    """The coefficient of each monomial in each complex solid harmonic: shape (terms, n, m)."""
    cube = np.zeros((degrees,) * 3 + (degrees, orders), complex)
    for n, m in np.ndindex(degrees, orders):
        if n == m:
            for j in range(m + 1):
                cube[m - j, j, 0, n, m] = sectorial(orders)[m] * math.comb(m, j) * 1j**j
        elif n > m:
            a, b = recurrence(np.array(n), np.array(m))
            older = sum(np.roll(cube[..., n - 2, m], 2, axis) for axis in range(3))
            cube[..., n, m] = a * np.roll(cube[..., n - 1, m], 1, 2) - b * older
    return cube[tuple(np.transpose(_exponents(degrees - 1)))]


def _differentiate(degree: int, coefficients: Array) -> tuple[Array, ...]:
    """The coefficients of the three partials of a polynomial."""
    place = {powers: index for index, powers in enumerate(_exponents(degree))}
    partials = []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        sources = np.array(_exponents(degree - 1)) + step
        indices = np.array([place[tuple(powers)] for powers in sources])
        partials.append(coefficients[indices] * sources[:, axis].astype(float))
    return fence(tuple(partials))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _polynomial(degree: int, coefficients: Array, u: Vec) -> Scalar:
    return fence(_horner(degree, coefficients, u))


def _horner(degree: int, coefficients: Array, u: Vec) -> Scalar:
    terms = iter(jnp.unstack(coefficients))

    def nest(variables: tuple[Array, ...], degree: int) -> Array:
        if not variables:
            return next(terms)
        total = nest(variables[1:], 0)
        for rest in range(1, degree + 1):
            total = lax.add(lax.mul(total, variables[0]), nest(variables[1:], rest))
        return total

    return nest((u.x, u.y, u.z), degree)


def _polynomial_jvp(degree: int, primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """Three lower polynomials serve any number of tangents; autodiff would run one for each."""
    (coefficients, u), (d_coefficients, du) = primals, tangents
    change = jnp.zeros(())
    if not isinstance(d_coefficients, SymbolicZero):
        change += _horner(degree, d_coefficients, u)
    if degree > 0:
        for partial, d in zip(
            _differentiate(degree, coefficients), (du.x, du.y, du.z), strict=True
        ):
            if not isinstance(d, SymbolicZero):
                change += _polynomial(degree - 1, partial, u) * d
    return _polynomial(degree, coefficients, u), change


_polynomial.defjvp(_polynomial_jvp, symbolic_zeros=True)
