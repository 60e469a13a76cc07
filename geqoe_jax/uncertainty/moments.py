"""The moments of a forecast in other coordinates than its own, and whether a set can hold them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.earth.local import covariance_to_local, is_local
from geqoe_jax.elements.charts import CHARTS, chart, is_many, over_orbits
from geqoe_jax.elements.convert import safe_from_state, safe_to_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.errors import Reason, unknown_name
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.distributions.base import AbstractDistribution, Draws, even_normals
from geqoe_jax.uncertainty.distributions.mixture import Mixture
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.distributions.wrapped_normal import unwrap_near
from geqoe_jax.uncertainty.neighbours import lead
from geqoe_jax.uncertainty.prior import square_root

_DRAWS, _PASSES = 4096, 8
_MOST_MATCHED = 12  # In more dimensions there are too few draws to match every fourth moment.
_REACH = 3.0  # Standard deviations. A singularity nearer than this is within the distribution.


def is_singular(name: str, mean: State, covariance: Float[Array, "6 6"]) -> Bool[Array, ""]:
    """Whether a distribution with these moments reaches a singularity of its element set."""
    reach = _REACH**2 * jnp.diag(covariance)
    if name == "cartesian":
        return jnp.array(False)
    if name != "keplerian":  # q grows without bound towards i = 180°.
        return reach[4] + reach[5] > 1 + mean[4] ** 2 + mean[5] ** 2
    e, tilt = mean[1], jnp.minimum(mean[2], np.pi - mean[2])
    # A spread that passes beside the singularity shows in Ω or Ω + ω, and not in i or e.
    angles = jnp.maximum(covariance[3, 3], jnp.sum(covariance[3:5, 3:5]))
    return (e**2 < reach[1] + 1e-24) | (tilt**2 < reach[2] + 1e-24) | (angles > 1)


def check_target(name: Any) -> None:
    """Raise unless `name` is an element set or a local frame."""
    if not isinstance(name, str) or not (name in CHARTS or is_local(name)):
        raise unknown_name("element set or frame", name, [*CHARTS, "RTN", "TNW", "NTW", "VNC"])


def quadrature(distribution: AbstractDistribution) -> Draws:
    """Draws whose average stands for the integral over the distribution."""
    if isinstance(distribution, Mixture):
        return distribution.even_draws(_DRAWS)  # pyright: ignore[reportReturnType]
    size = 6 if isinstance(distribution, Normal) else distribution.columns.shape[-1]
    return _matched_normals(size), np.zeros(_DRAWS, int)  # pyright: ignore[reportReturnType]


@functools.cache
def _matched_normals(size: int) -> np.ndarray:
    """Evenly spread, with a normal's first five moments: so a quadratic map has no error."""

    def whitened(z: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T

    z = whitened(even_normals(_DRAWS // 2, size)[0])
    # Cornish and Fisher's step, z - κ4 He3(z) / 24, takes out the fourth cumulant.
    for _ in range(_PASSES if size <= _MOST_MATCHED else 0):
        pairs, squares = np.einsum("ni,nj->nij", z, z).reshape(len(z), -1), np.sum(z * z, axis=1)
        fourth = (pairs @ (pairs.T @ pairs / len(z))).reshape(len(z), size, size)
        cubic = np.einsum("nij,nj->ni", fourth, z) - 3 * squares[:, None] * z
        trace = (z.T * squares) @ z / len(z) - (size + 2) * np.eye(size)
        z = whitened(z - (cubic - 3 * z @ trace) / 24)
    return np.concatenate([z, -z])


@compiled
def states_of(model: Model, times: Array, means: Array, name: str) -> Float[Array, "T 6"]:
    """The Cartesian state of each of the `means`, or NaN if it has none."""
    ready = prepared(model)
    x, reason = over_orbits(name, lambda t, y: safe_to_state(ready, t, y, name), times, means)
    return nan_unless(reason == 0, x)


@compiled
def covariances_in(
    model: Model, rows: tuple, source: str, target: str, draws: Draws | None
) -> tuple[Float[Array, "T 6 6"], Array]:
    """The covariances in a `target` set or frame, and a `Reason` for each that has none.

    `rows` are the times, means, covariances and distributions. With no `draws` the map is linear.
    """
    name = target if target in CHARTS else "cartesian"
    dearest = name if chart(name).average else source
    ready = prepared(model, wide=draws is not None and is_many(dearest, _DRAWS * len(rows[0])))

    def mapped(t: Scalar, y: State) -> tuple[State, tuple]:
        x, reason = safe_to_state(ready, t, y, source)
        if name == "cartesian":
            return x, (x, x, reason)
        there, (_, unfit) = safe_from_state(ready, t, x, name)
        return there, (there, x, jnp.where(reason == 0, unfit, reason))

    def linearly(t: Scalar, mean: State, covariance: Array) -> tuple:
        jacobian, (there, x, reason) = jax.jacfwd(mapped, 1, has_aux=True)(t, mean)
        return there, jacobian @ covariance @ jacobian.T, x, reason

    def exactly(row: tuple) -> tuple:
        t, mean, covariance, distribution = row
        assert draws is not None
        if isinstance(distribution, Normal) and distribution.root.shape[1] > 6:
            distribution = Normal(mean, square_root(covariance))
        y = jnp.concatenate([mean[None], distribution.points(draws)])
        kept = ~jnp.isnan(y[:, 0])  # The draws of a mixture's failed components are not part of it.
        y = jnp.where(kept[:, None], y, mean[None])
        there, x, reason = over_orbits(dearest, lambda y: mapped(t, y)[1], y)
        return *_moments(_on_their_turns(there, name, y, source)[1:], kept[1:]), x[0], reason.max()

    if draws is None:
        mean, covariance, x, reason = over_orbits(dearest, linearly, *rows[:3])
    else:
        mean, covariance, x, reason = jax.lax.map(exactly, rows)
    singular = jax.vmap(functools.partial(is_singular, name))(mean, covariance)
    reason = jnp.where((reason == 0) & singular, int(Reason.SINGULAR), reason)
    if target not in CHARTS:
        covariance = covariance_to_local(x, covariance, target, mu=model.mu)
    return nan_unless(reason == 0, (covariance + covariance.mT) / 2), reason


def _on_their_turns(
    there: Float[Array, "n 6"], target: str, y: Float[Array, "n 6"], source: str
) -> Float[Array, "n 6"]:
    """The elements `there`, each as many turns from the first as the elements `y` say."""
    if not (angles := chart(target).angles):
        return there
    guess = jnp.broadcast_to(there[0], there.shape).at[:, angles[-1]].add(lead(y - y[:1], source))
    return unwrap_near(there, guess, angles)


def _moments(y: Float[Array, "n 6"], kept: Bool[Array, " n"]) -> tuple[State, Array]:
    weights = kept / jnp.sum(kept)
    mean = y[0] + weights @ (y - y[:1])
    return mean, (y - mean[None]).T @ ((y - mean[None]) * weights[:, None])
