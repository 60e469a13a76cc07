"""What every form of distribution offers."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import special

Draws = tuple[Float[Array, "n D"], Int[Array, " n"]]
"""For each sample, D standard normal numbers and the index of a component."""


class AbstractDistribution(eqx.Module):
    """A distribution of six elements, made from D standard normal numbers.

    The methods speak of one time. In a forecast each array has a leading axis of times, and holds
    placeholder values at those that have failed.
    """

    @property
    @abc.abstractmethod
    def columns(self) -> Float[Array, "... 6 D"]:
        """How the elements vary with the D numbers, at a typical point."""

    @abc.abstractmethod
    def points(self, draws: Draws) -> Float[Array, "n 6"]:
        """The elements of each draw."""

    @abc.abstractmethod
    def log_density(self, y: Float[Array, "6 n"], angles: tuple) -> Float[Array, " n"]:
        """The log density of elements, of which those with the indices `angles` wrap."""

    def scores(self, y: Float[Array, "blocks 6 n"], angles: tuple) -> Float[Array, "blocks n"]:
        """Numbers in the order of the density. They may take short cuts, and need no derivative."""
        return jax.lax.map(lambda y: self.log_density(y, angles), y)

    def sort_key(self, angles: tuple) -> Float[Array, " 6"] | None:
        """If not None, `scores` is faster on samples sorted by their product with this."""
        return None

    def draws(self, key: PRNGKeyArray, n: int) -> Draws:
        """Random draws."""
        return jax.random.normal(key, (n, self.columns.shape[-1])), jnp.zeros(n, int)

    def even_draws(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws that cover the distribution more evenly than random ones. `n` is a power of 2."""
        return even_normals(n, self.columns.shape[-1])[0], np.zeros(n, int)


def even_normals(n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal vectors whose lengths are exact quantiles, and a uniform number for each.

    A density depends mostly on the length, so ranks among these carry almost no sampling noise.
    """
    from scipy.stats import qmc  # It is slow to load, and a Gaussian forecast does without it.

    u = qmc.Sobol(size + 2, seed=0).random(n) + 2.0**-31  # pyright: ignore[reportCallIssue]
    directions = special.ndtri(u[:, 2:])
    lengths = np.sqrt(special.chdtri(size, (np.floor(u[:, 0] * n) + 0.5) / n))
    return directions * (lengths / np.linalg.norm(directions, axis=1))[:, None], u[:, 1]
