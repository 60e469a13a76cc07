"""Which device the work is on, which path it takes there, and how much memory it may use.

A CPU's path gives narrow chunks to threads, so that each stays in a core's cache. An accelerator's
takes groups as wide as its memory allows, in turn. Either runs on any device.
"""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.core
from jax.sharding import Mesh

from geqoe_jax.backend.tracing import at_top_level
from geqoe_jax.errors import GeqoeError, unknown_name

T = TypeVar("T")
F = TypeVar("F", bound=Callable)

_PATHS = ("cpu", "accelerator")
_LEAST_MEMORY, _MOST_BY_DEFAULT, _SHARE_OF_DEVICE = 10**6, 10**9, 4

# (path, memory). It is part of the key of every `jit`, so a change is never lost in a cache.
OPTIONS: Any = jax.make_user_context((None, None))


@contextlib.contextmanager
def device_options(*, path: str | None = None, memory: float | None = None) -> Iterator[None]:
    """A context that sets how clouds, catalogues and `realism` use their device.

    An option that is left out keeps its value. Enter it outside your own `jit`, or inside.

    Args:
        path: "cpu" for narrow chunks on threads, or "accelerator" for wide groups in turn. Either
            runs on any device. By default, that of the device on which the arrays live.
        memory: the bytes that a group may use on a device, besides the input and the results. By
            default, a quarter of the device's memory, and at most 1e9.
    """
    if path is not None and not (isinstance(path, str) and path in _PATHS):
        raise unknown_name("path", path, _PATHS)
    number = isinstance(memory, numbers.Real)
    if memory is not None and not (number and _LEAST_MEMORY <= memory < math.inf):
        raise GeqoeError(f"memory is a number of bytes, at least 1e6, but is {memory!r:.60}.")
    outer_path, outer_memory = OPTIONS.value
    with OPTIONS((path or outer_path, outer_memory if memory is None else int(memory))):
        yield


def _committed(trees: Any) -> Any:
    """The first array that was put on its devices on purpose. JAX moves the others as it likes."""
    arrays = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array))
    return next((x for x in arrays if not isinstance(x, jax.core.Tracer) and x.committed), None)


def _chosen_device(trees: Any, mesh: Mesh | None = None) -> Any:
    """The device that the mesh, the arrays or `jax.default_device` names, or else None."""
    if mesh is not None:
        return mesh.local_devices[0]
    if (array := _committed(trees)) is not None:
        return min(array.sharding.addressable_devices, key=lambda device: device.id)
    default = jax.default_device.value
    return jax.local_devices(backend=default)[0] if isinstance(default, str) else default


def on_cpu(*trees: Any, mesh: Mesh | None = None) -> bool:
    """Whether work on these arrays runs on a CPU."""
    device = _chosen_device(trees, mesh)
    return (jax.default_backend() if device is None else device.platform) == "cpu"


def accelerated(*trees: Any, mesh: Mesh | None = None) -> bool:
    """Whether work on these arrays takes the accelerator's path."""
    path = OPTIONS.value[0]
    return not on_cpu(*trees, mesh=mesh) if path is None else path == "accelerator"


def by_path(cpu: Callable[[], T], accelerator: Callable[[], T], *trees: Any) -> T:
    """The result of whichever function suits the device of these arrays."""
    chosen = OPTIONS.value[0] is not None or _chosen_device(trees) is not None
    if chosen or at_top_level() or jax.default_backend() == "cpu":
        return accelerator() if accelerated(*trees) else cpu()
    # A tracer has no device, and this machine has both kinds. Only one branch is compiled.
    return jax.lax.platform_dependent(
        cpu=device_options(path="cpu")(cpu), default=device_options(path="accelerator")(accelerator)
    )


def working_memory(*trees: Any, mesh: Mesh | None = None) -> int:
    """The bytes that a group may use. What is free does not count: a run must be repeatable."""
    if (memory := OPTIONS.value[1]) is not None:
        return memory
    device = _chosen_device(trees, mesh) or jax.local_devices()[0]
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return min(_MOST_BY_DEFAULT, limit // _SHARE_OF_DEVICE) if limit else _MOST_BY_DEFAULT


def follows_arrays(function: F) -> F:
    """Run a public function, and leave its results, on the device that its arguments were put on.

    Its checks read the arguments into NumPy, which would lose their place.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        array = _committed((args, options)) if options.get("mesh") is None else None
        if array is None or len(array.devices()) > 1 or not at_top_level():
            return function(*args, **options)
        (device,) = array.devices()
        if device == (_chosen_device(()) or jax.local_devices()[0]):
            return function(*args, **options)
        with jax.default_device(device):
            result = function(*args, **options)
        return jax.tree.map(
            lambda x: jax.device_put(x, device) if isinstance(x, jax.Array) else x, result
        )

    return cast(F, call)
