"""Scan conjunction data messages, as KVN, XML or Space-Track's JSON, into one stream of keywords.

Each message begins with CCSDS_CDM_VERS, and each of its objects with OBJECT.
"""

import json
import re
from collections.abc import Iterator
from xml.parsers import expat

from geqoe_jax.errors import FileError
from geqoe_jax.io.ccsds.blocks import Entry
from geqoe_jax.io.ccsds.cdm_keywords import OF_MESSAGE, OF_OBJECT, UNITS
from geqoe_jax.io.ccsds.kvn import COMMENT
from geqoe_jax.io.scanning import numbered_lines
from geqoe_jax.io.text import quote

VERSION = "CCSDS_CDM_VERS"
Keywords = Iterator[tuple[str, Entry]]

_JSON_PAIR = re.compile(r'"((?:[^"\\]|\\.)*+)"\s*+:')
_XML_GROUPS = """NDM CDM HEADER BODY RELATIVEMETADATADATA RELATIVESTATEVECTOR SEGMENT METADATA DATA
ODPARAMETERS ADDITIONALPARAMETERS STATEVECTOR COVARIANCEMATRIX USERDEFINEDPARAMETERS"""


def scan_cdm(text: str, path: str) -> Keywords:
    """The keywords and comments of the text, whose form is told from its first character."""
    first = text.lstrip()[0]
    return (_xml if first == "<" else _json if first in "[{" else _kvn)(text, path)


def with_unit(value: str, line: int) -> Entry:
    """A number, and the unit in brackets after it, if any."""
    if value.endswith("]") and "[" in value:
        value, _, unit = value[:-1].rpartition("[")
        return Entry(value.strip(), line, unit.strip())
    return Entry(value, line)


def _kvn(text: str, path: str) -> Keywords:
    for number, line in numbered_lines(text, path):
        if COMMENT.match(line):
            yield "COMMENT", Entry(line[len("COMMENT") :].strip(), number)
            continue
        key, equals, value = line.partition("=")
        if not equals:
            cause = f"Expected KEYWORD = value of a CDM, but found {quote(line)}."
            raise FileError(path, number, cause)
        key, value = key.strip().upper(), value.strip()
        yield key, with_unit(value, number) if key in UNITS else Entry(value, number)


def _xml(text: str, path: str) -> Keywords:
    start = text.index("<")
    skipped, parser, groups = text.count("\n", 0, start), expat.ParserCreate(), _XML_GROUPS.split()
    found: list[tuple[str, Entry]] = []
    opened: list[tuple[str, int, str | None, list[str]]] = []

    def line() -> int:
        return parser.CurrentLineNumber + skipped

    def begin(tag: str, attributes: dict[str, str]) -> None:
        key = tag.rpartition(":")[2].upper()
        attributes = {name.lower(): value.strip() for name, value in attributes.items()}
        if not opened and key not in ("NDM", "CDM"):
            raise FileError(path, line(), f"This is no CDM: its root element is {quote(tag)}.")
        if opened and opened[-1][0] not in groups:
            cause = f"{quote(tag)} is nested inside {quote(opened[-1][0])}, a plain value."
            raise FileError(path, line(), cause)
        if key == "CDM":
            found.append((VERSION, Entry(attributes.get("version", ""), line())))
        opened.append((key, line(), attributes.get("units"), []))

    def end(_: str) -> None:
        key, number, unit, characters = opened.pop()
        if key not in groups and opened[-1][0] != "NDM":
            found.append((key, Entry("".join(characters).strip(), number, unit)))

    def doctype(*_: object) -> None:
        cause = "The XML has a DOCTYPE, and entities are not expanded. Remove it."
        raise FileError(path, line(), cause)

    parser.StartElementHandler, parser.EndElementHandler = begin, end
    parser.CharacterDataHandler = lambda characters: opened[-1][3].append(characters)
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text[start:], True)
    except expat.ExpatError as error:
        cause = f"The XML is not well formed: {expat.ErrorString(error.code)}."
        raise FileError(path, error.lineno + skipped, cause) from None
    yield from found


def _json(text: str, path: str) -> Keywords:
    """One object, a list of them, or one a line. Keys are SAT1_X, SAT1_X_UNIT and the like."""
    # The decoder keeps no lines, so each key is given its own beforehand.
    line, counted = 1, 0

    def numbered(match: re.Match) -> str:
        nonlocal line, counted
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        return f'"{line} {match[1]}":'

    records: list[dict] = []
    decoder = json.JSONDecoder(
        object_hook=records.append, parse_float=str, parse_int=str, parse_constant=str, strict=False
    )
    marked, at = _JSON_PAIR.sub(numbered, text).rstrip(), 0
    try:
        while at < len(marked):
            at = decoder.raw_decode(marked, len(marked) - len(marked[at:].lstrip()))[1]
    except (json.JSONDecodeError, RecursionError) as error:
        cause = f"The JSON is broken or cut short: {getattr(error, 'msg', 'too deep').lower()}."
        raise FileError(path, getattr(error, "lineno", None), cause) from None
    for record in records:
        yield from _record(record)


def _record(record: dict) -> Keywords:
    """Space-Track adds keys of its own, which are passed over."""
    entries = {}
    for marked, value in record.items():
        line, _, key = marked.partition(" ")
        if isinstance(value, str) and line.isdigit():
            entries[key.strip().upper()] = Entry(value.strip(), int(line))
    if not ({VERSION, "TCA"} & entries.keys()):
        return
    first = min(entry.line for entry in entries.values())
    yield VERSION, entries.pop(VERSION, Entry("1.0", first))
    for number, prefix in enumerate(("", "SAT1_", "SAT2_")):
        own = {
            key.removeprefix(prefix): entry
            for key, entry in entries.items()
            if key.startswith(prefix) and (prefix or not key.startswith("SAT"))
        }
        if prefix and own:
            own.pop("OBJECT", None)
            yield "OBJECT", Entry(f"OBJECT{number}", min(entry.line for entry in own.values()))
        for key, entry in own.items():
            if key.startswith("COMMENT"):
                yield "COMMENT", entry
            elif key in (OF_OBJECT if prefix else OF_MESSAGE):
                unit = own.get(f"{key}_UNIT")
                yield key, entry._replace(unit=unit.text if unit else None)
