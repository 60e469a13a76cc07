"""The spherical-harmonic potential of a rotating body."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence, fused
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.table import Table
from geqoe_jax.forces.gravity.clenshaw import Clenshaw
from geqoe_jax.forces.gravity.field import GravityField
from geqoe_jax.forces.gravity.monomials import Monomials
from geqoe_jax.forces.gravity.series import AbstractSeries, evaluate
from geqoe_jax.forces.terms import AbstractPotential, takes_arrays
from geqoe_jax.numerics.units import takes_units
from geqoe_jax.numerics.vec import Scalar, Vec, from_axes, rows, to_axes

# Monomials grow as the cube of the degree, and so does their compile time.
_MAX_MONOMIAL_DEGREE = 12
_MAX_FLOAT32_DEGREE = 120  # Beyond it, the recurrence leaves float32's range near the poles.
_SMALL = 5e-6


class SphericalHarmonics(AbstractPotential):
    """The potential energy U(t, r) of a gravity field, without its point mass.

    Args:
        field: the coefficients, to any degree and order.
        rotation: a function of time that gives the (3, 3) matrix from inertial to body-fixed
            axes. With None, the body does not turn.
    """

    field: GravityField
    rotation: Callable[[Scalar], Float[Array, "3 3"]] | None
    series: AbstractSeries | None = eqx.field(repr=False)
    float32: bool = eqx.field(static=True, repr=False)

    def __init__(self, field: GravityField, rotation: Callable | None = None) -> None:
        plain = rotation is not None and jax.tree_util.all_leaves([rotation])
        self.field = field
        self.rotation = jax.tree_util.Partial(rotation) if rotation and plain else rotation
        self.series, self.float32 = None, False

    def prepared(self, wide: bool) -> "SphericalHarmonics":
        if self.series is not None:
            return self
        form = Monomials if self.field.degree <= _MAX_MONOMIAL_DEGREE else Clenshaw
        C = self.field.C.at[2, 0].set(0.0) if self.float32 else self.field.C
        series = form.of(C, self.field.S, wide).up_to(1)
        if self.float32:
            series = dataclasses.replace(series, single=fence(series.weights.astype(jnp.float32)))
        return eqx.tree_at(lambda U: U.series, self, series, is_leaf=lambda x: x is None)

    @takes_units(t="s")
    def attitude(self, t: Scalar) -> tuple[Float[Array, "3 3"], Float[Array, "3 3"]]:
        """The rotation from inertial to body-fixed axes, and its rate."""
        if self.rotation is None:
            return jnp.eye(3), jnp.zeros((3, 3))
        if isinstance(self.rotation, Table):
            return self.rotation(t), self.rotation.rate(t)
        return jax.jvp(self.rotation, (jnp.asarray(t, float),), (jnp.ones(()),))

    @takes_units(t="s", r="km")
    def __call__(self, t: Scalar, r: Float[Array, " 3"]) -> Scalar:
        """U in km²/s², at `t` seconds and the inertial position `r` in km."""
        # Inverted in the reference sphere, u = R r / r², the outer harmonics become a polynomial.
        u = _inverted(self.field.radius, rows(self.attitude(t)[0]), Vec.of(r))
        return _potential(self.field.mu, Vec.of(r), *self._sums(0, u))

    @takes_arrays
    def partials(self, t: Scalar, r: Vec) -> tuple[Scalar, Vec, Scalar]:
        """U, ∇U and ∂U/∂t (Appendix C)."""
        mu, R = self.field.mu, self.field.radius
        axes, turning = map(rows, self.attitude(t))
        p, *slopes = self._sums(1, _inverted(R, axes, r))
        p_u = Vec(*slopes)
        return *_with_gradient(mu, R, axes, r, p, p_u), _time_partial(mu, R, turning, r, p_u)

    def _sums(self, order: int, u: Vec) -> list[Scalar]:
        """p at u and, at `order` one, its gradient."""
        sums = evaluate(order, cast(AbstractSeries, self.prepared(wide=False).series), u)
        if not self.float32:
            return sums
        # J2 is several hundred times the rest, and stays in float64.
        k = math.sqrt(5) * self.field.C[2, 0]
        oblate = k * (u.z**2 - (u.x**2 + u.y**2) / 2), -k * u.x, -k * u.y, 2 * k * u.z
        return [small + large for small, large in zip(sums, oblate, strict=False)]

    def describe(self) -> str:
        """One line for a summary."""
        return f"gravity field {self.field.name}, {self.field.degree}x{self.field.order}"


def in_float32(term: Any, only_if_better: bool) -> Any:
    """A gravity field, with its harmonics beyond J2 summed in float32. Any other term as it is.

    That is better if they are known to be as small as the Earth's, and are many: a low degree was
    measured to gain nothing on a CPU.
    """
    if not isinstance(term, SphericalHarmonics) or term.series is not None:
        return term
    field = term.field
    if not 2 < field.degree <= _MAX_FLOAT32_DEGREE or (only_if_better and not is_concrete(field)):
        return term
    if only_if_better:
        size = np.hypot(np.asarray(field.C), np.asarray(field.S))
        size[[0, 2], 0] = 0.0
        if np.linalg.norm(size) > _SMALL or field.degree <= _MAX_MONOMIAL_DEGREE:
            return term
    object.__setattr__(term := copy.copy(term), "float32", True)
    return term


@fused
def _inverted(R: Scalar, axes: tuple[Vec, Vec, Vec], r: Vec) -> Vec:
    """u, on the body's axes."""
    return to_axes(axes, r) * (R / (r @ r))


@fused
def _potential(mu: Scalar, r: Vec, p: Scalar) -> Scalar:
    return -mu / r.norm() * p


@fused
def _with_gradient(
    mu: Scalar, R: Scalar, axes: tuple[Vec, Vec, Vec], r: Vec, p: Scalar, p_u: Vec
) -> tuple[Scalar, Vec]:
    """U and ∇U, by the chain rule from p and its gradient."""
    inertial = from_axes(axes, p_u) * R
    radial = p + 2 * (r @ inertial) / (r @ r)
    return _potential(mu, r, p), (r * radial - inertial) * (mu / r.norm() ** 3)


@fused
def _time_partial(mu: Scalar, R: Scalar, turning: tuple[Vec, Vec, Vec], r: Vec, p_u: Vec) -> Scalar:
    """∂U/∂t, as the axes turn under a fixed r."""
    return -mu / r.norm() * (p_u @ _inverted(R, turning, r))
