"""The short-period terms of the GEqOE, to first order in any U and P.

With f the perturbations' part of the elements' rates, they are the periodic W for which

    (ν ∂/∂𝓛 + ∂/∂t) W = f - ⟨f⟩,    with W_ν added on the right for 𝓛.

If I integrates over time along the frozen ellipse, W = I f - I² ∂f/∂t + I³ ∂²f/∂t² - ...
The first term serves for every element but ν, whose error the longitude multiplies by the time.
"""

import contextlib
import operator

import jax
import jax.numpy as jnp

from geqoe_jax.backend.fusion import fence, fused, unfused
from geqoe_jax.elements.geqoe import State
from geqoe_jax.elements.mean import forces
from geqoe_jax.elements.mean.forces import Perturbation
from geqoe_jax.elements.mean.nodes import Conic, Nodes, Values, conic, nodes, parts, weights
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.vec import Scalar, Vec

# Where the terms have faded to half. Each is a change within one radian of the orbit:
STRONGEST = 0.03  # of the velocity, of which the Earth's J2 makes 0.003 at most;
_STEEPEST = 1e-3  # of ν on average, as when a low orbit falls by 4 km;
_FASTEST = 1.5  # of the phase of the potential, as its body turns.


def short_period(model: Model, t: Scalar, y: State, position: Vec) -> State:
    """Osculating less mean elements, for the osculating `y`, which is at `position`."""
    with unfused() if forces.is_wide(model) else contextlib.nullcontext():
        return _by_quadrature(forces.steady(model), t, y, position)


def _by_quadrature(model: Model, t: Scalar, y: State, position: Vec) -> State:
    kinds = {forces.FOR_POTENTIALS: forces.of_potentials} if model.potentials else {}
    kinds |= {forces.FOR_FORCES: forces.of_forces} if model.forces else {}
    if not (grids := tuple(kinds)):
        return jnp.zeros(6)

    orbit = conic(model.mu, y)
    at = fence(nodes(orbit, grids, model.radius))
    found = [
        evaluate(model, t, *jax.tree.map(operator.itemgetter(part), (at.position, at.velocity)))
        for evaluate, part in zip(kinds.values(), parts(grids), strict=True)
    ]
    by = jax.tree.map(lambda *rows: jnp.concatenate(rows), *fence(found))
    summands = jnp.stack(
        fence(_summands(orbit, at, by, *weights(orbit, grids, at.dwell, position)))
    )
    sums = jnp.stack([jnp.sum(summands[:, part], axis=1) for part in parts(grids)], axis=1)
    sizes = jnp.array([grid.size for grid in grids], float)
    return jnp.stack(_trusted(jnp.unstack(sums), sizes)).sum(axis=1)


def fade(square: Scalar) -> Scalar:
    """From 1 down to 0 as a ratio passes 1, given its square: 1 / (1 + ratio⁸)."""
    return 1 / (1 + jnp.minimum(square, 1e8) ** 4)


def first_order_rates(orbit: Conic, at: Nodes, U: Values, F: Vec, E_dot: Values) -> list[Values]:
    """The paper's Eqs. 11 to 16 less the two-body ν in 𝓛, with c in place of h."""
    _, _, p1, p2, q1, q2, a, alpha, beta, c, e_X, e_Y = orbit
    r, X, Y = at.r, at.r * at.cos_L, at.r * at.sin_L
    per_a, per_c, rho = 1 / a, 1 / c, a * beta**2
    S_c, F_h_c = (2 * U - F @ (e_X * X + e_Y * Y)) * per_c, F @ e_X.cross(e_Y) * per_c
    E_dot_cc, half_k = E_dot * per_c**2, (1 + q1**2 + q2**2) / 2
    W = -U * per_c - (X * q1 - Y * q2) * F_h_c  # (h - c) / r² is -U / c
    return [
        -3 * beta * per_c * E_dot,
        p2 * W + (X * per_a + 2 * p2) * S_c + (Y * (r + rho) + r**2 * p1) * E_dot_cc,
        -p1 * W - (Y * per_a + 2 * p1) * S_c + (X * (r + rho) + r**2 * p2) * E_dot_cc,
        W
        + (1 + beta + alpha * (1 - r * per_a)) * S_c
        + alpha * (p2 * Y - p1 * X) * (r + rho) * E_dot_cc,
        half_k * Y * F_h_c,
        half_k * X * F_h_c,
    ]


@fused
def _summands(
    orbit: Conic, at: Nodes, by: Perturbation, once: Values, twice: Values, thrice: Values
) -> list[Values]:
    """Each node's share of the six terms, and then of the four measures of `_trusted`."""
    rates = first_order_rates(orbit, at, by.U, by.F, by.E_dot)
    terms = [once * rate for rate in rates]
    # On an eccentric orbit the nodes are too sparse at apogee for a third integral.
    roundness = (1 - (orbit.p1**2 + orbit.p2**2) ** 2) ** 4
    terms[0] += 3 * orbit.beta / orbit.c * (twice * by.E_dot_t - roundness * thrice * by.E_dot_tt)
    terms[3] += twice * rates[0]

    # Relative changes in a radian. Near i = 180° a tilt of the plane turns the axes much further.
    fall = rates[0] * at.dwell * (1 / orbit.nu)
    tilting = (orbit.q1**2 + orbit.q2**2) * (by.F @ orbit.e_X.cross(orbit.e_Y)) ** 2
    push = (by.U**2 + at.r**2 * (by.F @ by.F + tilting)) * (at.dwell * (1 / orbit.c)) ** 2
    unit = orbit.a / (orbit.mu * orbit.nu)
    level, curvature = by.E_dot * unit, by.E_dot_tt * at.dwell**2 * unit
    return [*terms, push + fall**2, fall, level**2, curvature**2]


@fused
def _trusted(sums: tuple[Scalar, ...], count: Scalar) -> list[Scalar]:
    """A grid's terms, faded out where their theory fails, so that the chart stays invertible.

    That is judged from the whole ellipse, and so adds nothing that depends on the longitude.
    """
    *terms, strength, fall, level, curvature = sums
    square = strength / count / STRONGEST**2 + (fall / count / _STEEPEST) ** 2
    # The series in ∂/∂t diverges if the potential changes faster than the satellite moves. For a
    # wave, curvature / level is the fourth power of the change of its phase in a radian.
    terms[0] /= 1 + (curvature / (_FASTEST**4 * level + 1e-24)) ** 2
    # Nothing is left either if a force is not finite somewhere.
    return [jnp.where(square < 1e8, fade(square) * term, 0.0) for term in terms]
