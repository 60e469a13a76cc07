"""Carrying a Cartesian state across the impulses of one instant."""

import jax.numpy as jnp
from jax import lax

from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model, impulses
from geqoe_jax.forces.terms import AbstractImpulse
from geqoe_jax.numerics.fixed_point import fixed_point
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar


def across(model: Model, t: Scalar, x: State, sign: Scalar) -> State:
    """The state after the impulses at `t` or, if `sign` is negative, the one before them."""

    def jump(impulse: AbstractImpulse, x: State) -> State:
        return jnp.pad(jnp.where(impulse.time == t, impulse.kick(x), 0.0), (3, 0))

    def apply(x: State) -> State:
        for impulse in impulses(model):
            x = x + jump(impulse, x)
        return x

    def undo_one(impulse: AbstractImpulse, after: State) -> State:
        # The axes of a kick may depend on the state before it, which is the unknown.
        tolerance = lax.stop_gradient(1e-15 * jnp.linalg.norm(after[3:]))
        x, change = fixed_point(lambda x: after - jump(impulse, x), after, tolerance, 200)
        return nan_unless(jnp.abs(change).max() < 1e3 * tolerance, x)

    def undo(x: State) -> State:
        for impulse in reversed(impulses(model)):
            x = undo_one(impulse, x)
        return x

    return lax.cond(sign > 0, apply, undo, x)
