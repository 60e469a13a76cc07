"""How a forecast's uncertain parameters vary with its elements: what going on from it needs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.model import Model
from geqoe_jax.forces.varied import Varied
from geqoe_jax.uncertainty.noise.process import Noise
from geqoe_jax.uncertainty.prior import Prior


class Parameters(eqx.Module):
    """They are the model's values + offsets[k] + root z, at every time.

    Here k and z are the component and the standard normal numbers of a draw of the elements.
    """

    varied: Varied
    offsets: Float[Array, "K P"]
    root: Float[Array, "P columns"]
    noise: Noise = eqx.field(default_factory=Noise)
    """The sources of any process noise, which goes on too."""

    @classmethod
    def of(cls, prior: Prior, root: Float[Array, "D columns"]) -> "Parameters":
        """For one component, whose numbers enter the prior through this `root`."""
        return cls(prior.varied, jnp.zeros((1, len(root) - 6)), root[6:])


def moved(varied: Varied, old: Model, new: Model) -> Varied:
    """The same parameters in another model, which must hold them in the same terms."""
    before, after = (jax.tree_util.tree_leaves_with_path(model) for model in (old, new))
    index, places = {path: place for place, (path, _) in enumerate(after)}, []
    for path, value in (before[place] for place in varied.places):
        found: Any = after[index[path]][1] if path in index else ()
        alike = path in index and np.shape(found) == value.shape
        if not alike or (is_concrete(value, found) and not np.array_equal(value, found)):
            raise GeqoeError(
                f"The forecast has model{jax.tree_util.keystr(path)} uncertain, but this model "
                "does not hold that value there. Keep its terms in order, and add new ones after."
            )
        places.append(index[path])
    return Varied(tuple(places))
