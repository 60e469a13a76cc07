"""What is being traced, and how: the questions that JAX has no settled public answer to."""

from typing import Any

import jax
import jax.core
from equinox.internal import unvmap_any
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known: no leaf is being traced, or is partly in other processes."""
    return not any(isinstance(x, jax.core.Tracer) or is_remote(x) for x in jax.tree.leaves(trees))


def is_remote(x: Any) -> bool:
    """Whether other processes hold part of this array."""
    if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return False
    return not (x.is_fully_addressable or x.is_fully_replicated)


def at_top_level() -> bool:
    """Whether no JAX transformation is under way, so that even closures hold no tracer."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def any_in_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `condition` holds for any member of any enclosing `vmap`.

    A loop on a batched condition masks, and so copies, all of its carry on every pass.
    """
    return unvmap_any(condition)


def stop_gradient(tree: Any) -> Any:
    """`lax.stop_gradient`, for a tree that may also hold functions, as a user's force can."""
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)
