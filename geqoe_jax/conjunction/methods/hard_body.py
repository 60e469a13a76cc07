"""A Gaussian over the hard body: its mass in a disc or a ball, and its flux into a sphere.

Each rule works in the Gaussian's principal axes, thinnest first, and puts its nodes only where the
mass is. So one set of nodes serves any ratio of the radius to the sigmas. Axes and nodes have no
derivative, since the integral does not depend on them. Results are logarithms, for the far tail.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, erfcx
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.numerics.angles import atan2, sincos
from geqoe_jax.numerics.small_matrices import product, solve_positive
from geqoe_jax.numerics.vec import Scalar

_DISC_NODES, _SPHERE_NODES = 32, 20
_REACH = 6.5  # Standard deviations beyond which the mass is left out: 1e-10 of it.
_LEAST_SIGMA = 1e-7  # Of the radius, in a disc. It gives a zero covariance the answer 0 or 1.
_LEAST_BLUR = 1e-3  # The same on a sphere, whose flux must last long enough to be integrated.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(_SPHERE_NODES)


def log_disc(mean: Float[Array, " 2"], covariance: Float[Array, "2 2"], radius: Scalar) -> Scalar:
    """The log of the mass of a Gaussian within `radius` of the origin.

    The wide direction y is integrated by the normal CDF. The thin one, x = R cos θ, takes the
    midpoint rule in θ, which converges geometrically.
    """
    axes = _principal_axes(lax.stop_gradient(covariance))
    mean, covariance = fence((product(axes, mean), product(axes, covariance, axes.T)))
    least = (_LEAST_SIGMA * radius) ** 2
    # The correlation is zero in these axes, but its derivative is not.
    variance = jnp.maximum(covariance[0, 0], least)
    slope = covariance[0, 1] / variance
    sigmas = jnp.sqrt(
        jnp.stack([variance, jnp.maximum(covariance[1, 1] - slope * covariance[0, 1], least)])
    )
    mean, sigmas, slope = fence((mean, sigmas, slope))
    low, high = _bounds(mean, sigmas, radius, solid=True)
    sin, cos, step = _arc(low[0] / radius, high[0] / radius, _DISC_NODES)

    offset, half_chord = radius * cos - mean[0], radius * sin
    centre = jnp.abs(mean[1] + slope * offset)
    exponent, mass = _between((centre - half_chord) / sigmas[1], (centre + half_chord) / sigmas[1])
    weights = mass * half_chord * (step / (sigmas[0] * math.sqrt(math.tau)))
    return _log_sum(exponent - (offset / sigmas[0]) ** 2 / 2, weights)


def log_ball(mean: Float[Array, " 3"], covariance: Float[Array, "3 3"], radius: Scalar) -> Scalar:
    """The log of the mass of a Gaussian within `radius` of the origin, as a stack of discs."""
    _, mean, covariance = _upright(mean, covariance, radius)
    low, high = _bounds(mean, jnp.sqrt(jnp.diag(covariance)), radius, solid=True)
    heights, weights = _gauss(low[0] / radius, high[0] / radius)
    variance, cross = covariance[0, 0], covariance[1:, 0]
    rest = covariance[1:, 1:] - jnp.outer(cross, cross) / variance

    def layer(height: Scalar) -> Scalar:
        offset = radius * height - mean[0]
        disc = log_disc(mean[1:] + cross * offset / variance, rest, radius * _sine(height))
        return disc - offset**2 / (2 * variance)

    return _log_sum(jax.vmap(layer)(heights), weights * radius / jnp.sqrt(math.tau * variance))


def log_entry_rate(
    mean: Float[Array, " 6"], covariance: Float[Array, "6 6"], radius: Scalar
) -> Scalar:
    """The log of the entries a second into the sphere, for a Gaussian relative state.

    It is R² ∮ p(R u) E[max(0, -u·v) | r = R u] du, as in the method of Hall that NASA uses.
    """
    axes, centre, S = _upright(mean[:3], covariance[:3, :3], radius)
    cross = product(axes, covariance[:3, 3:], axes.T)
    solved = solve_positive(S, jnp.concatenate([jnp.eye(3), cross], axis=1))
    precision, gain = solved[:, :3], solved[:, 3:].T
    spread = product(axes, covariance[3:, 3:], axes.T) - product(gain, cross)
    velocity = product(axes, mean[3:])
    centre, precision, gain, spread, velocity = fence((centre, precision, gain, spread, velocity))

    u, areas = _sphere(centre, jnp.sqrt(jnp.diag(S)), radius)
    offset = [radius * u[i] - centre[i] for i in range(3)]

    def form(a: list, matrix: Array, b: list) -> Array:
        return sum(a[i] * sum(matrix[i, j] * b[j] for j in range(3)) for i in range(3))  # pyright: ignore[reportReturnType]

    inward = -sum(u[i] * velocity[i] for i in range(3)) - form(u, gain, offset)
    # The floors keep a known velocity, and a point that nothing enters, finite.
    sigma = jnp.sqrt(jnp.maximum(form(u, spread, u), 0.0) + 1e-12 * velocity @ velocity + 1e-40)
    z = inward / sigma
    flux = sigma * jnp.exp(-z * z / 2) / math.sqrt(math.tau) + inward * erfc(-z / math.sqrt(2)) / 2
    log_peak = -jnp.sum(jnp.log(math.tau * _pivots(S))) / 2
    weights = areas * radius**2 * jnp.maximum(flux, 1e-40)
    return log_peak + _log_sum(-form(offset, precision, offset) / 2, weights)


def _principal_axes(covariance: Float[Array, "2 2"]) -> Float[Array, "2 2"]:
    """As rows, the thin one first."""
    angle = atan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1]) / 2
    sin, cos = sincos(angle)
    return jnp.array([[-sin, cos], [cos, sin]])


def _upright(mean: Array, covariance: Array, radius: Scalar) -> tuple[Array, Array, Array]:
    """The principal axes as rows, thinnest first, and the mean and the covariance in them."""
    axes = jnp.linalg.eigh(lax.stop_gradient(covariance))[1].T
    blur = (_LEAST_BLUR * radius) ** 2 + 1e-15 * jnp.trace(covariance)
    return axes, product(axes, mean), product(axes, covariance, axes.T) + blur * jnp.eye(3)


def _pivots(S: Float[Array, "3 3"]) -> Float[Array, " 3"]:
    """The conditional variances, whose product is the determinant."""
    rest = S[1:, 1:] - jnp.outer(S[1:, 0], S[1:, 0]) / S[0, 0]
    return jnp.stack([S[0, 0], rest[0, 0], rest[1, 1] - rest[0, 1] ** 2 / rest[0, 0]])


def _bounds(mean: Array, sigmas: Array, radius: Scalar, solid: bool) -> tuple[Array, Array]:
    """On each axis, an interval that holds the mass on the body: its surface, unless `solid`.

    Any point of the body bounds the least Mahalanobis distance from above, and so tells how far
    from the mean the mass can lie. Two points are tried.
    """
    mean, sigmas, radius = lax.stop_gradient((mean, sigmas, radius))
    size, left, nearest = jnp.abs(mean), radius**2, []
    for i in range(len(mean)):  # Come as near as the body allows, on the thinnest axis first.
        room = jnp.sqrt(jnp.maximum(left, 0.0))
        nearest.append(jnp.minimum(size[i], room) if solid or i < len(mean) - 1 else room)
        left -= nearest[-1] ** 2
    radial = size * radius / jnp.sqrt(size @ size + 1e-100)
    radial = jnp.where(size @ size > 1e-80, radial, radius)
    upper = jnp.minimum(
        *(jnp.sum(((p - size) / sigmas) ** 2) for p in (jnp.stack(nearest), radial))
    )
    own = (jnp.maximum(size - radius, 0.0) / sigmas) ** 2
    half = sigmas * jnp.sqrt(own + jnp.maximum(upper - own.sum(), 0.0) + _REACH**2)
    # Far in the tail the interval would round to nothing.
    rim = (1 - 1e-10) * radius
    return fence((jnp.clip(mean - half, -radius, rim), jnp.clip(mean + half, -rim, radius)))


def _arc(low: Array, high: Array, count: int) -> tuple[Array, Array, Array]:
    """The sines and cosines of the midpoints of an arc whose cosine has these bounds; its step."""
    low, high = lax.stop_gradient(jnp.clip(jnp.stack([low, high]), -1.0, 1.0))
    first, last = atan2(_sine(high), high), atan2(_sine(low), low)
    step = ((last - first) / count)[..., None]
    midpoints = jnp.expand_dims(np.arange(count) + 0.5, range(first.ndim))
    return *sincos(first[..., None] + step * midpoints), step


def _gauss(low: Scalar, high: Scalar) -> tuple[Array, Array]:
    low, high = lax.stop_gradient((low, high))
    return (low + high) / 2 + (high - low) / 2 * _GAUSS_POINTS, (high - low) / 2 * _GAUSS_WEIGHTS


def _sine(cosine: Array) -> Array:
    return jnp.sqrt((1 - cosine) * (1 + cosine))


def _sphere(mean: Array, sigmas: Array, radius: Scalar) -> tuple[list[Array], Array]:
    """Unit vectors where the mass is, and their areas: rings about the thinnest axis, in halves."""
    low, high = (x / lax.stop_gradient(radius) for x in _bounds(mean, sigmas, radius, solid=False))
    heights, weights = _gauss(low[0], high[0])
    ring = _sine(heights)
    sin, cos, step = _arc(low[1] / ring, high[1] / ring, _SPHERE_NODES)
    x, y, z = (
        jnp.broadcast_to(heights[:, None], sin.shape),
        ring[:, None] * cos,
        ring[:, None] * sin,
    )
    areas = jnp.broadcast_to(weights[:, None] * step, sin.shape)
    *u, areas = fence([jnp.stack(pair).ravel() for pair in ((x, x), (y, y), (z, -z), (areas,) * 2)])
    return u, areas


def _between(a: Array, b: Array) -> tuple[Array, Array]:
    """Φ(b) - Φ(a), for b ≥ |a|, as an exponent and a factor that neither underflows."""
    outside = a > 0
    exponent = jnp.where(outside, -a * a / 2, 0.0)
    near = erfcx(jnp.where(outside, a, -a) / math.sqrt(2)) / 2
    far = erfcx(b / math.sqrt(2)) / 2 * jnp.exp(-b * b / 2 - exponent)
    return exponent, jnp.where(outside, near, 1 - near * jnp.exp(-a * a / 2)) - far


def _log_sum(exponents: Array, weights: Array) -> Scalar:
    """log Σ weights exp(exponents). A node with no weight does not set the scale."""
    exponents, weights = fence((exponents, weights))
    counts = weights > 0
    top = lax.stop_gradient(jnp.max(jnp.where(counts, exponents, exponents.min())))
    total = jnp.sum(jnp.where(counts, weights, 0.0) * jnp.exp(jnp.minimum(exponents - top, 1.0)))
    return top + jnp.log(total + 1e-150)
