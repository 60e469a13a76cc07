"""Where XLA's kernels begin and end on a CPU.

There a kernel has one output, and costs some 20 ms to compile. A term with several users is either
computed again for each, or gets a kernel of its own. `fused` makes one kernel of a whole formula,
with all its outputs; `fence` stores an array that would be computed again. Neither changes a value,
and other devices do without them.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from geqoe_jax.backend.primitive import Arrays, Like, Program, define, like, lower_as, of_some

T = TypeVar("T")
F = TypeVar("F", bound=Callable)

_LONG, _SPARE_SLOTS = 100, 4
_in_kernel = contextvars.ContextVar("in_kernel", default=False)


def fused(function: F) -> F:
    """A function of pytrees of scalars, compiled as one kernel, as is each of its derivatives.

    It may hold only arithmetic and `jnp.where`, and close over no array. Arrays as arguments are
    broadcast together, as by a NumPy ufunc.
    """

    @functools.cache
    def kernel(structure: Any, dtypes: tuple) -> tuple[Program, list[int], Any]:
        def parts(*args: Array) -> tuple:
            with unfused():
                result = jax.tree.map(jnp.asarray, function(*structure.unflatten(args)))
            return eqx.partition(result, eqx.is_inexact_array)

        zeros = [np.zeros((), dtype) for dtype in dtypes]
        traced, outputs = jax.make_jaxpr(parts, return_shape=True)(*zeros)
        read = {id(x) for e in traced.eqns for x in e.invars} | {*map(id, traced.jaxpr.outvars)}
        used = [i for i, x in enumerate(traced.jaxpr.invars) if id(x) in read]
        value = of_some(lambda args: jaxpr_as_fun(traced)(*args), (*used,), zeros)
        return Program.of(value, len(jax.tree.leaves(outputs[0]))), used, outputs

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if _in_kernel.get():
            return function(*args)
        leaves, structure = jax.tree.flatten(args)
        program, used, outputs = kernel(structure, tuple(map(jnp.result_type, leaves)))
        shape, (types, tree) = (
            jnp.broadcast_shapes(*map(np.shape, leaves)),
            jax.tree.flatten(outputs),
        )
        leaves = [jnp.broadcast_to(leaves[i], shape) for i in used]
        return eqx.combine(
            *tree.unflatten(FUSED.bind(*leaves, program=program, types=like(types, *shape)))
        )

    return cast(F, call)


@contextlib.contextmanager
def unfused() -> Iterator[None]:
    """Meanwhile, trace `fused` functions as they are written: slower to compile, faster if wide."""
    token = _in_kernel.set(True)
    try:
        yield
    finally:
        _in_kernel.reset(token)


def _each_entry(*args: Array, program: Program, types: Like) -> Arrays:
    return functools.reduce(lambda f, _: jax.vmap(f), args[0].shape, program.value)([*args])


def _as_reduction(*args: Array, program: Program, types: Like) -> Arrays:
    """A reduction is the one operation that XLA compiles for a CPU with several outputs.

    This one merges two copies of the arguments, and applies the function where they meet. Each
    entry counts the copies in it, so the result is the same in any order. LLVM folds all that away.
    """
    # Each output takes the slot of an argument of its own type, or else a new one.
    slots, free = [jnp.ones(()), *args], list(range(1, 1 + len(args)))
    places = []
    for output in types:
        place = next((i for i in free if slots[i].dtype == output.dtype), len(slots))
        slots += [jnp.zeros((), output.dtype)] * (place == len(slots))
        free = [i for i in free if i != place]
        places.append(place)

    # Every slot is stored, wanted or not, which long arrays cannot afford.
    if args[0].shape[-1:] >= (_LONG,) and len(slots) > len(types) + _SPARE_SLOTS:
        return fence(_each_entry(*args, program=program, types=types))

    def merge(a: Arrays, b: Arrays) -> tuple:
        later, meeting = b[0] > a[0], a[0] * b[0] > 0
        merged = [a[0] + b[0], *map(functools.partial(lax.select, later), b[1:], a[1:])]
        for place, value in zip(places, program.value([*b[1 : 1 + len(args)]]), strict=True):
            merged[place] = lax.select(meeting, value, merged[place])
        return tuple(merged)

    twice = tuple(lax.broadcast(x, (2, *args[0].shape)[: 1 + args[0].ndim - x.ndim]) for x in slots)
    zeros = tuple(x.dtype.type(0) for x in slots)
    # In a call of its own, its results count as used. StableHLO crashes on a reduction with none.
    results = jax.jit(lambda: lax.reduce(twice, zeros, merge, (0,)))()
    return [results[place] for place in places]


def _batch(args: Arrays, axes: Any, *, program: Program, types: Like) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    # The longer axis goes last, where it is vectorised.
    last = len(types[0].shape) if size > max(types[0].shape, default=0) else 0
    pairs = zip(args, axes, strict=True)
    args = [jnp.moveaxis(batching.bdim_at_front(x, axis, size), 0, last) for x, axis in pairs]
    types = tuple(jax.ShapeDtypeStruct(args[0].shape, x.dtype) for x in types)
    return FUSED.bind(*args, program=program, types=types), [last] * len(types)


FUSED = define("geqoe_fused", _each_entry)
batching.primitive_batchers[FUSED] = _batch
lower_as(FUSED, _as_reduction, platform="cpu")


def fence(tree: T) -> T:
    """The identity, but each leaf is computed once and stored."""
    return jax.tree.map(FENCE.bind, tree)


@jax.jit
def _identity(x: Array) -> Array:
    return lax.optimization_barrier(x)


def _opaque_call(x: Array) -> list:
    # XLA drops a bare barrier before it fuses, but never looks through a call that it must keep.
    return [set_xla_metadata(_identity(x), inlineable="false")]


FENCE = Primitive("geqoe_fence")
FENCE.def_impl(lambda x: x)
FENCE.def_abstract_eval(lambda x: x)
ad.deflinear2(FENCE, lambda cotangent, _: [cotangent])
batching.defvectorized(FENCE)
mlir.register_lowering(FENCE, lambda _, x: [x])
lower_as(FENCE, _opaque_call, platform="cpu")
