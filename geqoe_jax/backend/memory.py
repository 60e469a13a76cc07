"""Wide work in bounded memory: what a lane needs, and loops over as many lanes as fit."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PROBE = 1009  # Lanes in a trial trace. A prime, so that the arrays which have them stand out.
_ARRAYS_AT_ONCE = 8  # XLA holds fewer than this many of the size of the largest.


def bytes_a_lane(function: Callable, lane: Any) -> int:
    """About the working memory of function(lane) in each lane of a `vmap`, from its trace alone."""
    lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_PROBE, *x.shape), x.dtype), lane)
    sizes = _sizes(jax.make_jaxpr(jax.vmap(function))(lanes), set())
    return 8 * _ARRAYS_AT_ONCE * max([1, *(n // _PROBE for n in sizes if n % _PROBE == 0)])


def _sizes(jaxpr: Any, seen: set[int]) -> Iterator[int]:
    """The size of every array that a traced program makes."""
    seen.add(id(jaxpr))
    for equation in jaxpr.eqns:
        yield from (getattr(x.aval, "size", 0) for x in equation.outvars)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns") and id(inner) not in seen:
                    yield from _sizes(inner, seen)


def map_within(memory: int, function: Callable, rows: Any) -> Any:
    """`jax.vmap(function)(rows)`, in as few equal batches as fit in `memory` bytes.

    With no memory to spare, the rows go one at a time.
    """
    if memory == 0:
        return jax.lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    batches = -(-count // max(1, memory // bytes_a_lane(function, row)))
    if batches == 1:
        return jax.vmap(function)(rows)
    # The last row repeats to fill the last batch: a shorter one would be compiled apart.
    picks = jnp.minimum(jnp.arange(count + -count % batches), count - 1).reshape(batches, -1)

    def batch(picks: jax.Array) -> Any:
        return jax.vmap(function)(jax.tree.map(lambda x: jnp.asarray(x)[picks], rows))

    results = jax.lax.map(batch, picks)
    return jax.tree.map(lambda x: x.reshape(picks.size, *x.shape[2:])[:count], results)


def blank(part: Any, count: int) -> Any:
    """Room for `count` lanes of results, of which `part` has some along its second axis."""
    return jax.tree.map(lambda x: jnp.zeros((x.shape[0], count, *x.shape[2:]), x.dtype), part)


def write_lanes(whole: Any, part: Any, lanes: Any) -> Any:
    """whole[:, lanes] = part, for each array. Lanes beyond the end are dropped."""

    def write(whole: jax.Array, part: jax.Array) -> jax.Array:
        # Only a scatter along the first axis is done in place. Any other transposes the whole.
        (times, count, *rest), width = whole.shape, len(lanes)
        rows = np.arange(times)[:, None] * count + lanes[None]
        beyond = times * count + jnp.arange(times * width).reshape(times, width)
        rows = jnp.where(lanes[None] < count, rows, beyond).ravel()
        flat = whole.reshape(times * count, *rest).at[rows]
        flat = flat.set(part.reshape(times * width, *rest), mode="drop", unique_indices=True)
        return flat.reshape(whole.shape)

    return jax.tree.map(write, whole, part)


write_lanes_in_place = jax.jit(write_lanes, donate_argnums=0)
