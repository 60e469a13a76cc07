"""A catalogue: many different orbits, each with its covariance."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.devices import follows_arrays, working_memory
from geqoe_jax.backend.mesh import as_mesh, on_shares
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.units import STATE_COVARIANCE, in_unit
from geqoe_jax.propagation.cloud import as_samples, propagate_cloud
from geqoe_jax.propagation.results import Cloud
from geqoe_jax.uncertainty.gaussian import as_covariance

_BYTES_A_MATRIX = 6 * 8 * 36  # Six arrays of its size stand at once.


@follows_arrays
def propagate_catalogue(
    model: Model, states: Any, covariances: Any, times: Any, *, t0: ArrayLike = 0.0, **options: Any
) -> Cloud:
    """Propagate N orbits, at `t0`, and the covariance of each, linearly, to the `times`.

    Orbits that need like steps are integrated together, so a low or eccentric one does not set the
    step for the rest.

    Args:
        model: the forces.
        states: (N, 6) inertial positions and velocities, in km and km/s.
        covariances: (N, 6, 6) Cartesian, or one (6, 6) for all.
        times: (T,) seconds from the epoch.
        t0: the time of all the states. See `propagate`.
        options: the keyword options of `propagate_cloud`, such as `parameters` and `mesh`.

    Returns:
        A cloud with `cartesian_stm` and `covariances`. Failures are as in `propagate_cloud`.

    Raises:
        CovarianceError: if a known covariance is not one.
    """
    states = as_samples(model, t0, states, "states")
    covariances = in_unit(covariances, "covariances", STATE_COVARIANCE)
    shape = (6, 6) if as_floats(covariances, "covariances").ndim == 2 else (len(states), 6, 6)
    covariances = as_covariance(covariances, shape)
    cloud = propagate_cloud(model, states, times, stm=True, t0=t0, **options)
    mesh = None if options.get("gather", True) else as_mesh(options.get("mesh"))
    parts, axes = (cloud.cartesian_stm, cloud.reason, covariances), (1, 1, 0 if shape[2:] else None)
    mapped = on_shares(_in_blocks, working_memory(model, mesh=mesh), parts, mesh, axes, 1)
    return eqx.tree_at(lambda c: c.covariances, cloud, mapped, is_leaf=lambda x: x is None)


def _in_blocks(memory: int, stm: Array, reason: Array, P: Array) -> Float[Array, "T N 6 6"]:
    """`_carry`, for as many orbits at once as fit in the memory."""
    times, count = reason.shape
    size = max(1, memory // (_BYTES_A_MATRIX * max(1, times)))
    if size >= count:
        return _carry(stm, P, reason == 0)

    def block(i: Array, mapped: Array) -> Array:
        # The last block is moved back to fit, and overlaps the one before.
        def cut(x: Array, axis: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(x, i * size, size, axis)

        part = _carry(cut(stm, 1), cut(P, 0) if P.ndim == 3 else P, cut(reason, 1) == 0)
        return jax.lax.dynamic_update_slice_in_dim(mapped, part, i * size, 1)

    return jax.lax.fori_loop(0, -(-count // size), block, jnp.zeros((times, count, 6, 6)))


def _carry(stm: Any, P: Array, ok: Array) -> Float[Array, "T N 6 6"]:
    Phi = jnp.where(ok[..., None, None], stm[..., :6], 0.0)
    mapped = Phi @ jnp.broadcast_to(P, Phi.shape) @ Phi.mT
    return nan_unless(ok, (mapped + mapped.mT) / 2)
