"""Running one function on many chunks: on threads, in a compiled loop, or over a mesh."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.devices import OPTIONS, accelerated, working_memory
from geqoe_jax.backend.memory import map_within
from geqoe_jax.backend.mesh import as_mesh, on_shares
from geqoe_jax.backend.tracing import at_top_level

_SETTINGS: list[Any] = [jax.enable_x64, jax.default_device, jax.debug_nans, jax.debug_infs]
_SETTINGS += [jax.default_matmul_precision, jax.numpy_rank_promotion, jax.numpy_dtype_promotion]
_SETTINGS += [jax.default_prng_impl, jax.threefry_partitionable, jax.log_compiles, OPTIONS]
_compiling = threading.Lock()
_seen: set = set()


def spread(
    function: Callable[[Any, Any], Any],
    shared: Any,
    chunks: Any,
    mesh: Mesh | None = None,
    advance: Callable[[float], None] = lambda _: None,
    into: Any = None,
    group: int = 1,
    wide: bool = False,
) -> Any:
    """function(shared, chunk) for each chunk along the first axis of `chunks`, stacked.

    On the CPU's path, outside any transformation and without a mesh, the results are NumPy arrays,
    written `into` those of an earlier call if they are given, and `advance` counts the chunks that
    are done. A thread takes a `group` of chunks at once, which pays if each is little work.
    The accelerator's path takes as many at once as fit in its memory, or one if they are `wide`.
    """
    mesh, memory = as_mesh(mesh), None
    if accelerated(shared, chunks, mesh=mesh):
        memory = 0 if wide else working_memory(shared, chunks, mesh=mesh)
    if mesh is not None:
        return _over_mesh((function, shared, memory), chunks, mesh)
    if memory is not None or not at_top_level():
        return _in_a_loop(function, shared, chunks, memory)
    count = len(jax.tree.leaves(chunks)[0])
    firsts = range(0, count, group)

    def task(first: int) -> tuple:
        rows = slice(first, first + group)
        if rows.stop > count:
            rows = np.minimum(np.arange(first, rows.stop), count - 1)
        return function, shared, jax.tree.map(lambda x: x[rows], chunks)

    for first, result in zip(firsts, on_threads(_in_a_loop, map(task, firsts)), strict=True):
        if into is None:
            into = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), result)
        size = min(group, count - first)
        for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(result), strict=True):
            whole[first : first + size] = np.asarray(part)[:size]
        advance(size)
    return into


def on_threads(function: Callable, tasks: Iterable[tuple]) -> Iterator[Any]:
    """function(*task) for each task, in order, on every core. The tasks share their shapes.

    XLA does not spread a small loop over cores, but it releases the interpreter while it runs.
    """
    tasks = list(tasks)
    if len(tasks) < 2 or jax.config.values["jax_disable_jit"]:
        yield from (function(*task) for task in tasks)
        return
    leaves, structure = jax.tree.flatten(tasks[0])
    shapes = (np.shape(x) if eqx.is_array(x) else x for x in leaves)
    signature = hash((function, structure, *shapes))

    # JAX's settings belong to a thread, and a new one starts without the caller's.
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def work(task: tuple) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            with _compiling:  # Let one thread compile, and not each of them.
                if signature not in _seen:
                    result = function(*task)
                    _seen.add(signature)
                    return result
            return jax.block_until_ready(function(*task))

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        yield from pool.map(work, tasks)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@compiled
def _in_a_loop(function: Callable, shared: Any, chunks: Any, memory: int | None = None) -> Any:
    """A CPU takes the chunks in turn, each within its cache. An accelerator has some `memory`."""
    if len(jax.tree.leaves(chunks)[0]) == 1:
        result = function(shared, jax.tree.map(lambda x: x[0], chunks))
        return jax.tree.map(lambda x: x[None], result)
    if memory is None:
        return jax.lax.map(lambda chunk: function(shared, chunk), chunks)
    return map_within(memory, lambda chunk: function(shared, chunk), chunks)


def each_chunk(work: tuple[Callable, Any, int | None], chunks: Any) -> Any:
    """The loop over one device's chunks, for `on_shares`. `work` is (function, shared, memory)."""
    return _in_a_loop(*work[:2], chunks, work[2])


def _over_mesh(work: tuple, chunks: Any, mesh: Mesh) -> Any:
    """Each device takes an equal share of the chunks, and every process gets all the results."""
    count, top = len(jax.tree.leaves(chunks)[0]), at_top_level()
    # Neighbouring chunks are alike in cost, so they are dealt out like cards.
    dealt = np.minimum(np.arange(count + -count % mesh.size), count - 1).reshape(-1, mesh.size).T
    chunks = jax.tree.map(lambda x: x[dealt.ravel()], chunks)
    results = on_shares(each_chunk, work, (chunks,), mesh, (0,), 0, gather=True)
    back = np.unique(dealt.ravel(), return_index=True)[1]
    return jax.tree.map(lambda x: (np.asarray(x) if top else x)[back], results)
