"""`jit`, with compiler options that only the outermost `jit` can take."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from geqoe_jax.numerics.inputs import at_top_level

F = TypeVar("F", bound=Callable)

_CPU_OPTIONS = {
    # The older emitter compiles these programs in half the time, and they run as fast.
    "xla_cpu_use_fusion_emitters": False,
    # Our loops are too small to share among cores; chunks go to threads instead.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


def compiled(function: F) -> F:
    """`equinox.filter_jit`, tuned for a CPU when it is called outside any transformation."""
    plain = eqx.filter_jit(function)

    @functools.cache
    def tuned() -> Callable:
        return eqx.filter_jit(function, compiler_options=_options())  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (tuned() if on_host() else plain)(*args)

    return cast(F, call)


def on_host() -> bool:
    """Whether code runs here and now: on a CPU, and outside any transformation."""
    return at_top_level() and jax.default_backend() == "cpu"


@functools.cache
def _options() -> dict[str, Any]:
    """The options that this version of XLA knows."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.zeros(())).compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if known(name)}
