"""A function as one JAX primitive that takes every derivative, in any nesting.

A `lax.while_loop` has no reverse mode, and `jax.custom_vjp` would take away its forward mode. But
mixed partials commute, so every derivative of f is forward mode applied to f or to its pullback.
A `Program` is that pair, and each rule here makes one program from another.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Arrays = Sequence[Array]
Places = tuple[int, ...]
Like = tuple[jax.ShapeDtypeStruct, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function of a list of arrays, and its pullback. Neither may close over a tracer."""

    value: Callable[[Arrays], Arrays]
    smooth: int
    """How many of the outputs, from the first on, have derivatives."""
    pull: Callable[[Places, Arrays, Arrays], Arrays]
    """pull(places, args, cotangents of the smooth outputs) gives those of args[places]."""
    derived: dict = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, value: Callable[[Arrays], Arrays], smooth: int) -> "Program":
        """A function that JAX can pull back by itself."""

        def pull(places: Places, args: Arrays, cotangents: Arrays) -> Arrays:
            function = of_some(lambda args: value(args)[:smooth], places, args)
            return jax.vjp(function, [args[i] for i in places])[1](list(cotangents))[0]

        return cls(jax.jit(value), smooth, pull)


def like(arrays: Sequence[Any], *lead: int) -> Like:
    """The types of the `arrays`, with any `lead` axes in front."""
    return tuple(jax.ShapeDtypeStruct((*lead, *x.shape), x.dtype) for x in arrays)


def of_some(function: Callable, places: Places, args: Sequence) -> Callable[[Arrays], list[Array]]:
    """function(args), as a function of args[places] alone."""
    return lambda some: list(
        function([some[places.index(i)] if i in places else arg for i, arg in enumerate(args)])
    )


def _push(function: Callable, places: Places, args: Arrays, tangents: Arrays) -> tuple[list, list]:
    """function(args), and its derivative along the `tangents` of args[places]."""
    return jax.jvp(of_some(function, places, args), ([args[i] for i in places],), ([*tangents],))


def _derived(make: Callable[..., Program]) -> Callable[..., Program]:
    """Make each derived program once, so that JAX knows it again and traces it once."""

    def cached(program: Program, *key: Any) -> Program:
        if (make, key) not in program.derived:
            new = make(program, *key)
            program.derived[make, key] = dataclasses.replace(new, value=jax.jit(new.value))
        return program.derived[make, key]

    return cached


def _second(
    f: Program, rows: Places, moved: Places, args: Arrays, tangents: Arrays, cotangents: Arrays
) -> list[Array]:
    """The Hessian of cotangents · f, times the `tangents` of args[moved], in some `rows`."""
    return (
        _push(lambda args: f.pull(rows, args, cotangents), moved, args, tangents)[1] if rows else []
    )


@_derived
def _tangent(f: Program, moved: Places, count: int) -> Program:
    """The jvp, as a function of the `count` arguments and then the tangents of args[moved]."""

    def value(both: Arrays) -> Arrays:
        return _push(f.value, moved, both[:count], both[count:])[1][: f.smooth]

    def pull(places: Places, both: Arrays, cotangents: Arrays) -> Arrays:
        args, rows = both[:count], tuple(i for i in places if i < count)
        linear = tuple(moved[i - count] for i in places if i >= count)
        first = f.pull(linear, args, cotangents) if linear else []
        return [*_second(f, rows, moved, args, both[count:], cotangents), *first]

    return Program(value, f.smooth, pull)


@_derived
def _pullback(f: Program, moved: Places, count: int) -> Program:
    """The vjp into args[moved], as a function of the `count` arguments and then the cotangents."""

    def pull(places: Places, both: Arrays, cotangents: Arrays) -> Arrays:
        args, rows = both[:count], tuple(i for i in places if i < count)
        linear = [i - count for i in places if i >= count]
        first = _push(f.value, moved, args, cotangents)[1] if linear else []
        return [
            *_second(f, rows, moved, args, cotangents, both[count:]),
            *(first[i] for i in linear),
        ]

    return Program(lambda both: f.pull(moved, both[:count], both[count:]), len(moved), pull)


@_derived
def _with_jacobian(f: Program, moved: Places) -> Program:
    """The Jacobian of each smooth output in args[moved], a row for each number; then the outputs.

    Forward mode carries all the rows through one pass of f. What is left for JAX to transpose is
    a matrix product, so reverse mode needs no replay, and no second copy of f to compile.
    """

    def units(args: Arrays) -> list[Array]:
        sizes = [args[i].size for i in moved]
        columns = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        pairs = zip(columns, (args[i] for i in moved), strict=True)
        return [jnp.asarray(unit.reshape(len(unit), *x.shape), x.dtype) for unit, x in pairs]

    def value(args: Arrays) -> Arrays:
        def row(unit: Arrays) -> tuple:
            outputs, slopes = _push(f.value, moved, args, unit)
            return slopes[: f.smooth], outputs

        rows, outputs = jax.vmap(row, out_axes=(0, None))(units(args))
        return [*rows, *outputs]

    def pull(places: Places, args: Arrays, cotangents: Arrays) -> Arrays:
        each = jax.vmap(functools.partial(_second, f, places, moved, args))
        rows = each(units(args), list(cotangents[: f.smooth]))
        first = f.pull(places, args, cotangents[f.smooth :])
        return [x + row.sum(axis=0) for x, row in zip(first, rows, strict=True)]

    return Program(value, 2 * f.smooth, pull)


@_derived
def _batched(f: Program, axes: tuple[int | None, ...]) -> Program:
    def pull(places: Places, args: Arrays, cotangents: Arrays) -> Arrays:
        each = jax.vmap(functools.partial(f.pull, places), ([*axes], 0))
        results = zip(each([*args], cotangents), (axes[i] for i in places), strict=True)
        return [x.sum(axis=0) if axis is None else jnp.moveaxis(x, 0, axis) for x, axis in results]

    return Program(lambda args: jax.vmap(f.value, ([*axes],))([*args]), f.smooth, pull)


def define(name: str, evaluate: Callable) -> Primitive:
    """A primitive with the parameters `program` and `types`, and its rules of differentiation."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def jvp(args: Arrays, tangents: Arrays, *, program: Program, types: Like) -> tuple:
        outputs = primitive.bind(*args, program=program, types=types)
        slopes = _slopes(primitive, program, args, tangents, outputs)
        rest = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs[len(slopes) :]]
        return outputs, [*slopes, *rest]

    def transpose(cotangents: Arrays, *args: Any, program: Program, types: Like) -> list:
        linear = tuple(i for i, arg in enumerate(args) if ad.is_undefined_primal(arg))
        known = [ad.zeros_like_aval(x.aval) if i in linear else x for i, x in enumerate(args)]
        both = [*known, *map(ad.instantiate_zeros, cotangents)]
        back, types = _pullback(program, linear, len(args)), like([known[i] for i in linear])
        results = iter(primitive.bind(*both, program=back, types=types))
        return [next(results) if i in linear else None for i in range(len(args))]

    def abstract(*args: Any, program: Program, types: Like) -> list:
        # Within `shard_map`, the outputs vary over the same devices as the arguments.
        first = args[0].update(weak_type=False)
        whole = first.update(shape=(), sharding=first.sharding.update(spec=jax.P()))
        return [
            (first if x.shape == first.shape else whole).update(shape=x.shape, dtype=x.dtype)
            for x in types
        ]

    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(abstract)
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = jvp, transpose
    lower_as(primitive, evaluate)
    return primitive


def lower_as(primitive: Primitive, evaluate: Callable, platform: str | None = None) -> None:
    """Compile the primitive as this function. It runs on one device, and knows of no others."""

    def rule(context: Any, *args: Any, **parameters: Any) -> Any:
        inputs, outputs = ([*map(_plain, x)] for x in (context.avals_in, context.avals_out))
        context = context.replace(avals_in=inputs, avals_out=outputs)
        return mlir.lower_fun(evaluate, multiple_results=True)(context, *args, **parameters)

    mlir.register_lowering(primitive, rule, platform=platform)


def _plain(x: Any) -> Any:
    return jax.core.ShapedArray(x.shape, x.dtype)


def _moved(tangents: Sequence[Any]) -> Places:
    return tuple(
        i
        for i, x in enumerate(tangents)
        if not isinstance(x, ad.Zero | SymbolicZero) and x.dtype != jax.dtypes.float0 and x.size
    )


def _slopes(primitive: Primitive, f: Program, args: Arrays, tangents: Any, outputs: Arrays) -> list:
    """The tangents of the smooth outputs, as one linear operation that JAX can transpose."""
    if not ((moved := _moved(tangents)) and f.smooth):
        return []
    both, types = (*args, *(tangents[i] for i in moved)), like(outputs[: f.smooth])
    return primitive.bind(*both, program=_tangent(f, moved, len(args)), types=types)


def call(f: Program, args: Arrays, few: int) -> Arrays:
    """f.value(args). If at most `few` numbers move, a derivative goes by way of the Jacobian."""
    wrapped = jax.custom_jvp(lambda *args: list(f.value([*args])))

    def rule(args: Arrays, tangents: Arrays) -> tuple:
        moved = _moved(tangents)
        if 0 < sum(args[i].size for i in moved) <= few:
            results = call(_with_jacobian(f, moved), args, few)
            direction = jnp.concatenate([tangents[i].ravel() for i in moved])
            slopes = [jnp.tensordot(direction, rows, 1) for rows in results[: f.smooth]]
            outputs = results[f.smooth :]
        else:
            outputs = wrapped(*args)
            slopes = _slopes(PROGRAM, f, args, tangents, outputs)
        rest = [zero_from_primal(x, symbolic_zeros=True) for x in outputs[len(slopes) :]]
        return outputs, [*slopes, *rest]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*args)


def _batch(args: Arrays, axes: Sequence[int | None], *, program: Program, types: Like) -> tuple:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    outputs = PROGRAM.bind(*args, program=_batched(program, tuple(axes)), types=like(types, size))
    return outputs, [0] * len(types)


PROGRAM = define("geqoe_program", lambda *args, program, types: list(program.value(list(args))))
batching.primitive_batchers[PROGRAM] = _batch
