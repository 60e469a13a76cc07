"""Piecewise polynomials of time: how data prepared on the host enters compiled code."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fence import fence

_DEGREE = 13
_MIN_SEGMENTS = 16

# Chebyshev-Lobatto points include both ends, so neighbouring segments meet.
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_POWERS = np.arange(_DEGREE + 1)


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
        """The value at time `t`. Outside the table, the nearest polynomial is continued."""
        row, s = self._locate(t)
        return _weigh(row, _powers(s, _POWERS))

    def rate(self, t: Float[ArrayLike, ""]) -> Float[Array, "*shape"]:
        """The time derivative at `t`, without autodiff."""
        row, s = self._locate(t)
        slopes = _powers(s, np.maximum(_POWERS - 1, 0)) * _POWERS
        return _weigh(row, slopes * (2 / lax.stop_gradient(self.step)))

    def _locate(self, t: Float[ArrayLike, ""]) -> tuple[Array, Any]:
        """The coefficients of the segment that holds `t`, and the place of `t` in it, -1 to 1."""
        table = lax.stop_gradient(self)
        index = jnp.floor((lax.stop_gradient(t) - table.start) / table.step)
        index = jnp.clip(index, 0.0, table.last)
        row = lax.dynamic_index_in_dim(
            table.coefficients,
            index.astype(jnp.int32),
            keepdims=False,
            allow_negative_indices=False,
        )
        return row, 2 * (t - (table.start + index * table.step)) / table.step - 1


def _powers(s: Array, exponents: np.ndarray) -> Array:
    """s to each of the `exponents`, by squaring."""
    powers = jnp.where(exponents & 1 == 1, s, 1.0)
    for bit in range(1, _DEGREE.bit_length()):
        s = s * s
        powers = powers * jnp.where(exponents >> bit & 1 == 1, s, 1.0)
    return powers


def _weigh(row: Array, weights: Array) -> Array:
    return fence(jnp.sum(row * lax.broadcast_in_dim(weights, row.shape, (0,)), axis=0))
