"""The equations of motion of the GEqOE, as the paper prints them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.fence import fence
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import broadcast, check_elements, over_rows
from geqoe_jax.elements.geqoe import State, ellipse, semi_major_axis
from geqoe_jax.errors import Reason, StateError
from geqoe_jax.forces.model import Model, as_times, other_forces, potential_partials, prepared
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.powers import per, root
from geqoe_jax.numerics.vec import Scalar


def element_rates(model: Model, t: Scalar, y: State) -> State:
    """f(y, t), the time derivatives of (ν, p1, p2, 𝓛, q1, q2)."""
    mu = model.mu
    nu, p1, p2, L, q1, q2 = jnp.unstack(y)
    shape = ellipse(mu, semi_major_axis(mu, nu), p1, p2, L, q1, q2)
    a, alpha, _, c, _, _, r, u, X, Y, e_r, e_f = shape

    U, gradient, U_t = potential_partials(model, t, shape.position)
    h = shape.angular_momentum(U)
    P = other_forces(model, t, shape.position, shape.velocity(h))
    F = P - gradient
    F_r, F_h = F @ e_r, F @ e_r.cross(e_f)

    E_dot = U_t + u * (P @ e_r) + h * per(r) * (P @ e_f)
    S = 2 * U - r * F_r
    E_dot, S, F_h = fence((E_dot, S, F_h))
    rho = c * c * per(mu)
    gamma = X * q1 - Y * q2
    turn = (h - c) * per(r) ** 2 - gamma * per(h) * F_h
    k = 1 + q1**2 + q2**2
    S_c, E_dot_cc = S * per(c), E_dot * per(c) ** 2

    nu_dot = -3 * per(root(mu * a)) * E_dot  # (ν / μ²)^(1/3) = 1 / √(μ a)
    p1_dot = p2 * turn + (X * per(a) + 2 * p2) * S_c + (Y * (r + rho) + r**2 * p1) * E_dot_cc
    p2_dot = -p1 * turn - (Y * per(a) + 2 * p1) * S_c + (X * (r + rho) + r**2 * p2) * E_dot_cc
    L_dot = (
        nu
        + turn
        + (per(alpha) + alpha * (1 - r * per(a))) * S_c
        + r * u * alpha * per(mu) * per(c) * (r + rho) * E_dot
    )
    q1_dot = Y / 2 * per(h) * F_h * k
    q2_dot = X / 2 * per(h) * F_h * k
    return jnp.stack([nu_dot, p1_dot, p2_dot, L_dot, q1_dot, q2_dot])


def rates(model: Model, t: ArrayLike, y: Any) -> Float[Array, "... 6"]:
    """The time derivatives of the GEqOE `y`, of shape (..., 6), at `t` seconds.

    Raises:
        StateError: if `y` is no bound orbit, or a force is not finite there.
        SpanError: if `t` is outside the model's span.
    """
    return at_elements(element_rates, model, t, y)


def at_elements(function: Callable, model: Model, t: ArrayLike, y: Any) -> Array:
    """function(model, t, y) for each row of `y`, compiled, with known input and output checked."""
    t = as_times(model, t, "t")
    y = as_floats(y, "y", (..., 6), unit=chart("geqoe").units, precious=True)
    if is_concrete(y):
        check_elements(np.asarray(y), "geqoe")
    result = _at_elements(function, model, *broadcast(t, y))
    if is_concrete(result) and not np.all(np.isfinite(result)):
        raise StateError(Reason.NOT_FINITE.message)
    return result


@compiled
def _at_elements(function: Callable, model: Model, t: Array, y: Array) -> Array:
    model = prepared(model)
    return over_rows(lambda t, y: function(model, t, y), t, y)
