"""The curved probability: a closed form if the encounter is brief, and else the rate integral."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from geqoe_jax.conjunction.encounter import Collision, Encounter, most_probable
from geqoe_jax.conjunction.encounter_plane import log_probability_2d
from geqoe_jax.conjunction.rate_integral import Integral, rate_integral
from geqoe_jax.numerics.masks import select
from geqoe_jax.numerics.small_matrices import product, solve_positive
from geqoe_jax.numerics.vec import Scalar

_ITERATIONS = 8

# The bounds of a brief encounter. Times are in radians of the orbit.
_LONGEST = 5e-3  # its standard deviation
_FARTHEST = 0.3  # from the closest approach of the means, and the time to cover their miss
_SLOWEST = 5e-3  # of the orbital speed. Below it, other collisions in the window can matter.
_MOST_SPREAD = 1e-2  # of the relative velocity, over its size


def curved(encounter: Encounter, sound: Bool[Array, ""]) -> Integral:
    """The probability of an encounter. One that is not `sound` gets no long work."""
    estimate, brief = if_brief(encounter)
    return select(brief, estimate, rate_integral(encounter, ~brief & sound))


def if_brief(encounter: Encounter) -> tuple[Integral, Bool[Array, ""]]:
    """The limit of the rate integral for a brief encounter, and whether this is one.

    It is the 2D formula, for the clouds as they lie at the most probable collision.
    """
    start, end = lax.stop_gradient(encounter.window)
    found, change = most_probable(encounter, encounter.time, (start, end), _ITERATIONS)
    moving = found.velocity @ found.velocity > 1e-30
    velocity = jnp.where(moving, found.velocity, 1.0)
    value = log_probability_2d(found.mean[:3], velocity, found.covariance[:3, :3], encounter.radius)
    brief = (change < 1e-5) & _is_brief(
        *lax.stop_gradient((encounter.time, encounter.states, found))
    )
    brief &= (found.time - 8 * found.duration > start) & (found.time + 8 * found.duration < end)
    brief &= end - start < 1.1 * encounter.period  # A longer window holds other passes.
    time = lax.stop_gradient(found.time)
    return Integral(value, jnp.array(-jnp.inf, float), time, jnp.array(True)), brief


def _is_brief(closest: Scalar, states: Float[Array, "2 6"], found: Collision) -> Bool[Array, ""]:
    norm, P = jnp.linalg.norm, found.covariance
    orbital_speed, speed = norm(states[0, 3:]), norm(found.velocity)
    rate = orbital_speed / norm(states[0, :3])
    S = P[:3, :3] + (1e-15 * jnp.trace(P[:3, :3]) + 1e-30) * jnp.eye(3)
    spread = jnp.trace(P[3:, 3:] - product(P[3:, :3], solve_positive(S, P[:3, 3:])))
    return (
        (rate * found.duration < _LONGEST)
        & (rate * jnp.abs(found.time - closest) < _FARTHEST)
        & (rate * norm(states[1, :3] - states[0, :3]) < _FARTHEST * speed)
        & (speed > _SLOWEST * orbital_speed)
        & (spread < (_MOST_SPREAD * speed) ** 2)
    )
