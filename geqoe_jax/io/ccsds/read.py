"""Read a CCSDS 502.0 orbit parameter message (OPM) or orbit ephemeris message (OEM)."""

import contextlib
import re
from array import array
from collections.abc import Iterator

import numpy as np

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import FileError
from geqoe_jax.io import names
from geqoe_jax.io.ccsds.blocks import (
    ACCELERATION,
    DELTA_V,
    SPACECRAFT,
    STATE,
    TRIANGLE,
    Block,
    Comment,
    Entry,
    Piece,
    Row,
)
from geqoe_jax.io.ccsds.kvn import split_keyword
from geqoe_jax.io.records import Contents, CovarianceRecord, PlannedManoeuvre, Segment, Spacecraft
from geqoe_jax.io.rounding import from_triangle
from geqoe_jax.io.scanning import check_rows, choose, parse_times
from geqoe_jax.io.text import quote

_MAX_ACCELERATION = 1.0  # km/s², nearly four times that at the surface of the Sun.
_SPAN = ("START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME")
_EVENT = re.compile(r"man(?:o?eu|u)v|\bburn|reboost|delta[-_ ]?v\b|\bTIG\b", re.IGNORECASE)


def read_ccsds(pieces: Iterator[Piece], path: str, satellite: str | None) -> Contents:
    """The message whose blocks, rows and comments are `pieces`."""
    header, version, comments = None, 0, []
    drafts: list[_Draft] = []
    for piece in pieces:
        if isinstance(piece, Comment):
            comments.append(piece)
        elif isinstance(piece, Row):
            drafts[-1].add_row(piece)
        elif piece.name == "header":
            header, version = piece, _version(piece)
        elif piece.name == "metadata":
            if drafts:
                _check_continuation(drafts[0].metadata, piece)
            drafts.append(_Draft(piece))
        elif not drafts:
            raise FileError(path, piece.line, f"The metadata is missing before the {piece.title}.")
        elif piece.name == "covarianceMatrix" and version == 1:
            cause = f"Version 1.0 of the {piece.kind} has no covariance. Declare version 2.0."
            raise FileError(path, piece.line, cause)
        else:
            drafts[-1].add_block(piece)
    assert header is not None
    if not drafts:
        raise FileError(path, header.line, "The message has a header but no metadata or state.")

    finished = [draft.finish() for draft in drafts]
    chosen = choose([draft.names for draft in drafts], satellite, path)
    first = drafts[chosen[0]]
    notes = first.notes()
    if header.kind == "OPM":
        spacecraft = read_spacecraft(first.others.get("spacecraftParameters"))
    else:
        one_object = len(chosen) == len(drafts)
        spacecraft = _commented_spacecraft(comments, path, notes) if one_object else Spacecraft()
    manoeuvres = finished[chosen[0]][1]
    event = next((comment for comment in comments if _EVENT.search(comment.text)), None)
    if event and not manoeuvres:
        notes.append(
            f"The comment on line {event.line} may speak of a manoeuvre, which is not applied: "
            f"{quote(' '.join(event.text.split()))}."
        )
    return Contents(
        path,
        header.kind,
        first.metadata.text("OBJECT_NAME", "UNKNOWN"),
        first.metadata.text("OBJECT_ID", "UNKNOWN"),
        tuple(finished[index][0] for index in chosen),
        spacecraft,
        manoeuvres,
        tuple(comment.text for comment in comments),
        tuple(notes),
    )


def _version(header: Block) -> int:
    entry = header.entries["VERSION"]
    if not re.fullmatch(r"[123](\.0*)?", entry.text):
        cause = f"The version is {quote(entry.text)}, but only 1.0, 2.0 and 3.0 are read."
        raise FileError(header.path, entry.line, cause)
    return int(entry.text[0])


def _check_continuation(first: Block, later: Block) -> None:
    if later.kind == "OPM":
        raise FileError(later.path, later.line, "An OPM has one segment, but a second begins here.")
    before, now = (block.require("TIME_SYSTEM") for block in (first, later))
    if before.text.upper() != now.text.upper():
        cause = f"The time system changes from {quote(before.text)} to {quote(now.text)}."
        raise FileError(later.path, now.line, f"{cause} An OEM keeps one throughout.")


class _Draft:
    """A segment while it is being read. Its epochs are parsed together at the end."""

    def __init__(self, metadata: Block) -> None:
        self.metadata, self.path = metadata, metadata.path
        self.centre, self.frame, self.time_system = (
            metadata.require(key) for key in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
        )
        names.check_centre(self.centre.text, self.path, self.centre.line)
        names.check_frame(self.frame.text, self.path, self.frame.line)
        names.check_time_system(self.time_system.text, self.path, self.time_system.line)
        if metadata.kind == "OEM":
            metadata.require("START_TIME")
            metadata.require("STOP_TIME")
        self.stamps: list[str] = []
        self.lines, self.numbers = array("q"), array("d")
        self.has_short_row = False
        self.odd_row: int | None = None
        self.covariances: list[tuple[Entry | None, str, np.ndarray, str, int]] = []
        self.manoeuvres: list[Block] = []
        self.others: dict[str, Block] = {}

    @property
    def names(self) -> tuple[str, ...]:
        name, designator = (self.metadata.text(k, "UNKNOWN") for k in ("OBJECT_NAME", "OBJECT_ID"))
        return (designator, name) if any(map(str.isdigit, designator)) else (name, designator)

    def add_row(self, row: Row) -> None:
        self.stamps.append(row.stamp)
        self.lines.append(row.line)
        self.numbers.extend(row.numbers[:6])
        # Real files give accelerations on some rows only. Other numbers there mean a broken row.
        if len(row.numbers) == 6:
            self.has_short_row = True
        elif self.odd_row is None and max(map(abs, row.numbers[6:])) > _MAX_ACCELERATION:
            self.odd_row = row.line
        if self.has_short_row and self.odd_row is not None:
            cause = "This state has 9 numbers where others have 6"
            cause += ", and the last three are too large for an acceleration in km/s²."
            raise FileError(self.path, self.odd_row, cause)

    def add_block(self, block: Block) -> None:
        if block.kind == "OPM" and block.name != "maneuverParameters":
            if block.name in self.others:
                raise FileError(self.path, block.line, f"The {block.title} came before. Keep one.")
            self.others[block.name] = block
        if block.name == "stateVector":
            accelerated = any(key in block.entries for key in ACCELERATION)
            stamp = block.require("EPOCH")
            keys = [*STATE, *ACCELERATION] if accelerated else STATE
            self.add_row(Row(stamp.text, [block.number(key) for key in keys], stamp.line))
        elif block.name == "covarianceMatrix":
            stamp = block.require("EPOCH") if block.kind == "OEM" else None
            frame = block.text("COV_REF_FRAME", self.frame.text)
            self.covariances.append((stamp, frame, *read_covariance(block), block.line))
        elif block.name == "keplerianElements":
            for key in filter(block.has, block.entries):
                block.number(key)
        elif block.name == "maneuverParameters":
            self.manoeuvres.append(block)

    def finish(self) -> tuple[Segment, tuple[PlannedManoeuvre, ...]]:
        if not self.stamps:
            raise FileError(self.path, self.metadata.line, "No state follows this metadata.")
        dated = [*_SPAN, "REF_FRAME_EPOCH"]
        extra = [self.metadata.entries[key] for key in dated if self.metadata.has(key)]
        extra += [stamp for stamp, *_ in self.covariances if stamp is not None]
        extra += [block.require("MAN_EPOCH_IGNITION") for block in self.manoeuvres]
        epoch, times, time_of = self._times(extra)
        states = np.array(self.numbers).reshape(-1, 6)
        check_rows(times, states, self.lines, self.path)

        def named_time(key: str, default: float) -> float:
            return time_of[self.metadata.entries[key]] if self.metadata.has(key) else default

        frame_time = named_time("REF_FRAME_EPOCH", np.inf)
        segment = Segment(
            self.centre.text,
            self.frame.text,
            self.time_system.text,
            epoch,
            tuple(self.stamps),
            times,
            states,
            tuple(
                CovarianceRecord(time_of[stamp] if stamp else 0.0, frame, matrix, written, line)
                for stamp, frame, matrix, written, line in self.covariances
            ),
            frame_time if np.isfinite(frame_time) else None,
            (named_time("USEABLE_START_TIME", -np.inf), named_time("USEABLE_STOP_TIME", np.inf)),
            {key: getattr(self, key).line for key in ("centre", "frame", "time_system")},
        )
        return segment, tuple(
            _manoeuvre(block, time_of[block.entries["MAN_EPOCH_IGNITION"]])
            for block in self.manoeuvres
        )

    def _times(self, extra: list[Entry]) -> tuple[Epoch | None, np.ndarray, dict[Entry, float]]:
        """The first epoch, the time of each state, and that of each `extra` entry."""
        stamps = self.stamps + [entry.text for entry in extra]
        lines = self.lines + array("q", [entry.line for entry in extra])
        epoch, times = parse_times(stamps, lines, self.time_system.text, self.path)
        count = len(self.stamps)
        return epoch, times[:count], dict(zip(extra, times[count:].tolist(), strict=True))

    def notes(self) -> list[str]:
        notes = []
        if elements := self.others.get("keplerianElements"):
            note = "The state vector is used, not the file's Keplerian elements"
            if elements.has("GM"):
                note += f" or their GM of {elements.number('GM')} km³/s²"
            notes.append(note + ".")
        if (user := self.others.get("userDefinedParameters")) and user.entries:
            shown = [quote(f"{key} = {entry.text}") for key, entry in user.entries.items()]
            more = f" and {len(shown) - 10} more" if len(shown) > 10 else ""
            notes.append(f"User-defined parameters are not used: {', '.join(shown[:10])}{more}.")
        for block in self.manoeuvres:
            if missing := [key for key in ("MAN_DURATION", "MAN_DELTA_MASS") if not block.has(key)]:
                lacks = " or ".join(missing)
                notes.append(f"The manoeuvre on line {block.line} has no {lacks}: zero is taken.")
        return notes


def _manoeuvre(block: Block, start: float) -> PlannedManoeuvre:
    x, y, z = (block.number(key) for key in DELTA_V)
    duration, delta_mass = (
        block.number(key) if block.has(key) else 0.0 for key in ("MAN_DURATION", "MAN_DELTA_MASS")
    )
    if duration < 0:
        line = block.entries["MAN_DURATION"].line
        raise FileError(block.path, line, "MAN_DURATION is negative. An impulse has zero.")
    if delta_mass > 0:
        cause = "MAN_DELTA_MASS is positive, but a manoeuvre loses mass. Write it with a minus."
        raise FileError(block.path, block.entries["MAN_DELTA_MASS"].line, cause)
    if max(abs(x), abs(y), abs(z)) > 3e5:
        raise FileError(block.path, block.line, "The manoeuvre's delta-v is faster than light.")
    frame = block.require("MAN_REF_FRAME").text
    return PlannedManoeuvre(start, (x, y, z), frame, duration, delta_mass, block.line)


def read_covariance(block: Block) -> tuple[np.ndarray, str]:
    """The matrix in km and km/s, and its lower triangle as it is written."""
    matrix = from_triangle([block.number(key) for key in TRIANGLE])
    return matrix, " ".join([block.entries[key].text for key in TRIANGLE])


def read_spacecraft(block: Block | None) -> Spacecraft:
    """The spacecraft parameters that are given, in kg and m²."""
    if block is None:
        return Spacecraft()
    values = {}
    for key in filter(block.has, block.entries):
        values[SPACECRAFT[key][0]] = value = block.number(key)
        if value < 0:
            raise FileError(block.path, block.entries[key].line, f"{key} cannot be negative.")
    return Spacecraft(**values)


def _commented_spacecraft(comments: list[Comment], path: str, notes: list[str]) -> Spacecraft:
    """An OEM has no spacecraft parameters, so NASA's for the ISS say COMMENT MASS=458943.00."""
    found = [c for c in comments if c.text.partition("=")[0].strip().upper() in SPACECRAFT]
    found = [comment for comment in found if "=" in comment.text]
    if not found:
        return Spacecraft()
    block = Block(path, "OPM", "spacecraftParameters", found[0].line)
    with contextlib.suppress(FileError):
        for comment in found:
            block.add(*split_keyword(comment.text, path, comment.line))
        spacecraft = read_spacecraft(block)
        notes.append(f"{', '.join(block.entries)} are taken from comments, in kg and m².")
        return spacecraft
    notes.append(
        f"The spacecraft parameters in the comments from line {block.line} on are not used: "
        "they are repeated, or are not plain numbers."
    )
    return Spacecraft()
