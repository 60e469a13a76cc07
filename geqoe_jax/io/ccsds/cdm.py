"""Read a conjunction data message (CCSDS 508.0)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from geqoe_jax.conjunction.conjunction import Conjunction
from geqoe_jax.conjunction.repair import repaired
from geqoe_jax.earth.epoch import Epoch, EpochError, parse_epochs
from geqoe_jax.earth.frames import FRAMES, frame_matrix
from geqoe_jax.earth.local import EARTH_MU
from geqoe_jax.errors import CovarianceError, FileError, GeqoeError, warn
from geqoe_jax.io import names
from geqoe_jax.io.ccsds.blocks import STATE, USER_DEFINED, Entry
from geqoe_jax.io.ccsds.cdm_forms import VERSION, scan_cdm
from geqoe_jax.io.ccsds.cdm_keywords import OF_MESSAGE, OF_OBJECT, RTN, SHARED_TERMS, UNITS, XYZ
from geqoe_jax.io.ccsds.cdm_radius import find_radius
from geqoe_jax.io.ccsds.units import parse_quantity
from geqoe_jax.io.rounding import from_triangle
from geqoe_jax.io.scanning import MAX_COORDINATE, read_lines
from geqoe_jax.io.text import FilePath, quote

_POSITION_TERMS = 6
_NO_VALUE = ("", "NAN", "NULL", "N/A")


@dataclass(frozen=True, eq=False)
class ConjunctionMessage:
    """What a message says, in GCRF, km and s. What it leaves out is None.

    Attributes:
        tca: the time of closest approach.
        names: of the two objects; and `designators`, their international ones.
        states: (2, 6) at that time.
        covariances: (2, 6, 6) as written, with zeros for any velocity terms that are lacking.
        radius: the sum of the hard-body radii; and `radius_source`, where it was found.
        miss, probability, method: the distance, the probability and its method, as stated.
        created: when the message was made.
        mass: of the first object, in kg.
    """

    path: str
    tca: Epoch
    names: tuple[str, ...]
    designators: tuple[str, ...]
    states: Float[np.ndarray, "2 6"] = field(repr=False)
    covariances: Float[np.ndarray, "2 6 6"] = field(repr=False)
    radius: float | None
    radius_source: str
    miss: float | None
    probability: float | None
    method: str | None
    created: Epoch | None
    mass: float | None
    lines: tuple[int, ...] = field(repr=False)
    """Of the stated miss, and of each covariance."""

    def conjunction(self, radius: Any = None) -> Conjunction:
        """The two objects at time zero, with this hard-body `radius` in km, or else the message's.

        Warns if a covariance had to be repaired. Raises `FileError` if there is no radius, if
        the states contradict the stated miss, or if a covariance is beyond repair.
        """
        self._check_miss()
        if radius is None and self.radius is None:
            remedy = "Give the sum of the two: --radius in metres, or radius= in km in Python."
            raise FileError(self.path, None, f"{self.radius_source} {remedy}")
        covariances = []
        for k in range(2):
            try:
                covariance, done = repaired(self.states[k], self.covariances[k], EARTH_MU)
            except CovarianceError as error:
                raise FileError(self.path, self.lines[k + 1], str(error)) from None
            covariances.append(covariance)
            if done:
                where = f"{self.path}, line {self.lines[k + 1]}"
                warn(f"{where}: The covariance of object {k + 1} {done}.")
        return Conjunction(self.states, covariances, self.radius if radius is None else radius)

    def _check_miss(self) -> None:
        if self.miss is None:
            return
        r, v = np.split(self.states[1] - self.states[0], 2)
        distance, speed = np.linalg.norm(r), np.linalg.norm(v)
        # The miss is rounded to a metre, and the time to a millisecond.
        if abs(distance - self.miss) > 2e-3 + 0.02 * self.miss + 1e-3 * speed:
            cause = f"MISS_DISTANCE is {1e3 * self.miss:.6g} m, but the states are "
            cause += f"{1e3 * distance:.6g} m apart. Check their frames and units, or remove it."
            raise FileError(self.path, self.lines[0], cause)


def read_cdm(path: FilePath, *, index: int | None = None) -> ConjunctionMessage:
    """Read a conjunction data message of version 1 or 2, as KVN, XML or Space-Track's JSON.

    The form is told from the content, and the file may be packed. If it holds several messages,
    `index` picks one. Raises `FileError`, with the line and the cause, if it cannot be read.
    """
    drafts = read_drafts(path)
    if index is None and len(drafts) > 1:
        raise FileError(path, None, f"The file holds {len(drafts)} messages. Pick one by `index`.")
    if index is not None and index not in range(-len(drafts), len(drafts)):
        raise GeqoeError(f"index must pick one of {len(drafts)} messages, but is {index!r:.60}.")
    return finish(drafts[index or 0])


Draft = tuple[str, list[tuple[str, Entry]]]
"""A path, and the keywords of one message in it."""


def read_drafts(path: FilePath) -> list[Draft]:
    """The messages of a file, each yet to be checked, so that a bad one spares the others."""
    text, path, _ = read_lines(path)
    drafts: list[Draft] = []
    for key, entry in scan_cdm(text, path):
        if key == VERSION:
            drafts.append((path, []))
        if drafts:
            drafts[-1][1].append((key, entry))
        elif key != "COMMENT":
            raise FileError(path, entry.line, f"A CDM begins with {VERSION}, not {quote(key)}.")
    if not drafts:
        raise FileError(path, 1, "The file holds no conjunction data message.")
    return drafts


def finish(draft: Draft) -> ConjunctionMessage:
    """The message, checked."""
    head, *objects = _parts(*draft)
    version = head.require(VERSION)
    if not re.fullmatch(r"[12](\.\d*)?", version.text):
        cause = f"The version is {quote(version.text)}, but only 1.0 and 2.0 are read."
        raise FileError(head.path, version.line, cause)
    tca = head.date("TCA")
    titles = [part.title for part in objects]
    if sorted(titles) != ["OBJECT1", "OBJECT2"]:
        cause = f"A CDM has OBJECT1 and OBJECT2, but this has {' and '.join(titles) or 'neither'}."
        raise FileError(head.path, draft[1][-1][1].line, f"{cause} It may be cut short.")
    objects.sort(key=lambda part: part.title)

    states = [_state(part, tca) for part in objects]
    found = [_covariance(part, x, tca) for part, x in zip(objects, states, strict=True)]
    keywords = [part.entries["HBR"] if part.has("HBR") else None for part in objects]
    radius = find_radius(keywords, [part.comments for part in (head, *objects)], head.path)
    miss = head.optional("MISS_DISTANCE")
    return ConjunctionMessage(
        head.path,
        tca,
        tuple(part.text("OBJECT_NAME") or part.title for part in objects),
        tuple(part.text("INTERNATIONAL_DESIGNATOR") or "UNKNOWN" for part in objects),
        np.array(states),
        np.array([covariance for covariance, _ in found]),
        *radius,
        None if miss is None else miss / 1e3,
        head.optional("COLLISION_PROBABILITY"),
        head.text("COLLISION_PROBABILITY_METHOD"),
        head.date("CREATION_DATE") if head.has("CREATION_DATE") else None,
        objects[0].optional("MASS") or None,
        (head.entries.get("MISS_DISTANCE", version).line, *(line for _, line in found)),
    )


@dataclass
class _Part:
    """The keywords of the message as a whole, or of one object."""

    path: str
    title: str
    line: int
    entries: dict[str, Entry] = field(default_factory=dict)
    comments: list[Entry] = field(default_factory=list)

    def has(self, key: str) -> bool:
        return key in self.entries and self.entries[key].text.upper() not in _NO_VALUE

    def require(self, key: str) -> Entry:
        if key not in self.entries:
            raise FileError(self.path, self.line, f"{key} is missing from {self.title}.")
        if not self.has(key):
            raise FileError(self.path, self.entries[key].line, f"{key} has no value.")
        return self.entries[key]

    def text(self, key: str) -> str | None:
        return self.entries[key].text if self.has(key) else None

    def number(self, key: str) -> float:
        text, line, unit = self.require(key)
        value = parse_quantity(key, text, unit, UNITS[key], self.path, line)
        if abs(value) > MAX_COORDINATE**2:
            raise FileError(self.path, line, f"{key} is too large a number for an orbit.")
        return value

    def optional(self, key: str) -> float | None:
        if self.has(key) and key == "COLLISION_PROBABILITY":  # Version 2 may list percentiles.
            first = self.entries[key].text.split()[0]
            self.entries[key] = self.entries[key]._replace(text=first)
        return self.number(key) if self.has(key) else None

    def date(self, key: str) -> Epoch:
        entry = self.require(key)
        try:
            return parse_epochs([entry.text], "UTC")[0]
        except EpochError as error:
            raise FileError(self.path, entry.line, f"{key}: {error}") from None


def _parts(path: str, keywords: list[tuple[str, Entry]]) -> Iterator[_Part]:
    part, known = _Part(path, "the head of the CDM", keywords[0][1].line), OF_MESSAGE
    for key, entry in keywords:
        if key == "OBJECT":
            yield part
            title = re.sub(r"[\s_]", "", entry.text.upper())
            part, known = _Part(path, title[:20] or "an unnamed one", entry.line), OF_OBJECT
        if key == "COMMENT":
            part.comments.append(entry)
        elif key.startswith(USER_DEFINED[:-1]):
            continue
        elif key not in known:
            cause = f"The keyword {quote(key)} has no place in {part.title}."
            raise FileError(path, entry.line, f"{cause} Correct or remove it.")
        elif key in part.entries and key not in SHARED_TERMS:
            cause = f"{quote(key)} was already given on line {part.entries[key].line}. Keep one."
            raise FileError(path, entry.line, cause)
        else:
            part.entries[key] = entry
    yield part


def _to_gcrf(part: _Part, key: str, tca: Epoch) -> Float[np.ndarray, "6 6"]:
    entry = part.require(key)
    if (frame := names.earth_frame(entry.text)) is None:
        cause = f"The frame {quote(entry.text)} is not supported. Use one of {', '.join(FRAMES)}."
        raise FileError(part.path, entry.line, cause)
    return frame_matrix(frame, "GCRF", tca)


def _state(part: _Part, tca: Epoch) -> Float[np.ndarray, " 6"]:
    if not names.is_earth(centre := part.text("ORBIT_CENTER") or "EARTH"):
        cause = f"The centre is {quote(centre)}. Only EARTH orbits are supported."
        raise FileError(part.path, part.entries["ORBIT_CENTER"].line, cause)
    state = np.array([part.number(key) for key in STATE])
    return _to_gcrf(part, "REF_FRAME", tca) @ state


def _covariance(part: _Part, state: np.ndarray, tca: Epoch) -> tuple[np.ndarray, int]:
    """In GCRF, and its line."""
    keys = XYZ if part.has(XYZ[0]) and not any(map(part.has, RTN)) else RTN
    if not any(key in part.entries for key in keys):
        raise FileError(part.path, part.line, f"The covariance is missing from {part.title}.")
    # The velocity terms may be left out, but only all together: else the file may be cut short.
    given = keys if any(map(part.has, keys[_POSITION_TERMS:])) else keys[:_POSITION_TERMS]
    terms = [part.number(key) for key in given] + [0.0] * (len(keys) - len(given))
    line = part.entries[keys[0]].line
    if keys is XYZ:
        turn = _to_gcrf(part, "ALT_COV_REF_FRAME", tca)
        turn = turn if given is keys else turn * np.repeat([1.0, 0.0], 3)[:, None]
    else:
        # The axes are frozen, and follow the inertial velocity even if the state is Earth-fixed.
        normal = np.cross(state[:3], state[3:])
        if not np.linalg.norm(normal) > 0:
            cause = f"The state of {part.title} has no angular momentum, and so no RTN axes."
            raise FileError(part.path, part.entries["X"].line, cause)
        axes = np.stack([state[:3], np.cross(normal, state[:3]), normal], axis=1)
        turn = block_diag(*[axes / np.linalg.norm(axes, axis=0)] * 2)
    covariance = np.asarray(turn @ (1e-6 * from_triangle(terms)) @ turn.T)
    return (covariance + covariance.T) / 2, line
