"""Scan an OPM or OEM in keyword-value notation into blocks."""

import itertools
import re
from collections.abc import Iterator

from geqoe_jax.errors import FileError
from geqoe_jax.io.ccsds.blocks import (
    KEYWORDS,
    TRIANGLE,
    UNITS,
    USER_DEFINED,
    Block,
    Comment,
    Entry,
    Piece,
    Row,
    other_message,
)
from geqoe_jax.io.scanning import numbered_lines, parse_floats
from geqoe_jax.io.text import quote

COMMENT = re.compile(r"COMMENT(?![A-Z0-9_])", re.IGNORECASE)
_VERSION = re.compile(r"CCSDS_(\w+)_VERS")
_OPM_BLOCK = {key: name for name, keys in KEYWORDS["OPM"].items() for key in keys}
_TRIANGLE_KEYS = tuple(TRIANGLE)

Lines = Iterator[tuple[int, str]]


def scan_kvn(text: str, path: str) -> Iterator[Piece]:
    """The blocks, ephemeris rows and comments of a message. Comments come last."""
    comments: list[Comment] = []

    def without_comments() -> Lines:
        for number, line in numbered_lines(text, path):
            if line[0] in "Cc" and COMMENT.match(line):
                comments.append(Comment(line[len("COMMENT") :].strip(), number))
            else:
                yield number, line

    lines = without_comments()
    number, line = next(lines, (1, ""))
    key, _, value = line.partition("=")
    version = _VERSION.fullmatch(key.strip().upper())
    if version is None:
        cause = f"A message begins with CCSDS_OPM_VERS or CCSDS_OEM_VERS, not with {quote(line)}."
        raise FileError(path, number, cause)
    if version[1] not in KEYWORDS:
        raise other_message(path, number, version[1])
    header = Block(path, version[1], "header", number, {"VERSION": Entry(value.strip(), number)})
    yield from _scan_opm(header, lines) if header.kind == "OPM" else _scan_oem(header, lines)
    yield from comments


def split_keyword(line: str, path: str, number: int) -> tuple[str, Entry]:
    """The keyword of a line, in upper case, and its value with any unit in brackets."""
    key, equals, value = line.partition("=")
    if not equals:
        raise FileError(path, number, f"Expected KEYWORD = value, but found {quote(line)}.")
    key, value, unit = key.strip().upper(), value.strip(), None
    if key in UNITS and value.endswith("]") and "[" in value:
        value, _, unit = value[:-1].rpartition("[")
    if _VERSION.fullmatch(key):
        raise FileError(path, number, "A second message begins here. Put each in its own file.")
    return key, Entry(value.strip(), number, unit and unit.strip())


def _scan_opm(header: Block, lines: Lines) -> Iterator[Block]:
    """An OPM marks no blocks, so each keyword goes to the block that owns it."""
    path, blocks, manoeuvres = header.path, {"header": header}, []
    for number, line in lines:
        if line.upper() in ("META_START", "META_STOP"):  # Not standard, but common.
            continue
        key, entry = split_keyword(line, path, number)
        name = "userDefinedParameters" if key.startswith(USER_DEFINED) else _OPM_BLOCK.get(key)
        if name is None:
            cause = f"{quote(key)} is not a keyword of an OPM. Correct or remove it."
            raise FileError(path, number, cause)
        if name in blocks and key == "MAN_EPOCH_IGNITION" and key in blocks[name].entries:
            manoeuvres.append(blocks.pop(name))
        if name not in blocks:
            blocks[name] = Block(path, "OPM", name, number)
        blocks[name].add(key, entry)
    yield from sorted([*blocks.values(), *manoeuvres], key=lambda block: block.line)


def _scan_oem(header: Block, lines: Lines) -> Iterator[Piece]:
    path = header.path
    first = _fill(header, lines, "META_START")
    yield header
    for number, line in itertools.chain([(first, "META_START")], lines):
        if line[0].isdigit():
            yield _row(line, path, number)
        elif line.upper() == "META_START":
            metadata = Block(path, "OEM", "metadata", number)
            _fill(metadata, lines, "META_STOP")
            yield metadata
        elif line.upper() == "COVARIANCE_START":
            yield from _scan_covariances(lines, path, number)
        else:
            if "=" in line:
                split_keyword(line, path, number)  # Names a second message as such.
            cause = f"Expected a state, META_START or COVARIANCE_START, but found {quote(line)}."
            raise FileError(path, number, cause)


def _fill(block: Block, lines: Lines, end: str) -> int:
    """Add keywords to `block` up to the marker `end`, and return the marker's line."""
    number = block.line
    for number, line in lines:
        if line.upper() == end:
            return number
        if "=" not in line:
            cause = f"Expected KEYWORD = value or {end}, but found {quote(line)}."
            raise FileError(block.path, number, cause)
        block.add(*split_keyword(line, block.path, number))
    raise FileError(block.path, number, f"The file ends before {end}. It may be cut short.")


def _row(line: str, path: str, number: int) -> Row:
    stamp, *tokens = line.split()
    if tokens and ":" in tokens[0]:  # A space for the T.
        stamp = f"{stamp}T{tokens.pop(0)}"
    numbers = parse_floats(tokens, path, number)
    if len(numbers) not in (6, 9):
        cause = "A state is an epoch and 6 numbers, or 9 with the acceleration, between spaces"
        raise FileError(path, number, f"{cause}. This line has {len(numbers)}.")
    return Row(stamp, numbers, number)


def _scan_covariances(lines: Lines, path: str, number: int) -> Iterator[Block]:
    block, row = None, 0
    for number, line in lines:
        marker = line.upper() in ("COVARIANCE_STOP", "COVARIANCE_START", "META_START")
        if block is not None and (marker or (row and "=" in line)):
            cause = f"The covariance from line {block.line} ends after {row} of its 6 rows."
            raise FileError(path, number, cause)
        if line.upper() == "COVARIANCE_STOP":
            return
        if marker:
            raise FileError(path, number, f"COVARIANCE_STOP is missing before {line}.")
        block = block or Block(path, "OEM", "covarianceMatrix", number)
        if "=" in line:
            block.add(*split_keyword(line, path, number))
            continue
        if "EPOCH" not in block.entries:
            cause = "A covariance is an EPOCH and 6 rows. This row has no EPOCH before it."
            raise FileError(path, number, cause)
        tokens, row = line.split(), row + 1
        if len(tokens) != row:
            parse_floats(tokens, path, number)
            cause = f"Row {row} of a covariance's lower triangle holds {row} numbers"
            raise FileError(path, number, f"{cause}, but this one has {len(tokens)}.")
        for key, token in zip(_TRIANGLE_KEYS[row * (row - 1) // 2 :], tokens, strict=False):
            block.add(key, Entry(token, number))
        if row == 6:
            yield block
            block, row = None, 0
    raise FileError(path, number, "The file ends before COVARIANCE_STOP. It may be cut short.")
