"""Two objects, each Gaussian in its elements, and the most probable way for them to collide.

A cloud is bent, but only a small part of it can collide at a given time. Linearised about that
part, the relative state is Gaussian, and the formulas for straight clouds hold again.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from geqoe_jax.numerics.fixed_point import fixed_point
from geqoe_jax.numerics.small_matrices import product, solve_positive
from geqoe_jax.numerics.vec import Scalar

_SETTLED = 1e-8  # A change of log(1 + distance²) in an iteration
_DAMPING = 0.1


class AbstractPair(eqx.Module):
    """How two uncertain objects move."""

    @abc.abstractmethod
    def linearised(
        self, t: Scalar, offsets: Float[Array, "2 6"]
    ) -> tuple[Float[Array, "2 6"], Float[Array, "2 6 6"], Float[Array, "2 6 6"]]:
        """For each object, with its elements at `offsets` from their mean: the state at `t`, its
        Jacobian in the elements, and their covariance. All are finite, whatever the offsets."""


class Encounter(eqx.Module):
    """The question: how probable is it that the pair comes within `radius`, during the `window`?"""

    pair: AbstractPair
    radius: Scalar
    time: Scalar
    states: Float[Array, "2 6"]
    """Of the means, at the `time` of their closest approach."""
    window: Float[Array, " 2"]
    period: Scalar
    """The shorter of the two."""


class Collision(NamedTuple):
    """The most probable collision, and the relative state as a Gaussian linearised about it."""

    time: Scalar
    mean: Float[Array, " 6"]
    covariance: Float[Array, "6 6"]
    velocity: Float[Array, " 3"]
    """The relative velocity in that collision."""
    duration: Scalar
    """The standard deviation of its time, if the relative motion were straight."""
    remoteness: Scalar
    """log(1 + d²), where d is its Mahalanobis distance. It changes little once d has settled."""

    @property
    def squared_distance(self) -> Scalar:
        """d². No point of the hard body is nearer than d² - 1."""
        return jnp.expm1(self.remoteness)


def most_probable(
    encounter: Encounter,
    start: Scalar,
    bounds: tuple[Scalar, Scalar],
    limit: int,
    wanted: Any = True,
) -> tuple[Collision, Scalar]:
    """The most probable collision at a time within the `bounds`, by Gauss-Newton from `start`.

    Also the last change of its `remoteness`, after at most `limit` iterations. A member of a
    batch that is not `wanted` keeps no other iterating.
    """

    def improve(guess: tuple[Scalar, Array, Collision]) -> tuple[Scalar, Array, Collision]:
        t, offsets, _ = guess
        states, jacobians, covariances = encounter.pair.linearised(t, offsets)
        signs = jnp.array([-1.0, 1.0])
        gains = jax.vmap(product)(covariances, jacobians.mT)
        covariance = jnp.add(*jax.vmap(product)(jacobians, gains))
        here = states[1] - states[0]
        shifts = jax.vmap(product)(jacobians, offsets)
        mean, velocity = here - (shifts[1] - shifts[0]), here[3:]

        # The hard body counts as one more Gaussian error, which also serves a zero covariance.
        S = covariance[:3, :3]
        blur = encounter.radius**2 + 1e-15 * jnp.trace(S)
        # A step as long as the gap errs by its sagitta. Trusting the step no further than that
        # keeps the elements near their mean when a collision is out of reach.
        sagitta = here[:3] @ here[:3] / (2 * jnp.linalg.norm(states[0, :3]))
        variances = jnp.stack([blur, blur + (_DAMPING * sagitta) ** 2])
        sides = jnp.stack([mean[:3], velocity], axis=1)
        plain, damped = jax.vmap(lambda s: solve_positive(S + s * jnp.eye(3), sides))(variances)

        delay = -jnp.sum(velocity * damped[:, 0]) / (jnp.sum(velocity * damped[:, 1]) + 1e-30)
        later = jnp.clip(t + delay, *bounds)
        pull = damped[:, 0] + (later - t) * damped[:, 1]
        moved = -signs[:, None] * jax.vmap(product, (0, None))(gains[:, :, :3], pull)

        duration = jax.lax.rsqrt(jnp.sum(velocity * plain[:, 1]) + 1e-30)
        remoteness = jnp.log1p(jnp.sum(mean[:3] * plain[:, 0]))
        return later, moved, Collision(t, mean, covariance, velocity, duration, remoteness)

    zero, offsets = jnp.zeros(()), jnp.zeros((2, 6))
    blank = Collision(zero, jnp.zeros(6), jnp.zeros((6, 6)), jnp.zeros(3), zero, zero - 1)
    # As one vector, since JAX transposes a linear solve only if all of its leaves move.
    guess, unravel = ravel_pytree((jax.lax.stop_gradient(start), offsets, blank))
    tolerance = jnp.where(wanted, _SETTLED, jnp.inf)
    solution, change = fixed_point(
        lambda x: ravel_pytree(improve(unravel(x)))[0], guess, tolerance, limit, lambda x: x[-1]
    )
    return unravel(solution)[2], jnp.abs(change)
