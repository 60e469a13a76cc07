"""The rows of an ephemeris: even steps, both sides of each manoeuvre, and a re-entry's end."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from geqoe_jax.errors import GeqoeError, Reason, StateError
from geqoe_jax.forces.model import impulses
from geqoe_jax.io.ccsds.write import MAX_ROWS
from geqoe_jax.propagation.orbit import propagate_quietly
from geqoe_jax.scenarios.case import Case
from geqoe_jax.uncertainty.propagate import MAX_COMPONENTS, METHODS, as_request

_INSTANT = 1e-6  # s
_FEWEST_TIMES = 2048
_IMPACT_SECONDS = 1.0


class Ephemeris(NamedTuple):
    """Rows outwards from the epoch, in GCRF. `ended` says that the orbit met the surface."""

    times: Float[np.ndarray, " T"]
    states: Float[np.ndarray, "T 6"]
    covariances: Float[np.ndarray, "T 6 6"] | None
    breaks: Float[np.ndarray, " edges"]
    ended: bool


def grid(duration: float, step: float) -> np.ndarray:
    """Times from 0 that are `step` apart, and `duration` itself, which has either sign."""
    if step < _INSTANT:
        raise GeqoeError(f"The step must be at least {_INSTANT:g} s, but is {step:g} s.")
    if (steps := (abs(duration) - _INSTANT / 2) / step) > MAX_ROWS - 1:
        raise GeqoeError(
            f"That is {steps + 1:.7g} rows, and the limit is {MAX_ROWS:,}. "
            "Take a longer step, or a shorter duration."
        )
    return np.append(math.copysign(step, duration) * np.arange(math.ceil(steps)), duration) + 0.0


def ephemeris(case: Case, times: np.ndarray, tolerance: float, t0: float = 0.0) -> Ephemeris:
    """The case at the `times`, which run outwards from `t0`, and at the edges of its manoeuvres.

    An orbit that meets the surface ends within a second of that. Any other failure raises
    `StateError`.
    """
    breaks = np.unique(np.asarray(case.model.edges))
    breaks = breaks[(breaks > times.min()) & (breaks <= times.max())]
    # A segment ends at the instant of a jump, and just before a break that is no jump.
    jumps = [float(kick.time) for kick in impulses(case.model) if _is_felt(kick)]
    ends = np.where(np.isin(breaks, jumps), breaks - _just(breaks), breaks - _INSTANT)
    times = np.unique(np.concatenate([times, breaks, ends[ends > times.min()]]))
    times = times[np.argsort(np.abs(times - t0))]
    if len(times) > MAX_ROWS:
        raise GeqoeError(f"With the manoeuvres that is over {MAX_ROWS:,} rows. Take a longer step.")

    # Each number of times is compiled for once, so there are only a few.
    size = max(_FEWEST_TIMES, 1 << (len(times) - 1).bit_length())
    rows, beyond = _until_impact(case, t0, times, size, tolerance)
    ended, last = beyond is not None, [part[-1:] for part in rows]
    while beyond is not None and abs(beyond - last[0][0]) > _IMPACT_SECONDS:
        finer, beyond = _until_impact(
            case, t0, np.linspace(last[0][0], beyond, size), size, tolerance
        )
        last = [part[-1:] for part in finer] if len(finer[0]) else last
    if last[0][0] != rows[0][-1]:
        rows = [np.concatenate(pair) for pair in zip(rows, last, strict=True)]

    covariances = None if case.initial is None else rows[2]
    return Ephemeris(rows[0], rows[1], covariances, breaks, ended)


def _is_felt(kick: object) -> bool:
    return bool(np.linalg.norm(getattr(kick, "delta_v", 1.0)) > 1e-9)


def _just(times: np.ndarray) -> np.ndarray:
    """The least step back that compiled code, which has no subnormal numbers, can tell."""
    return np.maximum(np.spacing(np.abs(times)), 1e-300)


def _until_impact(
    case: Case, t0: float, times: np.ndarray, size: int, tolerance: float
) -> tuple[list[np.ndarray], float | None]:
    """Times, states and any covariances while the orbit lasts, and the first time after."""
    padded = np.pad(times, (0, size - len(times)), "edge")
    reasons, *parts = _carry(case, t0, padded, tolerance)
    reasons = np.asarray(reasons)[: len(times)]
    count = int(np.argmax(reasons != 0)) if reasons.any() else len(times)
    if count < len(times) and (reasons[count] != Reason.IMPACT or times[count] == t0):
        raise StateError(
            f"The orbit fails by {times[count] - t0:.9g} s from the start. "
            f"{Reason(int(reasons[count])).message}"
        )
    rows = [np.asarray(part)[:count] for part in (times, *parts)]
    return rows, float(times[count]) if count < len(times) else None


def _carry(case: Case, t0: float, times: np.ndarray, tolerance: float) -> tuple:
    """The reasons, the states, and the covariances if the case has one."""
    model, initial = case.model, case.initial
    if initial is not None and initial.noise.sources:
        options = None, MAX_COMPONENTS, tolerance, t0
        request = as_request(model, initial, times, ("cartesian",), "linear", *options)
        (forecast,) = METHODS["linear"](request)
        return forecast.reason, forecast.mean, forecast.covariance
    orbit = propagate_quietly(model, case.x0, times, initial is not None, t0, tolerance)
    if initial is None:
        return orbit.reason, orbit.states
    Phi = np.asarray(orbit.cartesian_stm)
    return orbit.reason, orbit.states, Phi @ np.asarray(initial.covariance) @ Phi.mT
