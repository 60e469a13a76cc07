"""The blocks of Appendix A by autodiff, from their definitions alone.

Nothing here uses `motion.analytic`. Forces come from the model, as the integrator takes them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.elements.geqoe import State, basis, to_state
from geqoe_jax.forces.model import Model, other_forces, potential_partials
from geqoe_jax.motion.equations import element_rates
from geqoe_jax.numerics.vec import Scalar, split

Five = Float[Array, " 5"]


def autodiff_blocks(model: Model, t: Scalar, y: State, at: State, b: Five) -> dict[str, Array]:
    """Each block by name. The partials of 𝔣 are taken `at` (r, u, h, c, cos L, sin L) and `b`."""

    def of_elements(y: State) -> tuple[dict[str, Array], State]:
        x = to_state(model.mu, lambda r: potential_partials(model, t, r)[0], y)
        found = _of_state(model, t, x)
        a = _a(x, found["U"][0], y)
        return {"a/y": a, "x/y": x, "b/y": found["b"], "f/y": element_rates(model, t, y)}, x

    by_y, x = jax.jacfwd(of_elements, has_aux=True)(y)
    by_x = jax.jacfwd(_of_state, 2)(model, t, x)
    explicit = jax.jacfwd(_explicit_rates, (0, 1, 2))(y, at[:5].at[4].set(0.0), b, model.mu, at[4:])
    by_y["𝔣/y"], by_y["𝔣/a"], by_y["𝔣/b"] = explicit
    return by_y | {"U/r": by_x["U"][:, :3], "P/x": by_x["P"], "b/x": by_x["b"]}


def _explicit_rates(y: State, a: Five, b: Five, mu: Scalar, origin: Float[Array, " 2"]) -> State:
    """𝔣(y, a, b): the equations of motion, with a and b as variables of their own.

    L is counted from the direction `origin`, since an angle near 90° would blur its own cosine.
    """
    (nu, p1, p2, _, q1, q2), (r, u, h, c, L), (U_t, P_r, P_f, F_h, S) = y, a, b
    X = r * (origin[0] * jnp.cos(L) - origin[1] * jnp.sin(L))
    Y = r * (origin[1] * jnp.cos(L) + origin[0] * jnp.sin(L))
    axis, rho = jnp.cbrt(mu / nu**2), c**2 / mu
    alpha = 1 / (1 + jnp.sqrt(1 - p1**2 - p2**2))
    E_dot = U_t + u * P_r + h / r * P_f
    turn = (h - c) / r**2 - (X * q1 - Y * q2) / h * F_h
    tilt = F_h / (2 * h) * (1 + q1**2 + q2**2)
    rates = [
        -3 * jnp.cbrt(nu / mu**2) * E_dot,
        p2 * turn + (X / axis + 2 * p2) / c * S + (Y * (r + rho) + r**2 * p1) / c**2 * E_dot,
        -p1 * turn - (Y / axis + 2 * p1) / c * S + (X * (r + rho) + r**2 * p2) / c**2 * E_dot,
        nu
        + turn
        + (1 / alpha + alpha * (1 - r / axis)) / c * S
        + r * u * alpha / (mu * c) * (r + rho) * E_dot,
        Y * tilt,
        X * tilt,
    ]
    return jnp.stack(rates)


def _a(x: State, U: Scalar, y: State) -> Five:
    """a = (r, u, h, c, L)."""
    position, velocity = split(x)
    r, h = position.norm(), position.cross(velocity).norm()
    e_X, e_Y = basis(y[4], y[5])
    L = jnp.arctan2(position @ e_Y, position @ e_X)
    return jnp.stack([r, position @ velocity / r, h, jnp.sqrt(h**2 + 2 * r**2 * U), L])


def _of_state(model: Model, t: Scalar, x: State) -> dict[str, Array]:
    """U with its first partials, P, and b = (U_t, P_r, P_f, F_h, S)."""
    r, v = split(x)
    U, gradient, U_t = potential_partials(model, t, r)
    P = other_forces(model, t, r, v)
    F, e_r, e_h = P - gradient, r.unit(), r.cross(v).unit()
    return {
        "U": jnp.stack([U, gradient.x, gradient.y, gradient.z, U_t]),
        "P": P.array(),
        "b": jnp.stack([U_t, P @ e_r, P @ e_h.cross(e_r), F @ e_h, 2 * U - F @ r]),
    }
