"""`jit`, with compiler options that only the outermost `jit` can take."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.devices import on_cpu
from geqoe_jax.backend.primitive import PROGRAM, Arrays, Program, like
from geqoe_jax.backend.program_cache import Store, trim
from geqoe_jax.backend.tracing import at_top_level, is_concrete

F = TypeVar("F", bound=Callable)

_CPU_OPTIONS = {
    # The older emitter compiles these programs in half the time, and they run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # Our loops are too small to share among cores; chunks go to threads instead. The other passes
    # take a third of the compile time, and we hoist what matters out of our loops ourselves.
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,while-loop-invariant-code-motion,simplify-while-loops,"
        "reshape-mover"
    ),
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Our matrices are small: handing a product to other threads costs ten times the product.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}

_stores: list[Store] = []


def compiled(function: F) -> F:
    """`equinox.filter_jit`, tuned for a CPU when it is called outside any transformation."""
    plain = eqx.filter_jit(function)

    @functools.cache
    def tuned() -> Callable:
        return eqx.filter_jit(function, compiler_options=_cpu_options())  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not on_host(args):
            return _on_each_device(plain, args) if _varying(args) else plain(*args)
        return _stores[0].call(function, args, _cpu_options) if _stores else tuned()(*args)

    return cast(F, call)


def _varying(tree: Any) -> frozenset:
    """The axes of an enclosing `shard_map` over which any leaf varies."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if not is_concrete(leaf)]
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in tracers))


def _on_each_device(function: Callable, args: tuple) -> Any:
    """function(*args) as one primitive. Else `shard_map` would have every loop's carry declared."""
    arrays, static = eqx.partition(args, eqx.is_array)
    (leaves, inputs), axes = jax.tree.flatten(arrays), _varying(args)

    def parts(leaves: Arrays) -> tuple:
        return eqx.partition(
            function(*eqx.combine(inputs.unflatten(leaves), static)), eqx.is_inexact_array
        )

    pure, constants, shapes = hoist(parts, list(like(leaves)))
    count, smooth = len(constants), len(jax.tree.leaves(shapes[0]))
    program = Program.of(lambda x: jax.tree.leaves(pure([*x[:count]], x[count:])), smooth)
    leaves = [jax.lax.pcast(x, (*axes - _varying(x),), to="varying") for x in constants + leaves]
    results = PROGRAM.bind(*leaves, program=program, types=like(jax.tree.leaves(shapes)))
    return eqx.combine(*jax.tree.structure(shapes).unflatten(results))


@contextlib.contextmanager
def stored_in(folder: Path) -> Iterator[None]:
    """Meanwhile, keep compiled programs in this folder. See `Store` for when that is sound."""
    if not on_cpu() and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder))
    _stores.append(Store(folder))
    try:
        yield
    finally:
        _stores.pop()
        trim(folder)  # On an accelerator JAX fills it, and its own limit needs another package.


def on_host(*trees: Any) -> bool:
    """Whether work on these arrays runs here and now: on a CPU, and outside any transformation."""
    return at_top_level() and on_cpu(*trees)


def compiler_options(*arrays: Any) -> dict[str, Any]:
    """The XLA options of the library's own calls, for `jax.jit(..., compiler_options=...)`.

    On a CPU they save compile time and memory: about half, with JAX 0.10. On any other device
    there are none. The device is the one that the `arrays` were put on, or else JAX's default.
    JAX accepts options only on the outermost `jit`.
    """
    return _cpu_options() if on_cpu(*arrays) else {}


def _cpu_options() -> dict[str, Any]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        return dict(_known_options())


@functools.cache
def _known_options() -> dict[str, Any]:
    def known(name: str) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.zeros(())).compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if known(name)}


def each(function: Callable, *stacks: Any) -> Any:
    """`jax.vmap`, but a single row goes without its axis, and so shares kernels with its like."""
    if len(jax.tree.leaves(stacks)[0]) != 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))
