"""Read two-line element sets, through the sgp4 package."""

import functools
import re
from typing import NamedTuple

import numpy as np
from sgp4.api import SGP4_ERRORS, WGS72, Satrec
from sgp4.io import compute_checksum

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import FileError
from geqoe_jax.io.records import Contents, Segment
from geqoe_jax.io.scanning import choose, numbered_lines
from geqoe_jax.io.text import quote

TLE_LINE = re.compile(r"[12]\s+[A-Z\d]\d{0,4}[A-Z]?\s.{40}", re.IGNORECASE)

_ANGLE, _POWER = r" *\d+\.\d+", r"[ +-][ \d]{5}[ +-]\d"
# The name, first and last column, and form of each field that is used. sgp4 checks none of them.
_FIELDS = {
    "1": (
        ("catalogue number", 3, 7, r"[A-Z ] *\d+|\d+"),
        ("epoch", 19, 32, r"\d\d *\d+\.\d{8}"),
        ("derivative of the mean motion", 34, 43, r"[ +\-0]\.\d{8}"),
        ("second derivative of the mean motion", 45, 52, rf"{_POWER}| +"),
        ("B*", 54, 61, _POWER),
    ),
    "2": (
        ("catalogue number", 3, 7, r"[A-Z ] *\d+|\d+"),
        ("inclination", 9, 16, _ANGLE),
        ("right ascension of the node", 18, 25, _ANGLE),
        ("eccentricity", 27, 33, r" *\d+"),
        ("argument of perigee", 35, 42, _ANGLE),
        ("mean anomaly", 44, 51, _ANGLE),
        ("mean motion", 53, 63, _ANGLE),
    ),
}
_SPACES = {"1": (2, 9, 18, 33, 44, 53, 62, 64), "2": (2, 8, 17, 26, 34, 43, 52)}

Line = tuple[int, str]


class _Set(NamedTuple):
    name: str
    first: Line
    second: Line

    @property
    def number(self) -> str:
        return self.first[1][2:7].strip().zfill(5)

    @property
    def designator(self) -> str:
        short = re.fullmatch(r"(\d\d)(\d{3}[A-Z]{1,3})", self.first[1][9:17].strip())
        return f"{19 if short[1] >= '57' else 20}{short[1]}-{short[2]}" if short else ""


def read_tle(text: str, path: str, satellite: str | None) -> Contents:
    """One satellite's element sets, oldest first, each as a segment of one state in TEME."""
    sets = _split(text, path)
    chosen = choose([(s.number, s.name, s.designator) for s in sets], satellite, path)
    segments = sorted((_segment(sets[index], path) for index in chosen), key=lambda s: s.stamps)
    last = sets[chosen[-1]]
    name, designator = last.name or last.number, last.designator or last.number
    return Contents(path, "TLE", name, designator, tuple(segments))


def _split(text: str, path: str) -> list[_Set]:
    sets, name, first = [], None, None
    for number, line in numbered_lines(text, path):
        kind = line[0] if TLE_LINE.match(line) else None
        if first is not None:
            if kind != "2":
                raise FileError(path, number, f"Expected line 2 of a TLE, but found {quote(line)}.")
            title = name[1].removeprefix("0 ").strip() if name else ""
            sets.append(_Set(title, first, (number, line.upper())))
            name = first = None
        elif kind == "1":
            first = number, line.upper()
        elif line.startswith("#"):
            continue
        elif kind == "2" or name is not None:
            raise FileError(path, number, f"Expected line 1 of a TLE, but found {quote(line)}.")
        else:
            name = number, line
    if left := first or name:
        raise FileError(path, left[0], "The file ends in the middle of a TLE. It may be cut short.")
    return sets


def _check(line: Line, path: str) -> None:
    number, text = line
    if len(text) != 69 or not text.isascii() or not text.isprintable():
        cause = f"A TLE line has 69 plain characters in fixed columns, but this has {len(text)}"
        hint = ", with a tab" if "\t" in text else ""
        raise FileError(path, number, f"{cause}{hint}. Copy it again, keeping every space.")
    for name, first, last, form in _FIELDS[text[0]]:
        if not re.fullmatch(form, field := text[first - 1 : last]):
            hint = " It has a decimal comma." if "," in field else ""
            cause = f"Cannot read the {name}, {field!r} in columns {first} to {last}.{hint}"
            raise FileError(path, number, cause)
    for column in _SPACES[text[0]]:
        if text[column - 1] != " ":
            raise FileError(path, number, f"Column {column} of this TLE line should be a space.")
    if text[68] != str(checksum := compute_checksum(text)):
        cause = f"The checksum is {text[68]}, but the line adds up to {checksum}. Copy it again."
        raise FileError(path, number, cause)


def _segment(elements: _Set, path: str) -> Segment:
    (line, first), (second_line, second) = elements.first, elements.second
    _check(elements.first, path)
    _check(elements.second, path)
    if second[2:7].strip().zfill(5) != elements.number:
        raise FileError(path, second_line, "The two lines have different catalogue numbers.")
    if first[62] not in " 02":
        cause = f"The ephemeris type is {first[62]}, so these elements are not for SGP4"
        raise FileError(path, line, f"{cause} (4 is SGP4-XP). Use a TLE of type 0.")
    if not 1 <= float(first[20:32]) < 367:
        raise FileError(path, line, f"The epoch's day of the year is {first[20:32].strip()}.")
    if float(second[8:16]) > 180 or float(second[52:63]) == 0:
        cause = "The inclination is above 180°, or the mean motion is zero."
        raise FileError(path, second_line, cause)
    record = Satrec.twoline2rv(first, second, WGS72)
    epoch = Epoch.from_julian(record.jdsatepoch, record.jdsatepochF, "UTC")
    theory = functools.partial(_state, first, second, path, line)
    notes = ["The state is SGP4's, which is good to about a kilometre at the TLE's epoch."]
    if record.bstar:
        notes.append(
            f"The TLE's B* of {record.bstar:.5g} per Earth radius belongs to SGP4's own "
            "atmosphere, and is not carried over as a drag parameter."
        )
    return Segment(
        "EARTH",
        "TEME",
        "UTC",
        epoch,
        (epoch.isoformat(6),),
        np.zeros(1),
        theory(0.0)[None],
        theory=theory,
        notes=tuple(notes),
    )


def _state(first: str, second: str, path: str, line: int, seconds: float) -> np.ndarray:
    code, position, velocity = Satrec.twoline2rv(first, second, WGS72).sgp4_tsince(seconds / 60)
    state = np.array([*position, *velocity])
    if code or not np.isfinite(state).all():
        reason = SGP4_ERRORS.get(code, "the state is not finite")
        cause = f"SGP4 fails {seconds / 86400:g} days from the TLE's epoch: {reason}."
        raise FileError(path, line, cause)
    return state
