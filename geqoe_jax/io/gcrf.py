"""Bring a file's states, covariances and manoeuvres into GCRF, or refuse them by name."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.frames import FRAMES, frame_matrix
from geqoe_jax.earth.local import canonical_local, covariance_from_local, is_local
from geqoe_jax.earth.timescales import SCALES
from geqoe_jax.errors import FileError, StateError
from geqoe_jax.io import names
from geqoe_jax.io.records import CovarianceRecord, PlannedManoeuvre, Segment
from geqoe_jax.io.rounding import usable_covariance
from geqoe_jax.io.text import quote

OF_DATE = ("MOD", "TOD", "TEME")
CHUNK = 20_000
"""Rows whose 6 × 6 matrices are held at once."""


def segment_epoch(segment: Segment, path: str) -> Epoch:
    """The first epoch. Raises `FileError` for a centre, time system or frame that is not ours."""
    if not names.is_earth(segment.centre):
        cause = f"The centre is {quote(segment.centre)}. Only EARTH orbits can be propagated."
        raise FileError(path, segment.lines.get("centre"), cause)
    if segment.epoch is None:
        cause = f"The time system {segment.time_system} is not supported."
        line = segment.lines.get("time_system")
        raise FileError(path, line, f"{cause} Use one of {', '.join(SCALES)}.")
    _check_frame(segment.frame, "frame", path, segment.lines.get("frame"))
    return segment.epoch


def is_frozen(segment: Segment) -> bool:
    """Whether the segment's frame is a frame of date that REF_FRAME_EPOCH holds still."""
    return segment.frame_time is not None and names.earth_frame(segment.frame) in OF_DATE


def _check_frame(frame: str, what: str, path: str, line: int | None) -> None:
    if names.earth_frame(frame) is None:
        choices = ", ".join(FRAMES if what == "frame" else (*FRAMES, "RTN", "TNW"))
        cause = f"The {what} {quote(frame)} is not supported. Use one of {choices}."
        raise FileError(path, line, cause)


def _matrices(segment: Segment, frame: str, times: np.ndarray | float) -> np.ndarray:
    assert segment.epoch is not None
    if is_frozen(segment) and names.earth_frame(frame) == names.earth_frame(segment.frame):
        times = np.full(np.shape(times), segment.frame_time)
    return frame_matrix(frame, "GCRF", segment.epoch, times)


def states_in_gcrf(segment: Segment, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """`states` at `times`, from the segment's frame."""
    parts = [slice(at, at + CHUNK) for at in range(0, len(times), CHUNK)]
    return np.concatenate(
        [
            np.einsum("tij,tj->ti", _matrices(segment, segment.frame, times[part]), states[part])
            for part in parts
        ]
    )


def covariance_in_gcrf(
    segment: Segment, record: CovarianceRecord, state: np.ndarray, rotating: bool, path: str
) -> np.ndarray:
    """The record's covariance, checked or repaired, about this GCRF `state`."""
    if not is_local(record.frame):
        _check_frame(record.frame, "covariance's frame", path, record.line)
        matrix = _matrices(segment, record.frame, record.time)
        covariance = matrix @ usable_covariance(record, path) @ matrix.T
        return (covariance + covariance.T) / 2
    local = usable_covariance(record, path)
    try:
        return np.array(covariance_from_local(state, local, record.frame, rotating=rotating))
    except StateError as error:
        raise FileError(path, record.line, str(error)) from None


def manoeuvre_in_gcrf(segment: Segment, manoeuvre: PlannedManoeuvre, path: str) -> PlannedManoeuvre:
    """The manoeuvre in GCRF, RTN or TNW. Axes that turn with time are taken at mid-burn."""
    if is_local(manoeuvre.frame):
        frame, delta_v = in_standard_axes(manoeuvre.frame, manoeuvre.delta_v)
    else:
        _check_frame(manoeuvre.frame, "manoeuvre's frame", path, manoeuvre.line)
        middle = manoeuvre.start + manoeuvre.duration / 2
        rotation = _matrices(segment, manoeuvre.frame, middle)[:3, :3]
        x, y, z = (rotation @ manoeuvre.delta_v).tolist()
        frame, delta_v = "GCRF", (x, y, z)
    return dataclasses.replace(manoeuvre, frame=frame, delta_v=delta_v)


def in_standard_axes(frame: str, vector: Sequence[float]) -> tuple[str, tuple[float, float, float]]:
    """A vector in any local frame, in RTN or TNW. NTW and VNC are the axes of TNW, reordered."""
    a, b, c = vector
    return {
        "RTN": ("RTN", (a, b, c)),
        "TNW": ("TNW", (a, b, c)),
        "NTW": ("TNW", (b, -a, c)),
        "VNC": ("TNW", (a, -c, b)),
    }[canonical_local(frame)]
