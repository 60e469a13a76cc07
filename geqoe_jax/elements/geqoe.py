"""GEqOE, y = (ν, p1, p2, 𝓛, q1, q2), to and from the Cartesian state. Symbols are the paper's.

No step divides by the eccentricity or by the sine of the inclination.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from geqoe_jax.backend.fusion import fused
from geqoe_jax.elements.kepler import eccentric_longitude
from geqoe_jax.errors import Reason
from geqoe_jax.numerics.angles import atan2, sincos
from geqoe_jax.numerics.vec import Scalar, Vec, join, split

State = Float[Array, " 6"]
Potential = Callable[[Vec], Scalar]
"""U at one instant, as a function of position."""

# 1 + cos i below which an orbit counts as retrograde and equatorial: within 0.03″ of 180°.
_RETROGRADE = 1e-14


class Ellipse(NamedTuple):
    """The non-osculating ellipse Γ and the place on it: all that the elements fix without U."""

    a: Scalar
    alpha: Scalar
    beta: Scalar
    c: Scalar
    sin_K: Scalar
    cos_K: Scalar
    r: Scalar
    u: Scalar
    X: Scalar
    Y: Scalar
    e_r: Vec
    e_f: Vec

    @property
    def position(self) -> Vec:
        return self.e_r * self.r

    def angular_momentum(self, U: Scalar) -> Scalar:
        """h, from c² = h² + 2 U r² (Eq. 3)."""
        return jnp.sqrt(self.c**2 - 2 * U * self.r**2)

    def velocity(self, h: Scalar) -> Vec:
        return self.e_r * self.u + self.e_f * (h / self.r)


def basis(q1: Scalar, q2: Scalar) -> tuple[Vec, Vec]:
    """The equinoctial axes eX and eY."""
    k = 2 / (1 + q1**2 + q2**2)
    e_X = Vec(1 - k * q1 * q1, k * q1 * q2, -k * q1)
    e_Y = Vec(e_X.y, 1 - k * q2 * q2, k * q2)
    return e_X, e_Y


@fused
def semi_major_axis(mu: Scalar, nu: Scalar) -> Scalar:
    """a, from the mean motion (Eq. 18)."""
    return jnp.cbrt(mu / nu**2)


@fused
def mean_motion(mu: Scalar, a: Scalar) -> Scalar:
    """ν, from the semi-major axis."""
    return jnp.sqrt(mu / a**3)


def ellipse(
    mu: Scalar, a: Scalar, p1: Scalar, p2: Scalar, L: Scalar, q1: Scalar, q2: Scalar
) -> Ellipse:
    """The geometry of the elements, given with the semi-major axis in place of ν."""
    return _ellipse(mu, a, p1, p2, eccentric_longitude(L, p1, p2), q1, q2)


@fused
def _ellipse(
    mu: Scalar, a: Scalar, p1: Scalar, p2: Scalar, K: Scalar, q1: Scalar, q2: Scalar
) -> Ellipse:
    sin_K, cos_K = sincos(K)
    beta = jnp.sqrt(1 - p1**2 - p2**2)  # Eq. 19
    alpha = 1 / (1 + beta)
    c = jnp.sqrt(mu * a) * beta
    r = a * (1 - p1 * sin_K - p2 * cos_K)
    u = jnp.sqrt(mu * a) / r * (p2 * sin_K - p1 * cos_K)
    X = a * (alpha * p1 * p2 * sin_K + (1 - alpha * p1**2) * cos_K - p2)
    Y = a * (alpha * p1 * p2 * cos_K + (1 - alpha * p2**2) * sin_K - p1)
    e_X, e_Y = basis(q1, q2)
    e_r = (e_X * X + e_Y * Y) / r
    e_f = (e_Y * X - e_X * Y) / r
    return Ellipse(a, alpha, beta, c, sin_K, cos_K, r, u, X, Y, e_r, e_f)


def to_state(mu: Scalar, potential: Potential, y: State) -> State:
    """The Cartesian state that has the elements `y`."""
    nu, *rest = jnp.unstack(y)
    shape = ellipse(mu, semi_major_axis(mu, nu), *rest)
    return join(*_on_ellipse(shape, potential(shape.position)))


@fused
def _on_ellipse(shape: Ellipse, U: Scalar) -> tuple[Vec, Vec]:
    return shape.position, shape.velocity(shape.angular_momentum(U))


def from_state(mu: Scalar, potential: Potential, x: State) -> State:
    """The elements of the Cartesian state `x`, with 𝓛 between about -π and π."""
    position, velocity = split(x)
    a, *rest = axis_elements(mu, potential(position), position, velocity)
    return jnp.stack([mean_motion(mu, a), *rest])


@fused
def axis_elements(mu: Scalar, U: Scalar, position: Vec, velocity: Vec) -> tuple[Scalar, ...]:
    """(a, p1, p2, 𝓛, q1, q2) of a state at which the potential is `U`."""
    r = position.norm()
    u = position @ velocity / r
    H = position.cross(velocity)
    energy = velocity @ velocity / 2 - mu / r + U
    c = jnp.sqrt(H @ H + 2 * U * r**2)  # Eq. 3
    a = -mu / (2 * energy)  # Eq. 5

    q1, q2 = H.x / _lift(H), -H.y / _lift(H)
    e_X, e_Y = basis(q1, q2)
    cos_L, sin_L = position @ e_X / r, position @ e_Y / r

    # g cos θ and g sin θ, turned through the true longitude L = Ψ + θ (Eq. 7).
    g_cos, g_sin = c**2 / (mu * r) - 1, c * u / mu
    p1 = g_cos * sin_L - g_sin * cos_L
    p2 = g_cos * cos_L + g_sin * sin_L

    # S and C are sin 𝓚 and cos 𝓚, times μ + c w. Kepler's equation then gives 𝓛.
    w = jnp.sqrt(mu / a)
    along, across = mu + c * w - r * u**2, u * (c + w * r)
    S = along * sin_L - across * cos_L
    C = along * cos_L + across * sin_L
    L = atan2(S, C) + (C * p1 - S * p2) / (mu + c * w)
    return a, p1, p2, L, q1, q2


def log_volume(mu: Scalar, y: State) -> Scalar:
    """log |∂y/∂x|. It follows from Delaunay's canonical elements, and U does not change it."""
    return jnp.log(3 / 4 * (y[0] * (1 + y[4] ** 2 + y[5] ** 2) / mu) ** 2)


@fused
def diagnose(mu: Scalar, U: Scalar, position: Vec, velocity: Vec) -> Int[Array, ""]:
    """The `Reason` why a state, at which the potential is `U`, has no elements, or zero."""
    r, H = position.norm(), position.cross(velocity)
    return first_reason(
        (Reason.NOT_FINITE, ~jnp.isfinite(r + velocity @ velocity)),
        (Reason.DEGENERATE, r == 0),
        (Reason.NOT_FINITE, ~jnp.isfinite(U)),
        (Reason.UNBOUND, velocity @ velocity / 2 - mu / r + U >= 0),
        (Reason.DEGENERATE, (1e-20 * mu * r >= H @ H) | (H @ H + 2 * U * r**2 <= 0)),
        (Reason.RETROGRADE, _lift(H) < _RETROGRADE * H.norm()),
    )


def first_reason(*causes: tuple[Reason, Array]) -> Int[Array, "..."]:
    """The first `Reason` whose condition holds, or zero."""
    found = jnp.zeros((), int)
    for reason, holds in reversed(causes):
        found = jnp.where(holds, int(reason), found)
    return found


def _lift(H: Vec) -> Scalar:
    """h (1 + cos i), without cancellation on a retrograde orbit."""
    retrograde, h = H.z < 0, H.norm()
    return jnp.where(retrograde, (H.x**2 + H.y**2) / (h + jnp.abs(H.z)), h + H.z)
