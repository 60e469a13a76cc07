"""Files packed with gzip, bzip2, xz, zip or compress, told by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator

from geqoe_jax.errors import FileError

_MAGIC = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ"),
    "zip": re.compile(rb"PK(?:\x03\x04|\x05\x06)"),
    "compress": re.compile(rb"\x1f\x9d"),
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, MemoryError, OverflowError)
_DAMAGE += (zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_MOST_LAYERS = 3
_BLOCK = 2**20
_CLEAR = 256


def unpack(data: bytes, path: str, limit: int) -> tuple[bytes, str]:
    """What `data` holds, and its name: that within a zip archive, or else `path`.

    The content is measured before it is kept, so a small file that would unpack to more than
    `limit` bytes costs no memory. Raises `FileError` for that, and for any damage.
    """
    name = path
    for _ in range(_MOST_LAYERS):
        program = next((key for key, magic in _MAGIC.items() if magic.match(data)), None)
        if program is None:
            break
        try:
            if program == "zip":
                name = _only_member(data, path)
            size = 0
            for part in _sizes(data, program, name):
                if (size := size + part) > limit:
                    cause = f"The file unpacks to more than the limit of {limit / 2**20:g} MiB."
                    raise FileError(path, None, f"{cause} Split it.")
            content = io.BytesIO()
            content.writelines(_blocks(data, program, name))
            data = content.getvalue()
        except FileError:
            raise
        except _DAMAGE as error:
            cause = f"The file is packed with {program}, but cannot be unpacked ({error!s:.80})."
            raise FileError(path, None, f"{cause} It may be damaged or cut short.") from None
    if data[257:263] in (b"ustar\0", b"ustar "):
        raise FileError(path, None, "This is a tar archive. Take the file out of it first.")
    return data, name


def _only_member(data: bytes, path: str) -> str:
    names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise FileError(path, None, "This is a spreadsheet's own format. Save it as CSV.")
    # Folders, and the hidden files that macOS adds, do not count.
    files = [name for name in names if not re.search(r"(?:^|/)(?:\.[^/]*)?$", name)]
    if len(files) != 1:
        listing = "".join(f" {name!r:.60}" for name in files[:5])
        cause = f"The zip archive holds {len(files)} files{':' * bool(files)}{listing}."
        raise FileError(path, None, f"{cause} Unpack the one to read.")
    return files[0]


def _sizes(data: bytes, program: str, name: str) -> Iterator[int]:
    if program == "compress":  # Its table of strings is as large as the output, so count instead.
        return _lzw(data, [1] * 256, lambda previous, _: previous + 1)
    return map(len, _blocks(data, program, name))


def _blocks(data: bytes, program: str, name: str) -> Iterator[bytes]:
    if program == "compress":
        letters = [bytes([byte]) for byte in range(256)]
        yield from _lzw(data, letters, lambda previous, entry: previous + entry[:1])
        return
    openers = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    with openers.get(program, lambda file: _open_member(file, name))(io.BytesIO(data)) as stream:
        while block := stream.read(_BLOCK):
            yield block


def _open_member(file: io.BytesIO, name: str) -> io.BufferedIOBase:
    archive = zipfile.ZipFile(file)
    # For its rarer methods, zipfile unpacks without bound however little is asked for.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("only the usual deflate method is read")
    return archive.open(name)  # pyright: ignore[reportReturnType]


def _lzw(data: bytes, letters: list, extend: Callable) -> Iterator:
    """The table entry of each code of a .Z file. The standard library has no decoder for it.

    Each code adds extend(previous entry, this entry) to the table. Codes come in groups of eight,
    and the rest of a group is padding once the width changes or the table is cleared.
    """
    if len(data) < 3 or not 9 <= (widest := data[2] & 0x1F) <= 16:
        raise ValueError("its header is invalid")
    clears = bool(data[2] & 0x80)
    first_table = letters + letters[:1] * clears  # With a placeholder for the code that clears.
    table, previous, width, at = first_table.copy(), None, 9, 3
    while group := data[at : at + width]:
        at, bits = at + width, int.from_bytes(group, "little")
        for shift in range(0, 8 * len(group) - width + 1, width):
            code = bits >> shift & ((1 << width) - 1)
            if clears and code == _CLEAR:
                table, previous, width = first_table.copy(), None, 9
                break
            if code > len(table) - (previous is None):
                raise ValueError("a code is out of range")
            # A code may name the entry that it is itself about to define.
            entry = table[code] if code < len(table) else extend(previous, previous)
            if previous is not None and len(table) < 1 << widest:
                table.append(extend(previous, entry))
            yield (previous := entry)
            if len(table) == 1 << width and width < widest:
                width += 1
                break
