"""Sorting samples into chunks of like orbits, and putting the results back in order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.forces.gravity.harmonics import SphericalHarmonics
from geqoe_jax.forces.model import Model

# Samples to a chunk, so that its working arrays stay in a core's cache.
_WIDTH, _WIDTH_IF_HEAVY = 512, 128
_HIGH_DEGREE = 12
_FEWEST_TO_SPLIT = 64
_CLASS = 0.15  # Orbits of a class differ in their angular rate at perigee by at most this.


class Chunks(NamedTuple):
    """Which sample stands in each lane of each chunk. The last chunk is padded with repeats."""

    members: Int[Array, "chunks n"]
    places: Int[Array, " N"]
    """Where each sample is, counting through the chunks."""

    def deal(self, values: Float[Array, "N k"]) -> Float[Array, "chunks k n"]:
        """Each sample's values, in its lane."""
        values = np.asarray(values) if is_concrete(values, self) else jnp.asarray(values)  # pyright: ignore
        return values[self.members].swapaxes(1, 2)

    def collect(self, results: Float[Array, "chunks T n ..."]) -> Float[Array, "T N ..."]:
        """Each sample's results, in the order that the samples came."""
        chunk, lane = divmod(self.places, self.members.shape[1])
        if not is_concrete(results, self):
            return jnp.swapaxes(jnp.asarray(results)[chunk, :, lane], 0, 1)
        collected = np.empty((results.shape[1], len(lane), *results.shape[3:]), results.dtype)
        for members, part in zip(np.asarray(self.members), np.asarray(results), strict=True):
            collected[:, members] = part
        return jax.device_put(collected)


def sort_into_chunks(model: Model, samples: Float[Array, "N 6"], stm: bool) -> Chunks:
    """Group the samples by the step that they need, so that none holds back a different kind.

    Within a class they are ordered by energy: neighbours then reach perigee together.
    """
    xp: Any = np if is_concrete(samples, model.mu) else jnp
    if xp is jnp:
        samples, mu = jax.lax.stop_gradient((samples, model.mu))
    else:
        samples, mu = np.asarray(samples), np.asarray(model.mu)  # pyright: ignore
    with np.errstate(all="ignore"):
        r, v = samples[:, :3], samples[:, 3:]
        p = xp.sum(xp.cross(r, v) ** 2, axis=1) / mu
        inverse_a = 2 / xp.linalg.norm(r, axis=1) - xp.sum(v * v, axis=1) / mu
        e = xp.sqrt(xp.abs(1 - p * inverse_a))
        rate = xp.nan_to_num(xp.log((1 + e) ** 2 / p**1.5))
        order = xp.lexsort((inverse_a, -xp.round((rate - xp.median(rate)) / _CLASS)))

    count, width = len(samples), _width(model, len(samples), stm)
    lanes = np.minimum(np.arange(count + -count % width), count - 1)
    return Chunks(order[lanes].reshape(-1, width), xp.argsort(order))


def _width(model: Model, count: int, stm: bool) -> int:
    """A power of two, so that clouds of many sizes share compiled code."""
    fields = [term.field for term in model.potentials if isinstance(term, SphericalHarmonics)]
    heavy = stm or any(field.degree > _HIGH_DEGREE for field in fields)
    widest = _WIDTH_IF_HEAVY if heavy else _WIDTH
    share = count if count <= _FEWEST_TO_SPLIT else -(-count // 2)
    return min(widest, max(8, 1 << (share - 1).bit_length()))
