"""GEqOE, y = (ν, p1, p2, 𝓛, q1, q2), to and from the Cartesian state. Symbols are the paper's.

No step divides by the eccentricity or by the sine of the inclination.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from geqoe_jax.backend.fence import fence
from geqoe_jax.elements.kepler import eccentric_longitude
from geqoe_jax.errors import Reason
from geqoe_jax.numerics.angles import atan2, sincos
from geqoe_jax.numerics.powers import per, root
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
        return fence(root(self.c * self.c - 2 * self.r * self.r * U))

    def velocity(self, h: Scalar) -> Vec:
        return self.e_r * self.u + self.e_f * (h * per(self.r))


def basis(q1: Scalar, q2: Scalar) -> tuple[Vec, Vec]:
    """The equinoctial axes eX and eY."""
    k = 2 * per(1 + q1 * q1 + q2 * q2)
    e_X = Vec(1 - k * q1 * q1, k * q1 * q2, -k * q1)
    e_Y = Vec(e_X.y, 1 - k * q2 * q2, k * q2)
    return e_X, e_Y


def semi_major_axis(mu: Scalar, nu: Scalar) -> Scalar:
    """a, from the mean motion."""
    return jnp.cbrt(mu * per(nu) ** 2)


def mean_motion(mu: Scalar, a: Scalar) -> Scalar:
    """ν, from the semi-major axis."""
    return root(mu * per(a)) * per(a)


def ellipse(
    mu: Scalar, a: Scalar, p1: Scalar, p2: Scalar, L: Scalar, q1: Scalar, q2: Scalar
) -> Ellipse:
    """The geometry of the elements, given with the semi-major axis in place of ν."""
    sin_K, cos_K = sincos(eccentric_longitude(L, p1, p2))
    beta = root(1 - p1 * p1 - p2 * p2)
    alpha = per(1 + beta)
    circular = root(mu * a)
    r = fence(a * (1 - p1 * sin_K - p2 * cos_K))
    u = circular * (p2 * sin_K - p1 * cos_K) * per(r)
    X = a * (alpha * p1 * p2 * sin_K + (1 - alpha * p1 * p1) * cos_K - p2)
    Y = a * (alpha * p1 * p2 * cos_K + (1 - alpha * p2 * p2) * sin_K - p1)
    (X, Y), (e_X, e_Y) = fence((X, Y)), basis(q1, q2)
    e_r, e_f = fence((e_X * X + e_Y * Y) / r), (e_Y * X - e_X * Y) / r
    return Ellipse(a, alpha, beta, circular * beta, sin_K, cos_K, r, u, X, Y, e_r, e_f)


def to_state(mu: Scalar, potential: Potential, y: State) -> State:
    """The Cartesian state that has the elements `y`."""
    nu, *rest = jnp.unstack(y)
    shape = ellipse(mu, semi_major_axis(mu, nu), *rest)
    h = shape.angular_momentum(potential(shape.position))
    return join(shape.position, shape.velocity(h))


def from_state(mu: Scalar, potential: Potential, x: State) -> State:
    """The elements of the Cartesian state `x`, with 𝓛 between about -π and π."""
    position, velocity = split(x)
    a, *rest = axis_elements(mu, potential(position), position, velocity)
    return jnp.stack([mean_motion(mu, a), *rest])


def axis_elements(mu: Scalar, U: Scalar, position: Vec, velocity: Vec) -> tuple[Scalar, ...]:
    """(a, p1, p2, 𝓛, q1, q2) of a state at which the potential is `U`."""
    r = position.norm()
    u = (position @ velocity) * per(r)
    H = position.cross(velocity)
    a = -mu * per(velocity @ velocity - 2 * mu * per(r) + 2 * U)
    a, c, u = fence((a, root(H @ H + 2 * r * r * U), u))
    w = root(mu * per(a))

    per_lift = per(_lift(H))
    q1, q2 = fence((H.x * per_lift, -H.y * per_lift))
    e_X, e_Y = basis(q1, q2)
    cos_L, sin_L = fence(((position @ e_X) * per(r), (position @ e_Y) * per(r)))

    g_cos, g_sin = c * c * per(mu) * per(r) - 1, c * u * per(mu)
    p1 = g_cos * sin_L - g_sin * cos_L
    p2 = g_cos * cos_L + g_sin * sin_L
    along, across = mu + c * w - r * u * u, u * (c + w * r)
    S, C = fence((along * sin_L - across * cos_L, along * cos_L + across * sin_L))
    L = atan2(S, C) + (C * p1 - S * p2) * per(mu + c * w)
    return a, *fence((p1, p2, L)), q1, q2


def diagnose(mu: Scalar, U: Scalar, x: State) -> Int[Array, ""]:
    """The `Reason` why the state `x`, at which the potential is `U`, has no elements, or zero."""
    position, velocity = split(x)
    r, H = position.norm(), position.cross(velocity)
    return jnp.select(
        [
            ~jnp.all(jnp.isfinite(x)),
            r == 0,
            ~jnp.isfinite(U),
            velocity @ velocity / 2 - mu / r + U >= 0,
            (1e-20 * mu * r >= H @ H) | (H @ H + 2 * r * r * U <= 0),
            _lift(H) < _RETROGRADE * H.norm(),
        ],
        [
            int(reason)
            for reason in (
                Reason.NOT_FINITE,
                Reason.DEGENERATE,
                Reason.NOT_FINITE,
                Reason.UNBOUND,
                Reason.DEGENERATE,
                Reason.RETROGRADE,
            )
        ],
        0,
    )


def _lift(H: Vec) -> Scalar:
    """h (1 + cos i), without cancellation on a retrograde orbit."""
    retrograde, h = H.z < 0, H.norm()
    return jnp.where(retrograde, (H.x * H.x + H.y * H.y) * per(h + jnp.abs(H.z)), h + H.z)
