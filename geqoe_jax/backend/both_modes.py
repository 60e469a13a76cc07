"""Functions with their own reverse rule that still take every derivative, in any nesting.

`jax.custom_vjp` forbids forward mode, and a `lax.while_loop` forbids reverse mode. But mixed
partials commute, so every derivative of f is forward mode applied to f, or to its pullback. Given
both as forward-differentiable functions, one primitive closes them under jvp, transpose and vmap.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Arrays = Sequence[Array]
Places = tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class _Pair:
    """value(args) -> outputs, and pull(places, args, cotangents) -> those of args[places]."""

    value: Callable[[Arrays], Arrays]
    pull: Callable[[Places, Arrays, Arrays], Arrays]


def call(
    function: Callable[[Arrays], tuple[Arrays, Any]],
    pull: Callable[[Places, Arrays, Arrays], Arrays],
    args: Arrays,
) -> tuple[Arrays, Any]:
    """function(args), which returns float arrays and a pytree that has no derivative.

    pull(places, args, cotangents of the float arrays) returns the cotangents of args[places].
    Neither function may close over a tracer.
    """
    pair = _Pair(lambda args: function(args)[0], pull)
    wrapped = jax.custom_jvp(lambda *args: function(args))

    def rule(args: Arrays, tangents: Arrays) -> tuple:
        outputs, constant = wrapped(*args)
        zeros = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), constant)
        return (outputs, constant), (_bind_tangent(pair, args, tangents, outputs), zeros)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*args)


def _push(function: Callable, places: Places, args: Arrays, tangents: Arrays) -> list[Array]:
    """The derivative of function(args) along `tangents` of args[places]."""

    def partial(moved: Arrays) -> Arrays:
        replaced = dict(zip(places, moved, strict=True))
        return function([replaced.get(i, arg) for i, arg in enumerate(args)])

    return list(jax.jvp(partial, ([args[i] for i in places],), (list(tangents),))[1])


def _second(
    pair: _Pair, places: Places, moved: Places, args: Arrays, tangents: Arrays, cotangents: Arrays
) -> list[Array]:
    """The Hessian of cotangents · value, times `tangents` of args[moved], in the rows `places`."""
    if not places:
        return []
    return _push(lambda args: pair.pull(places, args, cotangents), moved, args, tangents)


def _tangent(pair: _Pair, moved: Places, count: int) -> _Pair:
    """The jvp, as a function of the `count` arguments and then the tangents of args[moved]."""

    def pull(places: Places, both: Arrays, cotangents: Arrays) -> Arrays:
        args, tangents = both[:count], both[count:]
        linear = tuple(moved[i - count] for i in places if i >= count)
        first = pair.pull(linear, args, cotangents) if linear else []
        rows = tuple(i for i in places if i < count)
        return [*_second(pair, rows, moved, args, tangents, cotangents), *first]

    return _Pair(lambda both: _push(pair.value, moved, both[:count], both[count:]), pull)


def _pullback(pair: _Pair, moved: Places, count: int) -> _Pair:
    """The vjp into args[moved], as a function of the `count` arguments and then the cotangents."""

    def pull(places: Places, both: Arrays, tangents: Arrays) -> Arrays:
        args, cotangents = both[:count], both[count:]
        linear = [i - count for i in places if i >= count]
        first = _push(pair.value, moved, args, tangents) if linear else []
        rows = tuple(i for i in places if i < count)
        return [
            *_second(pair, rows, moved, args, tangents, cotangents),
            *(first[i] for i in linear),
        ]

    return _Pair(lambda both: pair.pull(moved, both[:count], both[count:]), pull)


def _batched(pair: _Pair, axes: list[int | None]) -> _Pair:
    def pull(places: Places, args: Arrays, cotangents: Arrays) -> Arrays:
        each = jax.vmap(lambda args, w: pair.pull(places, args, w), (axes, 0))
        results = zip(each(list(args), cotangents), (axes[i] for i in places), strict=True)
        return [x.sum(axis=0) if axis is None else jnp.moveaxis(x, 0, axis) for x, axis in results]

    return _Pair(lambda args: jax.vmap(pair.value, (axes,))(list(args)), pull)


def _bind(pair: _Pair, args: Arrays, like: Sequence[Any]) -> list[Array]:
    """Apply the primitive. The outputs have the shapes of those in `like`."""
    shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like)
    return _primitive.bind(*args, pair=pair, shapes=shapes)


def _bind_tangent(pair: _Pair, args: Arrays, tangents: Arrays, outputs: Arrays) -> list[Array]:
    moved = tuple(
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, (ad.Zero, SymbolicZero)) and tangent.dtype != jax.dtypes.float0
    )
    if not moved:
        return [jnp.zeros_like(output) for output in outputs]
    return _bind(_tangent(pair, moved, len(args)), [*args, *(tangents[i] for i in moved)], outputs)


def _jvp_rule(args: Arrays, tangents: Arrays, *, pair: _Pair, shapes: tuple) -> tuple:
    outputs = _bind(pair, args, shapes)
    return outputs, _bind_tangent(pair, args, tangents, outputs)


def _transpose_rule(cotangents: Arrays, *args: Any, pair: _Pair, shapes: tuple) -> list:
    linear = tuple(i for i, arg in enumerate(args) if ad.is_undefined_primal(arg))
    known = [
        jnp.zeros(x.aval.shape, x.aval.dtype) if i in linear else x for i, x in enumerate(args)
    ]
    both = [*known, *map(ad.instantiate_zeros, cotangents)]
    results = iter(_bind(_pullback(pair, linear, len(args)), both, [known[i] for i in linear]))
    return [next(results) if i in linear else None for i in range(len(args))]


def _batch_rule(args: Arrays, axes: Sequence[int | None], *, pair: _Pair, shapes: tuple) -> tuple:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    like = [jax.ShapeDtypeStruct((size, *shape.shape), shape.dtype) for shape in shapes]
    return _bind(_batched(pair, list(axes)), args, like), [0] * len(shapes)


def _evaluate(*args: Array, pair: _Pair, shapes: tuple) -> list[Array]:
    return list(pair.value(args))


_primitive = Primitive("geqoe_derivative")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, pair, shapes: list(shapes))
ad.primitive_jvps[_primitive] = _jvp_rule
ad.primitive_transposes[_primitive] = _transpose_rule
batching.primitive_batchers[_primitive] = _batch_rule
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
