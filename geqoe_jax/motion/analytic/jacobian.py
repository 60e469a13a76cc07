"""∂f/∂y, put together from its blocks."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model
from geqoe_jax.motion.analytic import explicit, implicit
from geqoe_jax.motion.analytic.matrices import dot
from geqoe_jax.motion.analytic.symbols import Symbols, symbols
from geqoe_jax.motion.equations import at_elements
from geqoe_jax.numerics.vec import Scalar

_NAMES = {"𝔣/y": "df_dy_explicit", "𝔣/a": "df_da", "a/y": "da_dy", "𝔣/b": "df_db"}
_NAMES |= {"b/x": "db_dx", "x/y": "dx_dy", "b/y": "db_dy", "f/y": "df_dy"}


def blocks(s: Symbols) -> dict[str, Array]:
    """Each matrix of Appendix A by name, and their sum "f/y". "𝔣" is f with a and b held fixed."""
    f_y, f_a, f_b = explicit.df_dy(s), explicit.df_da(s), explicit.df_db(s)
    a_y, b_x = implicit.da_dy(s), implicit.db_dx(s)
    x_y = implicit.dx_dy(s, a_y)
    b_y = dot(b_x, x_y)
    return {
        "𝔣/y": f_y,
        "𝔣/a": f_a,
        "a/y": a_y,
        "𝔣/b": f_b,
        "b/x": b_x,
        "x/y": x_y,
        "b/y": b_y,
        "f/y": f_y + dot(f_a, a_y) + dot(f_b, b_y),
    }


def element_jacobian(model: Model, t: Scalar, y: State) -> Float[Array, "6 6"]:
    """∂f/∂y at one set of elements, unchecked."""
    return _all_blocks(model, t, y)["f/y"]


def analytic_jacobian(model: Model, t: ArrayLike, y: Any) -> Float[Array, "... 6 6"]:
    """∂f/∂y, the Jacobian of `rates`, by the formulas of the paper's Appendices A and C.

    `y` holds GEqOE (ν, p1, p2, 𝓛, q1, q2), of shape (..., 6), at `t` seconds. Entry [i, j] is the
    partial of the rate of element i with respect to element j. Gravity fields, third bodies and
    tangential thrust are differentiated by hand, and any other term by JAX.

    Raises:
        StateError: if `y` is no bound orbit, or a force is not finite there.
        SpanError: if `t` is outside the model's span.
    """
    return at_elements(element_jacobian, model, t, y)


def jacobian_blocks(model: Model, t: ArrayLike, y: Any) -> dict[str, Float[Array, "... m n"]]:
    """The blocks of the paper's Appendix A at the GEqOE `y`, (..., 6), by the paper's formulas.

    With a = (r, u, h, c, L), b = (U_t, P_r, P_f, F_h, S) and f(y) = 𝔣(y, a, b), they make up
    ∂f/∂y = ∂𝔣/∂y + ∂𝔣/∂a ∂a/∂y + ∂𝔣/∂b ∂b/∂x ∂x/∂y.

    Returns:
        The matrices by name: "df_dy_explicit", "df_da", "da_dy", "df_db", "db_dx", "dx_dy",
        "db_dy", and "df_dy", which is `analytic_jacobian`. It raises as that does.
    """
    found = at_elements(_all_blocks, model, t, y)
    return {name: found[key] for key, name in _NAMES.items()}


def _all_blocks(model: Model, t: Scalar, y: State) -> dict[str, Array]:
    return blocks(symbols(model, t, y))
