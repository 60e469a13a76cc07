"""Numbers of a model that differ from one sample to the next."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.model import Model, impulses


class Varied(eqx.Module):
    """Some leaves of a model, as one vector. It holds only their places, so it compiles once."""

    places: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, model: Model, where: Callable[[Model], Any]) -> "Varied":
        """The leaf, or the sequence of leaves, that where(model) picks, as in `equinox.tree_at`."""
        leaves, structure = jax.tree.flatten(model)
        marked = jax.tree.unflatten(structure, [_Place(i) for i in range(len(leaves))])
        try:
            picked = jax.tree.leaves(where(marked))
        except (AttributeError, IndexError, KeyError, TypeError) as error:
            raise GeqoeError(
                "A parameter is named by a function that picks whole leaves of the model, such as "
                f"lambda m: m.forces[-1].acceleration, but this one failed: {error}."
            ) from None
        places = tuple(p.index for p in picked if isinstance(p, _Place))
        if not places or len(set(places)) != len(picked):
            raise GeqoeError("A parameter must pick one or more leaves of the model, each once.")
        if not all(eqx.is_inexact_array(leaves[place]) for place in places):
            raise GeqoeError("A parameter must be a real number of the model, or an array of them.")
        if any(kick.time in picked for kick in impulses(marked)):
            raise GeqoeError(
                "Samples share their steps, so the time of an impulse cannot differ among them. "
                "Use a short Burn."
            )
        return cls(places)

    def values(self, model: Model) -> Float[Array, " P"]:
        """What the model holds."""
        leaves = jax.tree.leaves(model)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaves[p]) for p in self.places)])

    def apply(self, model: Model, values: Float[Array, " P"]) -> Model:
        """The model with other values."""
        leaves, structure = jax.tree.flatten(model)
        start = 0
        for place in self.places:
            old = leaves[place]
            leaves[place] = values[start : start + old.size].reshape(old.shape)
            start += old.size
        return jax.tree.unflatten(structure, leaves)


class _Place:
    def __init__(self, index: int) -> None:
        self.index = index
