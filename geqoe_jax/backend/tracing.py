"""What is being traced, and how: the questions that JAX has no settled public answer to."""

from typing import Any

import jax
import jax.core
from equinox.internal import unvmap_any
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known: no leaf is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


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
