"""A cloud in which each sample has its own noise.

The cloud is propagated a cell at a time. In each, the noise is a force that is linear in time,
whose leaves differ by sample, and whose two integrals have the law of the true process.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.parallel import spread
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.inputs import as_count
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation import cloud
from geqoe_jax.propagation.chunks import Chunks, sort_into_chunks
from geqoe_jax.propagation.integrator.method import MAX_STEPS, as_method
from geqoe_jax.propagation.orbit import as_output_times, check_start
from geqoe_jax.propagation.results import Cloud, warn_of_failures
from geqoe_jax.solvers.multistep import Multistep
from geqoe_jax.uncertainty.continuation import JUST_AFTER
from geqoe_jax.uncertainty.gaussian import Gaussian, as_key, as_prior, draw, draw_normals
from geqoe_jax.uncertainty.noise.cells import cells_for
from geqoe_jax.uncertainty.noise.process import Noise
from geqoe_jax.uncertainty.prior import Prior, square_root

_WINDOW = 32  # Cells to a call, in a stream.


def propagate_samples(
    model: Model,
    initial: Gaussian,
    times: Any,
    *,
    key: PRNGKeyArray,
    samples: int = 10_000,
    t0: ArrayLike = 0.0,
    tolerance: ArrayLike = cloud.TOLERANCE,
    mesh: Mesh | None = None,
) -> Cloud:
    """A Monte Carlo cloud of `initial`: each sample has its own state, parameters and noise.

    It is the cloud that `realism` tests against. The paths of the noise depend on the `times` as
    well as on the `key`. The other arguments, and the result, are those of `propagate_cloud`.
    """
    prior, times = as_prior(model, initial, t0), as_output_times(model, times)
    key, count = as_key(key), as_count(samples, "samples")
    check_start(model, prior.state, prior.t0)
    method = as_method(Multistep, None, tolerance, None, MAX_STEPS)
    job = cloud.Job(model, method, prior.t0, times, prior.varied, False)
    if not prior.noise.sources:
        result = cloud.run(job, *draw(model, prior, key, count), mesh)
    else:
        chunks, start = _start(model, prior, key, count)
        cells = cells_for(model, prior, times)
        rows = jnp.full(len(cells.ends), len(times)).at[cells.outputs].set(jnp.arange(len(times)))
        steps = _Steps(*cells[:4], jnp.arange(len(rows)), rows)
        shared = job, prior.noise, jax.random.key_data(key), steps
        _, (states, reason) = spread(_advance, shared, (start, start), mesh)
        reason = jnp.where(
            cells.reason[:, None] != 0, cells.reason[:, None], chunks.collect(reason)
        )
        states = jnp.where(reason[..., None] == 0, chunks.collect(states.swapaxes(2, 3)), jnp.nan)
        result = Cloud(jnp.asarray(times), states, None, None, reason, prior.t0)  # pyright: ignore
    warn_of_failures(result)
    return result


def stream_with_noise(
    job: cloud.Job, prior: Prior, key: PRNGKeyArray, count: int, mesh: Mesh | None
) -> tuple[Chunks, Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """The same cloud a few times at once, as from `cloud.stream`."""
    chunks, start = _start(job.model, prior, key, count)
    cells = jax.tree.map(np.asarray, cells_for(job.model, prior, job.times))
    job, total = job._replace(times=np.zeros(_WINDOW)), len(cells.ends)

    def windows() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        lanes = start
        for first in range(0, total, _WINDOW):
            numbers = first + np.arange(_WINDOW)
            starts, ends, signs, firsts = (
                part[np.minimum(numbers, total - 1)] for part in cells[:4]
            )
            starts = np.where(numbers < total, starts, ends)
            steps = _Steps(starts, ends, signs, firsts, numbers, np.arange(_WINDOW))
            shared = job, prior.noise, jax.random.key_data(key), steps
            lanes, (states, reason) = spread(_advance, shared, (start, lanes), mesh)
            indices = np.flatnonzero(cells.outputs // _WINDOW == first // _WINDOW)
            rows = cells.outputs[indices] - first
            if len(rows):
                yield indices, np.asarray(states)[:, rows], np.asarray(reason)[:, rows]

    return chunks, windows()


class _Lanes(NamedTuple):
    """The samples of a chunk."""

    x: Float[Array, "6 n"]
    values: Float[Array, "P n"]
    u: Float[Array, "U n"]
    numbers: Int[Array, " n"]
    reason: Int[Array, " n"]


class _Steps(NamedTuple):
    """Some cells, with the number of each and the row of the output that it fills."""

    starts: Any
    ends: Any
    signs: Any
    first: Any
    numbers: Any
    rows: Any


class _Sampled(eqx.Module):
    """The noise of one sample within one cell, as a force."""

    noise: Noise
    model: Model
    middle: Scalar
    line: Float[Array, "2 C"]
    """Each channel's value at the middle, and its rate."""

    def __call__(self, t: Scalar, x: State) -> Float[Array, " 3"]:
        pairs = zip(*map(jnp.unstack, jnp.unstack(self.line)), strict=True)
        u = [value + rate * (t - self.middle) for value, rate in pairs]
        return self.noise.acceleration(self.model, t, x, u)


def _start(model: Model, prior: Prior, key: PRNGKeyArray, count: int) -> tuple[Chunks, _Lanes]:
    states, values, u = _draw(model, prior, key, count)
    chunks = sort_into_chunks(model, states, False)
    states, values, u = map(chunks.deal, (states, values, u))
    return chunks, _Lanes(states, values, u, chunks.members, 0 * chunks.members)


@compiled
def _draw(model: Model, prior: Prior, key: PRNGKeyArray, count: int) -> tuple[Array, Array, Array]:
    D, root = len(prior.mean), square_root(prior.noise.joint(prior.covariance))
    offsets = draw_normals(key, count, len(root) - 6) @ root.T
    states, values = jax.vmap(lambda offset: prior.point(model, offset))(offsets[:, :D])
    return jnp.where(prior.sound, states, jnp.nan), values, offsets[:, D:]


def _advance(shared: tuple, chunk: tuple[_Lanes, _Lanes]) -> tuple[_Lanes, tuple[Array, Array]]:
    """A chunk through some cells: its last samples, and its states and reasons at the outputs."""
    (job, noise, key, steps), (start, lanes) = shared, chunk
    key, C = jax.random.fold_in(jax.random.wrap_key_data(key), 2), len(noise.owners)
    sigmas, n = noise.levels[noise.owners], len(start.numbers)

    def step(carry: tuple, cell: _Steps) -> tuple[tuple, None]:
        lanes, outputs = carry
        lanes = jax.tree.map(lambda a, b: jnp.where(cell.first, a, b), start, lanes)
        length = cell.signs * (cell.ends - cell.starts)
        mean, covariance = noise.moments(length)
        roots = jax.vmap(square_root)(covariance) * sigmas[:, None, None]

        def normals(number: Array) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(key, cell.numbers), number)
            return jax.random.normal(own, (C, 3))

        before = jnp.zeros((C, n)).at[noise.markov].set(lanes.u)
        drawn = jnp.einsum("ckl,ncl->kcn", roots, jax.vmap(normals)(lanes.numbers))
        u, whole, early = drawn + mean.T[..., None] * before[None]
        # The line with the same two integrals. In a cell of no length they are zero.
        h = jnp.maximum(length, 1e-9)
        line = jnp.concatenate([whole / h, cell.signs * (6 * whole - 12 * early) / h**2])

        force = _Sampled(noise, job.model, (cell.starts + cell.ends) / 2, jnp.zeros((2, C)))
        model = job.model.with_forces(force)
        own = Varied.of(model, lambda model: model.forces[-1].line)
        t0 = jnp.where((cell.starts == 0) & ~cell.first, JUST_AFTER, cell.starts)
        varied = Varied(job.varied.places + own.places)
        one = cloud.Job(model, job.method, t0, cell.ends[None], varied, False)
        x, _, reason = cloud.one_chunk(one, (lanes.x, jnp.concatenate([lanes.values, line])))
        reason = jnp.where(lanes.reason != 0, lanes.reason, reason[0])
        lanes = lanes._replace(x=x[0].T, u=u[noise.markov], reason=reason)
        pairs = zip(outputs, (lanes.x, reason), strict=True)
        return (lanes, tuple(a.at[cell.rows].set(b, mode="drop") for a, b in pairs)), None

    blank = jnp.zeros((len(job.times), 6, n)), jnp.zeros((len(job.times), n), int)
    return jax.lax.scan(step, (lanes, blank), steps)[0]
