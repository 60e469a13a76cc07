"""Conversions between element sets, with their input checked."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.parallel import spread
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import chart, no_potential
from geqoe_jax.elements.geqoe import State, diagnose, from_state
from geqoe_jax.errors import GeqoeError, Reason, StateError, warn
from geqoe_jax.forces.model import Model, as_times, in_span, prepared
from geqoe_jax.numerics.blocks import in_blocks, out_of_blocks
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar, Vec, split

States = Float[Array, "... 6"]

_MANY, _BLOCKS_A_TASK = 1000, 4


def convert(model: Model, t: ArrayLike, values: Any, source: str, target: str) -> States:
    """Convert `values`, of shape (..., 6), from one element set to another at `t` seconds.

    The sets are "cartesian" (inertial, km and km/s), "keplerian" (a, e, i, Ω, ω, M),
    "equinoctial" (a, P1, P2, ℓ, q1, q2), and "aeqoe", "j2eqoe", "geqoe-j2", "geqoe" and
    "mean-geqoe", which have a mean motion in rad/s in place of a. `t` broadcasts against the
    leading axes.

    Raises:
        StateError: if the values are no bound orbit, or i = 180°. Under `jit` or `vmap` such a
            row is NaN, and adds nothing to a gradient.
        SpanError: if `t` is outside the model's span.
    """
    for name in source, target:
        chart(name)
    t = as_times(model, t, "t")
    values = as_floats(values, "The state", (..., 6), unit=chart(source).units, precious=True)
    if is_concrete(values):
        check_elements(np.asarray(values), source)
    t, values = broadcast(t, values)
    averaged = chart(source).average or chart(target).average
    run = _convert_in_blocks if averaged and values.size >= 6 * _MANY else _convert
    result, reason, states = run(model, t, values, source, target)
    if is_concrete(reason) and np.any(np.asarray(reason)):
        raise state_error(model, reason, states)
    return result


def to_geqoe(model: Model, t: ArrayLike, x: Any) -> States:
    """The GEqOE (ν, p1, p2, 𝓛, q1, q2) of the Cartesian state `x`. See `convert`."""
    return convert(model, t, x, "cartesian", "geqoe")


def to_cartesian(model: Model, t: ArrayLike, y: Any) -> States:
    """The Cartesian state, in km and km/s, of the GEqOE `y`. See `convert`."""
    return convert(model, t, y, "geqoe", "cartesian")


def from_keplerian(mu: ArrayLike, elements: Any) -> States:
    """The Cartesian state of (a, e, i, Ω, ω, M), in km and rad. See `convert`."""
    return convert(Model(mu), 0.0, elements, "keplerian", "cartesian")


def broadcast(t: Array, values: Array) -> tuple[Array, Array]:
    """The values, widened to meet the leading axes of `t`."""
    try:
        shape = np.broadcast_shapes(t.shape, values.shape[:-1])
    except ValueError:
        raise GeqoeError(
            f"t has shape {t.shape}, which does not broadcast against states of shape "
            f"{values.shape}. Give one time, or one for each state."
        ) from None
    if shape != values.shape[:-1]:
        values = jnp.broadcast_to(values, (*shape, 6))
    return t, values


def over_rows(function: Callable, t: Array, values: Array) -> Any:
    """Map function(t, row) over the leading axes of `values`. One time for all stays one."""
    if values.ndim == 1:
        return function(t, values)
    shape = values.shape[:-1]
    t = jnp.broadcast_to(t, shape).ravel() if t.ndim else t
    results = jax.vmap(function, (0 if t.ndim else None, 0))(t, values.reshape(-1, 6))
    return jax.tree.map(lambda result: result.reshape(shape + result.shape[1:]), results)


def placeholder_state(model: Model) -> State:
    """A valid state to compute on in place of a bad one, whose NaN would spread to gradients."""
    mu, radius = jax.lax.stop_gradient((model.mu, model.radius))
    r = jnp.maximum(2 * radius, jnp.cbrt(mu * 1e7))
    return np.array([0.6, 0.0, 0.8, 0.0, 0.0, 0.0]) * r + np.eye(6)[4] * 1.1 * jnp.sqrt(mu / r)


def safe_from_state(
    model: Model, t: Scalar, x: State, target: str
) -> tuple[State, tuple[State, Array]]:
    """The elements of any `x`; their state, and a `Reason` if that is a placeholder."""
    placeholder, to = placeholder_state(model), chart(target)
    usable = jnp.all(jnp.isfinite(x)) & jnp.any(x[:3] != 0)
    U = to.potential(model, t)(Vec.of(jnp.where(usable, x, placeholder)))
    reason = diagnose(model.mu, U, *split(x))
    x, U = jnp.where(reason == 0, x, placeholder), jnp.where(reason == 0, U, 0.0)
    if to.potential is no_potential:
        return to.from_state(model, t, x), (x, reason)
    y = from_state(model.mu, lambda _: U, x)
    return y if to.average is None else to.average(model, t, y, Vec.of(x)), (x, reason)


def safe_to_state(model: Model, t: Scalar, values: State, source: str) -> tuple[State, Array]:
    """The state of any `values`, or a placeholder if they describe no orbit; and the `Reason`."""
    reason = jnp.where(jnp.all(jnp.isfinite(values)), 0, int(Reason.NOT_FINITE))
    if source != "cartesian":
        reason = jnp.where((reason == 0) & ~_elliptic(values, source), int(Reason.UNBOUND), reason)
    placeholder = placeholder_state(model)
    if source != "cartesian":
        a = jnp.linalg.norm(placeholder[:3])
        size = a if source in ("keplerian", "equinoctial") else jnp.sqrt(model.mu / a**3)
        placeholder = jnp.full(6, 0.1).at[0].set(jax.lax.stop_gradient(size))
    x = chart(source).to_state(model, t, jnp.where(reason == 0, values, placeholder))
    reason = jnp.where((reason == 0) & ~jnp.all(jnp.isfinite(x)), int(Reason.DEGENERATE), reason)
    return x, reason


def check_elements(values: np.ndarray, source: str) -> None:
    """Raise if known `values` cannot belong to the set `source`."""
    finite = np.isfinite(values).all(axis=-1)
    if not finite.all():
        raise StateError(f"{_where(~finite)}{Reason.NOT_FINITE.message} Got {values[~finite][0]}.")
    if source == "keplerian":
        _check_inclination(values[..., 2])
    if source == "cartesian" or np.all(good := _elliptic(values, source)):
        return
    size = "a" if source in ("keplerian", "equinoctial") else "the mean motion"
    shape = "0 <= e < 1" if source == "keplerian" else "p1² + p2² < 1"
    raise StateError(
        f"{_where(~good)}The {source} elements {values[~good][0]} are an unbound or impossible "
        f"orbit: {size} must be positive, and the eccentricity must keep {shape}."
    )


def state_error(model: Model, reasons: ArrayLike, states: ArrayLike) -> StateError:
    """The error for the first Cartesian state whose `Reason` is not zero."""
    bad = np.asarray(reasons) != 0
    reason, x = Reason(int(np.asarray(reasons)[bad][0])), np.asarray(states)[bad][0]
    r, v = np.linalg.norm(x[:3]), np.linalg.norm(x[3:])
    message = f"{_where(bad)}{reason.message} Here r = {r:.6g} km and v = {v:.6g} km/s."
    if reason == Reason.UNBOUND and is_concrete(model.mu):
        ratio = r * v * v / float(model.mu)  # between 0 and 2 on a bound orbit
        for factor, what in ((1e9, "state"), (1e6, "velocity"), (1e3, "position")):
            if 0.005 < ratio / factor < 2:
                message += f" The {what} is probably in metres: divide it by 1000."
                break
    return StateError(message)


def _check_inclination(i: np.ndarray) -> None:
    # The margin lets finite differences straddle either end.
    if (outside := np.abs(i - np.pi / 2) > np.pi / 2 + 1e-3).any():
        found = float(i[outside][0])
        warn(
            f"{_where(outside)}The inclination {found:.6g} rad is outside 0 to π, and acts as "
            f"{np.degrees(np.arccos(np.cos(found))):.4g}°. If the angles are in degrees, convert "
            "them with np.radians. The order is (a, e, i, Ω, ω, M)."
        )


def _where(bad: Any) -> str:
    return f"At index {', '.join(map(str, np.argwhere(bad)[0]))}: " if bad.ndim else ""


def _elliptic(values: Any, source: str) -> Any:
    square = values[..., 1] ** 2 + (0 if source == "keplerian" else values[..., 2] ** 2)
    # A slightly negative e is the same orbit turned round, and lets differences straddle e = 0.
    signed = values[..., 1] > -1e-3 if source == "keplerian" else True
    return (values[..., 0] > 0) & (square < 1) & signed


@compiled
def _convert(model: Model, t: Array, values: Array, source: str, target: str) -> tuple:
    model = prepared(model)

    def one(t: Scalar, values: State) -> tuple:
        timely = in_span(model.span, t)
        t = jnp.where(timely, t, 0.0)
        x, reason = safe_to_state(model, t, values, source)
        result = values if source == target else x
        if target not in (source, "cartesian"):
            result, (_, unfit) = safe_from_state(model, t, x, target)
            unfit = jnp.where(jnp.all(jnp.isfinite(result)), unfit, int(Reason.DEGENERATE))
            reason = jnp.where(reason == 0, unfit, reason)
        reason = jnp.where(timely, reason, int(Reason.OUT_OF_SPAN))
        return nan_unless(reason == 0, result), reason, x

    return over_rows(one, t, values)


def _convert_in_blocks(model: Model, t: Array, values: Array, source: str, target: str) -> tuple:
    """`_convert` for many rows of a dear chart: with the fastest gravity, and on every core."""
    shape, xp = values.shape[:-1], np if is_concrete(t, values) else jnp
    times = xp.broadcast_to(t, shape).ravel() if t.ndim else None  # One time for all stays one.
    shared = _widened(model), None if t.ndim else t, source, target
    blocks = in_blocks((times, values.reshape(-1, 6)))
    results = out_of_blocks(spread(_block, shared, blocks, group=_BLOCKS_A_TASK), math.prod(shape))
    return tuple(jnp.asarray(x.reshape(shape + x.shape[1:])) for x in results)


@compiled
def _widened(model: Model) -> Model:
    return prepared(model, wide=True)


def _block(shared: tuple, rows: tuple) -> tuple:
    (model, t, source, target), (times, values) = shared, rows
    return _convert(model, times if t is None else t, values, source, target)
