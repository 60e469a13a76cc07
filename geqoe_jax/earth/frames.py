"""Frames centred on the Earth, and the change of states and covariances between them."""

import re
from typing import Any, overload

import erfa
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from geqoe_jax.earth import eop, stacks
from geqoe_jax.earth.epoch import Epoch, as_epoch, seconds_from
from geqoe_jax.earth.local import is_local
from geqoe_jax.earth.orientation import rotation_factors, seconds_from_j2000
from geqoe_jax.earth.series import DAY, J2000, interpolate
from geqoe_jax.errors import GeqoeError, unknown_name

# Aliases are compared in capitals, without spaces, hyphens or underscores.
_ALIASES = {
    "GCRF": ("GCRS", "ICRF", "ICRF1", "ICRF2", "ICRF3", "ICRS"),
    "EME2000": ("J2000", "J2K", "EME2K", "EME00", "EMEJ2000", "MEME", "MEME2000", "MJ2000EQ"),
    "MOD": ("MEANOFDATE", "MODEARTH"),
    "TOD": ("TRUEOFDATE", "TODEARTH", "TETE"),
    "TEME": ("TEMEOFDATE",),
    "ITRF": ("ITRS", "ECEF", "ECF", "ECR", "WGS84"),
}
FRAMES = tuple(_ALIASES)
_NAMES = {alias: frame for frame, aliases in _ALIASES.items() for alias in (frame, *aliases)}
_REALISATION = re.compile(r"(?:ITRF?|IGS|IGB|IGC|SLRF?)(?:(?:19)?(?:8[89]|9\d)|(?:20)?[0-3]\d)")

# From this day the equation of the equinoxes has two more terms (IAU 1994, resolution C7).
_EQUINOX_CHANGE = (2450506.5 - J2000) * DAY
# Precession, nutation and polar motion are slow enough to take their rates over a minute.
_RATE_STEP = 60.0
_BIAS = erfa.bp00(J2000, 0.0)[0]


def canonical_frame(name: str) -> str:
    """The entry of `FRAMES` that `name` stands for. Raises `GeqoeError` if there is none."""
    key = re.sub(r"[\s_-]", "", str(name)).upper()
    if key in _NAMES:
        return _NAMES[key]
    if _REALISATION.fullmatch(key):
        return "ITRF"
    if is_local(name):
        raise GeqoeError(
            f"{name} names axes that follow an orbit, which can hold a covariance but no state. "
            f"Choose one of {', '.join(FRAMES)}, or use covariance_to_local."
        )
    raise unknown_name("frame", name, FRAMES)


def frame_matrix(source: str, target: str, epoch: Epoch, times: Any = 0.0) -> np.ndarray:
    """The matrices, (*times.shape, 6, 6), that take states from `source` to `target`.

    `times` are concrete seconds from `epoch`. In every frame the velocity is the rate of change of
    the position. Gives one `GeqoeWarning` if ITRF is needed beyond the table of Earth orientation.
    """
    source, target = canonical_frame(source), canonical_frame(target)
    epoch = as_epoch(epoch)
    times = seconds_from(epoch, times, "times")
    shape = seconds_from_j2000(epoch, times).shape
    times = np.asarray(times, dtype=float).ravel()
    matrix = np.zeros((len(times), 6, 6))
    if source == target or not len(times):
        matrix[:] = np.eye(6)
    else:
        (A, A_rate), (B, B_rate) = (_from_gcrf(frame, epoch, times) for frame in (source, target))
        matrix[:, :3, :3] = matrix[:, 3:, 3:] = R = B @ A.mT
        if B_rate is not None:
            matrix[:, 3:, :3] = B_rate @ A.mT
        if A_rate is not None:
            matrix[:, 3:, :3] -= R @ A_rate @ A.mT
    return matrix.reshape(*shape, 6, 6)


@overload
def change_frame(
    epoch: Epoch, state: Any, source: str, target: str, *, covariance: None = None, times: Any = 0.0
) -> Array: ...
@overload
def change_frame(
    epoch: Epoch, state: Any, source: str, target: str, *, covariance: Any, times: Any = 0.0
) -> tuple[Array, Array]: ...
def change_frame(
    epoch: Epoch, state: Any, source: str, target: str, *, covariance: Any = None, times: Any = 0.0
) -> Array | tuple[Array, Array]:
    """A state, or (state, covariance) if one is given, taken from frame `source` to `target`.

    The frames are GCRF, EME2000, MOD, TOD, TEME and ITRF, under their usual aliases. A velocity in
    ITRF is relative to the turning Earth. `state` is (..., 6) in km and km/s, `covariance` is
    (..., 6, 6), and `times` (...) are seconds from `epoch`; the leading axes broadcast. The state
    and the covariance may be traced, but not the times.

    Raises `GeqoeError` for an unknown frame, a wrong shape or a concrete NaN.
    """
    x = stacks.as_states(state)
    M = jnp.asarray(frame_matrix(source, target, epoch, times))
    if covariance is None:
        stacks.check_batches(state=x.shape[:-1], times=M.shape[:-2])
        return stacks.map_states(M, x)
    P = stacks.as_covariances(covariance)
    stacks.check_batches(state=x.shape[:-1], covariance=P.shape[:-2], times=M.shape[:-2])
    return stacks.map_states(M, x), stacks.map_covariances(M, P)


def _from_gcrf(frame: str, epoch: Epoch, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The rotation from GCRF to `frame`, and its time derivative if the frame turns."""
    if frame == "GCRF":
        return np.eye(3), None
    if frame == "ITRF":
        return _to_itrf(epoch, times)
    if frame == "EME2000":
        return _BIAS, None
    tt = seconds_from_j2000(epoch, times)
    R, R_next = (_of_date(frame, t, tt >= _EQUINOX_CHANGE) for t in (tt, tt + _RATE_STEP))
    return R, (R_next - R) / _RATE_STEP


def _of_date(frame: str, tt: np.ndarray, since_change: np.ndarray) -> np.ndarray:
    """The rotation from GCRF to MOD, TOD or TEME: IAU 1976 and 1980, without corrections."""
    R = erfa.pmat76(J2000, tt / DAY) @ _BIAS
    if frame == "MOD":
        return R
    obliquity = erfa.obl80(J2000, tt / DAY)
    dpsi, deps, equinoxes = interpolate(lambda *jd: (*erfa.nut80(*jd), erfa.eqeq94(*jd)), tt)
    R = erfa.numat(obliquity, dpsi, deps) @ R
    if frame == "TOD":
        return R
    return erfa.rz(np.where(since_change, equinoxes, dpsi * np.cos(obliquity)), R)


def _to_itrf(epoch: Epoch, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W R₃(θ) Q and its derivative, factor by factor."""
    eop.warn_if_uncovered(epoch, times.min(), times.max())
    Q, angle, W = rotation_factors(epoch, times)
    Q_next, angle_next, W_next = rotation_factors(epoch + _RATE_STEP, times)
    turned, change = erfa.rz(angle, Q), erfa.rz(angle, Q_next - Q)
    step = ((angle_next - angle) % (2 * np.pi))[:, None]
    change[:, 0] += step * turned[:, 1]
    change[:, 1] -= step * turned[:, 0]
    return W @ turned, (W @ change + (W_next - W) @ turned) / _RATE_STEP
