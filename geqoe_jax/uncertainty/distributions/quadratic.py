"""The image of a Gaussian under a quadratic map.

The density comes from inverting the map by Newton's method. With uncertain parameters the map
has more inputs than outputs: it is then inverted at the nodes of a quadrature over the inputs
that the elements do not see to first order. The weights are positive and sum to one, so the
density is normalised however coarse the quadrature is.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from geqoe_jax.uncertainty.distributions.base import AbstractDistribution, Draws
from geqoe_jax.uncertainty.distributions.wrapped_normal import unwrapped, whitener

_MOST_ITERATIONS = 12
_SETTLED = 1e-4  # A Newton step, in standard deviations. The last one then leaves its square.
_FAR = 40.0  # Standard deviations, beyond which a density underflows.
_NODES_AN_AXIS = {0: 1, 1: 7, 2: 5, 3: 3}


class Quadratic(AbstractDistribution):
    """y = origin + jacobian z + bend(z, z)."""

    origin: Float[Array, "*T 6"]
    jacobian: Float[Array, "*T 6 D"]
    bend: Float[Array, "*T 6 D D"]

    @property
    def columns(self) -> Array:
        return self.jacobian

    def moments(self) -> tuple[Float[Array, " 6"], Float[Array, "6 k"]]:
        """The exact mean, and a root of the exact covariance."""
        root = jnp.concatenate([self.jacobian, math.sqrt(2) * self.bend.reshape(6, -1)], axis=1)
        return self.origin + jnp.trace(self.bend, axis1=1, axis2=2), root

    def points(self, draws: Draws) -> Array:
        z = draws[0]
        slopes = self.jacobian[None] + jnp.einsum("ijk,nk->nij", self.bend, z)
        return self.origin[None] + jnp.sum(slopes * z[:, None], axis=2)

    def log_density(self, y: Array, angles: tuple) -> Array:
        turns = np.arange(-2, 3) if angles else np.zeros(1)
        return self._log_densities(y[None], angles, turns)[0]

    def scores(self, y: Array, angles: tuple) -> Array:
        return self._log_densities(y, angles, np.zeros(1))

    def _log_densities(self, y: Float[Array, "blocks 6 n"], angles: tuple, turns: Any) -> Array:
        """The log density, summed over these `turns` of the last angle."""
        mean, root = self.moments()
        frame = whitener(mean, root, angles)
        seen, scale = jnp.linalg.qr(self.jacobian.T)
        basis = jnp.concatenate([seen, _complement(seen)], axis=1)
        whitening = solve_triangular(scale.T, jnp.eye(6), lower=True)
        bend = jnp.einsum("ia,abc,bj,ck->ijk", whitening, self.bend, basis, basis)
        constant = -jnp.sum(jnp.log(jnp.abs(jnp.diag(scale)))) - 3 * math.log(math.tau)

        # Newton starts from the best linear guess, which is not misled by a strong bend.
        spread = jnp.linalg.qr((whitening @ root).T)[1]
        guessing = jax.scipy.linalg.cho_solve((spread, False), jnp.eye(6))
        centre = jnp.trace(bend, axis1=1, axis2=2)[:, None]
        turn = math.tau * whitening[:, angles[-1] if angles else 0]
        nodes, weights = _quadrature(len(basis) - 6)
        terms = np.repeat(nodes, len(turns), 0), np.repeat(weights, len(turns))

        def block(y: Array) -> Array:
            y = jax.vmap(lambda y: unwrapped(frame, y, angles), 1, 1)(y)
            w = whitening @ (y - self.origin[:, None])

            def term(row: tuple) -> Array:
                v, weight, count = row
                target = w + count * turn[:, None]
                guess = guessing @ (target - centre)
                target = target - ((bend[:, 6:, 6:] @ v) @ v)[:, None]
                linear = jnp.eye(6) + 2 * bend[:, :6, 6:] @ v
                return jnp.log(weight) + _pulled_back(linear, bend[:, :6, :6], target, guess)

            each = jax.lax.map(term, (*terms, np.tile(turns, len(nodes)).astype(float)))
            total = jax.nn.logsumexp(each, axis=0) if len(each) > 1 else each[0]
            return jnp.where(total > -1e100, total + constant, -jnp.inf)

        return jax.lax.map(block, y)


def _pulled_back(linear: Array, bend: Array, w: Float[Array, "6 n"], guess: Array) -> Array:
    """-u²/2 - log |∂w/∂u|, where w = linear u + bend(u, u). Hugely negative if there is no u."""

    def newton(linear: Array, bend: Array, w: Array, u: Array) -> tuple[Array, Array]:
        half = sum(bend[:, :, k, None] * u[k][None, None] for k in range(6))
        miss = w - sum((linear[:, j, None] + half[:, j]) * u[j][None] for j in range(6))  # pyright: ignore[reportIndexIssue]
        return _solve(linear[..., None] + 2 * half, miss)

    frozen = jax.lax.stop_gradient((linear, bend, w))

    def improve(state: tuple) -> tuple:
        step = newton(*frozen, state[1])[0]
        return state[0] + 1, state[1] + step, jnp.abs(step).max(axis=0)

    def unsettled(state: tuple) -> Array:
        hopeful = (state[0] < 3) | (jnp.abs(state[1]).max(axis=0) < _FAR)
        return (state[0] < _MOST_ITERATIONS) & jnp.any(hopeful & (state[2] > _SETTLED))

    start = 0, jax.lax.stop_gradient(guess), jnp.ones(w.shape[1])
    _, u, size = jax.lax.while_loop(unsettled, improve, start)
    found = size <= _SETTLED
    w, u = jnp.where(found[None], w, 0.0), jnp.where(found[None], u, 0.0)
    u = u + newton(linear, bend, w, u)[0]  # This step carries the derivative.
    volume = jnp.log(jnp.abs(newton(linear, bend, w, u)[1]))
    return jnp.where(found, -sum(u[i] ** 2 for i in range(6)) / 2 - volume, -1e200)


def _solve(A: Float[Array, "6 6 n"], b: Float[Array, "6 n"]) -> tuple[Array, Array]:
    """A⁻¹ b and det A in each lane, by Gauss-Jordan elimination. LAPACK would take them singly."""

    def eliminate(i: Array, state: tuple) -> tuple:
        rows, determinant = state
        row = rows[i] / rows[i, i][None]
        return (rows - rows[:, i, None] * row[None]).at[i].set(row), determinant * rows[i, i]

    start = jnp.concatenate([A, b[:, None]], axis=1), jnp.ones(b.shape[1])
    rows, determinant = jax.lax.fori_loop(0, 6, eliminate, start)
    return rows[:, 6], determinant


def _complement(seen: Float[Array, "D 6"]) -> Float[Array, "D P"]:
    """Orthonormal columns at right angles to these."""
    if len(seen) == 6:
        return seen[:, :0]
    rest = jnp.linalg.qr(jax.lax.stop_gradient(seen), mode="complete")[0][:, 6:]
    return rest - seen @ (seen.T @ rest)  # The same value, and a derivative that keeps it so.


def _quadrature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and positive weights for a standard normal vector."""
    if size not in _NODES_AN_AXIS:
        axes = math.sqrt(size) * np.eye(size)
        return np.concatenate([axes, -axes]), np.full(2 * size, 0.5 / size)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_AN_AXIS[size])
    picks = np.array(list(itertools.product(range(len(nodes)), repeat=size)), int)
    return nodes[picks], np.prod((weights / weights.sum())[picks], axis=1)
