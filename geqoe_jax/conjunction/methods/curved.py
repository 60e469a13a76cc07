"""The curved probability: a closed form if the encounter is brief, and else the rate integral."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from geqoe_jax.backend.tracing import stop_gradient
from geqoe_jax.conjunction.methods.encounter import Collision, Encounter, most_probable
from geqoe_jax.conjunction.methods.encounter_plane import log_probability_2d
from geqoe_jax.conjunction.methods.rate_integral import Integral, rate_integral
from geqoe_jax.numerics.masks import select
from geqoe_jax.numerics.small_matrices import product, solve_positive
from geqoe_jax.numerics.vec import Scalar

_ITERATIONS = 16
_ONE_PASS, _NEXT_NODE = 0.35, 0.48  # of a period
_SIDES = np.array([-1.0, 1.0])

# The bounds of a brief encounter. Times are in radians of the orbit.
_LONGEST = 5e-3  # its standard deviation
_FARTHEST = 0.3  # from the closest approach of the means, and the time to cover their miss
_SLOWEST = 5e-3  # of the orbital speed. Below it, other collisions in the window can matter.
_LEAST_TILT = 1e-2  # between the planes. Orbits in one plane can meet twice in quick succession.
_MOST_SPREAD = 1e-2  # of the relative velocity, over its size


def curved(encounter: Encounter, sound: Bool[Array, ""], integrate: bool) -> Integral:
    """The probability of an encounter. One that is not `sound` gets no long work.

    Most encounters are brief, and the integral is most of the compilation. So a first try may
    leave it out: unless `integrate`, a long encounter comes back as not converged.
    """
    estimate, brief = if_brief(encounter)
    # Half a revolution away the orbits cross again, and a window that reaches there counts it.
    brief &= jnp.all(jnp.abs(encounter.window - encounter.time) < _ONE_PASS * encounter.period)
    if not integrate:
        return estimate._replace(converged=brief)
    return select(brief, estimate, rate_integral(encounter, ~brief & sound))


def usual_window(states: Float[Array, "2 6"], period: Scalar) -> Float[Array, " 2"]:
    """Half a period on either side, as NASA takes; or a quarter, which holds all of a fast pass."""
    return jnp.where(_is_fast(states, states[1, 3:] - states[0, 3:]), 0.25, 0.5) * period * _SIDES


def if_brief(encounter: Encounter) -> tuple[Integral, Bool[Array, ""]]:
    """The limit of the rate integral for a brief encounter, and whether this is one.

    It is the 2D formula, for the clouds as they lie at the most probable collision.
    """
    start, end = lax.stop_gradient(encounter.window)
    states = lax.stop_gradient(encounter.states)
    fast = _is_fast(states, states[1, 3:] - states[0, 3:])
    found, change = most_probable(encounter, encounter.time, (start, end), _ITERATIONS, fast)
    moving = found.velocity @ found.velocity > 1e-30
    velocity = jnp.where(moving, found.velocity, 1.0)
    value = log_probability_2d(found.mean[:3], velocity, found.covariance[:3, :3], encounter.radius)
    brief = fast & (change < 1e-5) & _is_brief(*stop_gradient((encounter, found)))
    time = lax.stop_gradient(found.time)
    return Integral(value, jnp.array(-jnp.inf, float), time, jnp.array(True)), brief


def _is_fast(states: Float[Array, "2 6"], velocity: Float[Array, " 3"]) -> Bool[Array, ""]:
    """Whether the objects pass each other once, at a node, and well within a revolution."""
    norm = jnp.linalg.norm
    miss, speed = norm(states[1, :3] - states[0, :3]), norm(velocity)
    first, second = jnp.cross(states[:, :3], states[:, 3:])
    return (
        (_rate(states) * miss < _FARTHEST * speed)
        & (speed > _SLOWEST * norm(states[0, 3:]))
        & (norm(jnp.cross(first, second)) > _LEAST_TILT * norm(first) * norm(second))
    )


def _is_brief(encounter: Encounter, found: Collision) -> Bool[Array, ""]:
    P, rate = found.covariance, _rate(encounter.states)
    S = P[:3, :3] + (1e-15 * jnp.trace(P[:3, :3]) + 1e-30) * jnp.eye(3)
    spread = jnp.trace(P[3:, 3:] - product(P[3:, :3], solve_positive(S, P[:3, 3:])))
    margins = _SIDES * (encounter.window - found.time)
    # The collision is at the node that the means are near, or at the only one in the window.
    near = rate * jnp.abs(found.time - encounter.time) < _FARTHEST
    return (
        _is_fast(encounter.states, found.velocity)
        & (near | (margins.max() < _NEXT_NODE * encounter.period))
        & (margins.min() > 8 * found.duration)
        & (rate * found.duration < _LONGEST)
        & (spread < _MOST_SPREAD**2 * jnp.sum(found.velocity**2))
    )


def _rate(states: Float[Array, "2 6"]) -> Scalar:
    """About the first object's angular rate."""
    return jnp.linalg.norm(states[0, 3:]) / jnp.linalg.norm(states[0, :3])
