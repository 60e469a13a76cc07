"""A weighted sum of Gaussians, strung along a line."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from geqoe_jax.backend.fusion import fence
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.uncertainty.distributions.base import AbstractDistribution, Draws, even_normals
from geqoe_jax.uncertainty.distributions.splitting import split
from geqoe_jax.uncertainty.distributions.wrapped_normal import (
    log_density,
    squared_distance,
    whitener,
)

_NEAR = 5.5  # Standard deviations. Further off, a component adds under 3e-7 of its peak.


class Mixture(AbstractDistribution):
    """y = means[k] + roots[k] z. The components are those of `split`, along the first of z.

    One that has failed has no weight, and its draws are NaN.
    """

    weights: Float[Array, "*T K"]
    means: Float[Array, "*T K 6"]
    roots: Float[Array, "*T K 6 D"]

    @property
    def count(self) -> int:
        """K."""
        return self.weights.shape[-1]

    @property
    def columns(self) -> Array:
        return self.roots[..., self.count // 2, :, :]

    def points(self, draws: Draws) -> Array:
        z, k = draws
        y = self.means[k] + sum(self.roots[:, :, j][k] * z[:, j, None] for j in range(z.shape[1]))
        return nan_unless(self.weights[k] > 0, y)

    def log_density(self, y: Array, angles: tuple) -> Array:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def add(total: Array, component: tuple) -> tuple[Array, None]:
            weight, frame = component
            own = jax.vmap(lambda y: log_density(frame, y, angles), 1)(y)
            more = jnp.logaddexp(total, own + jnp.log(jnp.where(weight > 0, weight, 1.0)))
            return jnp.where(weight > 0, more, total), None

        return jax.lax.scan(add, jnp.full(y.shape[1], -1e300), self._frames(angles))[0]

    def scores(self, y: Array, angles: tuple) -> Array:
        # No sample is nearer to a component, in Mahalanobis distance, than it is along the key.
        key, (weights, frames) = self.sort_key(angles), self._frames(angles)
        centres = self.means @ key
        reach = _NEAR * jnp.linalg.norm(jnp.einsum("kij,i->kj", self.roots, key), axis=1)
        diagonals = jnp.abs(jnp.diagonal(frames.root, axis1=1, axis2=2))
        peaks = weights / jnp.prod(diagonals / diagonals[self.count // 2][None], axis=1)
        order = jnp.argsort(centres)

        def block(y: Array) -> Array:
            along = sum(key[i] * y[i] for i in range(6))
            near = (centres + reach >= jnp.nanmin(along)) & (centres - reach <= jnp.nanmax(along))
            near = (near & (weights > 0))[order]

            def add(i: Array, total: Array) -> Array:
                frame = jax.tree.map(lambda x: x[order[i]], frames)
                # A rank needs few digits, and a CPU vectorises only the short exponential.
                bell = jnp.exp((-squared_distance(frame, y, angles) / 2).astype(jnp.float32))
                return total + fence(peaks[order[i]]) * bell.astype(float)

            stop = jnp.where(near.any(), self.count - jnp.argmax(near[::-1]), 0)
            return jax.lax.fori_loop(jnp.argmax(near), stop, add, jnp.zeros(y.shape[1]))

        return jax.lax.map(block, y)

    def sort_key(self, angles: tuple) -> Array:
        # Fisher's discriminant, of the elements that do not wrap: it best tells components apart.
        plain = np.array([i for i in range(6) if i not in angles])
        means, roots = self.means[:, plain], self.roots[:, plain]
        trend = (self.weights * split(self.count).means) @ (means - (self.weights @ means)[None])
        within = jnp.einsum("k,kij,klj->il", self.weights, roots, roots)
        scale = jnp.sqrt(jnp.diag(within))
        within = within / jnp.outer(scale, scale) + 1e-12 * jnp.eye(len(plain))
        return jnp.zeros(6).at[plain].set(jnp.linalg.solve(within, trend / scale) / scale)

    def draws(self, key: PRNGKeyArray, n: int) -> Draws:
        z, which = jax.random.split(key)
        k = jax.random.choice(which, self.count, (n,), p=jnp.asarray(split(self.count).weights))
        return jax.random.normal(z, (n, self.roots.shape[-1])), k

    def even_draws(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        # Draw the variable that was split, and then the component given it. Drawing the component
        # first would lose the evenness of the lengths.
        weights, means, sigma = split(self.count)
        z, u = even_normals(n, self.roots.shape[-1])
        order = np.argsort(z[:, 0])
        z, u = z[order], u[order]
        grid = np.linspace(-7, 7, 4001)
        below = special.ndtr((grid[:, None] - means[None]) / sigma) @ weights
        whole, k = np.interp(special.ndtr(z[:, 0]), below, grid), np.zeros(n, int)
        for part in np.split(np.arange(n), max(1, n >> 12)):
            odds = np.log(weights)[None] - ((whole[part, None] - means[None]) / sigma) ** 2 / 2
            k[part] = (special.softmax(odds, axis=1).cumsum(axis=1) < u[part, None]).sum(axis=1)
        z[:, 0] = (whole - means[k]) / sigma
        return z, k

    def _frames(self, angles: tuple) -> tuple:
        return self.weights, jax.vmap(lambda m, R: whitener(m, R, angles))(self.means, self.roots)
