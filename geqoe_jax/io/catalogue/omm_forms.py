"""Split KVN, XML, JSON or CSV into OMMs.

Each message is cut out of the text before it is parsed, so that a fault in one spares the others.
"""

import csv
import itertools
import json
import re
from collections.abc import Iterator
from xml.etree.ElementTree import TreeBuilder
from xml.parsers import expat

from geqoe_jax.io.catalogue.omm import ELEMENTS, Message
from geqoe_jax.io.scanning import numbered_lines
from geqoe_jax.io.text import quote

MAX_MESSAGE = 2**20
"""The most characters in one OMM."""

_KVN_START = re.compile(r"^[ \t]*+CCSDS_OMM_VERS\b", re.IGNORECASE | re.MULTILINE)
_XML_START = re.compile(r"<(?:\w++:)?omm[\s>]", re.IGNORECASE)
_XML_END = re.compile(r"</(?:\w++:)?omm\s*+>", re.IGNORECASE)
_XML_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_JSON_START = re.compile(r'\{\s*+"')
_KEYWORD = re.compile("|".join(["NORAD_CAT_ID", "OBJECT_NAME", *ELEMENTS]), re.IGNORECASE)
_LINES_SNIFFED = 200
_CUT_SHORT = "The file may be cut short."


def scan_omm(text: str, path: str) -> Iterator[Message] | None:
    """The messages in the text, or None if it holds no OMM in any form."""
    if re.match(r"\s*<", text):
        first = re.search(r"<(?:\w++:)?(o[pem]m)[\s>]", text, re.IGNORECASE)
        return _scan_xml(text, path) if first and first[1].lower() == "omm" else None
    if re.match(r'\s*(?:\[\s*)?\{\s*"', text):
        return _scan_json(text, path) if _KEYWORD.search(text) else None
    for number, line in itertools.islice(numbered_lines(text, path), _LINES_SNIFFED):
        if delimiter := _header_delimiter(line):
            return _scan_csv(text, path, number, delimiter)
        if line.upper().startswith("CCSDS_"):
            return _scan_kvn(text, path) if _KVN_START.match(line) else None
    return None


def _cut(text: str, path: str, start: re.Pattern) -> Iterator[Message]:
    """An empty message from each `start` to the next."""
    places = itertools.chain((match.start() for match in start.finditer(text)), [len(text)])
    line, counted = 1, 0
    for here, there in itertools.pairwise(places):
        line, counted = line + text.count("\n", counted, here), here
        if there - here > MAX_MESSAGE:
            yield Message(path, line, "", fault=f"The OMM is over {MAX_MESSAGE:,} characters long.")
        else:
            yield Message(path, line, text[here:there])


def _scan_kvn(text: str, path: str) -> Iterator[Message]:
    for message in _cut(text, path, _KVN_START):
        pairs = []
        for line in message.source.split("\n"):
            key, equals, value = line.partition("=")
            key, value = key.strip().upper(), value.strip()
            if not equals:
                if key not in ("", "META_START", "META_STOP") and not key.startswith("COMMENT"):
                    message.fault = (
                        f"Expected KEYWORD = value in this OMM, but found {quote(line)}."
                    )
                continue
            if value.endswith("]") and not key.startswith("OBJECT") and "[" in value:
                value, _, unit = value[:-1].rpartition("[")
                value, message.units[key] = value.strip(), unit.strip()
            pairs.append((key, value))
        message.fill(pairs)
        # B* is the last number that is used. A line after it shows that it is whole.
        if pairs and pairs[-1][0] == "BSTAR" and not message.source.rstrip(" \t").endswith("\n"):
            message.fault = f"The OMM ends within its BSTAR. {_CUT_SHORT}"
        yield message


def _scan_xml(text: str, path: str) -> Iterator[Message]:
    """A message is parsed without the file's prologue, so no entity can be declared for it."""
    text = _XML_COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    for message in _cut(text, path, _XML_START):
        end = _XML_END.search(message.source)
        length = end.end() if end else len(message.source)
        parser, builder = expat.ParserCreate(), TreeBuilder()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
        parser.CharacterDataHandler = builder.data
        try:
            parser.Parse(message.source[:length], True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code) if end else f"it has no end. {_CUT_SHORT[:-1]}"
            message.fault = message.fault or f"The XML of this OMM is not well formed: {reason}."
            yield _salvaged(message, r"{}>\s*([^<]*)")
            continue
        pairs = []
        for element in builder.close().iter():
            if not len(element):
                key = element.tag.rpartition(":")[2].upper()
                pairs.append((key, (element.text or "").strip()))
                if unit := element.get("units") or element.get("UNITS"):
                    message.units[key] = unit.strip()
        yield message.fill(pairs)
        yield from _leftover(message, length)


def _scan_json(text: str, path: str) -> Iterator[Message]:
    """A list of objects, one alone, one a line, or a list within Space-Track's wrapper."""
    decoder = json.JSONDecoder(
        object_pairs_hook=list, parse_float=str, parse_int=str, parse_constant=str, strict=False
    )
    for message in _cut(text, path, _JSON_START):
        if not (message.fault or _KEYWORD.search(message.source)):
            continue
        try:
            pairs, length = decoder.raw_decode(message.source)
        except (json.JSONDecodeError, RecursionError) as error:
            reason = getattr(error, "msg", "nested too deeply").lower()
            message.fault = (
                message.fault or f"The JSON of this OMM is broken or cut short: {reason}."
            )
            yield _salvaged(message, r'"{}"\s*:\s*"?([^",}}]*)')
            continue
        yield message.fill([(k.strip().upper(), v.strip()) for k, v in pairs if isinstance(v, str)])
        yield from _leftover(message, length)


def _leftover(message: Message, length: int) -> Iterator[Message]:
    """An OMM whose beginning is damaged trails the one before it, and must not go unnoticed."""
    if found := _KEYWORD.search(message.source, length):
        line = message.line + message.source.count("\n", 0, found.start())
        yield Message(message.path, line, "", fault=f"{found[0]} stands outside any OMM.")


def _salvaged(message: Message, form: str) -> Message:
    """A message that does not parse, with whatever still says which object it is about."""
    for key in "NORAD_CAT_ID", "OBJECT_NAME":
        if found := re.search(form.format(key), message.source, re.IGNORECASE):
            message.values[key] = found[1].strip()
    return message


def _header_delimiter(line: str) -> str | None:
    """What parts the columns, if this line names those of an OMM."""
    if "MOTION" in line.upper():
        for delimiter in ",;\t|":
            if {"EPOCH", "MEAN_MOTION"} <= set(_column_names(line, delimiter)):
                return delimiter
    return None


def _column_names(line: str, delimiter: str) -> list[str]:
    return ["_".join(cell.upper().split()) for cell in _cells(line, delimiter)]


def _cells(line: str, delimiter: str) -> list[str]:
    """One line alone, so that a stray quotation mark does not swallow the rows after it."""
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _scan_csv(text: str, path: str, header_line: int, delimiter: str) -> Iterator[Message]:
    columns: list[str] = []
    lines = enumerate(text.split("\n"), 1)
    for number, line in itertools.islice(lines, header_line - 1, None):
        if _header_delimiter(line):  # Again wherever files were joined.
            columns = _column_names(line, delimiter)
            while columns and not columns[-1]:
                columns.pop()
            continue
        cells = _cells(line, delimiter)
        if not any(cells) or line.startswith("#"):
            continue
        message = Message(path, number, "", from_table=True)
        missing = columns[len(cells) :]
        # Some programs leave out the empty cells that end a row, but BSTAR may then be cut short.
        if any(cells[len(columns) :]) or (missing and columns[len(cells) - 1] in ELEMENTS):
            message.fault = f"This row has {len(cells)} cells, but the header has {len(columns)}."
        if not message.fill(list(zip(columns, cells, strict=False))).values.get("EPOCH"):
            # Such as a remark or a total, whose cells name no object.
            message = Message(path, number, "", fault=f"This row has no EPOCH: {quote(line)}.")
        yield message
