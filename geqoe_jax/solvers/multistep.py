"""A block multistep method for second-order equations, as a diffrax solver.

A step is a block of eight equal substeps, with one evaluation of the forces each. The position at
a substep is the double integral, from the start of the block, of the polynomial through the nine
newest accelerations (Störmer's idea, with weights for any ratio of step sizes). The block's own
nine then give its end state, the output in between, and the error estimate.
With no history, as at the start or after a jump, the block is swept until it converges.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.numerics.fixed_point import fixed_point

# With more, the method is unstable at the steps that its accuracy would allow.
SUBSTEPS = 8
_MAX_SWEEPS = 14
_MAX_GROWTH = 2.0

_NODES = np.arange(SUBSTEPS + 1.0)
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(SUBSTEPS // 2 + 1)
_DIFFERENCE = np.array([(-1.0) ** j * math.comb(SUBSTEPS, j) for j in range(SUBSTEPS + 1)])
_ERROR_CONSTANT = 0.005


def _weights(nodes: Array, end: Any) -> tuple[Array, Array]:
    """The double and the single integral from 0 to `end` of each Lagrange polynomial of `nodes`."""
    points = end * (_GAUSS_POINTS[:, None] + 1) / 2
    above, below = jnp.ones((len(points), len(nodes))), jnp.ones(len(nodes))
    for k in range(len(nodes)):
        own = np.arange(len(nodes)) == k
        above = above * jnp.where(own[None], 1.0, points - nodes[k])
        below = below * jnp.where(own, 1.0, nodes - nodes[k])
    area = fence(above) * _GAUSS_WEIGHTS[:, None] * end / 2
    return fence((_total(area * (end - points)) / below, _total(area) / below))


def _total(rows: Any) -> Array:
    """The sum over the first axis, unrolled so that it fuses and vectorises."""
    return functools.reduce(jnp.add, rows)


def _combine(weights: Any, history: Array) -> Array:
    return _total(weights[j] * history[j] for j in range(SUBSTEPS + 1))


def _state(y0: Array, history: Array, h: Array, end: Array, weights: tuple[Array, Array]) -> Array:
    """The state `end` substeps of length `h` after y0."""
    r0, v0 = jnp.split(y0, 2)
    r = r0 + h * (end * v0 + h * _combine(weights[0], history))
    return jnp.concatenate(fence((r, v0 + h * _combine(weights[1], history))))


class _Block(diffrax.AbstractLocalInterpolation):
    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Any
    history: Any
    h: Float[Array, ""]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        end = SUBSTEPS * (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1.0, self.t1 - self.t0)
        weights = _weights(jnp.asarray(_NODES), end)
        return jax.tree.map(
            lambda y0, a: _state(y0, a, self.h, end, weights), self.y0, self.history
        )


class Multistep(diffrax.AbstractAdaptiveSolver):
    """A block Störmer-Cowell method of order 10.

    Along its first axis, each leaf of the state holds positions and then as many velocities. Any
    further axes are samples, which share the steps. `tolerance` is the relative accuracy to which
    a block without history is converged.
    """

    tolerance: ArrayLike = 1e-12

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Block]] = _Block

    def order(self, terms: Any) -> int:
        return SUBSTEPS + 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Any, Array]:
        """The accelerations over the last block, and its substep: zero, for there is none."""
        empty = jax.tree.map(lambda y: jnp.zeros((SUBSTEPS + 1, len(y) // 2, *y.shape[1:])), y0)
        return empty, jnp.zeros(())

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        past, past_h = solver_state
        h = terms.contr(t0, t1) / SUBSTEPS
        cold = made_jump | (jnp.abs(h) > _MAX_GROWTH * jnp.abs(past_h)) | (h == 0)
        ratio = jnp.where(cold, 1.0, past_h / jnp.where(cold, 1.0, h))

        # The buffer holds the past block, then this one. A substep reads the nine entries
        # before its own; with no history, it reads this block's from the last sweep.
        substeps = np.arange(SUBSTEPS + 1)
        nodes = jnp.concatenate([(_NODES[:-1] - SUBSTEPS) * ratio, _NODES])
        offsets = jnp.where(cold, SUBSTEPS, np.maximum(substeps - 1, 0))
        weights = jax.vmap(_weights)(fence(nodes[offsets[:, None] + substeps[None]]), _NODES)

        def substep(buffer: Any, row: tuple) -> tuple[Any, None]:
            i, offset, weights = row

            def predict(y0: Array, buffer: Array) -> Array:
                window = lax.dynamic_slice_in_dim(
                    buffer, offset, SUBSTEPS + 1, allow_negative_indices=False
                )
                return _state(y0, window, h, i, weights)

            def evaluate() -> Any:
                t = t0 + (t1 - t0) * i / SUBSTEPS
                rate = terms.vf(t, jax.tree.map(predict, y0, buffer), args)
                return jax.tree.map(lambda rate: jnp.split(rate, 2)[1], rate)

            def store(buffer: Array, acceleration: Array) -> Array:
                return lax.dynamic_update_index_in_dim(
                    buffer, acceleration, SUBSTEPS + i, 0, allow_negative_indices=False
                )

            # The first node of this block is the last of the block before, if there is one.
            new = lax.cond(cold | (i > 0), evaluate, lambda: jax.tree.map(lambda a: a[-1], past))
            return jax.tree.map(store, buffer, new), None

        def sweep(block: Any) -> Any:
            buffer = jax.tree.map(lambda old, new: jnp.concatenate([old[:-1], new]), past, block)
            buffer = lax.scan(substep, buffer, (substeps, offsets, weights))[0]
            return jax.tree.map(lambda buffer: buffer[SUBSTEPS:], buffer)

        def allowance(y: Array) -> Array:
            r, v = (_total(jnp.abs(part)) for part in jnp.split(y, 2))
            length = SUBSTEPS * jnp.abs(h)
            size = 30 * self.tolerance * (v + r / length) / length + 1e-300
            return jnp.where(cold, size, jnp.inf)[None]

        guess = jax.tree.map(jnp.zeros_like, past)
        tolerance = lax.stop_gradient(jax.tree.map(allowance, y0))
        block, change = fixed_point(sweep, guess, tolerance, _MAX_SWEEPS, lambda a: a[-1])

        def error(block: Array, change: Array) -> Array:
            unsettled = jnp.where(cold, jnp.abs(change) / 30, 0.0)
            velocity = h * (_ERROR_CONSTANT * jnp.abs(_combine(_DIFFERENCE, block)) + unsettled)
            return jnp.concatenate([h * velocity, velocity])

        dense = {"y0": y0, "history": block, "h": h}
        with jax.ensure_compile_time_eval():
            closed = _weights(jnp.asarray(_NODES), jnp.asarray(_NODES[-1]))
        y1 = jax.tree.map(lambda y0, block: _state(y0, block, h, _NODES[-1], closed), y0, block)
        y_error = lax.stop_gradient(jax.tree.map(error, block, change))
        return y1, y_error, dense, (block, h), diffrax.RESULTS.successful
