"""Write a CCSDS orbit ephemeris message (OEM) or orbit parameter message (OPM)."""

import datetime
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

import numpy as np

from geqoe_jax.earth.epoch import Epoch, as_epoch, format_epochs, seconds_from
from geqoe_jax.earth.frames import canonical_frame, frame_matrix
from geqoe_jax.earth.local import canonical_local, covariance_to_local, is_local
from geqoe_jax.errors import CovarianceError, GeqoeError, unknown_name, warn
from geqoe_jax.io.ccsds.blocks import DELTA_V, SPACECRAFT, STATE, TRIANGLE
from geqoe_jax.io.ccsds.layout import Group, as_kvn, as_xml, comment_lines, plain
from geqoe_jax.io.gcrf import CHUNK, in_standard_axes
from geqoe_jax.io.records import PlannedManoeuvre, Spacecraft
from geqoe_jax.io.rounding import correlation, lift
from geqoe_jax.io.scanning import MAX_COORDINATE
from geqoe_jax.io.text import FilePath, write_file
from geqoe_jax.numerics import units

MAX_ROWS = 1_000_000
"""The most states in one OEM."""

_STANDARD = "CCSDS 502.0-B-3"
_MAX_NAME = 200
_MAX_DIGITS = 16  # Of any number (7.5.6 and 7.5.7).
_TOLERANCE = 1e-6  # Of asymmetry and of negative eigenvalues, in a correlation matrix.
_LOWER = np.tril_indices(6)
_CCSDS_NAMES = {"ITRF": "ITRF2020"}  # The frame of the Earth orientation table.


def write_oem(
    file: FilePath | TextIO,
    epoch: Epoch,
    times: Any,
    states: Any,
    covariances: Any = None,
    *,
    frame: str = "GCRF",
    covariance_frame: str | None = None,
    breaks: Any = (),
    object_name: str = "UNKNOWN",
    object_id: str = "UNKNOWN",
    originator: str = "geqoe-jax",
    comments: Iterable[str] = (),
    format: str | None = None,
    inputs: Iterable[FilePath] = (),
) -> None:
    """Write an ephemeris to a path, whole or not at all, or to an open text stream.

    `times` (T,) are seconds from `epoch`, in any order, and are written in its time scale. `states`
    (T, 6) and `covariances` (T, 6, 6) are in GCRF, in km and km/s. They are written in `frame`, the
    covariances in `covariance_frame` if given, which may be local: RTN or TNW, or with a warning
    one that the standard does not list, such as VNC or RSW_ROTATING.

    A new segment begins at each of the `breaks`, in seconds from `epoch`, so that no reader
    interpolates across a manoeuvre. A state at a break opens the new segment. A time given twice
    with different states is a break too: the first state ends a segment and the last opens the
    next, or the other way round if `times` descend.

    `format` is "kvn" or "xml"; by default, XML if the name ends in .xml. Raises `GeqoeError` for a
    wrong shape, a NaN, a matrix that is no covariance or more than `MAX_ROWS` states, and
    `FileError` if writing fails or would replace one of the files in `inputs`.
    """
    epoch = as_epoch(epoch)
    times = _array("times", seconds_from(epoch, times, "times"), (-1,))
    breaks = _array("breaks", np.ravel(seconds_from(epoch, breaks, "breaks")), (-1,))
    if not 0 < len(times) <= MAX_ROWS:
        raise GeqoeError(
            f"An OEM takes 1 to {MAX_ROWS:,} states, got {len(times):,}. "
            "Use a longer step, or several files."
        )
    states = _array("states", states, (len(times), 6), units.STATE)
    if covariances is not None:
        covariances = _array("covariances", covariances, (len(times), 6, 6), units.STATE_COVARIANCE)
    frame, covariance_frame = _frames(frame, covariance_frame)
    stamps = _stamps(epoch, times)
    segments = _split(times, stamps, states, np.sort(breaks))
    metadata = _metadata(object_name, object_id, frame, epoch)
    written, matrices = _convert(epoch, times, states, covariances, frame, covariance_frame)

    def groups() -> Iterator[Group]:
        yield _header(originator, comments)
        for rows in segments:
            span = {"START_TIME": stamps[rows[0]], "STOP_TIME": stamps[rows[-1]]}
            if len(rows) > 1:
                degree = str(min(7, len(rows) - 1))
                span |= {"INTERPOLATION": "LAGRANGE", "INTERPOLATION_DEGREE": degree}
            yield Group("metadata", metadata | span)
            for row in rows:
                yield Group("stateVector", {"EPOCH": stamps[row]} | _numbers(STATE, written[row]))
            if matrices is not None:
                for row in rows:
                    values = _covariance(matrices[row], covariance_frame)
                    yield Group("covarianceMatrix", {"EPOCH": stamps[row]} | values)

    _emit(file, "OEM", groups(), format, inputs)


def write_opm(
    file: FilePath | TextIO,
    epoch: Epoch,
    state: Any,
    covariance: Any = None,
    *,
    frame: str = "GCRF",
    covariance_frame: str | None = None,
    spacecraft: Spacecraft | None = None,
    manoeuvres: Iterable[PlannedManoeuvre] = (),
    object_name: str = "UNKNOWN",
    object_id: str = "UNKNOWN",
    originator: str = "geqoe-jax",
    comments: Iterable[str] = (),
    format: str | None = None,
    inputs: Iterable[FilePath] = (),
) -> None:
    """Write one `state` (6,) and its `covariance` (6, 6), given in GCRF in km and km/s, at `epoch`.

    Each manoeuvre is written in its own frame, but NTW and VNC as TNW. The standard wants a mass,
    and a negative `delta_mass` for each; without them there is a warning. The other arguments, and
    what raises, are as in `write_oem`.
    """
    epoch, states, covariances = (
        as_epoch(epoch),
        _array("state", state, (6,), units.STATE)[None],
        None,
    )
    if covariance is not None:
        covariances = _array("covariance", covariance, (6, 6), units.STATE_COVARIANCE)[None]
    frame, covariance_frame = _frames(frame, covariance_frame)
    times = np.zeros(1)
    stamp = _stamps(epoch, times)[0]
    written, matrices = _convert(epoch, times, states, covariances, frame, covariance_frame)
    groups = [
        _header(originator, comments),
        Group("metadata", _metadata(object_name, object_id, frame, epoch)),
        Group("stateVector", {"EPOCH": stamp} | _numbers(STATE, written[0])),
    ]
    if spacecraft is not None and (values := _spacecraft(spacecraft)):
        groups.append(Group("spacecraftParameters", values))
    if matrices is not None:
        groups.append(Group("covarianceMatrix", _covariance(matrices[0], covariance_frame)))
    manoeuvres = list(manoeuvres)
    groups += [Group("maneuverParameters", _manoeuvre(epoch, each)) for each in manoeuvres]
    _warn_of_unknown_mass(spacecraft, manoeuvres)
    _emit(file, "OPM", groups, format, inputs)


def _emit(
    file: FilePath | TextIO,
    kind: str,
    groups: Iterable[Group],
    format: str | None,
    inputs: Iterable[FilePath],
) -> None:
    if format is None:
        named = isinstance(file, str | os.PathLike) and os.fspath(file).lower().endswith(".xml")
        format = "xml" if named else "kvn"
    layouts = {"kvn": as_kvn, "xml": as_xml}
    if str(format).lower() not in layouts:
        raise unknown_name("format", format, layouts)
    pieces = layouts[format.lower()](kind, groups)
    if isinstance(file, str | os.PathLike):
        write_file(file, pieces, inputs=inputs)
    elif hasattr(file, "write"):
        file.write("".join(pieces))
    else:
        raise GeqoeError(f"Expected a path or an open text file, got {type(file).__name__}.")


def _array(name: str, values: Any, shape: tuple[int, ...], unit: units.Unit = "") -> np.ndarray:
    values = units.in_unit(values, name, unit)
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise GeqoeError(f"{name} must be concrete numbers, got {values!r:.60}.") from None
    if array.shape != shape and not (shape == (-1,) and array.ndim == 1):
        wanted = "(T,)" if shape == (-1,) else shape
        raise GeqoeError(f"{name} must have the shape {wanted}, got {array.shape}.")
    limit = MAX_COORDINATE**2 if name.startswith("covariance") else MAX_COORDINATE
    if not (good := np.abs(array) <= limit).all():
        where = f", first at index {np.argwhere(~good)[0, 0]}" if array.ndim else ""
        raise GeqoeError(
            f"{name} holds a NaN or an impossibly large number{where}. Write only what is valid."
        )
    return array


def _frames(frame: str, covariance_frame: str | None) -> tuple[str, str]:
    frame = canonical_frame(frame)
    return frame, frame if covariance_frame is None else _frame_name(covariance_frame)


def _frame_name(name: str) -> str:
    if not is_local(name):
        return canonical_frame(name)
    axes = canonical_local(name)
    if name.strip().upper().endswith("ROTATING"):
        return f"{axes.replace('RTN', 'RSW')}_ROTATING"
    return axes if axes in ("RTN", "TNW") else f"{axes}_INERTIAL"


def _stamps(epoch: Epoch, times: np.ndarray) -> list[str]:
    """Epochs to a nanosecond, in which a satellite moves 8 µm, or shorter if that loses nothing."""
    stamps = format_epochs(epoch, times, 9)
    return [stamp[:-3] for stamp in stamps] if all(s.endswith("000") for s in stamps) else stamps


def _split(
    times: np.ndarray, stamps: list[str], states: np.ndarray, breaks: np.ndarray
) -> list[list[int]]:
    """The rows of each segment, in order of time and with no epoch twice."""
    order = np.argsort(times, kind="stable")
    if times[0] > times[-1] and (np.diff(times) <= 0).all():
        order = np.arange(len(times))[::-1]
    before, after = (np.searchsorted(breaks, times, side=side) for side in ("left", "right"))
    segments: list[list[int]] = []
    for _, group in itertools.groupby(order.tolist(), stamps.__getitem__):
        rows = list(group)
        first, last = rows[0], rows[-1]
        # Times less than a nanosecond apart share an epoch, but that is no jump.
        jump = first != last and not np.allclose(states[first], states[last], 1e-11, 0.0)
        jump = jump and not (times[first] != times[last] and before[first] == after[last])
        if jump:
            if not segments or after[segments[-1][-1]] != before[first]:
                segments.append([])
            segments[-1].append(first)
        if jump or not segments or after[segments[-1][-1]] != after[last]:
            segments.append([])
        segments[-1].append(last)
    return segments


def _convert(
    epoch: Epoch,
    times: np.ndarray,
    states: np.ndarray,
    covariances: np.ndarray | None,
    frame: str,
    covariance_frame: str,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The states in `frame`, and the lower triangles of the covariances in theirs."""
    written, triangles = np.empty_like(states), []
    listed = covariance_frame in ("RTN", "TNW") or not is_local(covariance_frame)
    if covariances is not None and not listed:
        warn(
            f"The covariance is written in {covariance_frame}, but the only local frames that "
            f"{_STANDARD} lists are RTN and TNW. Other programs may refuse or misread it."
        )
    for at in range(0, len(times), CHUNK):
        part = slice(at, at + CHUNK)
        matrix = frame_matrix("GCRF", frame, epoch, times[part])
        written[part] = np.einsum("tij,tj->ti", matrix, states[part])
        if covariances is None:
            continue
        P = _checked(covariances[part], at)
        if is_local(covariance_frame):
            P = np.asarray(covariance_to_local(states[part], P, covariance_frame))
        else:
            if covariance_frame != frame:
                matrix = frame_matrix("GCRF", covariance_frame, epoch, times[part])
            P = matrix @ P @ matrix.mT
        # Turning a long, thin ellipsoid can leave its thinnest axis negative by rounding.
        sigmas = _sigmas(P).reshape(-1, 2, 3)
        sigmas = np.maximum(sigmas, 1e-8 * sigmas.max(axis=2, keepdims=True))
        P = lift((P + P.mT) / 2, sigmas.reshape(-1, 6))
        triangles.append(P[:, *_LOWER])
    return written, np.concatenate(triangles) if triangles else None


def _sigmas(covariances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))


def _checked(covariances: np.ndarray, offset: int) -> np.ndarray:
    scaled = correlation(covariances, np.maximum(_sigmas(covariances), 1e-100))
    for fault, bad in (
        ("symmetric", np.abs(scaled - scaled.mT).max(axis=(1, 2)) > _TOLERANCE),
        ("positive semi-definite", np.linalg.eigvalsh(scaled)[:, 0] < -_TOLERANCE),
    ):
        if bad.any():
            raise CovarianceError(
                f"The covariance at index {offset + bad.argmax()} is not {fault}."
            )
    return covariances


def _numbers(keys: Iterable[str], values: np.ndarray) -> dict[str, str]:
    """All the digits allowed, which are one short of an exact float64. Adding 0 turns -0 to 0."""
    pairs = zip(keys, (values + 0.0).tolist(), strict=True)
    return {key: f"{value:.{_MAX_DIGITS - 1}e}" for key, value in pairs}


def _short(value: float) -> str:
    """A number as a person would write it, where the standard allows that."""
    text = repr(value + 0.0)
    fixed = "e" not in text and sum(map(str.isdigit, text)) <= _MAX_DIGITS
    return text if fixed else f"{value:.{_MAX_DIGITS - 1}e}"


def _name(key: str, text: str) -> str:
    if len(name := plain(text)) > _MAX_NAME:
        raise GeqoeError(f"{key} has {len(name)} characters, but a line takes {_MAX_NAME}.")
    return name or "UNKNOWN"


def _header(originator: str, comments: Iterable[str]) -> Group:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S")
    values = {"CREATION_DATE": now, "ORIGINATOR": _name("originator", originator)}
    return Group("header", values, comment_lines(comments))


def _metadata(name: str, designator: str, frame: str, epoch: Epoch) -> dict[str, str]:
    return {
        "OBJECT_NAME": _name("object_name", name),
        "OBJECT_ID": _name("object_id", designator),
        "CENTER_NAME": "EARTH",
        "REF_FRAME": _CCSDS_NAMES.get(frame, frame),
        "TIME_SYSTEM": epoch.scale,
    }


def _covariance(triangle: np.ndarray, frame: str) -> dict[str, str]:
    return {"COV_REF_FRAME": _CCSDS_NAMES.get(frame, frame)} | _numbers(TRIANGLE, triangle)


def _spacecraft(spacecraft: Spacecraft) -> dict[str, str]:
    if not isinstance(spacecraft, Spacecraft):
        raise GeqoeError(f"Expected a Spacecraft, got {type(spacecraft).__name__}.")
    values = {}
    for key, (name, _) in SPACECRAFT.items():
        if (given := getattr(spacecraft, name)) is not None:
            if (value := float(_array(name, given, ()))) < 0:
                raise GeqoeError(f"The spacecraft's {name} cannot be negative, got {value}.")
            values[key] = _short(value)
    return values


def _manoeuvre(epoch: Epoch, manoeuvre: PlannedManoeuvre) -> dict[str, str]:
    if not isinstance(manoeuvre, PlannedManoeuvre):
        raise GeqoeError(f"Expected a PlannedManoeuvre, got {type(manoeuvre).__name__}.")
    start, duration, delta_mass = (
        float(_array(name, getattr(manoeuvre, name), ()))
        for name in ("start", "duration", "delta_mass")
    )
    if duration < 0 or delta_mass > 0:
        raise GeqoeError(
            "A manoeuvre's duration cannot be negative, nor its delta_mass positive. "
            f"Got {duration} s and {delta_mass} kg."
        )
    frame, delta_v = manoeuvre.frame, _array("delta_v", manoeuvre.delta_v, (3,))
    if is_local(frame):
        frame, delta_v = in_standard_axes(frame, delta_v.tolist())
    else:
        frame = canonical_frame(frame)
    return {
        "MAN_EPOCH_IGNITION": _stamps(epoch, np.array([start]))[0],
        "MAN_DURATION": _short(duration),
        "MAN_DELTA_MASS": _short(delta_mass),
        "MAN_REF_FRAME": _CCSDS_NAMES.get(frame, frame),
    } | _numbers(DELTA_V, np.array(delta_v))


def _warn_of_unknown_mass(
    spacecraft: Spacecraft | None, manoeuvres: list[PlannedManoeuvre]
) -> None:
    """No mass is made up. A MAN_DELTA_MASS of zero stays: a manoeuvre must be whole (3.2.4.8)."""
    lacks = []
    if manoeuvres and (spacecraft is None or not spacecraft.mass):
        lacks.append("a MASS")
    if any(each.delta_mass == 0 for each in manoeuvres):
        lacks.append("a negative MAN_DELTA_MASS for each")
    if lacks:
        warn(
            f"The OPM has manoeuvres without {' or '.join(lacks)}, which {_STANDARD} requires. "
            "It is written as it is, but other programs may refuse it. Give the spacecraft's mass "
            "and each manoeuvre's delta_mass."
        )
