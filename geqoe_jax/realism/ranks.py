"""Each true sample's rank by density among a forecast's own: uniform, if the forecast is right.

The density is that in the forecast's own elements. For a Gaussian the rank is then F of the squared
Mahalanobis distance, exactly, and the test is the paper's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.fusion import fence
from geqoe_jax.elements.charts import chart
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.cramer_von_mises import chi_squared_cdf, statistic
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.distributions.base import AbstractDistribution, Draws
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.distributions.wrapped_normal import whiten, whitener
from geqoe_jax.uncertainty.forecast import Forecast, require_density

_BLOCK = 256
_CHUNKS_A_CALL = 64  # This bounds the working memory of a large cloud.
_FEWEST_REFERENCES = 4096
_MORE_WITH_PARAMETERS = 8  # A draw's length then says less about its density.


class RealismTest:
    """Tests forecasts of one method, model and times against the samples at one time."""

    def __init__(self, forecasts: list[Forecast], samples: int, recentred: bool) -> None:
        for forecast in forecasts:
            require_density(forecast)
        self.model, self.times = _prepared(forecasts[0].model), np.asarray(forecasts[0].times)
        self.names, self.recentred = tuple(f.elements for f in forecasts), recentred
        self.ok = np.stack([np.asarray(f.reason) == 0 for f in forecasts], axis=1)
        self.distributions = jax.tree.map(np.asarray, [f.distribution for f in forecasts])
        self.gaussian = isinstance(self.distributions[0], Normal)
        count = max(_FEWEST_REFERENCES, 1 << (samples // 2).bit_length())
        count *= _MORE_WITH_PARAMETERS if self.distributions[0].columns.shape[-1] > 6 else 1
        self.draws = (
            []
            if self.gaussian
            else [jax.device_put(x.even_draws(count)) for x in self.distributions]
        )
        self.room = samples + -samples % _BLOCK

    def statistics(self, k: int, states: np.ndarray, sound: np.ndarray) -> np.ndarray:
        """Each Q at time `k`, for the `states` (chunks, 6, n) that are `sound` (chunks, n)."""
        if not (self.ok[k].any() and sound.any()):
            return np.full(len(self.names), np.nan)
        t, distributions = self.times[k, ...], jax.tree.map(lambda x: x[k], self.distributions)
        if self.gaussian:
            rows = zip(self.names, distributions, strict=True)
            found = [statistic(self._exact_ranks(t, states, sound, *row)) for row in rows]
        else:
            rows = zip(self.names, distributions, self.draws, strict=True)
            found = [statistic(self._counted_ranks(t, states, sound, *row)) for row in rows]
        return np.where(self.ok[k], found, np.nan)

    def _exact_ranks(
        self, t: Any, states: Any, sound: np.ndarray, name: str, distribution: Normal
    ) -> np.ndarray:
        """F of each sample's squared Mahalanobis distance."""
        z, size = np.empty((6, *sound.shape)), min(_CHUNKS_A_CALL, len(states))
        for first in np.minimum(np.arange(0, len(states), size), len(states) - size):
            block = slice(first, first + size)
            z[:, block] = _whitened(self.model, t, distribution, states[block], name)
        known = sound & np.isfinite(z).all(axis=0)
        if not known.any():
            return np.zeros(0)
        z[:, ~known] = 0.0
        if self.recentred:
            z -= z.sum(axis=(1, 2), keepdims=True) / known.sum()
        # A sample with no elements is infinitely far off.
        return np.where(known, chi_squared_cdf(np.einsum("icn,icn->cn", z, z)), 1.0)[sound]

    def _counted_ranks(
        self,
        t: Any,
        states: Any,
        sound: np.ndarray,
        name: str,
        distribution: AbstractDistribution,
        draws: Draws,
    ) -> np.ndarray:
        y, keys = jax.tree.map(np.asarray, _elements(self.model, t, distribution, states, name))
        picks = np.flatnonzero(sound)
        if keys is not None:
            picks = picks[np.argsort(keys.ravel()[picks])]
        padded = np.pad(picks, (0, self.room - len(picks)), "edge")
        theirs, own = map(np.asarray, _scores(distribution, y, padded, draws, name))  # pyright: ignore[reportArgumentType]
        return ranks_among(theirs[: len(picks)], own[~np.isnan(own)])


def ranks_among(scores: np.ndarray, references: np.ndarray) -> np.ndarray:
    """The share of `references` below each score, in increasing order. Ties are spread evenly."""
    scores, references = np.sort(scores), np.sort(references)
    below = np.searchsorted(references, scores).astype(float)
    # Only the lowest score, that of no density at all, can be shared.
    tied = np.searchsorted(scores, references[0], "right") if len(references) else 0
    if tied and (shared := np.searchsorted(references, references[0], "right")) > 1:
        below[:tied] = shared * (np.arange(tied) + 0.5) / tied
    return (below + 0.5) / (len(references) + 1)


@compiled
def _prepared(model: Model) -> Model:
    return prepared(model, wide=True)


@compiled
def _whitened(
    model: Model, t: Scalar, distribution: Normal, states: Float[Array, "chunks 6 n"], name: str
) -> list[Float[Array, "chunks n"]]:
    """Each sample's elements, as six numbers that are standard normal if the distribution holds."""
    target = chart(name)
    frame = whitener(distribution.mean, distribution.root, target.angles)
    one = jax.vmap(lambda x: whiten(frame, target.from_state(model, t, x), target.angles), 1)
    return jax.lax.map(one, states)


@compiled
def _elements(
    model: Model,
    t: Scalar,
    distribution: AbstractDistribution,
    states: Float[Array, "chunks 6 n"],
    name: str,
) -> tuple[Float[Array, "chunks 6 n"], Float[Array, "chunks n"] | None]:
    """The elements, and what to sort them by."""
    target = chart(name)
    y = jax.lax.map(jax.vmap(lambda x: target.from_state(model, t, x), 1, 1), states)
    key = distribution.sort_key(target.angles)
    return y, None if key is None else sum(key[i] * y[:, i] for i in range(6))  # pyright: ignore[reportReturnType]


@compiled
def _scores(
    distribution: AbstractDistribution,
    y: Float[Array, "chunks 6 n"],
    picks: Array,
    draws: Draws,
    name: str,
) -> tuple[Array, Array]:
    """The scores of the picked samples, and of the distribution's draws, NaN if they failed."""
    own = fence(distribution.points(draws))
    both = jnp.concatenate([y.swapaxes(1, 2).reshape(-1, 6)[picks], own])
    scores = distribution.scores(
        both.reshape(-1, _BLOCK, 6).swapaxes(1, 2), chart(name).angles
    ).ravel()
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    return scores[: len(picks)], jnp.where(jnp.isnan(own[:, 0]), jnp.nan, scores[len(picks) :])
