"""Handling arrays whose length is the user's, without compiling anew for each length."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import at_top_level, is_concrete
from geqoe_jax.numerics.progress import progress_bar

_CHUNK = 128


class Known:
    """An array as a static field, so that it stays known under `jit`."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.array(array)
        self.array.flags.writeable = False
        self.digest = hashlib.sha256(self.array.tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Known({self.digest})"


def namespace(*trees: Any) -> Any:
    """NumPy if the values are known, which compiles nothing, and otherwise `jax.numpy`."""
    return np if is_concrete(*trees) else jnp


def take(tree: Any, index: Any) -> Any:
    """The same rows of every leaf."""
    return jax.tree.map(lambda x: namespace(x, index).asarray(x)[index], tree)


def scan(step: Callable, shared: Any, carry: Any, rows: Any, title: str = "") -> tuple[Any, Any]:
    """`lax.scan` of step(shared, carry, row). One compiled program serves any number of rows.

    With a `title`, long work shows its progress.
    """
    count = len(jax.tree.leaves(rows)[0])
    if not at_top_level():
        return jax.lax.scan(lambda carry, row: step(shared, carry, row), carry, rows)
    carry, rows, parts = *jax.tree.map(np.asarray, (carry, rows)), []
    with progress_bar(title, count, None if title else False) as advance:
        for first in range(0, count, _CHUNK):
            chunk = take(rows, np.minimum(first + np.arange(_CHUNK), count - 1))
            size = min(_CHUNK, count - first)
            carry, outputs = _scan_chunk(step, shared, carry, chunk, np.asarray(size))
            carry = jax.tree.map(np.asarray, carry)
            parts.append(take(outputs, slice(size)))
            advance(size)
    return carry, jax.tree.map(lambda *chunks: np.concatenate(chunks), *parts)


@compiled
def _scan_chunk(step: Callable, shared: Any, carry: Any, rows: Any, size: Any) -> tuple[Any, Any]:
    one = jax.jit(lambda carry, row: step(shared, carry, row))  # so that it is traced once
    shapes = jax.eval_shape(one, carry, take(rows, 0))[1]
    outputs = jax.tree.map(lambda x: jnp.zeros((_CHUNK, *x.shape), x.dtype), shapes)

    def body(k: Any, state: tuple) -> tuple:
        carry, output = one(state[0], take(rows, k))
        return carry, jax.tree.map(lambda whole, x: whole.at[k].set(x), state[1], output)

    return jax.lax.fori_loop(0, size, body, (carry, outputs))
