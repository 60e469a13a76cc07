"""Turning what a caller passes into float64 arrays, or into an error that says what is wrong."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import GeqoeError, warn
from geqoe_jax.numerics.units import Unit, in_unit


def as_floats(
    value: Any, name: str, shape: tuple | None = None, *, unit: Unit = "", precious: bool = False
) -> Array:
    """`value` as float64, of a `shape` in which a string is any size and `...` any leading axes.

    The result is a NumPy array if the value is known, so that it can be checked under `jit` too.
    Quantities and durations are converted to `unit`; without one they are refused.
    A `precious` value in a narrower float has already lost accuracy, and gets a warning.
    """
    if jnp.result_type(float) != np.float64:
        raise GeqoeError(
            "JAX's 64-bit mode is off, and float32 cannot hold an orbit. "
            "Call jax.config.update('jax_enable_x64', True)."
        )
    value = in_unit(value, name, unit)
    try:
        array: Any = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise GeqoeError(f"{name} must be an array of real numbers: {error}") from None
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    if not (floating or jnp.issubdtype(array.dtype, jnp.integer)):
        raise GeqoeError(f"{name} must be an array of real numbers, but came as {value!r:.60}.")
    if shape is not None and not _fits(array.shape, shape):
        wanted = ", ".join("..." if size is ... else str(size) for size in shape)
        wanted += "," * (len(shape) == 1)
        raise GeqoeError(f"{name} must have shape ({wanted}), but has shape {array.shape}.")
    if precious and floating and array.dtype != np.float64:
        warn(
            f"{name} came as {array.dtype} and is promoted to float64, but it has already lost "
            "accuracy (half a metre, for a position). Create it in float64."
        )
    return array.astype(np.float64)


def as_parameter(
    value: Any,
    name: str,
    shape: tuple = (),
    *,
    unit: Unit = "",
    above: float | None = None,
    least: float = -np.inf,
) -> Array:
    """A leaf of a model: finite and, if asked, strictly `above` one bound or at `least` another."""
    array = as_floats(value, name, shape, unit=unit)
    if is_concrete(array):
        if not np.all(np.isfinite(array)):
            raise GeqoeError(f"{name} must be finite, but is {array}.")
        if above is not None and np.any(array <= above):
            raise GeqoeError(f"{name} must be greater than {above:g}, but is {array}.")
        if np.any(array < least):
            raise GeqoeError(f"{name} must be at least {least:g}, but is {array}.")
    return jnp.asarray(array)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, known before tracing, of at `least` this size."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
    if not whole or int(value) < least:
        raise GeqoeError(f"{name} must be a whole number, at least {least}, but is {value!r}.")
    return int(value)


def _fits(actual: tuple[int, ...], wanted: tuple) -> bool:
    if wanted[:1] == (...,):
        wanted = wanted[1:]
        actual = actual[max(0, len(actual) - len(wanted)) :]
    return len(actual) == len(wanted) and all(
        isinstance(size, str) or size == found for found, size in zip(actual, wanted, strict=True)
    )
