"""Picard-Chebyshev iteration as a diffrax solver.

GEqOE change slowly, so a few iterations converge over a whole revolution. Each evaluates the
forces at all the nodes at once, which makes vector work of a single orbit.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from geqoe_jax.backend.fence import fence
from geqoe_jax.numerics.fixed_point import fixed_point

NODES = 48
_MAX_ITERATIONS = 40
_TAIL = 6

_POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
# From rates at the nodes to their integral from -1: as Chebyshev coefficients, and at the nodes.
_TO_SERIES = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1)), lbnd=-1)
_INTEGRATE = chebyshev.chebvander(_POINTS, NODES) @ _TO_SERIES


class Variational(eqx.Module):
    """The vector field of (y, Φ): y' = f(t, y) and Φ' = ∂f/∂y Φ.

    `Picard` converges y first, and so evaluates ∂f/∂y once a node, not once an iteration.
    """

    rates: Callable
    jacobian: Callable

    def __call__(self, t: Array, state: tuple[Array, Array], args: Any) -> tuple[Array, Array]:
        y, Phi = state
        return self.rates(t, y, args), self.jacobian(t, y, args) @ Phi


class _Series(diffrax.AbstractLocalInterpolation):
    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Any
    series: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        length = jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        basis = _chebyshev(2 * (t0 - self.t0) / length - 1) - (-1.0) ** np.arange(NODES + 1)
        return jax.tree.map(lambda y0, c: y0 + jnp.tensordot(basis, c, 1), self.y0, self.series)


def _chebyshev(x: Array) -> Float[Array, " terms"]:
    """Every Chebyshev polynomial at x, as Re (x + i√(1 - x²))ᵏ by squaring. Smooth at x = ±1."""
    k = np.arange(NODES + 1)
    re, im, base_re, base_im = jnp.ones(k.shape), jnp.zeros(k.shape), x, 1.0
    for bit in range(NODES.bit_length()):
        product = re * base_re - im * base_im * (1 - x * x), re * base_im + im * base_re
        re, im = (jnp.where(k >> bit & 1, *pair) for pair in zip(product, (re, im), strict=True))
        base_re, base_im = 2 * base_re * base_re - 1, 2 * base_re * base_im
    return fence(re)


class Picard(diffrax.AbstractAdaptiveSolver):
    """Collocation on 48 Chebyshev-Lobatto nodes a step, solved by fixed-point iteration.

    The error estimate is the tail of the Chebyshev series plus the last change. Output between
    nodes is as accurate as at them. The iteration stops at changes below `tolerance`, which is
    absolute: the state should be scaled to order one.
    """

    tolerance: ArrayLike = 1e-13

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Series]] = _Series

    def order(self, terms: Any) -> int:
        """The tail of the series follows about this power of the step, where it is used."""
        return 12

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        times = t0 + (t1 - t0) * (_POINTS + 1) / 2
        half = terms.contr(t0, t1) / 2
        field = getattr(terms, "vector_field", None)
        if isinstance(field, Variational):
            y, Phi = y0
            rates = jax.vmap(lambda t, y: field.rates(t, y, args))
            nodes, *state = self._solve(lambda nodes: rates(times, nodes), y, half, 1)
            A = fence(jax.vmap(lambda t, y: field.jacobian(t, y, args))(times, nodes))
            # The transition over this step alone has a known scale.
            _, *local = self._solve(lambda nodes: _product(A, nodes), jnp.eye(len(y)), half, 100)
            y1, error, series = zip(state, [x @ Phi for x in local], strict=True)
        else:
            flat, unravel = ravel_pytree(y0)
            rates = jax.vmap(lambda t, y: ravel_pytree(terms.vf(t, unravel(y), args))[0])
            _, y1, error, series = self._solve(lambda nodes: rates(times, nodes), flat, half, 1)
            y1, error, series = unravel(y1), unravel(error), jax.vmap(unravel)(series)
        return y1, error, {"y0": y0, "series": series}, None, diffrax.RESULTS.successful

    def _solve(self, rates: Callable, y0: Array, half: Array, slack: float) -> tuple[Array, ...]:
        """The solution at the nodes and at the end, its error, and the series of its increment."""

        def improve(increments: Array) -> Array:
            return half * rates(fence(y0[None] + increments))

        tolerance = lax.stop_gradient(slack * self.tolerance + 1e-17 * jnp.max(jnp.abs(y0)))
        guess = jnp.zeros((NODES, *y0.shape))
        slopes, change = fixed_point(improve, guess, tolerance, _MAX_ITERATIONS, mix=_integrate)
        nodes = y0[None] + _integrate(slopes)
        series = jnp.tensordot(_TO_SERIES, slopes, 1)
        error = jnp.abs(series[-_TAIL:]).max(axis=0) + 0.01 * jnp.abs(change).max(axis=0)
        return nodes, nodes[-1], lax.stop_gradient(error), series


def _integrate(slopes: Array) -> Array:
    return jnp.tensordot(_INTEGRATE, slopes, 1)


def _product(A: Array, B: Array) -> Array:
    """A @ B for stacks of small matrices, as element-wise work."""
    terms = [A[:, :, k, None] * B[:, None, k, :] for k in range(A.shape[2])]
    return sum(terms[1:], terms[0])
