"""Read the ephemeris layout that SpaceX publishes for Starlink."""

import os
import re
from array import array

import numpy as np

from geqoe_jax.errors import FileError
from geqoe_jax.io.records import Contents, CovarianceRecord, Segment
from geqoe_jax.io.rounding import from_triangle
from geqoe_jax.io.scanning import check_rows, choose, numbered_lines, parse_floats, parse_times
from geqoe_jax.io.text import quote

STARLINK_HEADER = re.compile(r"(?:created|ephemeris_\w+)\s*:", re.IGNORECASE)

_EPOCH = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:[.,]\d*)?)", re.ASCII)
_FILE_NAME = re.compile(r"MEME_(\d+)_([^_]+)_", re.IGNORECASE)


def read_starlink(text: str, path: str, satellite: str | None) -> Contents:
    """States in EME2000 and UTC, each followed by three lines of its covariance.

    Only the file's name says which satellite this is.
    """
    lines, comments = numbered_lines(text, path), []
    number, frame = 1, ""
    for number, frame in lines:  # noqa: B007
        if not STARLINK_HEADER.match(frame):
            break
        comments.append(frame)
    if not re.fullmatch(r"[A-Za-z]\w*", frame):
        cause = f"Expected the covariance's frame, such as UVW, but found {quote(frame)}."
        raise FileError(path, number, cause)

    stamps, places, numbers, triangles = [], [], array("d"), []
    for start, line in lines:
        stamp, *tokens = line.split()
        epoch = _EPOCH.fullmatch(stamp)
        if epoch is None or len(tokens) != 6:
            cause = "Expected an epoch as YYYYDDDhhmmss.sss and 6 numbers"
            raise FileError(path, start, f"{cause}, but found {quote(line)}.")
        stamps.append("{}-{}T{}:{}:{}".format(*epoch.groups()))
        places.append(start)
        numbers.extend(parse_floats(tokens, path, start))
        values, written = [], []
        for _ in range(3):
            number, line = next(lines, (start, ""))
            values += parse_floats(tokens := line.split(), path, number)
            if len(tokens) != 7 or _EPOCH.fullmatch(tokens[0]):
                cause = f"The state on line {start} needs three lines of 7 covariance terms."
                raise FileError(path, number, cause)
            written += tokens
        triangles.append((from_triangle(values), " ".join(written), start + 1))
    if not stamps:
        raise FileError(path, number, "The file ends before its first state.")

    epoch, times = parse_times(stamps, places, "UTC", path)
    states = np.array(numbers).reshape(-1, 6)
    check_rows(times, states, places, path)
    covariances = tuple(
        CovarianceRecord(time, frame, *rest)
        for time, rest in zip(times.tolist(), triangles, strict=True)
    )
    segment = Segment("EARTH", "EME2000", "UTC", epoch, tuple(stamps), times, states, covariances)
    named = _FILE_NAME.search(os.path.basename(path))
    designator, name = named.groups() if named else ("UNKNOWN", "UNKNOWN")
    choose([(designator, name)], satellite, path)
    note = "A Starlink ephemeris may include planned manoeuvres. It lists none, so none is applied."
    return Contents(
        path, "Starlink", name, designator, (segment,), comments=tuple(comments), notes=(note,)
    )
