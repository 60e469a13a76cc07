"""The model's terms at the nodes, all at one time: so never outside its span."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.elements.mean.nodes import Grid
from geqoe_jax.forces.gravity.harmonics import SphericalHarmonics
from geqoe_jax.forces.model import Model, accelerations, other_forces, potential_partials, replace
from geqoe_jax.forces.terms import AbstractPotential
from geqoe_jax.numerics.vec import Vec

# A gravity field is a short Fourier series in the true longitude, and the pull of a distant body
# is one in the eccentric longitude.
FOR_POTENTIALS, FOR_FORCES = Grid(20, eccentric=False), Grid(12, eccentric=True)

Row = Float[Array, " nodes"]


class Perturbation(NamedTuple):
    """At each node: the potential, the acceleration, and Ė with its first two partials in time."""

    U: Row
    F: Vec
    E_dot: Row
    E_dot_t: Row
    E_dot_tt: Row


def steady(model: Model) -> Model:
    """The model without impulses, and without the forces that list `edges`, as a burn does.

    A force that is about to stop, or has just begun, has no periodic effect to take out.
    """
    kept = [P for P in accelerations(model) if not _has_edges(model, P)]
    return replace(model, forces=tuple(kept))


def is_wide(model: Model) -> bool:
    """Whether the model was prepared for so many states that speed outweighs compile time."""
    fields = [U.series for U in model.potentials if isinstance(U, SphericalHarmonics)]
    return any(series is not None and series.wide for series in fields)


def _has_edges(model: Model, force: Callable) -> bool:
    return replace(model, potentials=(), forces=(force,)).edges.size > 0


def of_forces(model: Model, t: Array, r: Vec, v: Vec) -> Perturbation:
    """P. The Sun and the Moon move so slowly that its change in time is left out."""
    P, zero = jax.vmap(lambda r, v: other_forces(model, t, r, v))(r, v), jnp.zeros_like(r.x)
    return Perturbation(zero, P, P @ v, zero, zero)


def of_potentials(model: Model, t: Array, r: Vec, v: Vec) -> Perturbation:
    """U, whose part of Ė is ∂U/∂t."""
    parts = [_of_potential(model, term, t, r) for term in model.potentials]
    return jax.tree.map(lambda first, *rest: sum(rest, first), *parts)


def _of_potential(model: Model, term: Callable, t: Array, r: Vec) -> Perturbation:
    if isinstance(term, SphericalHarmonics):
        return _of_field(term, t, r, is_wide(model))
    alone, one = replace(model, potentials=(term,)), jnp.ones(())

    def first(t: Array) -> tuple:
        U, gradient, U_t = jax.vmap(lambda r: potential_partials(alone, t, r))(r)
        return U_t, (U, -gradient, U_t)

    def second(t: Array) -> tuple:
        _, U_tt, lower = jax.jvp(first, (t,), (one,), has_aux=True)
        return U_tt, lower

    if isinstance(term, AbstractPotential):  # A tide, which changes as slowly as the Moon moves.
        U_tt, U_ttt, (U, F, U_t) = jnp.zeros_like(r.x), jnp.zeros_like(r.x), first(t)[1]
    else:
        U_tt, U_ttt, (U, F, U_t) = jax.jvp(second, (jnp.asarray(t, float),), (one,), has_aux=True)
    return Perturbation(U, F, U_t, U_tt, U_ttt)


def _of_field(term: SphericalHarmonics, t: Array, r: Vec, wide: bool) -> Perturbation:
    """For the degrees that the nodes resolve. Higher ones would only alias.

    As the body turns at the rate ω, ∂²U/∂t² is the potential of the same field with each order m
    multiplied by -(m ω)². That is several times cheaper than autodiff.
    """
    field = term.field.truncated(min(term.field.degree, FOR_POTENTIALS.harmonics))

    def partials(factors: Float[Array, "1 orders"]) -> tuple[Row, Vec, Row]:
        scaled = eqx.tree_at(lambda f: (f.C, f.S), field, (field.C * factors, field.S * factors))
        ready = SphericalHarmonics(scaled, term.rotation).prepared(wide)
        return jax.vmap(lambda r: ready.partials(t, r))(r)

    m = np.arange(field.order + 1.0)[None]
    U, gradient, U_t = jax.lax.map(partials, np.stack([m**0, -(m**2)]))
    axes, turning = term.attitude(t)
    square = (turning[0] @ axes[1]) ** 2
    F = jax.tree.map(lambda x: -x[0], gradient)
    return Perturbation(U[0], F, U_t[0], square * U[1], square * U_t[1])
