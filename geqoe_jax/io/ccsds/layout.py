"""Set out the blocks of a CCSDS message as KVN or XML."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.sax.saxutils import escape

from geqoe_jax.errors import warn
from geqoe_jax.io.ccsds.blocks import TRIANGLE, UNITS

VERSION = "2.0"
_WIDTH = 200  # The standard allows lines of 254 characters.
_XSI = "http://www.w3.org/2001/XMLSchema-instance"
# Signs and letters that Unicode does not decompose into ASCII, or decomposes badly.
_SPELT = str.maketrans(
    {"μ": "mu", "µ": "u", "²": "**2", "³": "**3", "°": " deg", "×": "x", "±": "+-", "ß": "ss"}
    | {"æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "Δ": "Delta-", "π": "pi"}
    | dict(zip("øØłŁđĐı−–—‘’“”", "oOlLdDi---''\"\"", strict=True))
)


class Group(NamedTuple):
    """A block under its XML name. Values are final text: see `plain`."""

    name: str
    values: dict[str, str]
    comments: tuple[str, ...] = ()


def plain(text: object) -> str:
    """Text on one line, with nothing in it that a terminal or a parser would act on."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def in_ascii(text: str) -> str:
    """Without accents, and with any other character escaped: KVN allows only ASCII."""
    letters = unicodedata.normalize("NFKD", text.translate(_SPELT))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return bare.encode("ascii", "backslashreplace").decode()


def comment_lines(comments: Iterable[str] | str) -> tuple[str, ...]:
    """Comments as `plain` lines that fit the standard's width."""
    comments = [comments] if isinstance(comments, str) else comments
    lines = (line for comment in comments for line in str(comment).splitlines())
    return tuple(part for line in lines for part in textwrap.wrap(plain(line), _WIDTH))


def as_kvn(kind: str, groups: Iterable[Group]) -> Iterator[str]:
    """The text of an OPM or OEM, in pieces."""
    yield f"CCSDS_{kind}_VERS = {VERSION}\n"
    previous = "header"
    for group in groups:
        name, values = group.name, group.values
        if kind == "OPM" or name == "header":
            yield "\n" * (name != "header") + _keywords(group, units=True)
            continue
        if previous == "covarianceMatrix" != name:
            yield "COVARIANCE_STOP\n"
        if name == "metadata":
            yield f"\nMETA_START\n{_keywords(group, units=False)}META_STOP\n\n"
        elif name == "stateVector":
            yield " ".join(values.values()) + "\n"
        else:
            numbers = [values[key] for key in TRIANGLE]
            rows = (" ".join(numbers[n * (n + 1) // 2 :][: n + 1]) for n in range(6))
            yield "\n" if previous == name else "\nCOVARIANCE_START\n"
            yield f"EPOCH = {values['EPOCH']}\nCOV_REF_FRAME = {values['COV_REF_FRAME']}\n"
            yield "\n".join(rows) + "\n"
        previous = name
    if previous == "covarianceMatrix":
        yield "COVARIANCE_STOP\n"


def _keywords(group: Group, units: bool) -> str:
    lines = [f"COMMENT {line}\n" for line in comment_lines(map(in_ascii, group.comments))]
    for key, value in group.values.items():
        if not value.isascii():
            value = in_ascii(value)[:_WIDTH].strip() or "UNKNOWN"
            warn(f"KVN allows only ASCII, so {key} is written as {value}. XML keeps any name.")
        if units and UNITS.get(key):
            value = f"{value} [{UNITS[key]}]"
        elif value.endswith("]"):  # Other readers would take the brackets for a unit.
            value = re.sub(r"\[([^\[]*)\]$", r"(\1)", value)
        lines.append(f"{key} = {value}\n")
    return "".join(lines)


def as_xml(kind: str, groups: Iterable[Group]) -> Iterator[str]:
    """The text of an OPM or OEM, in pieces."""
    yield '<?xml version="1.0" encoding="UTF-8"?>\n'
    yield f'<{kind.lower()} xmlns:xsi="{_XSI}" id="CCSDS_{kind}_VERS" version="{VERSION}">\n'
    close = ""
    for group in groups:
        if group.name == "header":
            yield f"{_element(group, 1)}  <body>\n"
        elif group.name == "metadata":
            yield f"{close}    <segment>\n{_element(group, 3)}      <data>\n"
            close = "      </data>\n    </segment>\n"
        else:
            yield _element(group, 4)
    yield f"{close}  </body>\n</{kind.lower()}>\n"


def _element(group: Group, depth: int) -> str:
    indent = "  " * depth
    leaves = [*(("COMMENT", comment) for comment in group.comments), *group.values.items()]
    inside = "".join(f"{indent}  <{key}>{escape(value)}</{key}>\n" for key, value in leaves)
    return f"{indent}<{group.name}>\n{inside}{indent}</{group.name}>\n".encode(
        "ascii", "xmlcharrefreplace"
    ).decode()
