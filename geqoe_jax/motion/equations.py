"""The equations of motion of the GEqOE, as the paper prints them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.fusion import fused
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import broadcast, check_elements, over_rows
from geqoe_jax.elements.geqoe import Ellipse, State, ellipse, semi_major_axis
from geqoe_jax.errors import Reason, StateError
from geqoe_jax.forces.model import (
    Model,
    as_times,
    if_in_span,
    other_forces,
    potential_partials,
    prepared,
)
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.vec import Scalar, Vec


def element_rates(model: Model, t: Scalar, y: State) -> State:
    """f(y, t), the time derivatives of (ν, p1, p2, 𝓛, q1, q2)."""
    nu, p1, p2, L, q1, q2 = jnp.unstack(y)
    shape = ellipse(model.mu, semi_major_axis(model.mu, nu), p1, p2, L, q1, q2)
    U, gradient, U_t = potential_partials(model, t, shape.position)
    h = shape.angular_momentum(U)
    P = other_forces(model, t, shape.position, shape.velocity(h))
    return jnp.stack(_rates(model.mu, (nu, p1, p2, q1, q2), shape, U, U_t, P - gradient, P))


@fused
def _rates(
    mu: Scalar, elements: tuple, shape: Ellipse, U: Scalar, U_t: Scalar, F: Vec, P: Vec
) -> tuple[Scalar, ...]:
    """Eqs. 11 to 16."""
    nu, p1, p2, q1, q2 = elements
    a, alpha, _, c, _, _, r, u, X, Y, e_r, e_f = shape
    h = shape.angular_momentum(U)
    rho = c**2 / mu  # Eq. 18
    gamma = X * q1 - Y * q2  # Eq. 19
    F_r, F_h, P_r, P_f = F @ e_r, F @ e_r.cross(e_f), P @ e_r, P @ e_f  # Eq. 20
    E_dot = U_t + u * P_r + h / r * P_f

    # Two terms that recur.
    W = (h - c) / r**2 - gamma / h * F_h
    S = 2 * U - r * F_r

    nu_dot = -3 / jnp.sqrt(mu * a) * E_dot  # (ν / μ²)^(1/3) = 1 / √(μ a)
    p1_dot = p2 * W + (X / a + 2 * p2) * S / c + (Y * (r + rho) + r**2 * p1) * E_dot / c**2
    p2_dot = -p1 * W - (Y / a + 2 * p1) * S / c + (X * (r + rho) + r**2 * p2) * E_dot / c**2
    L_dot = nu + W + (1 / alpha + alpha * (1 - r / a)) * S / c
    L_dot += r * u * alpha / (mu * c) * (r + rho) * E_dot
    q1_dot = Y / (2 * h) * F_h * (1 + q1**2 + q2**2)
    q2_dot = X / (2 * h) * F_h * (1 + q1**2 + q2**2)
    return nu_dot, p1_dot, p2_dot, L_dot, q1_dot, q2_dot


def rates(model: Model, t: ArrayLike, y: Any) -> Float[Array, "... 6"]:
    """The time derivatives of the GEqOE `y`, of shape (..., 6), at `t` seconds.

    Raises:
        StateError: if `y` is no bound orbit, or a force is not finite there.
        SpanError: if `t` is outside the model's span. A traced one gives NaN.
    """
    return at_elements(element_rates, model, t, y)


def at_elements(function: Callable, model: Model, t: ArrayLike, y: Any, name: str = "geqoe") -> Any:
    """function(model, t, y) for each row of `y`, compiled, with known input and output checked."""
    t = as_times(model, t, "t")
    y = as_floats(y, "The state", (..., 6), unit=chart(name).units, precious=True)
    if is_concrete(y):
        check_elements(np.asarray(y), name)
    result = _at_elements(function, model, *broadcast(t, y))
    if is_concrete(result) and not all(np.isfinite(x).all() for x in jax.tree.leaves(result)):
        raise StateError(Reason.NOT_FINITE.message)
    return result


@compiled
def _at_elements(function: Callable, model: Model, t: Array, y: Array) -> Any:
    model = prepared(model)
    return over_rows(lambda t, y: if_in_span(lambda t: function(model, t, y), model, t), t, y)
