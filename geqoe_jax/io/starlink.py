"""Read the ephemeris layout that SpaceX publishes for Starlink."""

import re
from array import array

import numpy as np

from geqoe_jax.errors import FileError
from geqoe_jax.io import names
from geqoe_jax.io.consistency import settle_frame
from geqoe_jax.io.records import Contents, CovarianceRecord, Segment
from geqoe_jax.io.rounding import from_triangle
from geqoe_jax.io.scanning import check_rows, choose, numbered_lines, parse_floats, parse_times
from geqoe_jax.io.text import quote

STARLINK_HEADER = re.compile(r"(?:created|ephemeris_\w+)\s*:", re.IGNORECASE)

_EPOCH = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:[.,]\d*)?)", re.ASCII)
# The frame, the catalogue number, the name and the date: MEME_12345_STARLINK-1_0610000_...
_FILE_NAME = re.compile(r"(?<![A-Z\d])(?=([A-Z][A-Z\d]*)_(\d+)_([^_]+)_(\d{7})?)", re.IGNORECASE)


def read_starlink(text: str, path: str, file_name: str, satellite: str | None) -> Contents:
    """States in UTC, each followed by three lines of its covariance.

    Only the file's name says which satellite this is, and in which frame.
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
    label, designator, name = _from_name(file_name)
    choose([(designator, name)], satellite, path)
    frame = names.earth_frame(label) or label
    segments = (Segment("EARTH", frame, "UTC", epoch, tuple(stamps), times, states, covariances),)
    notes = [
        "A Starlink ephemeris may include planned manoeuvres. It lists none, so none is applied."
    ]
    if not names.earth_frame(label):
        segments = settle_frame(segments, label, "EME2000", path, notes)
    return Contents(
        path, "Starlink", name, designator, segments, comments=tuple(comments), notes=tuple(notes)
    )


def _from_name(file_name: str) -> tuple[str, str, str]:
    """The frame's label, empty if there is none, the catalogue number and the satellite's name."""
    found = _FILE_NAME.findall(file_name)
    for label, number, name, _ in found:
        if names.earth_frame(label):
            return label, number, name
    # An unknown word is taken for a frame only in a name of the full form, with its date.
    dated = (parts[:3] for parts in found if parts[3])
    label, number, name = next(dated, ("", "UNKNOWN", "UNKNOWN"))
    first = re.split(r"[_. -]", file_name)[0]
    return first if names.earth_frame(first) else label, number, name
