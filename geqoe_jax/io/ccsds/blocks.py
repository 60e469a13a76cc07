"""The blocks and keywords of CCSDS 502.0 messages, which KVN and XML share."""

from dataclasses import dataclass, field
from typing import NamedTuple

from geqoe_jax.errors import FileError
from geqoe_jax.io.ccsds.units import parse_quantity
from geqoe_jax.io.text import quote

AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
STATE = {axis: "km/s" if "DOT" in axis else "km" for axis in AXES}
ACCELERATION = {f"{axis}_DDOT": "km/s**2" for axis in "XYZ"}
TRIANGLE = {
    f"C{AXES[row]}_{AXES[column]}": ("km**2", "km**2/s", "km**2/s**2")[row // 3 + column // 3]
    for row in range(6)
    for column in range(row + 1)
}
KEPLERIAN = {"SEMI_MAJOR_AXIS": "km", "ECCENTRICITY": "", "GM": "km**3/s**2"} | dict.fromkeys(
    ("INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "TRUE_ANOMALY", "MEAN_ANOMALY"), "deg"
)
SPACECRAFT = {  # The field of `Spacecraft`, and the unit.
    "MASS": ("mass", "kg"),
    "SOLAR_RAD_AREA": ("radiation_area", "m**2"),
    "SOLAR_RAD_COEFF": ("radiation_coefficient", ""),
    "DRAG_AREA": ("drag_area", "m**2"),
    "DRAG_COEFF": ("drag_coefficient", ""),
}
DELTA_V = {f"MAN_DV_{axis}": "km/s" for axis in "123"}
UNITS = (
    (STATE | ACCELERATION | TRIANGLE | KEPLERIAN | DELTA_V)
    | {key: unit for key, (_, unit) in SPACECRAFT.items()}
    | {"MAN_DURATION": "s", "MAN_DELTA_MASS": "kg"}
)
"""The standard unit of every keyword that takes a number."""

_HEADER = {"VERSION", "CLASSIFICATION", "CREATION_DATE", "ORIGINATOR", "MESSAGE_ID"}
_METADATA = {"OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "TIME_SYSTEM"}
_METADATA |= {"REF_FRAME", "REF_FRAME_EPOCH"}
_SPAN = {"START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME"}
_MANOEUVRE = {"MAN_EPOCH_IGNITION", "MAN_DURATION", "MAN_DELTA_MASS", "MAN_REF_FRAME"}
KEYWORDS: dict[str, dict[str, set[str]]] = {
    "OPM": {
        "header": _HEADER,
        "metadata": _METADATA,
        "stateVector": {"EPOCH", *STATE},
        "keplerianElements": {*KEPLERIAN},
        "spacecraftParameters": {*SPACECRAFT},
        "covarianceMatrix": {"COV_REF_FRAME", *TRIANGLE},
        "maneuverParameters": {*_MANOEUVRE, *DELTA_V},
        "userDefinedParameters": set(),
    },
    "OEM": {
        "header": _HEADER,
        "metadata": {*_METADATA, *_SPAN, "INTERPOLATION", "INTERPOLATION_DEGREE"},
        "stateVector": {"EPOCH", *STATE, *ACCELERATION},
        "covarianceMatrix": {"EPOCH", "COV_REF_FRAME", *TRIANGLE},
    },
}
"""For each kind of message, its blocks under their XML names, and the keywords of each."""

USER_DEFINED = "USER_DEFINED_"
_SPELLINGS = {f"USABLE_{end}_TIME": f"USEABLE_{end}_TIME" for end in ("START", "STOP")}
_PLAIN_NAMES = {
    "stateVector": "state",
    "keplerianElements": "Keplerian elements",
    "spacecraftParameters": "spacecraft parameters",
    "covarianceMatrix": "covariance",
    "maneuverParameters": "manoeuvre",
    "userDefinedParameters": "user-defined parameters",
}


class Entry(NamedTuple):
    """The value of one keyword."""

    text: str
    line: int
    unit: str | None = None


class Row(NamedTuple):
    """One state of an ephemeris: six numbers, or nine with the acceleration."""

    stamp: str
    numbers: list[float]
    line: int


class Comment(NamedTuple):
    """The text after a COMMENT."""

    text: str
    line: int


@dataclass(slots=True)
class Block:
    """Keywords that belong together, in a message of this `kind`, from `line` on."""

    path: str
    kind: str
    name: str
    line: int
    entries: dict[str, Entry] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return _PLAIN_NAMES.get(self.name, self.name)

    def add(self, key: str, entry: Entry) -> None:
        """Take a keyword, unless it is foreign to this block or comes twice."""
        key = _SPELLINGS.get(key, key)
        free = self.name == "userDefinedParameters" and key.startswith(USER_DEFINED)
        if not free and key not in KEYWORDS[self.kind][self.name]:
            cause = f"The keyword {quote(key)} has no place in the {self.title} of an {self.kind}."
            raise FileError(self.path, entry.line, f"{cause} Correct or remove it.")
        if key in self.entries:
            cause = f"{quote(key)} was already given on line {self.entries[key].line}. Keep one."
            raise FileError(self.path, entry.line, cause)
        self.entries[key] = entry

    def has(self, key: str) -> bool:
        """Whether the keyword is there, with a value."""
        return key in self.entries and bool(self.entries[key].text)

    def require(self, key: str) -> Entry:
        if key not in self.entries:
            raise FileError(self.path, self.line, f"{key} is missing from the {self.title}.")
        if not self.entries[key].text:
            raise FileError(self.path, self.entries[key].line, f"{key} has no value.")
        return self.entries[key]

    def text(self, key: str, default: str) -> str:
        return self.entries[key].text if self.has(key) else default

    def number(self, key: str) -> float:
        """The value of a keyword in its standard unit."""
        entry = self.require(key)
        return parse_quantity(key, entry.text, entry.unit, UNITS[key], self.path, entry.line)


Piece = Block | Row | Comment
"""What the KVN and XML scanners yield. The first block is always the header."""


def other_message(path: str, line: int, kind: str) -> FileError:
    """The error for a CCSDS message that is not the OPM or OEM expected."""
    cause = f"This is a CCSDS message of the kind {quote(kind)}."
    cause += " A file may hold one OPM, one OEM, or any number of OMMs."
    cause += " For a CDM, use geqoe conjunction or read_cdm." * (kind == "CDM")
    return FileError(path, line, cause)
