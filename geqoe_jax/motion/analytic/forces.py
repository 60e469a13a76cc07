"""The partials of U and P in the inertial frame.

Those of gravity fields, third bodies and tangential thrust are by hand. Any other term, a subclass
of these included, is differentiated by JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.gravity.harmonics import SphericalHarmonics
from geqoe_jax.forces.gravity.third_body import ThirdBody
from geqoe_jax.forces.model import Model, accelerations, other_forces, potential_partials, replace
from geqoe_jax.forces.thrust import TangentialThrust
from geqoe_jax.motion.analytic.cunningham import body_fixed_partials
from geqoe_jax.motion.analytic.matrices import by_state, dot, skew
from geqoe_jax.numerics.angles import sincos
from geqoe_jax.numerics.vec import Scalar, Vec, split

Vector = Float[Array, " 3"]


class Potential(NamedTuple):
    """U, and the four partials that Appendix C lists."""

    U: Scalar
    U_r: Vector
    U_t: Scalar
    U_rr: Float[Array, "3 3"]
    U_tr: Vector


class Force(NamedTuple):
    """P and ∂P/∂x."""

    P: Vector
    P_x: Float[Array, "3 6"]


def potential(model: Model, t: Scalar, r: Vector) -> Potential:
    """The sum of the model's potentials at the position `r`, with its partials."""
    parts = [
        harmonics(U, t, r) if type(U) is SphericalHarmonics else _any_potential(model, U, t, r)
        for U in model.potentials
    ]
    return _total(parts or [Potential(*map(jnp.zeros, [(), 3, (), (3, 3), 3]))])


def force(model: Model, t: Scalar, x: State) -> Force:
    """The sum of the model's other accelerations at the state `x`, with its partials."""
    by_hand: dict[type, Callable] = {ThirdBody: third_body, TangentialThrust: thrust}
    fallback = functools.partial(_any_force, model)
    parts = [by_hand.get(type(P), fallback)(P, t, x) for P in accelerations(model)]
    return _total(parts or [Force(jnp.zeros(3), jnp.zeros((3, 6)))])


def harmonics(term: SphericalHarmonics, t: Scalar, r: Vector) -> Potential:
    """Appendix C: the body-fixed partials, turned to the inertial frame."""
    R, R_dot = term.attitude(t)
    U, gradient, hessian = body_fixed_partials(term.field, dot(R, r))
    drift = dot(R_dot, r)  # Ṙ Rᵀ r_ECEF
    turned = dot(R.T, hessian)
    U_r, U_rr = dot(gradient, R), dot(turned, R)
    U_t, U_tr = dot(gradient, drift), dot(turned, drift) + dot(gradient, R_dot)
    return _unstretched(Potential(U, U_r, U_t, U_rr, U_tr), dot(R.T, R_dot), r)


def _unstretched(partials: Potential, spin: Float[Array, "3 3"], r: Vector) -> Potential:
    """Allow for `spin` = RᵀṘ not being exactly antisymmetric, as Appendix C takes it to be.

    A tabulated rotation stretches r at some 1e-13 of the rate at which it turns it. That is 1e-10
    of ∂U/∂t, to which only the small tesseral terms add. The model's U takes the distance from the
    inertial r, so with s = r² / |R r|² it is √s U_ECEF(s R r), and ṡ = -2 ε adds a term.
    """
    U, U_r, U_t, U_rr, U_tr = fence(partials)
    square = dot(r, r)
    strain = dot(spin + spin.T, r) / square
    epsilon = dot(strain, r) / 2
    epsilon_r = strain - 2 * epsilon * r / square
    Q, Q_r = U + 2 * dot(r, U_r), 3 * U_r + 2 * dot(U_rr, r)
    return Potential(U, U_r, U_t - epsilon * Q, U_rr, U_tr - epsilon_r * Q - epsilon * Q_r)


def third_body(term: ThirdBody, t: Scalar, x: State) -> Force:
    """With d from the satellite to the body, ∂P/∂r = μ (3 d dᵀ / d² - I) / d³."""
    d = jnp.asarray(term.position(t)) - x[:3]
    square = dot(d, d)
    tide = term.mu / (square * jnp.sqrt(square)) * (3 * jnp.outer(d, d) / square - jnp.eye(3))
    return Force(term(t, x), by_state(tide))


def thrust(term: TangentialThrust, t: Scalar, x: State) -> Force:
    """The thrust is fixed in the axes T along ṙ, W along r × ṙ, and N = W × T."""
    if term.nominal is not None:
        return Force(term(t, x), jnp.zeros((3, 6)))
    r, v = x[:3], x[3:]
    T, T_x = _direction(v, jnp.eye(3, 6, 3))
    W, W_x = _direction(dot(skew(r), v), by_state(-skew(v), skew(r)))
    N_x = dot(skew(W), T_x) - dot(skew(T), W_x)
    (sin_in, sin_out), (cos_in, cos_out) = sincos(term.pointing)
    direction_x = (T_x * cos_in + N_x * sin_in) * cos_out + W_x * sin_out
    return Force(term(t, x), term.acceleration * direction_x)


def _direction(w: Vector, w_x: Float[Array, "3 6"]) -> tuple[Vector, Float[Array, "3 6"]]:
    """The unit vector along `w`, and its partials."""
    length = jnp.sqrt(dot(w, w))
    e = w / length
    return e, (w_x - jnp.outer(e, dot(e, w_x))) / length


def _any_potential(model: Model, term: Callable, t: Scalar, r: Vector) -> Potential:
    def first(r: Vector) -> tuple:
        U, gradient, U_t = potential_partials(replace(model, potentials=(term,)), t, Vec.of(r))
        return (gradient.array(), U_t), (U, gradient.array(), U_t)

    second, values = jax.jacfwd(first, has_aux=True)(r)
    return Potential(*values, *second)


def _any_force(model: Model, term: Callable, t: Scalar, x: State) -> Force:
    def twice(x: State) -> tuple[Vector, Vector]:
        P = other_forces(replace(model, forces=(term,)), t, *split(x)).array()
        return P, P

    P_x, P = jax.jacfwd(twice, has_aux=True)(x)
    return Force(P, P_x)


def _total(parts: list) -> Any:
    return fence(jax.tree.map(lambda *values: functools.reduce(jnp.add, values), *parts))
