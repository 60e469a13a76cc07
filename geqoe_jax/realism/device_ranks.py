"""The test of `ranks.py` where the cloud is: on an accelerator, or shared over a mesh.

Each device scores its own samples at every time of a window. The devices then trade, so that each
has every sample at some of the times, and sorts those. Only the statistics go to the host.
A sample that is left out is NaN throughout, which sorts last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.devices import accelerated, working_memory
from geqoe_jax.backend.memory import map_within
from geqoe_jax.backend.mesh import AXIS, on_shares, place
from geqoe_jax.elements.charts import chart
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.cramer_von_mises import chi_squared_cdf
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.realism.ranks import RealismTest
from geqoe_jax.uncertainty.distributions.base import AbstractDistribution, Draws
from geqoe_jax.uncertainty.distributions.wrapped_normal import whiten, whitener

_CACHE = 2**21  # On the CPU's path, the bytes of work that are taken at once.
_BYTES_A_SCORE = 8192


class _Setting(NamedTuple):
    """What is the same for every window."""

    name: str
    recentred: bool
    devices: int
    """How many share the cloud, or zero without a mesh."""
    memory: int
    references: int


class DeviceTest:
    """A `RealismTest` of a window of times at once, for a cloud that stays on its devices."""

    def __init__(self, test: RealismTest, samples: int, mesh: Mesh | None) -> None:
        self.test, self.samples, self.mesh = test, np.asarray(samples), mesh
        devices = 0 if mesh is None else mesh.size
        memory = working_memory(mesh=mesh) // 2 if accelerated(mesh=mesh) else _CACHE
        count = len(test.draws[0][0]) if test.draws else 0
        self.settings = [_Setting(x, test.recentred, devices, memory, count) for x in test.names]
        shares = [jax.tree.map(lambda x: _padded(x, devices or 1), x) for x in test.draws]
        self.draws = place(shares, mesh, 0) or [None] * len(test.names)

    def statistics(self, states: Float[np.ndarray, "T N 6"]) -> Float[np.ndarray, " T"]:
        """The first Q at every time, for states of which those that are NaN are left out."""
        size = max(1, self.settings[0].memory // (2 * states[:1].nbytes or 1))
        size, found = 1 << (size.bit_length() - 1), np.empty(len(states))
        for first in range(0, len(states), size):
            window = states[None, first : first + size].swapaxes(2, 3)
            indices = first + np.arange(window.shape[1])
            found[indices] = self.window(indices, window, np.isnan(window).any(axis=2))[:, 0]
        return found

    def window(self, indices: np.ndarray, states: Any, reasons: Any) -> np.ndarray:
        """For each of these times, each Q and then the number of samples that have failed.

        The arrays are those of `cloud.stream`, and may have spare times and lanes at their ends.
        """
        test, count = self.test, len(indices)
        if isinstance(states, np.ndarray):  # Equal shares, and few shapes to compile.
            chunks = -len(states) % (1 if self.mesh is None else self.mesh.size)
            spare = (0, chunks), (0, (1 << (count - 1).bit_length()) - count)
            padded = [
                np.pad(x, [*spare, *[(0, 0)] * (x.ndim - 2)], "edge") for x in (states, reasons)
            ]
            states, reasons = place(padded, self.mesh, 0)
        rows, found = np.pad(indices, (0, states.shape[1] - count), "edge"), []
        for setting, whole, draws in zip(
            self.settings, test.distributions, self.draws, strict=True
        ):
            distributions = jax.tree.map(lambda x: x[rows], whole)
            shared = setting, test.model, test.times[rows], distributions, self.samples
            found.append(
                on_shares(_test, shared, (states, reasons, draws), self.mesh, (0,) * 3, None)
            )
        found = np.array(jax.device_get(found))[..., :count]
        return np.column_stack([np.where(test.ok[indices], found[:, 0].T, np.nan), found[0, 1]])


def _test(
    shared: tuple,
    states: Float[Array, "chunks T 6 n"],
    reasons: Int[Array, "chunks T n"],
    draws: Draws | None,
) -> tuple[Float[Array, " T"], Int[Array, " T"]]:
    """Q and the number of failed samples, from one device's share."""
    setting, model, times, distributions, samples = shared
    lanes, devices = reasons[:, 0].size, setting.devices
    real = jnp.arange(lanes) + (lanes * lax.axis_index(AXIS) if devices else 0) < samples

    def at(row: tuple) -> tuple:
        i, t, distribution = row
        x, sound = states[:, i].swapaxes(1, 2).reshape(-1, 6), real & (reasons[:, i].ravel() == 0)
        if draws is None:
            return _exact_ranks(setting, model, t, distribution, x, sound), sound.sum()
        return _scores(setting, model, t, distribution, x, sound, draws), sound.sum()

    values, sound = lax.map(at, (jnp.arange(len(times)), times, distributions))
    if devices:
        values = jax.tree.map(
            lambda x: lax.all_to_all(_padded(x, devices), AXIS, 0, 1, tiled=True), values
        )
    if draws is None:
        ranks = jnp.sort(values, axis=1, stable=False)
    else:
        ranks = jax.vmap(ranks_among)(values[0], values[1][:, : setting.references])
    Q = jax.vmap(statistic)(ranks)
    Q = lax.all_gather(Q, AXIS, tiled=True)[: len(times)] if devices else Q
    return Q, samples - _total(setting, sound)


def _exact_ranks(
    setting: _Setting, model: Model, t: Scalar, normal: Any, x: Array, sound: Bool[Array, " N"]
) -> Float[Array, " N"]:
    """F of each sample's squared Mahalanobis distance."""
    target = chart(setting.name)
    frame = whitener(normal.mean, normal.root, target.angles)

    def whitened(x: Array) -> tuple:
        return whiten(frame, target.from_state(model, t, x), target.angles)

    z = jnp.stack(map_within(setting.memory, whitened, x))
    known = sound & jnp.isfinite(z).all(axis=0)
    z, count = jnp.where(known[None], z, 0.0), _total(setting, known.sum())
    if setting.recentred:
        z -= _total(setting, z.sum(axis=1, keepdims=True)) / jnp.maximum(count, 1)
    # A sample with no elements is infinitely far off.
    ranks = jnp.where(known, chi_squared_cdf(jnp.sum(z * z, axis=0)), 1.0)
    return jnp.where(sound & (count > 0), ranks, jnp.nan)


def _scores(
    setting: _Setting,
    model: Model,
    t: Scalar,
    distribution: AbstractDistribution,
    x: Array,
    sound: Bool[Array, " N"],
    draws: Draws,
) -> tuple[Array, Array]:
    """The scores of the samples, in any order, and of the distribution's own draws."""
    target = chart(setting.name)
    y = map_within(setting.memory, lambda x: target.from_state(model, t, x), x)
    if (key := distribution.sort_key(target.angles)) is not None:
        order = jnp.argsort(y @ key)
        y, sound = y[order], sound[order]

    def point(draw: Draws) -> Array:
        return distribution.points((draw[0][None], draw[1][None]))[0]

    own = map_within(setting.memory, point, draws)
    both = jnp.concatenate([y, own])
    count = -(-len(both) // max(1, setting.memory // _BYTES_A_SCORE))
    blocks = _padded(both, count).reshape(count, -1, 6).swapaxes(1, 2)
    scores = distribution.scores(blocks, target.angles).ravel()[: len(both)]
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    scores = jnp.where(jnp.concatenate([sound, ~jnp.isnan(own[:, 0])]), scores, jnp.nan)
    return scores[: len(y)], scores[len(y) :]


def ranks_among(scores: Float[Array, " N"], references: Float[Array, " M"]) -> Float[Array, " N"]:
    """`ranks.ranks_among`, of those that are not NaN."""
    scores, references = jnp.sort(scores, stable=False), jnp.sort(references, stable=False)
    below = jnp.searchsorted(references, scores, method="scan_unrolled")
    lowest, shared = scores <= references[0], jnp.sum(references == references[0])
    spread = shared * (jnp.arange(len(scores)) + 0.5) / jnp.maximum(lowest.sum(), 1)
    below = jnp.where(lowest & (shared > 1), spread, below)
    return jnp.where(
        jnp.isnan(scores), jnp.nan, (below + 0.5) / (jnp.sum(~jnp.isnan(references)) + 1)
    )


def statistic(ranks: Float[Array, " N"]) -> Scalar:
    """`cramer_von_mises.statistic`, of the sorted ranks that are not NaN."""
    present = ~jnp.isnan(ranks)
    N = jnp.maximum(present.sum(), 1)
    misses = jnp.where(present, (jnp.arange(len(ranks)) + 0.5) / N - ranks, 0.0)
    return jnp.where(N >= 2, 1 / (12 * N) + jnp.sum(misses**2), jnp.nan)


def _total(setting: _Setting, x: Array) -> Array:
    return lax.psum(x, AXIS) if setting.devices else x


def _padded(x: Array, multiple: int) -> Array:
    """With its last row repeated, up to a multiple of rows."""
    return jnp.pad(x, [(0, -len(x) % multiple), *[(0, 0)] * (x.ndim - 1)], "edge")
