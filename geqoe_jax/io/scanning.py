"""What every reader of an orbit file needs: lines, rows of numbers, epochs, a choice of object."""

import math
import os
import re
from collections.abc import Iterator, Sequence

import numpy as np

from geqoe_jax.earth.epoch import Epoch, EpochError, parse_epochs
from geqoe_jax.errors import FileError, GeqoeError
from geqoe_jax.io.names import time_scale
from geqoe_jax.io.text import FilePath, parse_float, quote, read_named_text

MAX_LINES = 30_000_000
MAX_LINE_LENGTH = 100_000
MAX_COORDINATE = 1e15
"""No position in km or velocity in km/s is larger. It keeps their powers finite."""

_LINE = re.compile(r"\S[^\n]*")
_CLOCK = re.compile(
    r"(\d{1,4})-(?:(\d\d?)-(\d\d?)|(\d{3}))[T ]+(\d\d):(\d\d):(\d\d(?:\.\d*)?)Z?",
    re.ASCII | re.IGNORECASE,
)


def read_lines(path: FilePath) -> tuple[str, str, str]:
    """A file's text, if it is within the limit on lines; its path; and the text's own file name."""
    if not isinstance(path, str | os.PathLike):
        raise GeqoeError(f"Expected the path of a file, got {type(path).__name__}.")
    text, file_name = read_named_text(path)
    if text.count("\n") > MAX_LINES:
        raise FileError(path, None, f"The file exceeds the limit of {MAX_LINES:,} lines. Split it.")
    return text, os.fspath(path), file_name


def numbered_lines(text: str, path: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, stripped, after its number."""
    number, at = 1, 0
    for match in _LINE.finditer(text):
        number += text.count("\n", at, match.start())
        at = match.end()
        if at - match.start() > MAX_LINE_LENGTH:
            cause = f"The line is longer than the limit of {MAX_LINE_LENGTH:,} characters."
            raise FileError(path, number, cause)
        yield number, match[0].rstrip()


def parse_floats(tokens: Sequence[str], path: str, line: int) -> list[float]:
    """`parse_float` of each token, but quicker."""
    try:
        numbers, joined = list(map(float, tokens)), "".join(tokens)
        if math.isfinite(sum(numbers)) and joined.isascii() and "_" not in joined:
            return numbers
    except ValueError:
        pass
    return [parse_float(token, path, line) for token in tokens]


def parse_times(
    stamps: Sequence[str], lines: Sequence[int], time_system: str, path: str
) -> tuple[Epoch | None, np.ndarray]:
    """The first epoch, and the seconds from it to each.

    A time system that is not converted has no `Epoch`, and its days count 86400 of its own seconds.
    """
    scale = time_scale(time_system)
    if scale is not None:
        try:
            return parse_epochs(stamps, scale)
        except EpochError as error:
            raise FileError(path, lines[error.index], str(error)) from None
    readings = []
    for stamp, line in zip(stamps, lines, strict=True):
        if (match := _CLOCK.fullmatch(stamp)) is None:
            cause = f"Cannot read {quote(stamp)} as an epoch in the time system {time_system}."
            raise FileError(path, line, cause)
        readings.append([float(part) for part in match.groups("1")])
    year, month, day, day_of_year, hour, minute, second = np.array(readings).T
    months = (12 * (year - 1970) + month - 1).astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(int) + day + day_of_year
    seconds = 3600 * hour + 60 * minute + second
    return None, 86400 * (days - days[0]) + (seconds - seconds[0])


def check_rows(times: np.ndarray, states: np.ndarray, lines: Sequence[int], path: str) -> None:
    """Raise `FileError` at the first row that goes back in time, or is no place near the Sun."""
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        cause = f"This epoch is earlier than the one on line {lines[back[0]]}. Sort the states."
        raise FileError(path, lines[back[0] + 1], cause)
    if (huge := np.flatnonzero((np.abs(states) > MAX_COORDINATE).any(axis=1))).size:
        cause = f"This state has a number beyond {MAX_COORDINATE:g}, which no orbit has."
        raise FileError(path, lines[huge[0]], cause)


def choose(objects: Sequence[tuple[str, ...]], wanted: str | None, path: str) -> list[int]:
    """Which of the `objects` are the `wanted` one, or the only one.

    Each is given by its names. The first of them tells one object from another.
    """

    def fold(name: str) -> str:
        return " ".join(name.upper().split()).lstrip("0") or name

    chosen = {
        names[0]
        for names in objects
        if wanted is None or fold(wanted) in (fold(name) for name in names if name)
    }
    if len(chosen) == 1:
        return [index for index, names in enumerate(objects) if names[0] in chosen]
    offered = {names[0]: names for names in objects if not chosen or names[0] in chosen}
    shown = [" / ".join(quote(n, 30) for n in dict.fromkeys(v) if n) for v in offered.values()]
    listing = ", ".join(shown[:8]) + (f" and {len(shown) - 8} more" if len(shown) > 8 else "")
    if wanted is None:
        cause = f"The file holds {len(shown)} objects. Name the satellite to read: {listing}."
    elif chosen:
        cause = f"{len(shown)} objects are called {quote(wanted)}. Name one of {listing}."
    else:
        cause = f"The file has no satellite {quote(wanted)}. It holds {listing}."
    raise FileError(path, None, cause)
