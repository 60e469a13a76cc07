"""All the noise on an orbit, and what it does within one short cell of time.

There are C channels. U of them are Gauss-Markov, and have a state u, which counts from what the
model holds. Within a cell the orbit's response to an acceleration is taken as linear in time,
through its values at the two Gauss points. Only two integrals of a channel then matter, and their
joint law with u is known in closed form (Singer 1970), for any time constant.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.vec import Scalar, Vec, split
from geqoe_jax.uncertainty.noise.sources import AbstractNoise

GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)

_WHITE = np.array([[0, 0, 0], [0, 1, 1 / 2], [0, 1 / 2, 1 / 3]])
_POWERS = np.arange(18)
_EXPONENTS = np.maximum(_POWERS[None] - np.arange(3)[:, None], 0)
_SERIES = np.triu((-1.0) ** _EXPONENTS / np.array([[math.factorial(k) for k in _POWERS]], float))
_HILBERT = 1 / (1 + _POWERS[None] + _POWERS[:, None])


class Noise(eqx.Module):
    """The sources, and how their states are distributed at the start.

    The first K states are as a filter or an earlier forecast left them. The rest are stationary.
    """

    sources: tuple[Any, ...] = ()
    covariance: Float[Array, "K K"] | None = None
    cross: Float[Array, "K D"] | None = None
    """With the elements and the parameters."""
    steps: int | None = eqx.field(static=True, default=None)

    def bound(self, model: Model) -> "Noise":
        """The sources that vary in time, fitted to the model."""
        sources = [s._bound(model) for s in self.sources if isinstance(s, AbstractNoise)]
        return Noise(tuple(sources), self.covariance, self.cross, self.steps)

    @property
    def levels(self) -> Float[Array, " L"]:
        """Every source's `sigma`, in one vector."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(s.sigma) for s in self.sources)])

    def with_levels(self, levels: Float[Array, " L"]) -> "Noise":
        """The same sources at other `levels`."""
        sources, start = [], 0
        for source in self.sources:
            sigma = levels[start : start + source.sigma.size].reshape(source.sigma.shape)
            sources.append(eqx.tree_at(lambda s: s.sigma, source, sigma))
            start += sigma.size
        return Noise(tuple(sources), self.covariance, self.cross, self.steps)

    @property
    def owners(self) -> np.ndarray:
        """For each channel, the index of its level."""
        firsts = np.cumsum([0, *(s.sigma.size for s in self.sources)])
        return np.array([firsts[k] + i for k, s in enumerate(self.sources) for i in s._levels], int)

    @property
    def is_markov(self) -> np.ndarray:
        """Which channels have a state."""
        return np.array(
            [s.time_constant is not None for s in self.sources for _ in s._levels], bool
        )

    @property
    def markov(self) -> np.ndarray:
        """The indices of those channels."""
        return np.flatnonzero(self.is_markov)

    @property
    def time_constants(self) -> Float[Array, " C"]:
        """That of each channel, with a placeholder for a white one."""
        found = [s.time_constant for s in self.sources for _ in s._levels]
        return jnp.array([1.0 if tau is None else tau for tau in found], float)

    @property
    def variances(self) -> Float[Array, " C"]:
        """That of each channel: for a white one, its spectral density."""
        return self.levels[self.owners] ** 2

    def joint(self, covariance: Float[Array, "D D"]) -> Float[Array, "D+U D+U"]:
        """The covariance of the elements, the parameters and u, from that of the first two."""
        D = len(covariance)
        joint = jnp.diag(jnp.concatenate([jnp.zeros(D), self.variances[self.markov]]))
        joint = joint.at[:D, :D].set(covariance)
        if self.covariance is None or self.cross is None:
            return joint
        known, columns = slice(D, D + len(self.cross)), slice(self.cross.shape[1])
        joint = joint.at[known, known].set(self.covariance)
        return joint.at[known, columns].set(self.cross).at[columns, known].set(self.cross.T)

    def directions(self, model: Model, t: Scalar, x: State) -> list[Vec]:
        """The acceleration for a unit of each channel."""
        return [g for source in self.sources for g in source._directions(model, t, *split(x))]

    def acceleration(self, model: Model, t: Scalar, x: State, u: Sequence | Array) -> Array:
        """That for the value u of each channel."""
        parts = [g * value for g, value in zip(self.directions(model, t, x), u, strict=True)]
        return sum(parts[1:], parts[0]).array()  # pyright: ignore

    def responses(
        self, model: Model, times: Array, states: Array, transitions: Float[Array, "2 6 6"]
    ) -> Float[Array, "2 6 C"]:
        """What a second of each channel, at each Gauss point, does at the end of the cell.

        `transitions` take a change of the Cartesian state from each point to the end.
        """
        if not self.sources:
            return jnp.zeros((2, 6, 0))

        def columns(t: Scalar, x: State) -> Array:
            return jnp.stack([g.array() for g in self.directions(model, t, x)], axis=1)

        return transitions[:, :, 3:] @ jax.vmap(columns)(times, states)

    def moments(self, length: Scalar) -> tuple[Float[Array, "C 3"], Float[Array, "C 3 3"]]:
        """The law of (u at the end, ∫ u dt, ∫ a u dt) in a cell, where a falls from 1 to 0.

        That is its mean for a unit of u at the start, and its covariance for a unit variance.
        """
        mean, covariance = jax.vmap(_singer)(length / self.time_constants)
        scale, markov = jnp.stack([1.0, length, length]), self.is_markov[:, None]
        covariance = covariance * jnp.outer(scale, scale)[None]
        return mean * scale[None] * markov, jnp.where(
            markov[..., None], covariance, length * _WHITE
        )

    def cell(self, length: Scalar, responses: Float[Array, "2 6 C"]) -> "Cell":
        """What the noise does to (the orbit, u) in a cell, whose `length` is not negative."""
        slope = (responses[1] - responses[0]) * math.sqrt(3)
        at_end = responses[1] + slope * GAUSS_POINTS[0]
        own = np.eye(len(self.owners))[self.markov]
        on_orbit = jnp.stack([jnp.zeros_like(slope), at_end, -slope], axis=2)
        inputs = jnp.concatenate([on_orbit, own[..., None] * np.eye(3)[None, :1]])
        mean, covariance = self.moments(length)
        return Cell(jnp.sum(inputs * mean[None], axis=2)[:, self.markov], inputs, covariance)


class Cell(NamedTuple):
    """The noise of one cell."""

    from_u: Float[Array, "6+U U"]
    """How the orbit and u at the end vary with u at the start."""
    inputs: Float[Array, "6+U C 3"]
    moments: Float[Array, "C 3 3"]

    def covariance(self, variances: Float[Array, " C"]) -> Float[Array, "6+U 6+U"]:
        """That which the cell adds, for these variances of the channels."""
        weighted = self.moments * variances[:, None, None]
        return jnp.einsum("ick,ckl,jcl->ij", self.inputs, weighted, self.inputs)


def _singer(z: Scalar) -> tuple[Float[Array, " 3"], Float[Array, "3 3"]]:
    """`Noise.moments` of a Gauss-Markov channel, in a cell of unit length and z time constants.

    A kick at a distance a from the end leaves exp(-z a), and its first two integrals in a. They
    are written on a basis whose Gram matrix is known: powers of a if z is small, where the closed
    form would cancel, and otherwise 1, a and exp(-z a).
    """
    series = _SERIES * jnp.clip(z, 1e-30, 1.0) ** _EXPONENTS.astype(float)
    large = jnp.maximum(z, 1.0)
    e, w = jnp.exp(-large), 1 / large
    plain = (1 - e) * w
    ramp = (plain - e) * w
    gram = jnp.array([[1, 1 / 2, plain], [1 / 2, 1 / 3, ramp], [plain, ramp, (1 - e * e) * w / 2]])
    closed = jnp.array([[0, 0, 1], [w, 0, -w], [-w * w, w, w * w]])
    mean = jnp.where(z < 1, series.sum(axis=1), closed @ jnp.array([1, 1, e]))
    return mean, 2 * z * jnp.where(z < 1, series @ _HILBERT @ series.T, closed @ gram @ closed.T)
