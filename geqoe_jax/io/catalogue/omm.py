"""The keywords of a CCSDS orbit mean-elements message (OMM), whatever form they came in."""

import functools
import re
from dataclasses import dataclass, field

from geqoe_jax.earth.epoch import read_clock
from geqoe_jax.errors import FileError
from geqoe_jax.io import names
from geqoe_jax.io.catalogue.elements import ElementSet, Listing, broken
from geqoe_jax.io.ccsds.blocks import SPACECRAFT, TRIANGLE, Block, Entry
from geqoe_jax.io.ccsds.read import read_covariance, read_spacecraft
from geqoe_jax.io.ccsds.units import parse_quantity
from geqoe_jax.io.records import CovarianceRecord
from geqoe_jax.io.text import quote

# In the order of `ElementSet`: each keyword's unit, and the least and the most that it can be.
ELEMENTS = {
    "MEAN_MOTION": ("rev/day", 1e-3, 20.0),
    "ECCENTRICITY": ("", 0.0, 1 - 1e-7),
    "INCLINATION": ("deg", 0.0, 180.0),
    "RA_OF_ASC_NODE": ("deg", -360.0, 720.0),
    "ARG_OF_PERICENTER": ("deg", -360.0, 720.0),
    "MEAN_ANOMALY": ("deg", -360.0, 720.0),
    "BSTAR": ("1/ER", -1e3, 1e3),
}
_METADATA = ("MEAN_ELEMENT_THEORY", "EPHEMERIS_TYPE", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
_THEORY = re.compile(r"(?:SGP ?/ ?)?S[GD]P4(?: ?/ ?SDP4)?|TLE", re.IGNORECASE)
_TO_THE_SECOND = re.compile(r"\d:\d\d:\d\d(\.\d)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EXTRAS = {*SPACECRAFT, *TRIANGLE}


@dataclass(slots=True)
class Message:
    """One OMM's values as text, by keyword. `source` is its own text, which begins on `line`."""

    path: str
    line: int
    source: str
    values: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    fault: str = ""
    """Why it cannot be read, if its form already shows that."""
    from_table: bool = False

    def fill(self, pairs: list[tuple[str, str]]) -> "Message":
        """Take these keywords and values."""
        self.values = dict(pairs)
        if len(self.values) < len(pairs):
            # Comments may repeat. An element that does means that two messages ran together.
            used = [key for key, _ in pairs if key in ELEMENTS or key in _EXTRAS or key == "EPOCH"]
            if len(set(used)) < len(used):
                twice = next(key for key in used if used.count(key) > 1)
                self.fault = self.fault or f"{twice} is given twice in one OMM. Keep one."
        return self

    def line_of(self, key: str) -> int:
        found = re.search(rf"(?<!\w){key}(?!\w)", self.source, re.IGNORECASE)
        return self.line + (self.source.count("\n", 0, found.start()) if found else 0)

    def error(self, key: str, cause: str) -> FileError:
        return FileError(self.path, self.line_of(key), cause)

    def require(self, key: str) -> str:
        if not (text := self.values.get(key)):
            raise self.error(key, f"{key} is missing from the OMM, or has no value.")
        return text


def listing(message: Message) -> Listing:
    """The message as an entry of a catalogue."""
    get = message.values.get
    # A table with a gap in this column stores its numbers as floats.
    number = get("NORAD_CAT_ID", "").upper().removesuffix(".0")
    designator = get("OBJECT_ID", "")
    known = number, get("OBJECT_NAME", ""), "" if designator.upper() == "UNKNOWN" else designator
    if message.fault:
        return broken(FileError(message.path, message.line, message.fault), *known)
    return Listing(*known, functools.partial(_element_set, message))


def _element_set(message: Message) -> ElementSet:
    message.require("SEMI_MAJOR_AXIS" if message.values.get("SEMI_MAJOR_AXIS") else "MEAN_MOTION")
    _check_theory(message)
    numbers = [_number(message, key) for key in ELEMENTS]
    reading, notes = _epoch(message)
    elements = ElementSet(message.path, message.line, reading, *numbers, notes=notes)  # pyright: ignore
    return elements if _EXTRAS.isdisjoint(message.values) else _with_extras(elements, message)


def _check_theory(message: Message) -> None:
    """CelesTrak's JSON and CSV leave these keywords out, since they are the same for all."""
    if fault := _foreign(*(message.values.get(key, "") for key in _METADATA)):
        raise message.error(*fault)


@functools.lru_cache(maxsize=16)
def _foreign(*values: str) -> tuple[str, str] | None:
    """The first of the `_METADATA` that is not as SGP4 has it, and a sentence on that."""
    theory, kind, centre, frame, system = values
    checks = (
        ("SGP4", _THEORY.fullmatch(theory)),
        ("0", kind.removesuffix(".0").upper() in ("0", "2", "SGP4")),
        ("EARTH", names.is_earth(centre)),
        ("TEME", names.earth_frame(frame) == "TEME"),
        ("UTC", system.upper() == "UTC"),
    )
    for key, value, (wanted, good) in zip(_METADATA, values, checks, strict=True):
        if value and not good:
            cause = f"{key} is {quote(value)}, not {wanted}."
            return key, f"{cause} Only SGP4's mean elements are read."
    return None


def _number(message: Message, key: str) -> float:
    unit, least, most = ELEMENTS[key]
    text = message.require(key)
    if message.from_table:  # No element reaches a thousand, so a comma can only be decimal.
        text = text.replace(",", ".")
    try:
        value = parse_quantity(key, text, message.units.get(key), unit, message.path, message.line)
    except FileError as error:
        cause = error.cause if error.cause.startswith(key) else f"{key}: {error.cause}"
        raise message.error(key, cause) from None
    if not least <= value <= most:
        raise message.error(key, f"{key} is {value:g}, but must be from {least:g} to {most:.7g}.")
    return value


def _epoch(message: Message) -> tuple[tuple[int, int, float], tuple[str, ...]]:
    written = text = message.require("EPOCH")
    if message.from_table:
        text = _in_iso_order(text).replace(",", ".")
    try:
        if (clock := _TO_THE_SECOND.search(text)) is None:
            raise ValueError("it has no seconds, and a satellite moves 7 km in each")
        day, second, fraction = read_clock(text, "UTC")
    except ValueError as error:
        cause = f"Cannot read the EPOCH {quote(written)}: {error}."
        if message.from_table:
            cause += " A spreadsheet may have rewritten it: import that column as text."
        raise message.error("EPOCH", cause) from None
    # Space-Track's older classes hold the fraction apart.
    if not fraction and re.fullmatch("[0-9]{1,6}", message.values.get("EPOCH_MICROSECONDS", "")):
        return (day, second, int(message.values["EPOCH_MICROSECONDS"]) / 1e6), ()
    note = (
        "The EPOCH is in whole seconds. If a spreadsheet rounded it, the orbit is up to 7 km off."
    )
    return (day, second, fraction), (note,) * (message.from_table and not clock[1])


def _in_iso_order(text: str) -> str:
    """The dates that spreadsheets write. 1/3/2024 is not among them, since it is ambiguous."""
    named = re.match(r"(\d\d?)[ -]([A-Za-z]{3})[a-z]*[ -](\d{4})", text)
    if named and named[2].lower() in _MONTHS:
        return f"{named[3]}-{_MONTHS.index(named[2].lower()) + 1}-{named[1]}{text[named.end() :]}"
    text = re.sub(r"^(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1", text)
    return re.sub(r"^(\d{4})/(\d\d?)/", r"\1-\2-", text)


def _with_extras(elements: ElementSet, message: Message) -> ElementSet:
    """The spacecraft and the covariance, which an OMM gives as an OPM does."""

    def block(name: str, keys: dict) -> Block:
        given = [key for key in keys if message.values.get(key)]
        entries = {
            key: Entry(message.values[key], message.line_of(key), message.units.get(key))
            for key in given
        }
        return Block(message.path, "OMM", name, message.line_of(next(iter(keys))), entries)

    elements = elements._replace(
        spacecraft=read_spacecraft(block("spacecraftParameters", SPACECRAFT))
    )
    if not (triangle := block("covarianceMatrix", TRIANGLE)).entries:
        return elements
    frame = message.values.get("COV_REF_FRAME") or "TEME"
    record = CovarianceRecord(0.0, frame, *read_covariance(triangle), triangle.line)
    return elements._replace(covariances=(record,))
