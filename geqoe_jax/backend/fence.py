"""A barrier to fusion.

XLA fuses a value into each of its users, and so computes it again for each. On a CPU it removes
`lax.optimization_barrier` before it fuses, but it never looks through a call that may not be
inlined. Without fences the gravity kernel is four times slower.
"""

from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

T = TypeVar("T")

WIDE = 100
"""From this many entries on, an array is worth compile time for the sake of speed."""


def fence(tree: T) -> T:
    """The identity, but each leaf is computed once and stored."""
    return jax.tree.map(FENCE.bind, tree)


@jax.jit
def _identity(x: Array) -> Array:
    return lax.optimization_barrier(x)


def _opaque_call(x: Array) -> Array:
    return set_xla_metadata(_identity(x), inlineable="false")  # pyright: ignore[reportReturnType]


FENCE = Primitive("geqoe_fence")
FENCE.def_impl(lambda x: x)
FENCE.def_abstract_eval(lambda x: x)
ad.deflinear2(FENCE, lambda cotangent, _: [cotangent])
batching.defvectorized(FENCE)
mlir.register_lowering(FENCE, lambda _, x: [x])
mlir.register_lowering(FENCE, mlir.lower_fun(_opaque_call, multiple_results=False), platform="cpu")
