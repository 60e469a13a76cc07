"""Reciprocals and roots whose derivatives only multiply.

XLA gives each division that has several users a kernel of its own, and the usual rules add more
divisions with every derivative. A kernel costs compile time and memory; equal `per`s share one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def per(x: Array) -> Array:
    """1 / x."""
    return 1 / x


@jax.custom_jvp
def root(x: Array) -> Array:
    """√x."""
    return jnp.sqrt(x)


@jax.custom_jvp
def per_root(x: Array) -> Array:
    """1 / √x, in a form that XLA does not turn into its slow reciprocal square root."""
    return jnp.sqrt(x) / x


per.defjvps(lambda dx, y, _: -y * y * dx)
root.defjvps(lambda dx, y, _: 0.5 * per(y) * dx)
per_root.defjvps(lambda dx, y, _: -0.5 * y * y * y * dx)
