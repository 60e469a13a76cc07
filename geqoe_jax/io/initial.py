"""Find the start of a propagation in what a file says."""

import numpy as np
from jaxtyping import ArrayLike

from geqoe_jax.earth.epoch import Epoch, as_epoch
from geqoe_jax.earth.local import covariance_from_local
from geqoe_jax.errors import FileError, GeqoeError
from geqoe_jax.io import gcrf, names
from geqoe_jax.io.interpolation import LAGRANGE_POINTS, interpolate
from geqoe_jax.io.records import Contents, InitialOrbit, PlannedManoeuvre, Segment
from geqoe_jax.numerics.units import STATE, in_unit

SAME_TIME = 1e-6
"""Seconds. An epoch this near to a state's own is that state's epoch."""

COVARIANCE_TIME = 1e-3
"""Seconds. A covariance this near in time belongs to the state."""

MAX_INTERPOLATION_ERROR = 1.0
"""Kilometres."""

YEAR = 366 * 86400.0


def find_initial(
    file: Contents, epoch: Epoch | str | None, sigmas: ArrayLike | None, rotating: bool
) -> InitialOrbit:
    """See `OrbitFile.initial`."""
    path, notes = file.path, list(file.notes)
    variances = None if sigmas is None else _variances(sigmas)
    if isinstance(epoch, str):
        epoch = Epoch.parse(epoch, gcrf.segment_epoch(file.segments[0], path).scale)
    find = _find_by_sgp4 if file.segments[0].theory else _find_in_ephemeris
    segment, time, state = find(file, None if epoch is None else as_epoch(epoch), notes)
    start = gcrf.segment_epoch(segment, path)
    notes += segment.notes
    if gcrf.is_frozen(segment):
        when = start + (segment.frame_time or 0.0)
        notes.append(f"The {segment.frame} axes are those of REF_FRAME_EPOCH, {when}.")
    elif segment.frame_time is not None:
        notes.append(f"REF_FRAME_EPOCH is not used: {segment.frame} is not a frame of date.")
    if not segment.useable[0] - SAME_TIME <= time <= segment.useable[1] + SAME_TIME:
        notes.append(f"{start + time} lies outside the span that the file marks as useable.")

    record = min(segment.covariances, key=lambda c: abs(c.time - time), default=None)
    covariance = None
    if variances is not None:
        covariance = np.array(covariance_from_local(state, np.diag(variances), rotating=rotating))
        if record is not None:
            notes.append("The sigmas given replace the file's covariance.")
    elif record is not None and abs(record.time - time) <= COVARIANCE_TIME:
        covariance = gcrf.covariance_in_gcrf(segment, record, state, rotating, path)
    elif record is not None:
        covered = -SAME_TIME <= record.time <= segment.times[-1] + SAME_TIME
        notes.append(
            f"The file has no covariance at {start + time}, and none is interpolated. The nearest "
            f"is at {start + record.time}: {'start there, or ' * bool(covered)}give sigmas."
        )
    elif any(other.covariances for other in file.segments):
        notes.append("The file's covariances lie in other segments, and are not used.")
    manoeuvres = _manoeuvres(file, segment, notes)
    return InitialOrbit(start + time, state, covariance, file.spacecraft, manoeuvres, tuple(notes))


def _variances(sigmas: ArrayLike) -> np.ndarray:
    sigmas = in_unit(sigmas, "sigmas", STATE)
    try:
        values = np.asarray(sigmas, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (6,) or not ((values >= 0) & (values < 1e50)).all():
        raise GeqoeError(
            "sigmas must be six finite numbers, none negative: radial, transverse and normal "
            f"position in km, then velocity in km/s. Got {sigmas!r:.80}."
        )
    return values**2


def _find_by_sgp4(
    file: Contents, epoch: Epoch | None, notes: list[str]
) -> tuple[Segment, float, np.ndarray]:
    segment, time = file.segments[-1], 0.0
    if epoch is not None:
        segment = min(file.segments, key=lambda s: abs(epoch - gcrf.segment_epoch(s, file.path)))
        time = epoch - gcrf.segment_epoch(segment, file.path)
    if len(file.segments) > 1:
        notes.append(
            f"Of the file's {len(file.segments)} element sets, the "
            f"{'latest' if epoch is None else 'nearest'} is used: that of {segment.epoch}."
        )
    if abs(time) > YEAR:
        cause = f"{epoch} is over a year from the {file.format}'s epoch, {segment.epoch}."
        raise FileError(file.path, None, f"{cause} Use a nearer one.")
    if abs(time) > SAME_TIME:
        notes.append(
            f"SGP4 carried the state {time / 86400:.4g} days from the {file.format}'s epoch."
        )
    assert segment.theory is not None
    state = gcrf.states_in_gcrf(segment, np.array([time]), segment.theory(time)[None])
    return segment, time, state[0]


def _find_in_ephemeris(
    file: Contents, epoch: Epoch | None, notes: list[str]
) -> tuple[Segment, float, np.ndarray]:
    index = 0 if epoch is None else _segment_at(file, epoch)
    segment = file.segments[index]
    start = gcrf.segment_epoch(segment, file.path)
    if len(file.segments) > 1:
        notes.append(
            f"The state is from segment {index + 1} of {len(file.segments)}. "
            "Any manoeuvre between segments is not applied."
        )
    times, states = segment.times, segment.states
    time = 0.0 if epoch is None else epoch - start
    # Where an epoch comes twice, the state after the jump is the one to go on from.
    row = int(np.searchsorted(times, time + SAME_TIME, side="right")) - 1
    if time - times[row] <= SAME_TIME:
        state = gcrf.states_in_gcrf(segment, times[[row]], states[[row]])[0]
        return segment, float(times[row]), state

    rows = _smooth_rows(segment, row)
    with np.errstate(all="ignore"):
        nearby = gcrf.states_in_gcrf(segment, times[rows], states[rows])
        state, error, method = interpolate(times[rows] - time, nearby)
    if not (error <= MAX_INTERPOLATION_ERROR and np.isfinite(state).all()):
        raise FileError(
            file.path,
            None,
            f"The states around {epoch} are too sparse or uneven to interpolate within "
            f"{MAX_INTERPOLATION_ERROR:g} km. Start at {segment.stamps[row]} or "
            f"{segment.stamps[row + 1]}.",
        )
    metres = max(error * 1e3, 1e-6)
    notes.append(f"The state is interpolated ({method}), to about {metres:.2g} m.")
    return segment, time, state


def _segment_at(file: Contents, epoch: Epoch) -> int:
    """The last segment that holds `epoch`, in its useable span if any does."""
    if file.segments[0].epoch is None:
        gcrf.segment_epoch(file.segments[0], file.path)
    holding, spans = [], []
    for index, segment in enumerate(file.segments):
        assert segment.epoch is not None
        time = epoch - segment.epoch
        spans.append((segment.epoch, segment.epoch + segment.times[-1]))
        if -SAME_TIME < time < segment.times[-1] + SAME_TIME:
            useable = segment.useable[0] - SAME_TIME <= time <= segment.useable[1] + SAME_TIME
            holding.append((useable, index))
    if holding:
        return max(holding)[1]
    gcrf.segment_epoch(file.segments[0], file.path)
    first, last = min(spans, key=lambda span: min(abs(epoch - end) for end in span))
    held = f"is at {first}" if first == last else f"run from {first} to {last}"
    cause = f"The file has no state at {epoch}. The nearest {held}."
    raise FileError(file.path, None, cause)


def _smooth_rows(segment: Segment, row: int) -> list[int]:
    """The rows around the step after `row`, without repeats, and not across a jump."""
    rows = [row, row + 1]
    for end, step in ((row, -1), (row + 1, 1)):
        for at in range(end + step, end + step * LAGRANGE_POINTS, step):
            if not 0 <= at < len(segment.times):
                break
            if abs(segment.times[at] - segment.times[at - step]) > SAME_TIME:
                rows.append(at)
            elif (segment.states[at] != segment.states[at - step]).any():
                break
    return rows


def _manoeuvres(file: Contents, segment: Segment, notes: list[str]) -> tuple[PlannedManoeuvre, ...]:
    ordered = sorted(file.manoeuvres, key=lambda manoeuvre: manoeuvre.start)
    mass = file.spacecraft.mass
    for manoeuvre in ordered:
        which = f"The manoeuvre on line {manoeuvre.line}"
        if manoeuvre.duration > 100 * YEAR:
            raise FileError(file.path, manoeuvre.line, "The manoeuvre lasts over a century.")
        if manoeuvre.start < 0 and manoeuvre.start + manoeuvre.duration <= 0:
            notes.append(f"{which} is over before the epoch, so the state already includes it.")
        elif manoeuvre.start < 0:
            notes.append(f"{which} is under way at the epoch.")
        elif mass and (mass := mass + manoeuvre.delta_mass) <= 0:
            cause = "With this manoeuvre, MAN_DELTA_MASS has used up the whole MASS."
            raise FileError(file.path, manoeuvre.line, cause)
        turning = names.earth_frame(manoeuvre.frame) == "ITRF"
        if turning and manoeuvre.duration:
            notes.append(f"{which} is Earth-fixed. It is held in its direction at mid-burn.")
    return tuple(gcrf.manoeuvre_in_gcrf(segment, manoeuvre, file.path) for manoeuvre in ordered)
