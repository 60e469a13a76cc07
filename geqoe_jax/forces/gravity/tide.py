"""The solid tide of degree 2."""

import functools
import math
import operator
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from geqoe_jax.backend.fusion import fence
from geqoe_jax.errors import GeqoeError, warn
from geqoe_jax.forces.gravity.field import GravityField
from geqoe_jax.forces.gravity.third_body import ThirdBody
from geqoe_jax.forces.surroundings import as_function
from geqoe_jax.forces.terms import AbstractPotential, takes_arrays
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.vec import Scalar, Vec

K2 = 0.30

# The time average of the Sun's and the Moon's tide on the Earth, as a normalised C20:
# A0 H0 of the IERS Conventions (2010), eq. 6.14.
PERMANENT_C20 = 4.4228e-8 * -0.31460


def without_direct_tide(field: GravityField) -> GravityField:
    """A mean-tide field of the Earth as a zero-tide one. Any other comes back as it is.

    The mean tide holds the average pull of the Sun and the Moon, which as third bodies exert it.
    """
    if field.tide_system != "mean_tide" or field.degree < 2:
        return field
    direct = np.zeros(field.C.shape)
    direct[2, 0] = PERMANENT_C20
    return GravityField(field.mu, field.radius, field.C - direct, field.S, field.name, "zero_tide")


class SolidTide(AbstractPotential):
    """The potential energy of an elastic body's tidal bulges: U = -k2 Σ μ' R⁵ P2(cos ψ) / (d r)³.

    `earth_model(..., tide=True)` builds it for the Sun and the Moon.

    Args:
        field: the gravity field beside which it stands in U. A "zero_tide" or "mean_tide" field
            holds the Earth's permanent tide already, so that is taken out here. One whose system
            is "unknown" counts as tide-free, with a warning.
        bodies: the `ThirdBody`s that raise the tide.
        rotation: a function of time that gives the (3, 3) matrix from inertial to body-fixed
            axes. With None, the pole is the inertial z axis.
        k2: the Love number.
    """

    k2: Scalar
    mu: Scalar
    radius: Scalar
    bodies: tuple[ThirdBody, ...]
    rotation: Callable | None
    tide_system: str = eqx.field(static=True)

    def __init__(
        self,
        field: GravityField,
        bodies: Iterable[ThirdBody],
        rotation: Callable | None = None,
        k2: ArrayLike = K2,
    ) -> None:
        self.bodies = tuple(bodies) if isinstance(bodies, Iterable) else (bodies,)
        if not (self.bodies and all(isinstance(body, ThirdBody) for body in self.bodies)):
            raise GeqoeError(f"bodies must be one or more ThirdBody, but are {bodies!r:.60}.")
        if not isinstance(field, GravityField):
            raise GeqoeError(f"field must be a GravityField, but is {field!r:.60}.")
        self.k2 = as_parameter(k2, "k2", least=0)
        self.mu, self.radius = field.mu, field.radius
        self.rotation = as_function(rotation, "rotation")
        system = field.tide_system if field.degree >= 2 else "tide_free"
        if system == "unknown":
            warn(
                f"The field {field.name} does not state its tide system, and is taken as tide-free."
                " If it is not, the permanent tide counts twice: 4e-9 in C20."
            )
        self.tide_system = "tide_free" if system == "unknown" else system

    @takes_arrays
    def partials(self, t: Scalar, r: Vec) -> tuple[Scalar, Vec, Scalar]:
        """U, ∇U and ∂U/∂t. Each bulge is w (3 (s · r)² - r²) / (2 r⁵), about a unit axis s."""
        bulges, rates = fence(jax.jvp(self._bulges, (jnp.asarray(t, float),), (jnp.ones(()),)))
        square, parts = r @ r, []
        for (w, s), (w_t, s_t) in zip(bulges, rates, strict=True):
            along = s @ r
            shape = 1.5 * along * along - 0.5 * square
            parts.append(
                (w * shape, (s * (3 * along) - r) * w, w_t * shape + 3 * w * along * (s_t @ r))
            )
        q, q_r, q_t = jax.tree.map(lambda *terms: functools.reduce(operator.add, terms), *parts)
        scale = -1 / (square * square * jnp.sqrt(square))
        return scale * q, (q_r - r * (5 * q / square)) * scale, scale * q_t

    def _bulges(self, t: Scalar) -> list[tuple[Scalar, Vec]]:
        bulges = []
        for body in self.bodies:
            s = Vec.of(body.position(t))
            bulges.append((self.k2 * body.mu * self.radius**5 / s.norm() ** 3, s.unit()))
        if self.tide_system != "tide_free":
            # A mean-tide field holds the permanent tide itself, as well as the bulge it raises.
            held = (self.k2 + (self.tide_system == "mean_tide")) * PERMANENT_C20 * math.sqrt(5)
            axes = jnp.eye(3) if self.rotation is None else self.rotation(t)
            bulges.append((-held * self.mu * self.radius**2, Vec.of(axes[2])))
        return bulges

    def describe(self) -> str:
        """One line for a summary."""
        system = self.tide_system.replace("_", "-")
        return f"solid tide, k2 {np.asarray(self.k2):.6g}, for a {system} field"
