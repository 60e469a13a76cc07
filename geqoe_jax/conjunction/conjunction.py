"""Two objects near their closest approach."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.conjunction.repair import is_sound, repaired
from geqoe_jax.earth.local import EARTH_MU
from geqoe_jax.earth.stacks import as_covariances, as_states, check_batches
from geqoe_jax.errors import GeqoeError, warn
from geqoe_jax.numerics.inputs import as_floats, as_parameter
from geqoe_jax.numerics.units import STATE_COVARIANCE, in_unit


class Conjunction(eqx.Module):
    """Two independent objects at, or near, their closest approach. Leading axes make a batch.

    Args:
        states: (..., 2, 6) inertial positions and velocities, in km and km/s.
        covariances: (..., 2, 6, 6) in the same frame, or (..., 2, 3, 3) for position alone. A
            known one that is indefinite, or lacks velocity terms, is repaired with a warning.
        radius: (...) the sum of the two hard-body radii, **in km**.
        time: (...) of the states, in seconds from the epoch of any model that is used with them.
    """

    states: Float[Array, "*batch 2 6"]
    covariances: Float[Array, "*batch 2 6 6"]
    radius: Float[Array, " *batch"]
    time: Float[Array, " *batch"]

    def __init__(self, states: Any, covariances: Any, radius: Any, time: Any = 0.0) -> None:
        x = as_floats(as_states(states), "states", (..., 2, 6))
        P = as_floats(as_covariances(_six_by_six(covariances)), "covariances", (..., 2, 6, 6))
        radius, time = as_radius(radius), as_floats(time, "time", unit="s")
        as_parameter(time, "time", time.shape)
        shapes = {"states": x.shape[:-2], "covariances": P.shape[:-3]}
        check_batches(**shapes, radius=radius.shape, time=time.shape)
        batch = np.broadcast_shapes(*shapes.values(), radius.shape, time.shape)

        def widened(values: Any, *own: int) -> Any:
            return (np if is_concrete(values) else jnp).broadcast_to(values, (*batch, *own))

        x, P = widened(x, 2, 6), widened(P, 2, 6, 6)
        self.states = jnp.asarray(x)
        self.covariances = jnp.asarray(_mended(x, P) if is_concrete(x, P) else P)
        self.radius, self.time = jnp.asarray(widened(radius)), jnp.asarray(widened(time))

    @property
    def miss(self) -> Float[Array, " *batch"]:
        """The distance between the states, in km."""
        return jnp.linalg.norm(self.states[..., 1, :3] - self.states[..., 0, :3], axis=-1)

    @property
    def speed(self) -> Float[Array, " *batch"]:
        """The relative speed, in km/s."""
        return jnp.linalg.norm(self.states[..., 1, 3:] - self.states[..., 0, 3:], axis=-1)

    def __getitem__(self, index: Any) -> "Conjunction":
        """Some members of a batch."""
        if is_concrete(index) and self.radius.ndim:
            np.empty(self.radius.shape)[index]  # JAX would clip an index that is out of range.
        return jax.tree.map(lambda x: x[index], self)


def as_radius(radius: Any) -> Array:
    """A hard-body radius in km, which must be given."""
    if radius is None:
        raise GeqoeError("radius is None. Give the sum of the two hard-body radii, in km.")
    radius = as_floats(radius, "radius", unit="km")
    as_parameter(radius, "radius", radius.shape, above=0)
    return radius


def as_conjunction(conjunction: Any, single: bool = False) -> Conjunction:
    """Raise unless it is a `Conjunction`; if `single`, one that is known and is no batch."""
    if not isinstance(conjunction, Conjunction):
        raise GeqoeError(
            f"Expected a Conjunction, not {type(conjunction).__name__}. Make one from states, or "
            "take message.conjunction() or approaches.conjunctions."
        )
    if single and (conjunction.radius.ndim or not is_concrete(conjunction)):
        raise GeqoeError("This takes one conjunction, outside jit and vmap. Pick it by its index.")
    if single and np.isnan(conjunction.states).any():
        raise GeqoeError("This slot of the approaches is empty. Pick one that is `ok`.")
    return conjunction


def _six_by_six(covariances: Any) -> Any:
    try:
        small = np.shape(covariances)[-2:] == (3, 3)
    except (TypeError, ValueError):  # A list of traced arrays, or a ragged one
        small = False
    if not small:
        return in_unit(covariances, "covariances", STATE_COVARIANCE)
    P = as_floats(covariances, "covariances", unit="km2")
    return (np if is_concrete(P) else jnp).pad(P, [(0, 0)] * (P.ndim - 2) + [(0, 3)] * 2)


def _mended(states: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    covariances, notes = covariances.copy(), []
    for index in map(tuple, np.argwhere(~is_sound(covariances)).tolist()):
        covariances[index], done = repaired(states[index], covariances[index], EARTH_MU)
        place = f" at index {', '.join(map(str, index[:-1]))}" * (len(index) > 1)
        notes.append(f"The covariance of object {index[-1] + 1}{place} {done}.")
    if notes:
        warn(" ".join(notes[:2]) + f" So were {len(notes) - 2} more repaired." * (len(notes) > 2))
    return covariances
