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


def ephemeris(case: Case, times: np.ndarray, tolerance: float) -> Ephemeris:
    """The case at the `times`, which run outwards from 0, and at the edges of its manoeuvres.

    An orbit that meets the surface ends within a second of that. Any other failure raises
    `StateError`.
    """
    breaks = np.unique(np.asarray(case.model.edges))
    breaks = breaks[(breaks > times.min()) & (breaks <= times.max())]
    # A segment ends at the instant of a jump, and just before a break that is no jump.
    jumps = [float(kick.time) for kick in impulses(case.model) if _is_felt(kick)]
    ends = np.where(np.isin(breaks, jumps), breaks - _just(breaks), breaks - _INSTANT)
    times = np.unique(np.concatenate([times, breaks, ends[ends > times.min()]]))
    times = times[np.argsort(np.abs(times))]
    if len(times) > MAX_ROWS:
        raise GeqoeError(f"With the manoeuvres that is over {MAX_ROWS:,} rows. Take a longer step.")

    # Each number of times is compiled for once, so there are only a few.
    size = max(_FEWEST_TIMES, 1 << (len(times) - 1).bit_length())
    rows, beyond = _until_impact(case, times, size, tolerance)
    ended, last = beyond is not None, [part[-1:] for part in rows]
    while beyond is not None and abs(beyond - last[0][0]) > _IMPACT_SECONDS:
        finer, beyond = _until_impact(case, np.linspace(last[0][0], beyond, size), size, tolerance)
        last = [part[-1:] for part in finer] if len(finer[0]) else last
    if last[0][0] != rows[0][-1]:
        rows = [np.concatenate(pair) for pair in zip(rows, last, strict=True)]

    covariances = None
    if case.initial is not None:
        covariances = rows[2] @ np.asarray(case.initial.covariance) @ rows[2].mT
    return Ephemeris(rows[0], rows[1], covariances, breaks, ended)


def _is_felt(kick: object) -> bool:
    return bool(np.linalg.norm(getattr(kick, "delta_v", 1.0)) > 1e-9)


def _just(times: np.ndarray) -> np.ndarray:
    """The least step back that compiled code, which has no subnormal numbers, can tell."""
    return np.maximum(np.spacing(np.abs(times)), 1e-300)


def _until_impact(
    case: Case, times: np.ndarray, size: int, tolerance: float
) -> tuple[list[np.ndarray], float | None]:
    """Times, states and any transition matrices while the orbit lasts, and the first time after."""
    padded = np.pad(times, (0, size - len(times)), "edge")
    orbit = propagate_quietly(case.model, case.x0, padded, case.initial is not None, tolerance)
    reasons = np.asarray(orbit.reason)[: len(times)]
    count = int(np.argmax(reasons != 0)) if reasons.any() else len(times)
    if count < len(times) and (reasons[count] != Reason.IMPACT or times[count] == 0):
        raise StateError(
            f"The orbit fails by {times[count]:.9g} s from the start. "
            f"{Reason(int(reasons[count])).message}"
        )
    parts = [times, orbit.states, orbit.cartesian_stm]
    rows = [np.asarray(part)[:count] for part in parts if part is not None]
    return rows, float(times[count]) if count < len(times) else None
