"""Axes that follow an orbit, and covariances in them."""

import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth import stacks
from geqoe_jax.errors import GeqoeError, StateError, unknown_name, warn
from geqoe_jax.numerics.inputs import as_parameter

EARTH_MU = 398600.4415
_POLAR_RADIUS = 6356.752

_NAMES = {
    **dict.fromkeys(("RTN", "RSW", "QSW", "RIC", "UVW"), "RTN"),
    "TNW": "TNW",
    "NTW": "NTW",
    **dict.fromkeys(("VNC", "VNB"), "VNC"),
}
_NAME = re.compile(rf"({'|'.join(_NAMES)})(?:[ _-](INERTIAL|ROTATING))?")


def is_local(name: str) -> bool:
    """Whether `name` is one of the frames that `local_axes` knows."""
    return _NAME.fullmatch(str(name).strip().upper()) is not None


def canonical_local(name: str) -> str:
    """RTN, TNW, NTW or VNC, whichever axes `name` stands for. Raises `GeqoeError` if none."""
    return _read_name(name)[0]


def local_axes(x: Float[Array, "6"], frame: str) -> Float[Array, "3 3"]:
    """The unit axes of a local frame at the inertial state `x`, as rows.

    With W along the angular momentum, R along the position and V along the velocity, RTN (or RSW,
    QSW, RIC, UVW) is (R, W × R, W); TNW is (V, W × V, W); NTW is (V × W, V, W); and VNC (or VNB) is
    (V, W, V × W).
    """
    frame = canonical_local(frame)
    r, v = x[:3], x[3:]
    normal = _unit(jnp.cross(r, v))
    first = _unit(r if frame == "RTN" else v)
    second = jnp.cross(normal, first)
    if frame == "NTW":
        return jnp.stack([-second, first, normal])
    if frame == "VNC":
        return jnp.stack([first, normal, -second])
    return jnp.stack([first, second, normal])


def covariance_to_local(
    state: Any, covariance: Any, frame: str = "RTN", *, rotating: bool = False, mu: Any = EARTH_MU
) -> Float[Array, "... 6 6"]:
    """A covariance in the inertial frame of `state`, expressed in that orbit's local axes.

    `state` is (..., 6) in km and km/s, `covariance` is (..., 6, 6), and the leading axes broadcast.
    `frame` is RTN (RSW, QSW, RIC, UVW), TNW, NTW or VNC. By default the axes are frozen: position
    and velocity errors are turned by the same matrix. With `rotating`, or a name such as
    RSW_ROTATING, velocity errors are relative to axes that turn with the two-body orbit about `mu`
    (km³/s²).

    Raises `GeqoeError` for an unknown frame, a wrong shape, a concrete NaN, or a concrete state
    without angular momentum. Warns if `state` looks like a set of elements.
    """
    return _change(state, covariance, frame, rotating, mu, inverse=False)


def covariance_from_local(
    state: Any, covariance: Any, frame: str = "RTN", *, rotating: bool = False, mu: Any = EARTH_MU
) -> Float[Array, "... 6 6"]:
    """A covariance in local axes, expressed in the inertial frame of `state`.

    The inverse of `covariance_to_local`, with the same arguments.
    """
    return _change(state, covariance, frame, rotating, mu, inverse=True)


def _change(
    state: Any, covariance: Any, frame: str, rotating: bool, mu: Any, inverse: bool
) -> Array:
    axes, motion = _read_name(frame)
    if rotating and motion == "INERTIAL":
        raise GeqoeError(f"{frame} names frozen axes, but rotating=True. Give one or the other.")
    x, P = stacks.as_states(state), stacks.as_covariances(covariance)
    stacks.check_batches(state=x.shape[:-1], covariance=P.shape[:-2])
    mu = as_parameter(mu, "mu", unit="km3/s2", above=0.0)
    if is_concrete(x):
        r, v = np.split(np.asarray(x), 2, axis=-1)
        h, r, v = (np.linalg.norm(u, axis=-1) for u in (np.cross(r, v), r, v))
        if (h <= 1e-14 * r * v).any():
            raise StateError(
                f"The state has no angular momentum, so its {axes} axes are undefined. "
                "Give the position and velocity in an inertial frame."
            )
        if is_concrete(mu) and _looks_like_elements(np.asarray(x), float(mu)):
            warn(
                f"The state {np.reshape(x, (-1, 6))[0].tolist()} looks like orbital elements, but "
                "local axes need a Cartesian position and velocity, and a Cartesian covariance. "
                "Use convert or from_keplerian first."
            )
    M = _matrices(x, mu, axes, bool(rotating) or motion == "ROTATING", inverse)
    return stacks.map_covariances(M, P)


def _looks_like_elements(x: np.ndarray, mu: float) -> bool:
    """Whether every row reads as elements of an Earth orbit, and is unlikely as a state."""
    if not x.size or abs(mu / EARTH_MU - 1) > 0.01:
        return False
    size, second, third, fourth = np.moveaxis(x[..., :4], -1, 0)
    # (n, p1, p2, ...) with a mean motion in rad/s, or (a, e, i, ...) or (a, P1, P2, ...).
    by_motion = (size > 0) & (size < 0.01) & (np.hypot(second, third) < 1)
    by_axis = (size > _POLAR_RADIUS) & (np.abs(second) < 1) & (np.abs(third) <= 180)
    r, v = x[..., :3], x[..., 3:]
    semilatus = np.sum(np.cross(r, v) ** 2, axis=-1) / mu
    inverse_a = 2 / np.linalg.norm(r, axis=-1) - np.sum(v * v, axis=-1) / mu
    e = np.sqrt(np.maximum(1 - semilatus * inverse_a, 0))
    no_orbit = (e >= 1) | (semilatus / (1 + e) < _POLAR_RADIUS)
    # People do start on the x axis, at an apsis. Just beside it, vx is then small but not zero.
    on_axis = (second == 0) & (third == 0)
    beside_axis = (second != 0) & (third != 0) & ((np.abs(fourth) > 0.1) | (fourth == 0))
    unlikely = np.where(on_axis, (e > 0.8) & (e < 1), no_orbit | beside_axis)
    return bool(np.all(by_motion | (by_axis & unlikely)))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _matrices(states: Array, mu: Any, frame: str, rotating: bool, inverse: bool) -> Array:
    def matrix(x: Array) -> Array:
        flow = jnp.concatenate([x[3:], -mu * x[:3] / jnp.linalg.norm(x[:3]) ** 3])
        R, rate = jax.jvp(lambda x: local_axes(x, frame), (x,), (flow,))
        if inverse:
            R, rate = R.T, rate.T
        zero = jnp.zeros((3, 3))
        return jnp.block([[R, zero], [rate if rotating else zero, R]])

    return jnp.vectorize(matrix, signature="(6)->(6,6)")(states)


def _read_name(name: str) -> tuple[str, str | None]:
    """The axes that `name` stands for, and its suffix INERTIAL or ROTATING if it has one."""
    match = _NAME.fullmatch(str(name).strip().upper())
    if match is None:
        raise unknown_name("local frame", name, _NAMES)
    return _NAMES[match[1]], match[2]


def _unit(vector: Array) -> Array:
    return vector / jnp.sqrt(jnp.sum(vector * vector))
