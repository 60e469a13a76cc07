"""Picard-Chebyshev iteration as a diffrax solver.

GEqOE change slowly, so a few iterations converge over a whole revolution. Each evaluates the
forces at all the nodes at once, which makes vector work of a single orbit.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.fusion import fence
from geqoe_jax.numerics.fixed_point import change_at_fixed_x, exceeds, iterate, linear_fixed_point

NODES = 48
_MAX_ITERATIONS = 40
_TAIL = 6
_STEADY = 0.1
_STRIDE = 11
_MOST_FOR_JACOBIAN = 12  # variables

_POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
# From rates at the nodes to their integral from -1: as Chebyshev coefficients, and at the nodes.
_TO_SERIES = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1)), lbnd=-1)
_INTEGRATE = chebyshev.chebvander(_POINTS, NODES) @ _TO_SERIES
_AT_END = 1 - (-1.0) ** np.arange(NODES + 1)  # each polynomial at 1, less its value at -1

AtNodes = Float[Array, "n nodes"]
Columns = Float[Array, "n n nodes"]
"""A matrix at each node, indexed by column and then by row."""


class Variational(eqx.Module):
    """The vector field of (y, Φ): y' = f(t, y) and Φ' = ∂f/∂y Φ.

    `Picard` converges y first, and so evaluates ∂f/∂y once a node, not once an iteration.
    """

    rates: Callable
    jacobian: Callable | None = None
    """∂f/∂y. By default, autodiff gives it."""

    def __call__(
        self, t: Array, state: tuple[Array, Array], args: Any = None
    ) -> tuple[Array, Array]:
        y, Phi = state
        jacobian = self.jacobian or jax.jacfwd(self.rates, 1)
        return self.rates(t, y, args), jacobian(t, y, args) @ Phi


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
        return jax.tree.map(lambda y0, c: y0 + c @ basis, self.y0, self.series)


def _chebyshev(x: Array) -> Float[Array, " terms"]:
    """Every Chebyshev polynomial at x, as Re (x + i√(1 - x²))ᵏ by squaring. Smooth at x = ±1."""
    k = np.arange(NODES + 1)
    re, im, base_re, base_im = jnp.ones(k.shape), jnp.zeros(k.shape), x, 1.0
    for bit in range(NODES.bit_length()):
        product = re * base_re - im * base_im * (1 - x * x), re * base_im + im * base_re
        re, im = (jnp.where(k >> bit & 1, *pair) for pair in zip(product, (re, im), strict=True))
        base_re, base_im = 2 * base_re * base_re - 1, 2 * base_re * base_im
    return re


class Picard(diffrax.AbstractAdaptiveSolver):
    """Collocation on 48 Chebyshev-Lobatto nodes a step, solved by fixed-point iteration.

    The error estimate is the tail of the Chebyshev series plus the last change. Output between
    nodes is as accurate as at them. The iteration stops at absolute changes below `tolerance`.
    """

    tolerance: ArrayLike = 1e-13

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Series]] = _Series

    def order(self, terms: Any) -> int:
        """The tail of the series follows about this power of the step, where it is used."""
        return 12

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Array:
        """The steady rates of the last step, from which the next one's iteration begins."""
        variational = isinstance(_field(terms), Variational)
        return jnp.zeros_like(y0[0] if variational else ravel_pytree(y0)[0])

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Array, made_jump: Any
    ) -> tuple:
        times = t0 + (t1 - t0) * (_POINTS + 1) / 2
        half = terms.contr(t0, t1) / 2
        field, guess = _field(terms), half * solver_state
        if isinstance(field, Variational):
            (y, Phi), times = y0, times * getattr(terms, "direction", 1)
            rates = _at_nodes(lambda t, y: field.rates(t, y, args), times, half)
            slopes, change = _collocate(rates, y, guess, self.tolerance)
            nodes = y[:, None] + _integrate(slopes)
            if (jacobian := field.jacobian) is None:
                A = _jacobians(rates, nodes)
            else:
                A = half * jax.vmap(lambda t, y: jacobian(t, y, args).T, (0, 1), 2)(times, nodes)
            # The slopes of the transition matrix over this step alone, a column at a time.
            columns = jax.vmap(
                functools.partial(_linear_slopes, functools.partial(_times, A), parts=2)
            )(A)
            series = _to_series(slopes), jnp.einsum("jit,jk->ikt", _to_series(columns, 2), Phi)
            change = change[:, -1], jnp.zeros_like(Phi)
        else:
            y, unravel = ravel_pytree(y0)
            rates = _at_nodes(
                lambda t, y: ravel_pytree(terms.vf(t, unravel(y), args))[0], times, half
            )
            slopes, change = _collocate(rates, y, guess, self.tolerance)
            series, change = jax.vmap(unravel, 1, -1)(_to_series(slopes)), unravel(change[:, -1])

        def error(series: Array, change: Array) -> Array:
            return jnp.abs(series[..., -_TAIL:]).max(axis=-1) + 0.01 * jnp.abs(change)

        y1 = jax.tree.map(lambda y0, series: y0 + series @ _AT_END, y0, series)
        y_error = jax.tree.map(error, *lax.stop_gradient((series, change)))
        known, length = lax.stop_gradient((slopes, half))
        # A rate that is steady over the step, as that of 𝓛 is, will be so over the next.
        steady = (jnp.ptp(known, axis=1) < _STEADY * jnp.abs(known[:, 0])) & (length != 0)
        rates = jnp.where(steady, known.mean(axis=1) / jnp.where(steady, length, 1.0), 0.0)
        return y1, y_error, {"y0": y0, "series": series}, rates, diffrax.RESULTS.successful


def _field(terms: Any) -> Any:
    """`diffeqsolve` wraps the term in one that may reverse the time."""
    return getattr(getattr(terms, "term", terms), "vector_field", None)


def _at_nodes(field: Callable, times: Array, half: Array) -> Callable[[AtNodes], AtNodes]:
    """The slopes at all the nodes: the rates, for a time that runs from -1 to 1 over the step."""

    def rates(states: AtNodes) -> AtNodes:
        # Joined row by row, the result needs no transposing.
        rows = jax.vmap(lambda t, y: jnp.unstack(field(t, y)), (0, 1))(times, states)
        return half * fence(jnp.concatenate(rows)).reshape(states.shape)

    return rates


def _integrate(slopes: AtNodes, parts: int = 1) -> AtNodes:
    return _product(slopes, _INTEGRATE, parts)


def _to_series(slopes: Array, parts: int = 1) -> Array:
    return _product(slopes, _TO_SERIES, parts)


def _product(slopes: Array, matrix: np.ndarray, parts: int) -> Array:
    """In `parts`, for many rows: XLA hands a product with over 32 of both to other threads."""
    products = [jnp.tensordot(slopes, part.T, 1) for part in np.array_split(matrix, parts)]
    return jnp.concatenate(products, axis=-1)


def _collocate(
    rates: Callable, y0: Array, guess: Array, tolerance: ArrayLike
) -> tuple[AtNodes, AtNodes]:
    """The slopes k that solve k = rates(y0 + ∫ k), and their last change."""
    pure, constants, _ = hoist(rates, jax.ShapeDtypeStruct((len(y0), NODES), y0.dtype))
    tolerance = 3 * tolerance + 3e-17 * jnp.abs(y0).max()
    return _slopes(pure, constants, y0, *lax.stop_gradient((guess, tolerance)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(rates: Callable, constants: list, y0: Array, guess: Array, tolerance: Array) -> tuple:
    def improve(slopes: AtNodes) -> AtNodes:
        return rates(constants, fence(y0[:, None] + _integrate(slopes)))

    guess = jnp.broadcast_to(guess[:, None], (len(y0), NODES))

    def unsettled(slopes: AtNodes, change: Array) -> Array:
        return exceeds(tolerance / _STRIDE**0.5, _watched(slopes), change)

    return iterate(improve, guess, unsettled, _MAX_ITERATIONS, _watched)


def _watched(slopes: AtNodes) -> Array:
    """Five nodes, the last among them, tell convergence. A sum over all is three more kernels."""
    return lax.slice_in_dim(slopes, (NODES - 1) % _STRIDE, NODES, _STRIDE, axis=1)


def _slopes_jvp(rates: Callable, primals: tuple, tangents: tuple) -> tuple:
    """Only the solution needs the iteration on the forces. Its derivative is a linear problem.

    With A = ∂rates/∂y at the nodes, and b the change of the rates there, dk = b + A (dy0 + ∫ dk).
    """
    (constants, y0, *_), (d_constants, dy0, *_) = primals, tangents
    slopes, change = _slopes(rates, *primals)
    nodes, at_nodes = y0[:, None] + _integrate(slopes), functools.partial(rates, constants)
    if len(y0) <= _MOST_FOR_JACOBIAN:
        A = functools.partial(_times, _jacobians(at_nodes, nodes))
    else:
        A = jax.linearize(at_nodes, nodes)[1]
    b = change_at_fixed_x(rates, constants, d_constants, nodes)
    if not isinstance(dy0, SymbolicZero):
        b += A(jnp.broadcast_to(dy0[:, None], nodes.shape))
    return (slopes, change), (_linear_slopes(A, b), jnp.zeros_like(change))


_slopes.defjvp(_slopes_jvp, symbolic_zeros=True)


def _linear_slopes(A: Callable[[AtNodes], AtNodes], b: AtNodes, parts: int = 1) -> AtNodes:
    """The slopes k that solve k = b + A ∫ k."""
    return linear_fixed_point(
        lambda slopes: A(_integrate(slopes, parts)), b, _MAX_ITERATIONS, _watched
    )


def _jacobians(rates: Callable[[AtNodes], AtNodes], nodes: AtNodes) -> Columns:
    """Each node's rates depend on its own state alone, so one tangent serves all the nodes."""

    def column(unit: Array) -> AtNodes:
        return jax.jvp(rates, (nodes,), (jnp.broadcast_to(unit[:, None], nodes.shape),))[1]

    return jax.vmap(column)(jnp.eye(len(nodes), dtype=nodes.dtype))


def _times(A: Columns, x: AtNodes) -> AtNodes:
    """A x at each node, as element-wise work."""
    return functools.reduce(jnp.add, [column * x[j][None] for j, column in enumerate(A)])
