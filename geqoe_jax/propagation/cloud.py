"""Many orbits at once: a Monte Carlo cloud, or a catalogue. In Newton's Cartesian equations."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from geqoe_jax.backend.devices import (
    accelerated,
    by_path,
    device_options,
    follows_arrays,
    working_memory,
)
from geqoe_jax.backend.mesh import as_mesh, held_here, on_shares, place
from geqoe_jax.backend.parallel import each_chunk, spread
from geqoe_jax.backend.tracing import at_top_level, is_concrete, is_remote
from geqoe_jax.elements.convert import placeholder_state
from geqoe_jax.errors import GeqoeError, Reason
from geqoe_jax.forces.gravity.harmonics import in_float32
from geqoe_jax.forces.model import Model, as_times, replace, within_span
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.progress import progress_bar
from geqoe_jax.numerics.units import STATE
from geqoe_jax.numerics.vec import Scalar, split
from geqoe_jax.propagation.chunks import Chunks, sort_into_chunks
from geqoe_jax.propagation.cloud_system import CloudSystem
from geqoe_jax.propagation.groups import even_width, in_groups, sort_into_groups, widest_group
from geqoe_jax.propagation.integrator.driver import Integration, initial_carry
from geqoe_jax.propagation.integrator.method import MAX_STEPS, Method, as_method
from geqoe_jax.propagation.orbit import as_output_times, check_start
from geqoe_jax.propagation.results import Cloud, warn_of_failures
from geqoe_jax.solvers.multistep import Multistep

TOLERANCE = 3e-11

_FEWEST_TO_UNROLL, _FEWEST_FOR_FLOAT32 = 32, 1000
# Times to a window, and chunks to a call. Many samples get short windows, to save memory.
_WINDOW, _WINDOW_IF_MANY, _MANY = (32, 1), (8, 8), 200_000
_BYTES_AN_OUTPUT = 160  # On a device: a state in two windows, and the sorting of its rank.


class Job(NamedTuple):
    """What the chunks of a cloud share."""

    model: Model
    method: Method
    t0: Scalar
    times: Float[Array, " T"]
    varied: Varied
    stm: bool


@follows_arrays
def propagate_cloud(
    model: Model,
    samples: Any,
    times: Any,
    stm: bool = False,
    *,
    t0: ArrayLike = 0.0,
    parameters: tuple[Callable[[Model], Any], Any] | None = None,
    tolerance: ArrayLike = TOLERANCE,
    solver: diffrax.AbstractSolver | None = None,
    step: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    mesh: Mesh | None = None,
    gather: bool = True,
    float32: bool | None = None,
    progress: bool | None = None,
) -> Cloud:
    """Propagate N states, at `t0`, to the `times`. They may be alike or not.

    It works under `jit` and `vmap`, and has derivatives in both modes. Called outside them, it
    uses every core. It runs on the device that its arrays were put on: see `device_options`.

    Args:
        model: the forces.
        samples: (N, 6) inertial positions and velocities, in km and km/s.
        times: (T,) seconds from the epoch: of either sign, in any order, repeats allowed.
        stm: also integrate each sample's Cartesian transition matrix.
        t0: the time of all the samples. See `propagate`.
        parameters: (where, values), to give each sample its own values of some numbers of the
            model. where(model) picks leaves, as in `equinox.tree_at`, and `values` has shape
            (N, P), where P is their total size. With `stm`, the matrices gain a column for each.
        tolerance: the relative error allowed in a step.
        solver: any diffrax solver. The default is a block multistep method of order 10.
        step: a fixed step in seconds, in place of error control.
        max_steps: the most steps on each side of `t0`.
        mesh: devices to share the samples among.
        gather: whether every process of a `mesh` gets the whole result. If not, each device keeps
            an equal run of the samples, which may come split over the processes too.
        float32: whether to sum the harmonics beyond J2 in float32, up to degree 120. It adds noise
            of a few centimetres, but none to derivatives. By default, only for 1,000 samples or
            more, above degree 12, in a known field as smooth as the Earth's, with no `stm`, and
            at a `tolerance` no tighter than the default.
        progress: whether to show a bar. By default, only for long work in a terminal or notebook.

    Returns:
        The cloud. A sample that is bad at the start, or fails or hits the surface later, is NaN
        from then on, with `ok` false and one warning. The others are unharmed.

    Raises:
        StateError: if no sample is a bound orbit.
        SpanError: if a time is outside the model's span.
    """
    t0, times = as_times(model, t0, "t0", ()), as_output_times(model, times)
    samples = as_samples(model, t0, samples)
    varied, values = as_parameters(model, parameters, len(samples))
    method = as_method(Multistep, solver, tolerance, step, max_steps)
    model = with_precision(model, method, len(samples), False if stm else float32)
    job, mesh = Job(model, method, t0, times, varied, bool(stm)), as_mesh(mesh)
    _check_shares(samples, values, mesh, gather)
    cloud = run(job, samples, values, mesh, progress, gather=bool(gather), unlike=job.stm)
    warn_of_failures(dataclasses.replace(cloud, reason=held_here(cloud.reason)))
    return cloud


def with_precision(model: Model, method: Method, count: int, float32: bool | None) -> Model:
    """The model for a cloud, with its small harmonics in float32 if asked, or if that pays."""
    if by_default := float32 is None:
        loose = is_concrete(method.tolerance) and float(method.tolerance) >= TOLERANCE
        float32 = loose and count >= _FEWEST_FOR_FLOAT32
    if not float32:
        return model
    return replace(model, potentials=tuple(in_float32(U, by_default) for U in model.potentials))


def as_samples(model: Model, t0: Any, samples: Any, name: str = "samples") -> Float[Array, "N 6"]:
    """The initial states. Some may be bad, but not all."""
    samples = as_floats(samples, name, ("N", 6), unit=STATE, precious=True)
    if len(samples) == 0:
        raise GeqoeError(f"{name} is empty. Give at least one state.")
    if is_concrete(samples, model.mu, model.radius):
        with np.errstate(all="ignore"):
            r, v = (np.linalg.norm(part, axis=1) for part in np.split(samples, 2, axis=1))
            if not np.any((r * v * v < 2 * float(model.mu)) & (r > float(model.radius))):
                check_start(model, samples[0], t0)
    return samples


def as_parameters(model: Model, parameters: Any, count: int) -> tuple[Varied, Float[Array, "N P"]]:
    """Which leaves vary, and each sample's values."""
    if parameters is None:
        return Varied(), np.zeros((count, 0))  # pyright: ignore[reportReturnType]
    if not (isinstance(parameters, tuple | list) and len(parameters) == 2):
        raise GeqoeError("parameters must be a pair (where, values).")
    varied, values = Varied.of(model, parameters[0]), as_floats(parameters[1], "The parameters")
    values = values[:, None] if values.ndim == 1 else values
    return varied, as_floats(values, "The parameters", (count, len(varied.values(model))))


def _check_shares(samples: Any, values: Any, mesh: Mesh | None, gather: bool) -> None:
    if mesh is not None and not gather:
        if spare := len(samples) % mesh.size:
            raise GeqoeError(
                f"With gather=False each of the {mesh.size} devices keeps an equal share, but "
                f"there are {len(samples):,} samples. Give {mesh.size - spare} more."
            )
    elif is_remote(samples) or is_remote(values):
        raise GeqoeError("The samples are split over processes. Pass their mesh, and gather=False.")


def run(
    job: Job,
    samples: Float[Array, "N 6"],
    values: Float[Array, "N P"],
    mesh: Mesh | None = None,
    progress: bool | None = False,
    *,
    gather: bool = True,
    unlike: bool = False,
) -> Cloud:
    """`propagate_cloud` on checked input, with no warning. See `sort_into_groups` for `unlike`."""
    mesh, rows = as_mesh(mesh), (samples, values)
    progress = progress if at_top_level() and mesh is None else False

    def in_chunks(chunks: Chunks, wide: bool) -> tuple:
        dealt = chunks.deal(samples), chunks.deal(values)
        with progress_bar("Propagating", len(dealt[0]), progress) as advance:
            results = spread(one_chunk, job, dealt, mesh, advance, wide=wide)
        return jax.tree.map(chunks.collect, results)

    def cpu() -> tuple:
        return in_chunks(sort_into_chunks(job.model, samples, job.stm), False)

    def accelerator() -> tuple:
        memory, devices = working_memory(job, rows, mesh=mesh), 1 if mesh is None else mesh.size
        widest = widest_group(job.model, job.varied, job.stm, len(job.times), memory)
        groups = sort_into_groups(job.model, samples, widest, unlike, devices)
        if mesh is not None:
            return in_chunks(groups, True)
        with progress_bar("Propagating", len(groups.members), progress) as advance:
            return in_groups(one_chunk, job, rows, groups.members, advance)

    if mesh is None:
        results = by_path(cpu, accelerator, job, rows)
    elif gather:
        results = accelerator() if accelerated(mesh=mesh) else cpu()
    else:
        shared = job, unlike, accelerated(mesh=mesh), working_memory(mesh=mesh)
        results = on_shares(_own_share, shared, rows, mesh, (0, 0), 1)
    states, stm, reason = cast(Any, results)
    times, t0 = jnp.asarray(job.times), jnp.asarray(job.t0)
    return Cloud(times, states=states, cartesian_stm=stm, covariances=None, reason=reason, t0=t0)


def _own_share(shared: tuple[Job, bool, bool, int], samples: Array, values: Array) -> tuple:
    """A device sorts its own samples and puts them back in order, so none is ever sent."""
    job, unlike, wide, memory = shared
    with device_options(path="accelerator" if wide else "cpu", memory=memory):
        cloud = run(job, samples, values, unlike=unlike)
    return cloud.states, cloud.cartesian_stm, cloud.reason


def stream(
    job: Job, samples: Float[Array, "N 6"], values: Float[Array, "N P"]
) -> tuple[Chunks, Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """The same cloud a few times at once, outwards from the start, in bounded memory.

    Each window is (indices of the times, states of shape (chunks, times, 6, n), reasons of shape
    (chunks, times, n)). The arrays are reused: finish with one window before taking the next.
    """
    chunks = sort_into_chunks(job.model, samples, False)
    size, group = _WINDOW if len(samples) < _MANY else _WINDOW_IF_MANY

    def windows() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        dealt, results = (chunks.deal(samples), chunks.deal(values)), None
        for indices, shared in _windows(job, size):
            bookmark = _blank_bookmark(shared, dealt) if results is None else results[0]
            results = spread(_window, shared, (*dealt, bookmark), into=results, group=group)
            states, reasons = (np.asarray(part)[:, : len(indices)] for part in results[1])
            yield indices, states, reasons

    return chunks, windows()


def stream_on_devices(
    job: Job, samples: Float[Array, "N 6"], values: Float[Array, "N P"], mesh: Mesh | None
) -> Iterator[tuple[np.ndarray, Array, Array]]:
    """The windows of `stream` for like samples, which stay on the devices that integrate them.

    The last chunks are padded with repeats, and a short window with its last time.
    """
    count, devices, memory = (
        len(samples),
        1 if mesh is None else mesh.size,
        working_memory(mesh=mesh),
    )
    size = (_WINDOW if count < _MANY else _WINDOW_IF_MANY)[0]
    size = min(size, 1 << (len(job.times) - 1).bit_length())
    size = max(1, min(size, memory // 2 * devices // (_BYTES_AN_OUTPUT * count)))
    if accelerated(mesh=mesh):
        widest = widest_group(job.model, job.varied, False, size, memory // 2)
        order, width, spare = np.arange(count), even_width(count, widest, devices), 0
    else:
        members = sort_into_chunks(job.model, samples, False).members
        order, width, spare = members.ravel(), members.shape[1], None
    lanes = np.pad(order[:count], (0, -count % (width * devices)), "edge").reshape(-1, width)
    dealt = place(tuple(x[lanes].swapaxes(1, 2) for x in (samples, values)), mesh, 0)
    del samples, values  # Over a mesh, a process now holds only its share.

    bookmark = None
    for indices, shared in _windows(job, size):
        bookmark = _blank_bookmark(shared, dealt) if bookmark is None else bookmark
        work, parts = (_window, shared, spare), ((*dealt, bookmark),)
        bookmark, (states, reasons) = on_shares(each_chunk, work, parts, mesh, (0,), 0)
        del parts
        yield indices, states, reasons


def _windows(job: Job, size: int) -> Iterator[tuple[np.ndarray, tuple]]:
    """The indices of each window's times, and what its chunks share."""
    t0, times = float(job.t0), np.asarray(job.times)
    order = np.argsort(np.abs(times - t0), kind="stable")
    for sign, side in (1, order[times[order] >= t0]), (-1, order[times[order] < t0]):
        for first in range(0, len(side), size):
            indices = side[first : first + size]
            window = job._replace(times=times[np.pad(indices, (0, size - len(indices)), "edge")])
            yield indices, (window, np.asarray(sign * times[side[-1]]), np.asarray(first == 0))


def _enter(
    job: Job, x: Float[Array, "6 n"], values: Float[Array, "P n"]
) -> tuple[CloudSystem, Any, Array]:
    """The system and its state, with a stand-in and a `Reason` for each sample that is bad."""
    model, wide = job.model, x.shape[1] >= _FEWEST_TO_UNROLL
    finite = jnp.all(jnp.isfinite(x), axis=0) & jnp.all(jnp.isfinite(values), axis=0)
    values = jnp.where(
        finite[None], values, jax.lax.stop_gradient(job.varied.values(model))[:, None]
    )
    lanes = CloudSystem(model, job.varied, values, job.stm, wide)

    t0, (r, v) = within_span(model, job.t0), split(jax.lax.stop_gradient(x))
    own = jax.vmap(lambda r, p: job.varied.apply(model, p).potential(t0, r.array()), (0, 1))
    unbound = v @ v / 2 - model.mu / r.norm() + own(r, jax.lax.stop_gradient(values)) >= 0
    reason = jnp.select(
        [~finite, r.norm() <= model.radius, unbound],
        [int(Reason.NOT_FINITE), int(Reason.IMPACT), int(Reason.UNBOUND)],
    )
    return (
        lanes,
        lanes.start(jnp.where(reason[None] == 0, x, placeholder_state(model)[:, None])),
        reason,
    )


def one_chunk(
    job: Job, chunk: tuple[Array, Array]
) -> tuple[Array, Array | None, Int[Array, "T n"]]:
    """The states, any transition matrices, and the reasons, for samples that share their steps."""
    lanes, y0, reason = _enter(job, *chunk)
    ys, reason = Integration(lanes, job.method, job.t0, y0, job.times).run(reason)
    ys = jax.tree.map(lambda y: nan_unless(reason == 0, jnp.moveaxis(y, -1, 1)), ys)
    return (*ys, reason) if job.stm else (ys, None, reason)


def _window(shared: tuple[Job, Scalar, Array], chunk: tuple[Array, Array, Any]) -> tuple:
    job, horizon, first = shared
    lanes, y0, reason = _enter(job, *chunk[:2])
    integration = Integration(lanes, job.method, job.t0, y0, job.times)
    bookmark, (ys, reason) = integration.resume(reason, horizon, first, chunk[2])
    return bookmark, (ys, reason.astype(jnp.int8))


def _blank_bookmark(shared: tuple, dealt: tuple) -> Any:
    """Room for each chunk's bookmark. The first window does not read it."""
    job = shared[0]

    def shape(x: Array, values: Array) -> Any:
        lanes = CloudSystem(job.model, job.varied, values, False, False)
        return initial_carry(lanes, job.method, x, jnp.zeros(x.shape[1], int), jnp.zeros((), int))

    one = jax.eval_shape(shape, *(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in dealt))
    return jax.tree.map(
        lambda x: np.broadcast_to(np.zeros((), x.dtype), (len(dealt[0]), *x.shape)), one
    )
