"""Read an orbit in the Standard Product 3 format, versions a to d."""

import datetime
import itertools
import re
from dataclasses import dataclass, field

import numpy as np

from geqoe_jax.earth.timescales import day_length
from geqoe_jax.errors import FileError
from geqoe_jax.io import names
from geqoe_jax.io.consistency import settle_frame
from geqoe_jax.io.interpolation import differentiate
from geqoe_jax.io.records import Contents, Segment
from geqoe_jax.io.scanning import check_rows, choose, numbered_lines, parse_floats, parse_times
from geqoe_jax.io.text import quote

SP3_HEADER = re.compile(r"#[a-d ][PV ]\s*\d{4}\s", re.IGNORECASE)

# How many seconds each system's clock is behind GPS time.
_BEHIND_GPS = {"CCC": 0, "GAL": 0, "QZS": 0, "IRN": 0, "BDT": 14}
# The frames of the other navigation systems and of DORIS, all within decimetres of ITRF.
_LIKE_ITRF = re.compile(r"(?:PZ-?9|CGCS|CGS|BDCS|GTRF|JGS|WGS|DPOD|DTRF|JTRF)[-.\d]*")
_DAY = datetime.timedelta(days=1)
_FEWEST_POSITIONS = 5
_GAP = 2.5  # Steps. Velocities are not derived across a longer one.
_EPOCH = re.compile(r"\*\s*(\d{4})" + r"\s+(\d\d?)" * 5 + r"([.,]\d*)?", re.ASCII)
_RECORD = re.compile(r"[PV]([A-Z \d][ \d]\d|\s*\d{1,3})(.*)", re.ASCII)
_FIELD = re.compile(r" *[+-]?\d*\.\d{6,8}", re.ASCII)
_SKIPPED = ("##", "+", "%F", "%I", "EP", "EV")


@dataclass
class _Track:
    """One satellite's records: the index of each epoch, and the line and text of each record."""

    epochs: list[int] = field(default_factory=list)
    positions: list[tuple[int, str]] = field(default_factory=list)
    velocities: dict[int, tuple[int, str]] = field(default_factory=dict)


def read_sp3(text: str, path: str, satellite: str | None) -> Contents:
    """One satellite's states, in a new segment after each manoeuvre flag."""
    lines = numbered_lines(text, path)
    first_line, header = next(lines)
    words = header[3:].upper().split()
    if len(words) < 9 or not re.fullmatch("[0-9]{1,9}", words[6]):
        cause = "The SP3 header should give a start, the number of epochs, and the frame."
        raise FileError(path, first_line, cause)
    # The field before the frame may be blank, or hold a space.
    in_columns = header[32:39].strip() == words[6] and header[39:52:6] == "   "
    label = header[46:51].strip().upper() if in_columns or len(words) == 10 else words[8]
    system, system_line, comments, ended, correlated = "", first_line, [], False, False
    epochs: list[tuple[int, str]] = []
    tracks: dict[str, _Track] = {}
    number = first_line
    for number, written in lines:
        line = written.upper()
        if ended:
            raise FileError(path, number, "The file goes on after EOF. Put each orbit in its own.")
        if line.startswith(("/*", "%/*")):
            comments.append(written.partition("*")[2].strip())
        elif line.startswith("*"):
            epochs.append((number, line))
        elif epochs and (record := _RECORD.fullmatch(line)):
            name = record[1].strip().replace(" ", "0")
            name = f"G{name:0>2}" if name.isdigit() else name
            if name not in tracks:
                tracks[name] = _Track()
            _add(tracks[name], line[0], (number, record[2]), len(epochs) - 1, path)
        elif line.startswith("%C"):
            if not system:
                system, system_line = [*line.split(), "CCC", "CCC", "CCC"][3], number
        elif line == "EOF":
            ended = True
        elif line.startswith(_SKIPPED):
            correlated |= line.startswith("EP")
        else:
            raise FileError(path, number, f"{quote(written)} is no line of an SP3 file.")
    if not tracks:
        raise FileError(path, number, "The file ends before its first position.")
    count = 1 + max(track.epochs[-1] for track in tracks.values())
    if not ended and count < int(words[6]):
        cause = f"The file ends without EOF, after {count} of its {words[6]} epochs."
        raise FileError(path, number, f"{cause} It may be cut short.")

    name = list(tracks)[choose([(name,) for name in tracks], satellite, path)[0]]
    notes = ["The file's EP and EV records of accuracy are not used."] if correlated else []
    system = system or "CCC"
    behind = _BEHIND_GPS.get(system, 0)
    if system in _BEHIND_GPS:
        if system != "CCC":
            notes.append(f"{system} time is taken as GPS time less {behind} s.")
        system = "GPS"
    elif system == "GLO":
        notes.append("GLO time is taken as UTC, as SP3 defines it, not as Moscow's UTC + 3 h.")
        system = "UTC"
    names.check_time_system(system, path, system_line)
    stamps = _stamps(epochs, words, behind, system, path)
    stamps = [stamps[index] for index in tracks[name].epochs]
    places = {"frame": first_line, "time_system": system_line}
    frame = "ITRF" if _LIKE_ITRF.fullmatch(label) and not names.earth_frame(label) else label
    segments = _segments(tracks[name], stamps, frame, system, places, path, notes)
    if frame != label:
        notes.append(f"The file's frame {quote(label)} is taken as ITRF.")
    if not names.earth_frame(frame):
        segments = settle_frame(segments, label, "ITRF", path, notes)
    return Contents(path, "SP3", name, name, segments, comments=tuple(comments), notes=tuple(notes))


def _add(track: _Track, kind: str, record: tuple[int, str], epoch: int, path: str) -> None:
    has_position = bool(track.epochs) and track.epochs[-1] == epoch
    if kind == "P" and not has_position:
        track.epochs.append(epoch)
        track.positions.append(record)
    elif kind == "V" and has_position and len(track.epochs) - 1 not in track.velocities:
        track.velocities[len(track.epochs) - 1] = record
    else:
        cause = "A satellite has one position at an epoch, then at most one velocity."
        raise FileError(path, record[0], f"{cause} An epoch line or a position may be missing.")


def _stamps(
    epochs: list[tuple[int, str]], header: list[str], behind: int, system: str, path: str
) -> list[str]:
    """The epochs as ISO text, `behind` seconds later."""
    clocks = [_clock(number, line, path) for number, line in epochs]
    times = [time for time, *_ in clocks]
    # Hour 24 ends the day that is written, unless the writer has moved the date on as well.
    for index, (time, hour, *_) in enumerate(clocks):
        if hour != 24:
            continue
        if index:
            moved_on = time - _DAY > times[index - 1]
        elif len(clocks) > 1 and clocks[1][1] != 24:
            moved_on = time >= times[1]
        else:
            start = time - _DAY
            moved_on = header[:4] == [str(n) for n in (start.year, start.month, start.day, 0)]
        times[index] = time - _DAY * moved_on
    stamps = []
    for time, (_, _, second, decimals) in zip(times, clocks, strict=True):
        stamp = (time + datetime.timedelta(seconds=behind)).isoformat()
        if second == 60 and time.time() == datetime.time() and _is_leap(time - _DAY, system):
            stamp = f"{(time - _DAY).date()}T23:59:60"
        stamps.append(stamp + decimals)
    return stamps


def _clock(number: int, line: str, path: str) -> tuple[datetime.datetime, int, int, str]:
    """The time to a whole second, and the hour, the second and its decimals as they are written.

    Some writers round up to minute or second 60 without carrying, or call the last day of a month
    day 0 of the next.
    """
    match = _EPOCH.fullmatch(line)
    try:
        if match is None:
            raise ValueError("expected year, month, day, hour, minute and second")
        year, month, day, hour, minute, second = map(int, match.groups()[:6])
        if hour > 24 or minute > 60 or second > 60:
            raise ValueError("there is no such time of day")
        if not 1 < year < 9999:
            raise ValueError("the year is out of range")
        midnight = datetime.datetime(year, month, day or 1) - _DAY * (day == 0)
    except ValueError as error:
        raise FileError(path, number, f"Cannot read the epoch {quote(line)}: {error}.") from None
    time = midnight + datetime.timedelta(hours=hour, minutes=minute, seconds=second)
    return time, hour, second, match[7] or ""


def _is_leap(day: datetime.datetime, system: str) -> bool:
    """Whether that day ends with a leap second."""
    number = np.array(day.toordinal() - datetime.date(2000, 1, 1).toordinal())
    return bool(day_length(number, system) == 86401)


def _vector(record: tuple[int, str], path: str) -> list[float]:
    number, text = record
    # Fields of 14 columns may touch. Tabs or squeezed spaces leave only words and signs to go by.
    tokens = [text[at : at + 14] for at in (0, 14, 28)]
    aligned = len(text) >= 42 and len({token.find(".") for token in tokens}) == 1
    if not (aligned and all(map(_FIELD.fullmatch, tokens))):
        tokens = re.sub(r"(?<=\d)-", " -", text).split()[:3]
        if len(tokens) < 3 or len(tokens[2].partition(".")[2]) < len(tokens[0].partition(".")[2]):
            parse_floats(tokens, path, number)
            raise FileError(path, number, "The record lacks one of x, y and z, or is cut short.")
    return parse_floats(tokens, path, number)


def _segments(
    track: _Track,
    stamps: list[str],
    frame: str,
    system: str,
    places: dict[str, int],
    path: str,
    notes: list[str],
) -> tuple[Segment, ...]:
    states = np.zeros((len(stamps), 6))
    states[:, :3] = [_vector(record, path) for record in track.positions]
    for row, record in track.velocities.items():
        states[row, 3:] = np.array(_vector(record, path)) / 1e4  # From dm/s.
    lines = np.array([number for number, _ in track.positions])
    manoeuvres = np.cumsum([text[74:75] == "M" for _, text in track.positions])
    # Zeros stand for a missing value.
    present, moving = states[:, :3].any(axis=1), states[:, 3:].any(axis=1)
    derived = not moving.any()
    rows = np.flatnonzero(present if derived else present & moving)
    if not rows.size:
        raise FileError(path, int(lines[0]), "Every position of this satellite is missing.")
    _, times = parse_times(stamps, (lines - 1).tolist(), system, path)
    check_rows(times, states, lines.tolist(), path)
    if (same := np.flatnonzero(np.diff(times) == 0)).size:
        raise FileError(path, int(lines[same[0] + 1]), "This position repeats the last epoch.")

    breaks = np.diff(manoeuvres[rows]) > 0
    if derived and rows.size > 1:
        breaks |= np.diff(times[rows]) > _GAP * np.median(np.diff(times[rows]))
    segments, error = [], 0.0
    for start, stop in itertools.pairwise([0, *np.flatnonzero(breaks) + 1, rows.size]):
        part = rows[start:stop]
        if derived:
            if part.size < _FEWEST_POSITIONS:
                continue
            states[part, 3:], worst = differentiate(times[part], states[part, :3])
            error = max(error, worst)
        own = tuple(stamps[row] for row in part)
        epoch, seconds = parse_times(own, lines[part].tolist(), system, path)
        segments.append(
            Segment("EARTH", frame, system, epoch, own, seconds, states[part], lines=places)
        )
    if not segments:
        cause = f"There are no velocities, and deriving them takes {_FEWEST_POSITIONS} positions"
        raise FileError(path, int(lines[0]), f"{cause} in a row.")
    if derived:
        notes.append(f"The velocities are derived from positions, to about {error * 1e6:.2g} mm/s.")
    if lost := len(stamps) - sum(len(segment.times) for segment in segments):
        notes.append(f"{lost} epochs with no usable position or velocity are left out.")
    if manoeuvres[-1]:
        when = stamps[int(np.argmax(manoeuvres > 0))]
        notes.append(f"The file flags a manoeuvre just before {when}, which is not applied.")
    return tuple(segments)
