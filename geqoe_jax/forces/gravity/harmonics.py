"""The spherical-harmonic potential of a rotating body."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.fence import fence
from geqoe_jax.earth.table import Table
from geqoe_jax.forces.gravity.clenshaw import Clenshaw
from geqoe_jax.forces.gravity.field import GravityField
from geqoe_jax.forces.gravity.monomials import Monomials
from geqoe_jax.forces.terms import AbstractPotential, takes_arrays
from geqoe_jax.numerics.units import takes_units
from geqoe_jax.numerics.vec import Scalar, Vec, from_axes, rows, to_axes

# Monomials grow as the cube of the degree, and so does their compile time.
_MAX_UNROLLED_DEGREE = 12


class SphericalHarmonics(AbstractPotential):
    """The potential energy U(t, r) of a gravity field, without its point mass.

    Args:
        field: the coefficients, to any degree and order.
        rotation: a function of time that gives the (3, 3) matrix from inertial to body-fixed
            axes. With None, the body does not turn.
    """

    field: GravityField
    rotation: Callable[[Scalar], Float[Array, "3 3"]] | None
    series: Clenshaw | Monomials | None = eqx.field(repr=False)

    def __init__(self, field: GravityField, rotation: Callable | None = None) -> None:
        plain = rotation is not None and jax.tree_util.all_leaves([rotation])
        self.field = field
        self.rotation = jax.tree_util.Partial(rotation) if rotation and plain else rotation
        self.series = None

    def prepared(self, wide: bool) -> "SphericalHarmonics":
        if self.series is not None:
            return self
        unrolled = wide and 1 <= self.field.degree <= _MAX_UNROLLED_DEGREE
        C, S = self.field.C.at[0, 0].set(0.0), self.field.S
        series = Monomials(C, S) if unrolled else Clenshaw(C, S, wide)
        return eqx.tree_at(lambda U: U.series, self, series, is_leaf=lambda x: x is None)

    @takes_units(t="s")
    def attitude(self, t: Scalar) -> tuple[Float[Array, "3 3"], Float[Array, "3 3"]]:
        """The rotation from inertial to body-fixed axes, and its rate."""
        if self.rotation is None:
            return jnp.eye(3), jnp.zeros((3, 3))
        if isinstance(self.rotation, Table):
            return self.rotation(t), self.rotation.rate(t)
        return jax.jvp(self.rotation, (jnp.asarray(t, float),), (jnp.ones(()),))

    @takes_arrays
    def partials(self, t: Scalar, r: Vec) -> tuple[Scalar, Vec, Scalar]:
        """U, ∇U and ∂U/∂t (Appendix C).

        Inverted in the reference sphere, u = R r / r², the outer harmonics become a polynomial:
        U = -(μ / r) p(u).
        """
        mu, R = self.field.mu, self.field.radius
        series = self.prepared(wide=False).series
        assert series is not None
        axes, turning = map(rows, self.attitude(t))
        inverse = r.inverse_norm()
        scale = R * inverse * inverse
        u = fence(to_axes(axes, r) * scale)
        p, p_u = series(u)
        radial = fence(p + 2 * (u @ p_u))
        gradient = (r * radial - from_axes(axes, p_u) * R) * (mu * inverse * inverse * inverse)
        U_t = -mu * inverse * scale * (p_u @ to_axes(turning, r))
        return -mu * inverse * p, gradient, U_t

    def describe(self) -> str:
        """One line for a summary."""
        return f"gravity field {self.field.name}, {self.field.degree}x{self.field.order}"
