"""Text files as people save them, and output that is written whole or not at all."""

import codecs
import contextlib
import math
import os
import re
import secrets
import stat
from collections.abc import Iterable

from geqoe_jax.errors import FileError
from geqoe_jax.io.packed import unpack

FilePath = str | os.PathLike[str]

MAX_BYTES = 2**30
"""The largest file read, once unpacked. A million OEM lines take about 160 MB."""

_MARKS = (  # The UTF-32 mark begins with the UTF-16 one, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")


def read_text(path: FilePath) -> str:
    """The text of a file or pipe, with every line ending turned into a line feed.

    Reads UTF-8 and UTF-16, with or without a byte-order mark, and Windows-1252, packed or not.
    Raises `FileError` if the file is missing, unreadable, empty, binary, or over `MAX_BYTES`.
    """
    return read_named_text(path)[0]


def read_named_text(path: FilePath) -> tuple[str, str]:
    """`read_text`, and the text's own file name, which in a zip archive is not that of `path`."""
    data, name = unpack(_read_bytes(path), os.fspath(path), MAX_BYTES)
    text = _decode(data, path)
    del data
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Marks left by joining files, spaces from a word processor, and the DOS end-of-file byte.
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        cause = f"holds the control character {control[0]!r}, so it is binary or damaged, not text."
        raise FileError(path, line, f"The file {cause}")
    if not text or text.isspace():
        raise FileError(path, None, "The file is empty.")
    return text, os.path.basename(name)


def _read_bytes(path: FilePath) -> bytes:
    too_large = f"The file is larger than the limit of {MAX_BYTES / 2**20:g} MiB. Split it."
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise FileError(path, None, "This is a directory. Name a file.")
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISFIFO(status.st_mode)):
            raise FileError(path, None, "This is a device or a socket. Name a file.")
        if status.st_size > MAX_BYTES:
            raise FileError(path, None, too_large)
        data = bytearray()
        with open(path, "rb") as file:
            while block := file.read(2**20):
                data += block
                if len(data) > MAX_BYTES:
                    raise FileError(path, None, too_large)
    except FileError:
        raise
    except FileNotFoundError:
        raise FileError(path, None, "There is no such file. Check the name.") from None
    except (OSError, ValueError) as error:
        raise FileError(path, None, f"The file cannot be read: {_reason(error)}.") from None
    return bytes(data)


def _decode(data: bytes, path: FilePath) -> str:
    wide = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if wide is None:
        # Without a mark, UTF-16 shows as a zero in every other byte.
        even, odd = data[0:400:2], data[1:400:2]
        if odd.count(0) > 0.8 * len(odd) and not even.count(0):
            wide = "utf-16-le"
        elif even.count(0) > 0.8 * len(even) and not odd.count(0):
            wide = "utf-16-be"
    if wide is not None:
        try:
            return data.decode(wide)
        except UnicodeDecodeError:
            cause = f"The file begins as {wide.upper()} but is cut short or damaged. Save it again."
            raise FileError(path, None, cause) from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def quote(text: str, limit: int = 60) -> str:
    """A piece of a file, escaped and cut short, to show in a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def parse_float(token: str, path: FilePath, line: int | None) -> float:
    """The finite number that `token` spells, with an E or a Fortran D exponent.

    Raises `FileError` at `path` and `line` for anything else.
    """
    plain = token.strip().replace("\u2212", "-")
    if _NUMBER.fullmatch(plain):
        value = float(plain.replace("D", "e").replace("d", "e"))
        if math.isfinite(value):
            return value
        cause = "is too large a number."
    elif "," in plain and _NUMBER.fullmatch(plain.replace(",", "")):
        cause = (
            "has a comma, which could be a decimal comma or a separator. "
            "Write numbers with a decimal point and no comma."
        )
    elif plain.lstrip("+-").lower() in ("nan", "inf", "infinity"):
        cause = "is not a finite number."
    else:
        cause = "is not a number."
    raise FileError(path, line, f"{quote(token.strip())} {cause}")


def check_output(path: FilePath, *, inputs: Iterable[FilePath] = ()) -> None:
    """Raise `FileError` if `path` cannot take output, or is one of the `inputs` under any name.

    `write_file` checks this itself. Call it beforehand to fail before long work.
    """
    if not os.fspath(path) or "\0" in os.fspath(path):
        raise FileError(repr(os.fspath(path)), None, "This is not a file name.")
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        with contextlib.suppress(OSError):
            if os.path.samefile(path, source):
                raise FileError(path, None, "This is the input file. Name another for the output.")
    if os.path.isdir(path) or os.fspath(path).endswith(os.sep):
        raise FileError(path, None, "This is a directory. Name a file for the output.")
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise FileError(path, None, "The file is read-only. Name another for the output.")
    if _is_stream(path):
        return
    if not os.path.isdir(folder):
        raise FileError(path, None, f"There is no directory {folder}. Make it first.")
    if not os.access(folder, os.W_OK):
        raise FileError(path, None, f"The directory {folder} is read-only. Choose another.")


def write_file(
    path: FilePath, content: str | bytes | Iterable[str], *, inputs: Iterable[FilePath] = ()
) -> None:
    """Write bytes, or UTF-8 text whole or in pieces, so that `path` gets all of it or is untouched.

    A symbolic link is followed, and a file that is replaced keeps its permissions. Raises
    `FileError` if writing fails, or if `path` is one of the `inputs`, also through a link.
    """
    check_output(path, inputs=inputs)
    pieces = [content] if isinstance(content, str | bytes) else content
    blocks = (p if isinstance(p, bytes) else p.encode("utf-8", "replace") for p in pieces)
    try:
        if _is_stream(path):  # Such as /dev/stdout, which must not be replaced.
            data = b"".join(blocks)
            with open(path, "wb") as file:
                file.write(data)
        else:
            _replace(os.path.realpath(path), blocks)
    except OSError as error:
        raise FileError(path, None, f"The file cannot be written: {_reason(error)}.") from None


def _replace(target: str, blocks: Iterable[bytes]) -> None:
    draft = os.path.join(os.path.dirname(target), f".geqoe-{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            file.writelines(blocks)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def _is_stream(path: FilePath) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
