"""Choosing between values, and marking those that have failed."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def select(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), yes, no)


def nan_unless(ok: Any, tree: Any) -> Any:
    """NaN where `ok`, which spans the leading axes, is false. No gradient passes through there."""

    def masked(values: Array) -> Array:
        keep = jnp.expand_dims(ok, range(jnp.ndim(ok), values.ndim))
        # 0 / 0 makes a NaN only where one is due. A literal one would trip `jax_debug_nans`.
        return jnp.where(keep, values, 0.0) + 0.0 / keep.astype(float)

    return jax.tree.map(masked, tree)
