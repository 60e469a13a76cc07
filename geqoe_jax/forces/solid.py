"""A sum of solid harmonics, p(u) = Σ |u|ⁿ P̄nm (Cnm cos mλ + Snm sin mλ), and its gradient.

p is a polynomial in the components of u, so it has no singularity at the poles. Each term is
Qnm(z, |u|²) times the real or imaginary part of (x + iy)ᵐ, and one recurrence in the degree gives
Qnm. `Recurrence` runs it on numbers. `Monomials` runs it once on polynomials, on the host.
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

from geqoe_jax.numerics.fence import fence
from geqoe_jax.numerics.vec import Scalar, Vec

Coefficients = Float[Array, "degrees orders"]

# A long loop takes several degrees a pass, so that it reads and writes its sums less often.
_LONG_LOOP, _DEGREES_A_PASS = 16, 8


@functools.cache
def _recurrence(degrees: int, orders: int) -> np.ndarray:
    """a, b and d in Q[n, m] = a z Q[n-1, m] - b |u|² Q[n-2, m] + d, with shape (n, 3, m)."""
    n, m = np.mgrid[:degrees, :orders].astype(float)
    with np.errstate(all="ignore"):
        a = np.sqrt((2 * n + 1) * (2 * n - 1) / ((n - m) * (n + m)))
        b = np.sqrt((2 * n + 1) * (n + m - 1) * (n - m - 1) / ((2 * n - 3) * (n - m) * (n + m)))
    k = np.arange(1, orders)
    diagonal = np.append(1.0, np.sqrt(2 * np.cumprod((2 * k + 1) / (2 * k))))
    return np.stack([np.where(n > m, a, 0), np.where(n > m + 1, b, 0), (n == m) * diagonal], axis=1)


class Recurrence(eqx.Module):
    """A loop over the degree with the orders as a vector: any degree, and quick to compile."""

    weights: Float[Array, "passes degrees 6 orders"]

    def __init__(self, C: Coefficients, S: Coefficients) -> None:
        degrees, orders = C.shape
        n, m = np.mgrid[:degrees, :orders].astype(float)
        # At fixed x and y, ∂/∂z lowers the degree of a solid harmonic by one.
        lowered = np.sqrt(np.maximum((2 * n + 1) * (n - m) * (n + m) / np.abs(2 * n - 1), 0))
        # At fixed z, ∂Qnm/∂(x² + y²) is a multiple of Q[n-1, m+1].
        raised = (2 * n + 1) * (n - m) * (n - m - 1) / np.abs(2 * n - 1) / np.where(m == 0, 2, 1)
        raised = -np.sqrt(np.where(n > m, raised, 0)) / 2
        pair = jnp.stack([C, S], axis=1)
        value = jnp.pad(pair, ((0, 0), (0, 0), (0, 1)))
        along = jnp.pad((pair * lowered[:, None])[1:], ((0, 1), (0, 0), (0, 1)))
        across = jnp.pad((pair * raised[:, None])[1:], ((0, 1), (0, 0), (1, 0)))
        weights = jnp.concatenate([value, along, across], axis=1)[..., : min(degrees, orders + 1)]
        stride = _DEGREES_A_PASS if degrees > _LONG_LOOP else 1
        weights = jnp.pad(weights, ((0, -degrees % stride), (0, 0), (0, 0)))
        self.weights = weights.reshape(-1, stride, *weights.shape[1:])

    def __call__(self, u: Vec) -> tuple[Scalar, Vec]:
        """p and ∇p."""
        passes, stride, _, orders = self.weights.shape
        factors = _recurrence(passes * stride, orders).reshape(passes, stride, 3, orders)
        z, square = fence((u.z, u @ u))

        def one_pass(carry: tuple, row: tuple) -> tuple:
            (older, old, sums), (factor, weight) = carry, fence(row) if stride > 1 else row
            terms = []
            for i in range(stride):
                a, b, d = factor[i]
                older, old = old, fence(a * z * old - b * square * older + d)
                terms.append(weight[i] * old[None])
            # Behind a fence, since XLA does not vectorise a long sum that it adds in place.
            return (older, old, sums + fence(sum(terms[1:], terms[0]))), None

        # Orders above the degree are zero, so the first half of a long loop is half as wide.
        carry, done = (jnp.zeros(0), jnp.zeros(0), jnp.zeros((6, 0))), 0
        for stop in [passes // 2, passes] if stride > 1 and passes >= 6 else [passes]:
            width = min(orders, stop * stride)
            carry = tuple(
                jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])]) for x in carry
            )
            rows = factors[done:stop, ..., :width], self.weights[done:stop, ..., :width]
            carry, done = lax.scan(one_pass, carry, rows)[0], stop
        sums = carry[2]

        m = np.arange(orders)
        re_below, im_below = fence(_powers(u.x, u.y, np.maximum(m - 1, 0)))
        re = jnp.where(m == 0, 1.0, re_below * u.x - im_below * u.y)
        im = jnp.where(m == 0, 0.0, re_below * u.y + im_below * u.x)
        C, S, C_z, S_z, C_across, S_across = sums
        across = 2 * (C_across * re_below + S_across * im_below)
        terms = (
            C * re + S * im,
            m * (C * re_below + S * im_below) + across * u.x,
            m * (S * re_below - C * im_below) + across * u.y,
            C_z * re + S_z * im,
        )
        p, *gradient = (jnp.sum(term) for term in terms)
        return p, Vec(*gradient)


def _powers(x: Scalar, y: Scalar, exponents: np.ndarray) -> tuple[Array, Array]:
    """The real and imaginary parts of (x + iy) to each of the `exponents`, by squaring."""
    re, im = jnp.ones(exponents.shape), jnp.zeros(exponents.shape)
    for bit in range(int(exponents.max()).bit_length()):
        used = exponents >> bit & 1 == 1
        re, im = jnp.where(used, re * x - im * y, re), jnp.where(used, re * y + im * x, im)
        x, y = x * x - y * y, 2 * x * y
    return re, im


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
        a, b, d = _recurrence(degrees, orders)[n, :, m]
        if n == m:
            for j in range(m + 1):
                cube[m - j, j, 0, n, m] = d * math.comb(m, j) * 1j**j
        elif n > m:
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
