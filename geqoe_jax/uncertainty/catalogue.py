"""A catalogue: many different orbits, each with its covariance."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.units import STATE_COVARIANCE, in_unit
from geqoe_jax.propagation.cloud import as_samples, propagate_cloud
from geqoe_jax.propagation.results import Cloud
from geqoe_jax.uncertainty.gaussian import as_covariance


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
    mapped = _carry(cloud.cartesian_stm, covariances, cloud.ok)
    return eqx.tree_at(lambda c: c.covariances, cloud, mapped, is_leaf=lambda x: x is None)


@compiled
def _carry(stm: Any, P: Array, ok: Array) -> Float[Array, "T N 6 6"]:
    Phi = jnp.where(ok[..., None, None], stm[..., :6], 0.0)
    mapped = Phi @ jnp.broadcast_to(P, Phi.shape) @ Phi.mT
    return nan_unless(ok, (mapped + mapped.mT) / 2)
