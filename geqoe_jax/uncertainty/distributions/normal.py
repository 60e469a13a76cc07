"""A Gaussian."""

import jax
from jaxtyping import Array, Float

from geqoe_jax.uncertainty.distributions.base import AbstractDistribution, Draws
from geqoe_jax.uncertainty.distributions.wrapped_normal import log_density, whitener


class Normal(AbstractDistribution):
    """y = mean + root z."""

    mean: Float[Array, "*T 6"]
    root: Float[Array, "*T 6 D"]

    @property
    def columns(self) -> Array:
        return self.root

    def points(self, draws: Draws) -> Array:
        return self.mean[None] + draws[0] @ self.root.T

    def log_density(self, y: Array, angles: tuple) -> Array:
        frame = whitener(self.mean, self.root, angles)
        return jax.vmap(lambda y: log_density(frame, y, angles), 1)(y)


class NoisyNormal(Normal):
    """A Gaussian, and how the states of its noise vary with the same standard normal numbers."""

    noise_root: Float[Array, "*T U D"]
