"""Running one function on each device's share of some arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import at_top_level, is_remote
from geqoe_jax.errors import GeqoeError

AXIS = "samples"


def as_mesh(mesh: Any) -> Mesh | None:
    """The devices of the caller's mesh, if there is one, in a row."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise GeqoeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    return Mesh(mesh.devices.ravel(), (AXIS,), axis_types=(AxisType.Auto,))


def on_shares(
    function: Callable,
    shared: Any,
    parts: tuple,
    mesh: Mesh | None,
    axes: tuple[int | None, ...],
    out_axis: int | None,
    gather: bool = False,
) -> Any:
    """function(shared, *parts) on each device, with its own share of each part along its axis.

    The results are joined along `out_axis`, and stay where they were made unless they are to be
    gathered. An axis of None stands for what every device holds whole. Without a mesh, there is
    one share.
    """
    if mesh is None:
        return _alone(function, shared, parts)
    arrays, static = eqx.partition(shared, eqx.is_array)
    if at_top_level():
        arrays = place(arrays, mesh, None)
        parts = tuple(place(part, mesh, axis) for part, axis in zip(parts, axes, strict=True))
    else:
        mesh = _callers(mesh, parts)
    return _sharded(function, static, arrays, parts, mesh, axes, out_axis, gather)


def _callers(mesh: Mesh, tracers: Any) -> Mesh:
    """The devices under the axes that a traced array's type names, if any: JAX allows no others."""
    for own in (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tracers)):
        if not own.empty and own.size == mesh.size:
            return Mesh(mesh.devices.reshape(own.axis_sizes), own.axis_names, own.axis_types)
    return mesh


def place(tree: Any, mesh: Mesh | None, axis: int | None) -> Any:
    """Arrays split along an axis over the mesh. A process copies only its own devices' shares."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = _sharding(mesh, axis)

    def one(x: Any) -> jax.Array:
        if isinstance(x, jax.Array) and x.sharding.device_set == sharding.device_set:
            return jax.device_put(x, sharding)
        x = np.asarray(x)
        return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

    return jax.tree.map(one, tree)


def held_here(x: Any) -> Any:
    """The part that this process holds of an array that may be split along its last axis."""
    if not is_remote(x):
        return x
    return np.concatenate([shard.data for shard in x.addressable_shards], axis=-1)


def _sharding(mesh: Mesh, axis: int | None) -> NamedSharding:
    return NamedSharding(mesh, jax.P() if axis is None else jax.P(*[None] * axis, mesh.axis_names))


@compiled
def _alone(function: Callable, shared: Any, parts: tuple) -> Any:
    return function(shared, *parts)


@compiled
def _sharded(
    function: Callable,
    static: Any,
    arrays: Any,
    parts: tuple,
    mesh: Mesh,
    axes: tuple,
    out_axis: int | None,
    gather: bool,
) -> Any:
    def local(arrays: Any, *parts: Any) -> Any:
        return function(eqx.combine(arrays, static), *parts)

    move = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    inputs, output = [_sharding(mesh, axis) for axis in (None, *axes)], _sharding(mesh, out_axis)
    specs = {"in_specs": tuple(x.spec for x in inputs), "out_specs": output.spec}
    each = jax.shard_map(local, mesh=mesh, check_vma=False, **specs)
    results = each(*map(move, jax.tree.map(jnp.asarray, (arrays, *parts)), inputs))
    return move(results, _sharding(mesh, None if gather else out_axis))
