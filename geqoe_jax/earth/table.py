"""Piecewise polynomials of time: how data prepared on the host enters compiled code."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fusion import fence, fused
from geqoe_jax.numerics.masks import nan_unless

_DEGREE = 13
_MIN_SEGMENTS = 16

# Chebyshev-Lobatto points include both ends, so neighbouring segments meet.
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)


class Table(eqx.Module):
    """An array-valued function of time, as one polynomial for each of many equal segments."""

    start: Float[Array, ""]
    step: Float[Array, ""]
    last: Float[Array, ""]
    coefficients: Float[Array, "segments powers *shape"]

    @classmethod
    def fit(
        cls, function: Callable[[np.ndarray], ArrayLike], start: float, end: float, step: float
    ) -> "Table":
        """Tabulate `function`, which maps n times to an (n, ...) array, over [start, end].

        Segments are `step` seconds long, so the last may reach past `end`. Their number is padded
        to a power of two, so that tables of similar spans share compiled code.
        """
        count = max(1, math.ceil((end - start) / step))
        times = start + step * (np.arange(count)[:, None] + (_NODES + 1) / 2)
        values = np.asarray(function(times.ravel()), dtype=float)
        shape = values.shape[1:]
        powers = np.linalg.solve(
            np.vander(_NODES, increasing=True), values.reshape(count, _DEGREE + 1, -1)
        )
        padded = np.zeros((max(_MIN_SEGMENTS, 1 << (count - 1).bit_length()), _DEGREE + 1, *shape))
        padded[:count] = powers.reshape(count, _DEGREE + 1, *shape)
        return cls(*(jnp.asarray(np.float64(v)) for v in (start, step, count - 1, padded)))

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        """The value at time `t`. It is NaN from half a segment outside the table."""
        row, s = self._row(t)
        return fence(_horner(row, s, None))

    def rate(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        """The time derivative at `t`, without autodiff."""
        row, s = self._row(t)
        return fence(_horner(row, s, 2 / lax.stop_gradient(self.step)))

    def _row(self, t: Float[ArrayLike, ""]) -> tuple[Array, Array]:
        table = lax.stop_gradient(self)
        index, s = _locate(jnp.asarray(t, float), table.start, table.step, table.last)
        return lax.dynamic_index_in_dim(table.coefficients, index, allow_negative_indices=False), s


@fused
def _locate(t: Array, start: Array, step: Array, last: Array) -> tuple[Array, Array]:
    """The segment that holds `t`, and the place of `t` in it, from -1 to 1."""
    index = jnp.clip(jnp.floor((t - start) / step), 0.0, last)
    s = 2 * (t - (start + index * step)) / step - 1
    return index.astype(jnp.int32), nan_unless(jnp.abs(s) <= 2, s)


@jax.jit
def _horner(row: Array, s: Array, s_dot: Array | None) -> Array:
    """The polynomial with the coefficients `row` at s or, given the rate of s, its own rate."""
    terms = jnp.split(row, _DEGREE + 1, 1)  # Unstacked, they take XLA many passes to simplify.
    terms = terms if s_dot is None else [k * s_dot * c for k, c in enumerate(terms)][1:]
    return functools.reduce(lambda total, c: total * s + c, reversed(terms))[0, 0]
