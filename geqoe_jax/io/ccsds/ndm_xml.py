"""Scan an OPM or OEM in XML into blocks, as a stream, with no entity expanded."""

from collections.abc import Iterator
from xml.parsers import expat

from geqoe_jax.errors import FileError
from geqoe_jax.io.ccsds.blocks import (
    KEYWORDS,
    USER_DEFINED,
    Block,
    Comment,
    Entry,
    Piece,
    other_message,
)
from geqoe_jax.io.text import quote

MAX_ELEMENT = 2**20
"""The most characters from one tag to the next, to within a chunk."""

_CHUNK = 2**16
_OTHER_MESSAGES = ("omm", "ocm", "cdm", "tdm", "aem", "apm", "acm", "rdm")
# Only the standard's elements may open, which bounds the nesting at seven levels.
_CHILDREN = {
    "": ("ndm", "opm", "oem"),
    "ndm": ("opm", "oem"),
    "opm": ("header", "body"),
    "oem": ("header", "body"),
    "body": ("segment",),
    "segment": ("metadata", "data"),
}


def scan_xml(text: str, path: str) -> Iterator[Piece]:
    """The blocks and comments of a message, in order."""
    start = text.index("<")
    scanner = _Scanner(path, text.count("\n", 0, start))
    for at in range(start, len(text), _CHUNK):
        scanner.feed(text[at : at + _CHUNK], final=at + _CHUNK >= len(text))
        yield from scanner.pieces
        scanner.pieces.clear()
    if not scanner.kind:
        raise FileError(path, scanner.line, "The XML holds no <opm> or <oem> element.")


class _Scanner:
    def __init__(self, path: str, skipped_lines: int) -> None:
        self.path, self.skipped_lines = path, skipped_lines
        self.pieces: list[Piece] = []
        self.kind, self.version = "", Entry("", 0)
        self.data_blocks: dict[str, str] = {}
        self.open: list[tuple[str, list[str]]] = [("", [])]  # Each with the children seen so far.
        self.block: Block | None = None
        self.leaf: tuple[str, int, str | None] | None = None
        self.characters: list[str] = []
        self.since_tag = 0
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.text

    @property
    def line(self) -> int:
        return self.parser.CurrentLineNumber + self.skipped_lines

    def error(self, cause: str) -> FileError:
        return FileError(self.path, self.line, cause)

    def feed(self, chunk: str, final: bool) -> None:
        self.since_tag += len(chunk)
        if self.since_tag > MAX_ELEMENT:
            raise self.error(f"An element here exceeds the limit of {MAX_ELEMENT:,} characters.")
        try:
            self.parser.Parse(chunk, final)
        except expat.ExpatError as error:
            cause = f"The XML is not well formed: {expat.ErrorString(error.code)}."
            raise FileError(self.path, error.lineno + self.skipped_lines, cause) from None

    def doctype(self, *_: object) -> None:
        raise self.error("The XML has a DOCTYPE, and entities are not expanded. Remove it.")

    def text(self, characters: str) -> None:
        if self.leaf is not None:
            self.characters.append(characters)
        elif not characters.isspace():
            raise self.error(f"The text {quote(characters.strip())} belongs to no keyword.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.since_tag = 0
        name = tag.rpartition(":")[2]
        if self.leaf is not None:
            raise self.error(f"{quote(tag)} is nested inside {quote(self.leaf[0])}, a plain value.")
        attributes = {key.lower(): value.strip() for key, value in attributes.items()}
        key = name.upper()
        if self.block is None and key not in ("COMMENT", "MESSAGE_ID"):
            self.start_container(name, attributes)
            return
        if key == "USER_DEFINED":
            key = USER_DEFINED + attributes.get("parameter", "")
        self.leaf = key, self.line, attributes.get("units")

    def start_container(self, written: str, attributes: dict[str, str]) -> None:
        name, (parent, seen) = written.lower(), self.open[-1]
        if name in _OTHER_MESSAGES:
            raise other_message(self.path, self.line, name.upper())
        allowed = self.data_blocks if parent == "data" else _CHILDREN[parent]
        if name not in allowed:
            where = f"inside <{parent}>" if parent else "as the root of an OPM or OEM"
            raise self.error(f"The element {quote(written)} has no place {where}.")
        if parent in ("opm", "oem", "segment"):  # These hold their two children once, in order.
            if name in seen:
                raise self.error(f"A second <{name}> begins inside one <{parent}>. Keep one.")
            if not seen and name != _CHILDREN[parent][0]:
                raise self.error(f"<{_CHILDREN[parent][0]}> is missing before <{name}>.")
            seen.append(name)
        self.open.append((name, []))
        if name in ("opm", "oem"):
            if self.kind:
                raise self.error("A second message begins here. Put each in its own file.")
            self.kind, self.version = name.upper(), Entry(attributes.get("version", ""), self.line)
            self.data_blocks = {block.lower(): block for block in list(KEYWORDS[self.kind])[2:]}
        elif name in ("header", "metadata") or parent == "data":
            self.block = Block(self.path, self.kind, self.data_blocks.get(name, name), self.line)
            if name == "header":
                self.block.add("VERSION", self.version)

    def end(self, _: str) -> None:
        if self.leaf is not None:
            key, line, unit = self.leaf
            text = "".join(self.characters).strip()
            self.leaf, self.characters = None, []
            if key == "COMMENT":
                self.pieces.append(Comment(text, line))
            elif self.block is not None:
                self.block.add(key, Entry(text, line, unit))
            return
        name, seen = self.open.pop()
        if name in ("opm", "oem", "segment") and len(seen) < 2:
            raise self.error(f"<{name}> ends without its <{_CHILDREN[name][len(seen)]}>.")
        if self.block is not None:
            self.pieces.append(self.block)
            self.block = None
