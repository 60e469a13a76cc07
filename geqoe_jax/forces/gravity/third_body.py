"""The pull of a distant point mass."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.fusion import fused
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.units import STATE, takes_units
from geqoe_jax.numerics.vec import Scalar, Vec


class ThirdBody(eqx.Module):
    """The attraction of a point mass on the satellite, less that on the central body.

    Args:
        mu: its gravitational parameter, in km³/s².
        position: a function of time that gives its inertial position, in km from the centre.
        name: what a summary calls it.
    """

    mu: Scalar
    position: Callable[[Scalar], Float[Array, " 3"]]
    name: str = eqx.field(static=True)

    def __init__(self, mu: ArrayLike, position: Callable, name: str = "third body") -> None:
        self.mu = as_parameter(mu, "mu", unit="km3/s2", least=0)
        plain = jax.tree_util.all_leaves([position])
        self.position = jax.tree_util.Partial(position) if plain else position
        self.name = name

    @takes_units(t="s", x=STATE)
    def __call__(self, t: Scalar, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The acceleration in km/s², at `t` seconds and the inertial state `x`."""
        body = Vec.of(self.position(t))
        return (_pull(self.mu, body - Vec.of(x)) - _pull(self.mu, body)).array()

    def describe(self) -> str:
        """One line for a summary."""
        return f"{self.name}, as a point mass"


@fused
def _pull(mu: Scalar, towards: Vec) -> Vec:
    return towards * (mu / towards.norm() ** 3)
