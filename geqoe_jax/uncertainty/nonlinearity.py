"""How a flow bends a Gaussian, from a few orbits about its mean, and what that costs in the test.

To second order the elements are y = y0 + J z + B(z, z), where z is standard normal. J and B come
from central differences of orbits that share their steps, so integration errors cancel.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.geqoe import semi_major_axis
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.neighbours import elements_of, lead, unwrap_angles
from geqoe_jax.uncertainty.prior import Prior, alignment, mean_motion, or_placeholder, points

_LONGEST_LEAD = 0.1  # How far an orbit may get ahead, as a share of the time scale at perigee.
_SHORTEST_STEP, _PARAMETER_STEP = 0.01, 0.25  # In standard deviations.
_NOISE = 1e-11  # Relative. Rounding hides any spread narrower than this, times the radians flown.
_NULL = 1e-7  # A singular value of a root, relative to the largest, that is only rounding.


class Stencil(NamedTuple):
    """Orbits about the mean, at z = 0, ±h, and ±h along each pair of axes."""

    t0: Scalar
    root: Float[Array, "D D"]
    steps: Float[Array, " D"]
    states: Float[Array, "n 6"]
    values: Float[Array, "n P"]
    leads: Float[Array, " n"]
    rate: Scalar
    """The mean motion at the start."""
    floor: Scalar
    """The relative spread lent to every direction of a singular covariance: its least one."""


class QuadraticMap(NamedTuple):
    """The map at some times, with y scaled so that J z is standard normal."""

    J: Float[Array, "*T 6 D"]
    B: Float[Array, "*T 6 D D"]
    ok: Bool[Array, " *T"]


@compiled
def stencil(model: Model, prior: Prior, reach: Scalar) -> Stencil:
    """The orbits to follow for up to `reach` seconds."""
    x, root = or_placeholder(model, prior.state), prior.root @ alignment(model, prior)
    nu, columns = mean_motion(model, x), prior.jacobian @ root[:6]
    a, H = semi_major_axis(model.mu, nu), jnp.cross(x[:3], x[3:])
    e = jnp.sqrt(jnp.abs(1 - H @ H / (model.mu * a)))

    drift = jnp.abs(mean_motion(model, x + columns[:, 0]) - nu) * reach
    first = _LONGEST_LEAD * jnp.abs(1 - e) ** 1.5 / (drift + 1e-100)
    steps = jnp.where(jnp.any(root[6:] != 0, axis=0), _PARAMETER_STEP, 1.0)
    steps = steps.at[0].min(jnp.maximum(first, _SHORTEST_STEP))

    sizes = jnp.linalg.svd(
        columns / jnp.repeat(jnp.stack([a, a * nu]), 3)[:, None], compute_uv=False
    )
    real = sizes > _NULL * sizes[0]
    floor = jnp.where(real[-1], 0.0, jnp.min(sizes, where=real, initial=sizes[0]))
    z = steps[None] * _offsets(len(root))
    states, values = points(model, prior, root, z)
    leads = lead(z @ root.T, prior.elements)
    return Stencil(prior.t0, root, steps, states, values, leads, nu, floor)


def quadratic_map(
    model: Model, start: Stencil, t: Scalar, states: Array, name: str
) -> QuadraticMap:
    """The map at one time, in the elements `name`, from the stencil's states then."""
    y, reason = elements_of(model, t, states, name)
    y = unwrap_angles(model, start.t0, t, start.states, states, y, name, start.leads)
    h, size = start.steps, len(start.steps)
    ahead, behind = jnp.split(y[1:] - y[:1], 2)
    J = (ahead - behind)[:size].T / (2 * h[None])
    even = (ahead + behind).T / 2
    own = even[:, :size]
    B = (even[:, _pair_index(size)] - own[:, :, None] - own[:, None]) / 2
    B = jnp.where(np.eye(size, dtype=bool)[None], own[:, :, None], B) / jnp.outer(h, h)[None]

    flown = t - start.t0
    least = jnp.maximum(start.floor, _NOISE * (1 + start.rate * jnp.abs(flown)))
    padded = jnp.concatenate([J, least * _unit_spread(model, start.rate, flown, name)], axis=1)
    whitening = jnp.linalg.inv(jnp.linalg.qr(padded.T, mode="r")).T
    J, B = whitening @ J, jnp.tensordot(whitening, B, 1)
    ok = jnp.all(reason == 0) & jnp.all(jnp.isfinite(B))
    return QuadraticMap(jnp.where(ok, J, 0.0), jnp.where(ok, B, 0.0), ok)


def misfit(J: Any, B: Any, recentred: bool) -> np.ndarray:
    """What each sample adds to the expected Cramér-von Mises statistic of the linear forecast.

    It is ∫ (G - F)² dF, where F is the χ² distribution and G that of |J z + B(z, z)|². G - F is
    the Edgeworth series to second order in B, the first that is not zero, averaged over directions.

    Args:
        J, B: a `QuadraticMap`'s, at T times.
        recentred: whether the test takes distances from the samples' own mean.
    """
    J, B = np.asarray(J), np.asarray(B)
    mean = np.zeros(B.shape[:2]) if recentred else np.einsum("tijj->ti", B)
    JB = J[:, None] @ B
    JBJ = JB @ J.swapaxes(1, 2)[:, None]
    skew = 2 * (JBJ + JBJ.transpose(0, 2, 1, 3) + JBJ.transpose(0, 2, 3, 1))
    lean = np.einsum("tiik->tk", skew)

    def square(x: np.ndarray) -> np.ndarray:
        return np.sum(x.reshape(len(x), -1) ** 2, axis=1)

    kurtosis = square(JB) + square(np.einsum("tiik->tk", JB)) + np.einsum("tijk,tjik->t", JB, JB)
    series = [
        square(B) + square(mean) / 2,
        2 * kurtosis + np.sum(mean * lean, axis=1) / 2,
        square(lean) / 8 + square(skew) / 12,
    ]
    return np.einsum("it,ij,jt->t", series, _overlaps(), series)


def delays_to_anomalies(y: Any, sign: Any, steps: int) -> Any:
    """Seconds until each equinoctial `y`, (n, 6), next passes `steps` equal true anomalies.

    The result has shape (n, steps). One anomaly is perigee, and `sign` is the direction of time.
    """
    xp = np if isinstance(y, np.ndarray) else jnp
    nu, p1, p2, L = (y[:, i, None] for i in range(4))
    e, half = xp.minimum(xp.hypot(p1, p2), 1.0), np.pi * np.arange(steps)[None] / steps
    E = 2 * xp.arctan2(xp.sqrt(1 - e) * np.sin(half), xp.sqrt(1 + e) * np.cos(half))
    return (sign * (E - e * xp.sin(E) - L + xp.arctan2(p1, p2))) % math.tau / nu


def _unit_spread(model: Model, nu: Scalar, t: Scalar, name: str) -> Float[Array, "6 6"]:
    """A root with each element's natural size. That of the energy has drifted along the track."""
    a, angles = semi_major_axis(model.mu, nu), chart(name).angles
    if not angles:
        return jnp.diag(jnp.repeat(jnp.stack([a, a * nu]), 3))
    size = -2 * a / 3 if name in ("keplerian", "equinoctial") else nu
    return jnp.eye(6).at[0, 0].set(size).at[angles[-1], 0].set(nu * t)


def _offsets(size: int) -> np.ndarray:
    axes = np.eye(size)
    half = np.array([*axes, *(u + v for u, v in itertools.combinations(axes, 2))])
    return np.concatenate([np.zeros((1, size)), half, -half])


def _pair_index(size: int) -> np.ndarray:
    """Where each pair of axes stands in either half of the offsets."""
    index = np.zeros((size, size), int)
    index[np.triu_indices(size, 1)] = size + np.arange(size * (size - 1) // 2)
    return index + index.T


@functools.cache
def _overlaps() -> np.ndarray:
    """∫ Δʲ F Δᵏ F dF for j and k from 1 to 3, where Δ is the change from two more degrees."""
    u, weights = special.roots_sh_legendre(200)
    F = special.chdtr(np.arange(6, 14, 2)[:, None], special.chdtri(6, u)[None])
    terms = np.stack([np.diff(F, k, axis=0)[0] for k in (1, 2, 3)])
    return (terms * weights[None]) @ terms.T
