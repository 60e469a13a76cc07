"""Open-loop thrust, steered along one nominal orbit."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from geqoe_jax.backend.tracing import at_top_level
from geqoe_jax.earth.table import Table
from geqoe_jax.elements.convert import convert
from geqoe_jax.errors import GeqoeError, SpanError, StateError
from geqoe_jax.forces.model import Model, as_span, as_times, replace
from geqoe_jax.forces.thrust import TangentialThrust
from geqoe_jax.numerics.units import STATE, in_unit
from geqoe_jax.propagation.orbit import check_start, propagate_quietly

_MOST_SEGMENTS = 200_000


def with_nominal_thrust(
    model: Model, x0: Any, acceleration: ArrayLike, span: float | tuple[float, float] | None = None
) -> Model:
    """The model with a constant thrust along the velocity of the orbit that starts at `x0`.

    This is the paper's law. Every other orbit gets the same thrust vector at the same time, so
    ∂P/∂x = 0. The nominal orbit is propagated here, once, and stored: the direction stays as
    planned if the thrust, which is the model's last force, is changed or differentiated later.

    Args:
        model: the other forces.
        x0: (6,) the nominal state at t = 0, in km and km/s.
        acceleration: in km/s².
        span: the seconds to cover, by default the model's own. It becomes the new model's span.

    Raises:
        GeqoeError: under a JAX transformation; build the model outside it.
        StateError: if the nominal orbit is bad, or fails within the span.
    """
    if not at_top_level():
        raise GeqoeError(
            "with_nominal_thrust plans on the host. Call it outside jit, grad and vmap, then vary "
            "the model's forces[-1].acceleration inside them."
        )
    if span is None and not np.all(np.isfinite(model.span)):
        raise SpanError("The model has no span, so with_nominal_thrust needs one, in seconds.")
    start, end = as_span(model.span if span is None else span, model.packed_epoch)
    x0 = in_unit(x0, "x0", STATE)
    as_times(model, [start, end])
    a, e = np.asarray(convert(model, 0.0, x0, "cartesian", "keplerian"))[:2]
    check_start(model, np.asarray(x0, float))  # pyright: ignore[reportArgumentType]

    # A segment is the time that the orbit takes for one radian at perigee.
    radian = math.sqrt((a * (1 - e)) ** 3 / (float(model.mu) * (1 + e)))
    length = max(end - start, 1e-7)
    if (segments := math.ceil(length / radian)) > _MOST_SEGMENTS:
        raise SpanError(
            f"A nominal thrust covers {_MOST_SEGMENTS * radian:.3g} s of this orbit at most."
        )
    thrust = TangentialThrust(acceleration)

    def states(times: np.ndarray) -> np.ndarray:
        orbit = propagate_quietly(model.with_forces(thrust), x0, times, False)
        if not np.all(orbit.ok):
            raise StateError(f"The nominal orbit does not last the span. {orbit.explain()}")
        return np.asarray(orbit.states)

    table = Table.fit(states, start, end, length / segments * (1 + 1e-15))
    thrust = eqx.tree_at(lambda P: P.nominal, thrust, table, is_leaf=lambda x: x is None)
    return replace(model.with_forces(thrust), span=Model(model.mu, span=(start, end)).span)
