"""Hold an ephemeris's velocities against its positions, and both against its frame.

Each state is carried to the next row and to the one before, under the Earth's point mass and J2.
How far it misses, divided by the step, is an error of velocity. This needs no fine or even rows.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from geqoe_jax.errors import warn
from geqoe_jax.io import names
from geqoe_jax.io.records import Contents, Segment
from geqoe_jax.io.text import quote

_MU, _RADIUS, _J2, _EARTH_RATE = 398600.4415, 6378.1363, 1.08263e-3, 7.292115e-5
_LOWEST = 6300.0  # km. A row below this is no orbit, and is not judged.
_NEAR_MOON = 280_000.0  # km. Beyond this the Moon may rule the motion, so no miss is a fault.
_LONGEST = 20.0  # rad of a circular orbit. A longer step is not judged.
_COARSE = 1.0  # rad. Over a longer step, the direction of a miss says nothing of its cause.
_POSITION_NOISE = 0.1  # km, of rounding and of a receiver's fixes.
_SAMPLE = 48  # Steps from which a factor or a frame is told.
_CHUNK = 20_000

# Factors on the positions and on the velocities: powers of ten, feet, and other units of time.
_SPEED_FACTORS = [10.0**k for k in range(-6, 7) if k] + [0.3048e-3, 1 / 60, 1 / 3600, 1 / 86400]
_FACTORS = np.array([(1.0, 1.0), (1e-3, 1.0), *((1.0, factor) for factor in _SPEED_FACTORS)])

States = Float[np.ndarray, "... 6"]


class _Steps(NamedTuple):
    """Pairs of neighbouring rows."""

    ends: Float[np.ndarray, "n 2 6"]
    seconds: Float[np.ndarray, " n"]

    @property
    def radii(self) -> Float[np.ndarray, "n 2"]:
        return _norm(self.ends[..., :3])


def reconciled(contents: Contents) -> Contents:
    """The file with a plain factor of units mended, and a warning of any other contradiction."""
    segments, notes = list(contents.segments), []
    judged = [i for i, s in enumerate(segments) if s.theory is None and _spin(s) is not None]
    factors = {i: _factors(_sample(segments[i]), _spin(segments[i]) or 0.0) for i in judged}
    # A segment too short to tell follows the others, if they agree.
    told = set(factors.values()) - {None}
    usual = told.pop() if len(told) == 1 else None
    alarm = doubt = None
    for index in judged:
        segment = segments[index]
        if (found := factors[index] or usual) not in (None, (1.0, 1.0)):
            states = segment.states * np.repeat(found, 3)
            segment = segments[index] = dataclasses.replace(segment, states=states)
            notes.append(_mended(*found, bool(segment.covariances)))
        alarm = alarm or _contradiction(segment)
        if index == judged[0] and _turns([segment]) is (not _spin(segment)):
            motion = "did not turn" if _spin(segment) else "turned"
            doubt = (
                f"The states move as if their frame {motion} with the Earth, but it is taken as "
                f"the file names it: {segment.frame}."
            )
    if alarm:
        warn(f"{contents.path}: {alarm}")
    notes = dict.fromkeys(note for note in [*notes, alarm, doubt] if note)
    return dataclasses.replace(contents, segments=tuple(segments), notes=(*contents.notes, *notes))


def settle_frame(
    segments: tuple[Segment, ...], label: str, usual: str, path: str, notes: list[str]
) -> tuple[Segment, ...]:
    """The segments in ITRF or EME2000, as their motion says, or else in the format's `usual` frame.

    The motion cannot tell one inertial frame from another, so taking EME2000 gets a warning, unless
    nothing in the file speaks against it.
    """
    turns = _turns(segments)
    frame = usual if turns is None else "ITRF" if turns else "EME2000"
    named = f"The frame {quote(label)} is unknown" if label else "No frame is named"
    evidence = {
        True: "The states move as in a frame that turns with the Earth",
        False: "The states move as in an inertial frame, though which one they cannot show",
        None: "The states do not show whether it turns with the Earth",
    }[turns]
    notes.append(f"{named}. {evidence}. It is taken as {frame}.")
    if not turns and (label or frame != usual):
        warn(f"{path}: {notes[-1]} If that is wrong, correct the frame's name.")
    return tuple(dataclasses.replace(segment, frame=frame) for segment in segments)


def _spin(segment: Segment) -> float | None:
    """The frame's rate about its z axis, or None if it is not one of the Earth's that we know."""
    frame = names.earth_frame(segment.frame) if names.is_earth(segment.centre) else None
    return None if frame is None else _EARTH_RATE * (frame == "ITRF")


def _steps(segment: Segment, rows: np.ndarray) -> _Steps:
    ends = segment.states[np.stack([rows, rows + 1], axis=1)]
    return _Steps(ends, segment.times[rows + 1] - segment.times[rows])


def _sample(segment: Segment) -> _Steps:
    """Steps from all over the segment, of a length that can be judged."""
    rows = np.arange(0, len(segment.times) - 1, len(segment.times) // _CHUNK + 1)
    rows = rows[np.isfinite(_angle(_steps(segment, rows)))]
    return _steps(segment, rows[:: len(rows) // _SAMPLE + 1])


def _factors(steps: _Steps, spin: float) -> tuple[float, float] | None:
    """The factors that make positions and velocities agree, or None if nothing does."""
    if not len(steps.seconds):
        return None
    speed = np.median(_norm(steps.ends[..., 3:]))
    if _typical_error(steps, spin, _FACTORS[:1])[0] < 0.03 * speed:
        return 1.0, 1.0
    errors = _typical_error(steps, spin, _FACTORS)
    best = int(np.argmin(errors))
    # It must explain nearly all of the error, and leave little beside the speed that it gives.
    if errors[best] < min(0.1 * errors[0], 0.03 * speed * _FACTORS[best, 1]):
        return tuple(_FACTORS[best].tolist())
    return None


def _typical_error(steps: _Steps, spin: float, factors: np.ndarray) -> np.ndarray:
    """For each pair of factors, the error that three steps in four stay within, in km/s."""
    ends = steps.ends * np.repeat(factors, 3, 1)[:, None, None]
    errors = _norm(_errors(ends, steps.seconds, spin))
    errors[_norm(ends[..., :3]) < _LOWEST] = np.inf
    return np.quantile(errors, 0.75, axis=(1, 2), method="higher")


def _mended(position: float, velocity: float, has_covariances: bool) -> str:
    what, other, factor = "velocities", "positions", velocity
    if position != 1:
        what, other, factor = other, what, position
    note = (
        f"The {what} are in the wrong unit, and are multiplied by {factor:g} to match the {other}."
    )
    return note + " The covariances are left as written." * has_covariances


def _turns(segments: list[Segment] | tuple[Segment, ...]) -> bool | None:
    """Whether the motion shows the Coriolis and centrifugal terms, or None if it does not tell."""
    steps = _sample(max(segments, key=lambda segment: len(segment.times)))
    if not len(steps.seconds) or np.median(steps.radii) > _NEAR_MOON:
        return None
    still, turning = (
        _typical_error(steps, spin, np.array([_factors(steps, spin) or (1.0, 1.0)]))[0]
        for spin in (0.0, _EARTH_RATE)
    )
    return True if 4 * turning < still else False if 4 * still < turning else None


def _contradiction(segment: Segment) -> str | None:
    """A sentence on where the velocities and the positions grossly disagree, if they do.

    The errors of the steps, forwards and backwards, form one chain in order of time. A manoeuvre
    makes neighbours in it point opposite ways, or leaves one of them small. A wrong velocity or a
    wrong position makes them point the same way.
    """
    count, spin = len(segment.times) - 1, _spin(segment) or 0.0
    if count < 1:
        return None
    parts = [np.arange(at, min(at + _CHUNK, count)) for at in range(0, count, _CHUNK)]
    chain = [_chain(_steps(segment, rows), spin) for rows in parts]
    errors, angle = (np.concatenate(part) for part in zip(*chain, strict=True))
    size, fine = _norm(errors), np.maximum(angle[:-1], angle[1:]) < _COARSE
    lesser, alike = np.minimum(size[:-1], size[1:]), np.sum(errors[:-1] * errors[1:], axis=1) > 0
    # Either three steps in a row disagree, or all that there are, or one does by far.
    suspect = (lesser > 0) & (alike | ~fine)
    run = min(5, len(suspect))
    lasting = np.lib.stride_tricks.sliding_window_view(suspect, run).all(axis=1)
    gross = suspect & fine & (lesser > 0.1)
    gross[: len(suspect) - run + 1] |= lasting & (count > 2 or fine.all())
    # The first and the last velocity have one witness, so they must exceed any manoeuvre.
    gross[[0, -1]] |= (size[[0, -1]] > 0.75) & fine[[0, -1]]
    if not gross.any():
        return None
    link = int(np.argmax(gross))
    return (
        f"The velocities contradict the positions, first near {segment.stamps[(link + 1) // 2]}, "
        f"by {size[link : link + 2].max():.1%} of the speed of a circular orbit. They are used as "
        "written. Check their unit, their frame and the epochs."
    )


def _chain(steps: _Steps, spin: float) -> tuple[Float[np.ndarray, "2n 3"], np.ndarray]:
    """Each step's errors, forwards and backwards, in circular speeds; zero if within tolerance."""
    angle, errors = _angle(steps), np.zeros((len(steps.seconds), 2, 3))
    judged = np.isfinite(angle) & (steps.radii.max(axis=1) < _NEAR_MOON)
    steps = _Steps(steps.ends[judged], steps.seconds[judged])
    speed = np.sqrt(_MU / steps.radii.min(axis=1))
    found = _errors(*steps, spin) / speed[:, None, None]
    # Forces that are left out count for more as the step grows, and rounding as it shrinks.
    tolerance = (
        0.002 + 0.02 * np.minimum(angle[judged], 1) + _POSITION_NOISE / steps.seconds / speed
    )
    errors[judged] = np.where((_norm(found) > tolerance[:, None])[..., None], found, 0.0)
    return errors.reshape(-1, 3), np.repeat(angle, 2)


def _angle(steps: _Steps) -> np.ndarray:
    """How far a circular orbit at the lower row turns in each step; infinite if not judged."""
    radius = steps.radii.min(axis=1)
    angle = steps.seconds * np.sqrt(_MU / np.maximum(radius, _LOWEST) ** 3)
    return np.where((radius > _LOWEST) & (steps.seconds > 1e-3) & (angle < _LONGEST), angle, np.inf)


def _errors(ends: Float[np.ndarray, "... n 2 6"], seconds: np.ndarray, spin: float) -> np.ndarray:
    """How far each end of a step, carried to the time of the other, misses it, per second."""
    seconds = np.broadcast_to(np.outer(seconds, [1, -1]), ends.shape[:-1])
    arrival = _carry(ends.reshape(-1, 6), seconds.ravel(), spin).reshape(ends.shape)
    return (arrival - ends[..., ::-1, :])[..., :3] / seconds[..., None]


def _carry(states: States, seconds: np.ndarray, spin: float) -> States:
    """Runge-Kutta steps of a tenth of a radian, in NumPy, since reading a file compiles nothing."""
    states, left = states.copy(), seconds.copy()
    for _ in range(int(20 * _LONGEST)):
        radius = _norm(states[:, :3])
        active = (left != 0) & (radius > _LOWEST / 2)  # A wrong velocity may dive for the centre.
        if not active.any():
            break
        x, radius = states[active], radius[active]
        speed = np.maximum(_norm(x[:, 3:]), np.sqrt(_MU / radius) + spin * radius)
        h = np.clip(left[active], -0.1 * radius / speed, 0.1 * radius / speed)[:, None]
        k1 = _rates(x, spin)
        k2 = _rates(x + h / 2 * k1, spin)
        k3 = _rates(x + h / 2 * k2, spin)
        k4 = _rates(x + h * k3, spin)
        states[active] = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        left[active] -= h[:, 0]
    return states


def _rates(states: States, spin: float) -> States:
    x, y, z, vx, vy, vz = states.T
    square = x * x + y * y + z * z
    central, oblate = -_MU / square**1.5, 1.5 * _J2 * _RADIUS**2 / square
    across = central * (1 + oblate * (1 - 5 * z * z / square))
    along = across + 2 * central * oblate
    ax = (across + spin**2) * x + 2 * spin * vy
    ay = (across + spin**2) * y - 2 * spin * vx
    return np.stack([vx, vy, vz, ax, ay, along * z], axis=1)


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
