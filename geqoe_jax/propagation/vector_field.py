"""The equations of motion as a vector field, for the caller's own `diffeqsolve`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.errors import GeqoeError, unknown_name
from geqoe_jax.forces.model import Model, as_times, if_in_span, impulses, prepared
from geqoe_jax.motion.equations import element_rates
from geqoe_jax.motion.newton import total_acceleration
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.vec import Scalar, join, split
from geqoe_jax.solvers.picard import Variational


def _cartesian_rates(model: Model, t: Scalar, x: Array) -> Array:
    r, v = split(x)
    return join(v, total_acceleration(model, t, r, v))


EQUATIONS = {"geqoe": element_rates, "cartesian": _cartesian_rates}
_prepared = compiled(prepared)


def vector_field(model: Model, equations: str = "geqoe", stm: bool = False) -> Callable:
    """f(t, y, args) for `diffrax.ODETerm`. It is a pytree whose leaves are the model's.

    Args:
        model: the forces. Give their jumps, `model.edges`, to the step controller as `jump_ts`.
        equations: "geqoe", the paper's, where y holds the elements; or "cartesian", Newton's.
        stm: make the state a pair (y, Φ), of which Φ starts as the identity.

    Raises:
        GeqoeError: if the model has an impulse, which no vector field can hold.
        SpanError: from f, for a time outside the model's span. A traced one gives NaN.
    """
    as_times(model, 0.0)
    if not isinstance(equations, str) or equations not in EQUATIONS:
        raise unknown_name("equations", equations, EQUATIONS)
    if impulses(model):
        raise GeqoeError("A vector field cannot hold an impulse. Use a Burn, or gq.propagate.")
    field = _Field(_prepared(model), equations)
    return Variational(field) if stm else field


class _Field(eqx.Module):
    model: Model
    equations: str = eqx.field(static=True)

    def __call__(self, t: Scalar, y: Array, args: Any = None) -> Array:
        model, y = self.model, jnp.asarray(as_floats(y, "y", (6,)))
        t = as_times(model, t, "t", ())
        return if_in_span(lambda t: EQUATIONS[self.equations](model, t, y), model, t)
