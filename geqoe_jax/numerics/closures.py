"""Making explicit what a function closes over, so that a derivative rule can see it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp


def hoist(function: Callable, *args: Any) -> tuple[Callable, list, Any]:
    """`function` with all that it closes over as a first argument; those values; its output.

    It is traced once, for arguments like `args`.
    """
    traced, output = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(output)

    def pure(constants: list, *args: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return pure, [jnp.asarray(constant) for constant in traced.consts], output
