"""CelesTrak's space weather files, as text and as CSV: celestrak.org/SpaceData."""

import csv
import datetime
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geqoe_jax.errors import FileError
from geqoe_jax.forces.atmosphere.weather import MOST_AP, Days, RecordedWeather, SpaceWeather
from geqoe_jax.io.scanning import numbered_lines, read_lines
from geqoe_jax.io.text import FilePath, parse_float, quote

_COLUMNS = ("F10.7_OBS", "F10.7_OBS_CENTER81", "AP_AVG", *(f"AP{k}" for k in range(1, 9)))
_KINDS = {"OBSERVED": "OBS", "DAILY_PREDICTED": "PRD", "MONTHLY_PREDICTED": "PRM"}
# Words in a row of text: whole, without the flux's qualifier, and without geomagnetic indices.
_WHOLE, _DAILY, _MONTHLY = 33, 32, 12
_DATE = re.compile(r"(\d{4})[-/ ](\d\d?)[-/ ](\d\d?)(?:[T ]00:00(?::00(?:\.0*)?)?Z?)?", re.ASCII)


class _Row(NamedTuple):
    line: int
    date: str
    kind: str
    fields: list[str]
    """Those of `_COLUMNS`."""


def read_space_weather(path: FilePath) -> SpaceWeather:
    """Read a CelesTrak file such as SW-All.txt or SW-Last5Years.csv, for `NRLMSISE00`.

    The form is told from the content. A monthly prediction holds for its whole month.

    Raises:
        FileError: with the line and the cause, if the file cannot be read.
    """
    text, path, name = read_lines(path)
    lines = list(numbered_lines(text, path))
    header = next((k for k, (_, line) in enumerate(lines) if "F10.7_OBS" in line.upper()), None)
    rows = _text_rows(lines, path) if header is None else _csv_rows(lines[header:], path)
    days: dict[datetime.date, tuple] = {}
    months: dict[datetime.date, tuple] = {}
    for row in rows:
        date, values = _date(row, path), (*_numbers(row, path), row.kind in ("PRD", "PRM"))
        if row.kind == "PRM":
            month = (date.replace(day=1) + datetime.timedelta(k) for k in range(31))
            months |= {day: values for day in month if day.month == date.month}
        elif not np.array_equal(days.setdefault(date, values), values, equal_nan=True):
            raise FileError(path, row.line, f"{date} is given twice, with other values. Keep one.")
    if not (days := months | days):
        cause = "This holds no space weather. Give CelesTrak's SW-All.txt or SW-All.csv."
        raise FileError(path, None, cause)
    dates = sorted(days)
    table = np.array([days[date] for date in dates], float)
    columns = *table[:, :3].T, table[:, 3:11], table[:, 11] > 0
    return RecordedWeather(name, Days(np.array(dates, "datetime64[D]"), *columns))  # pyright: ignore


def _text_rows(lines: list[tuple[int, str]], path: str) -> Iterator[_Row]:
    kind = "OBS"
    for number, line in lines:
        words = line.partition("#")[0].split()
        if len(words) == 2 and words[0].upper() == "BEGIN":
            kind = _KINDS.get(words[1].upper(), "PRD")
        if not words or not re.fullmatch(r"\d{4}", words[0], re.ASCII):
            continue
        if len(words) not in {"OBS": (_WHOLE,), "PRD": (_WHOLE, _DAILY)}.get(kind, (_MONTHLY,)):
            cause = (
                f"This row has {len(words)} numbers, and an observed day has {_WHOLE}. The file is "
                "cut short, or is not in CelesTrak's format 1.2."
            )
            raise FileError(path, number, cause)
        ap = [""] * 9 if kind == "PRM" else [words[22], *words[14:22]]
        yield _Row(number, " ".join(words[:3]), kind, [words[-3], words[-2], *ap])


def _csv_rows(lines: list[tuple[int, str]], path: str) -> Iterator[_Row]:
    delimiter = max(",;\t|", key=lines[0][1].count)

    def cells(number: int, line: str) -> list[str]:
        try:
            row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileError(path, number, f"This is no row of a CSV file: {error}.") from None
        return [cell.strip() for cell in row]

    names = [name.upper() for name in cells(*lines[0])]
    wanted = ("DATE", "F10.7_DATA_TYPE", *_COLUMNS)
    if missing := [name for name in wanted if name not in names]:
        cause = f"There is no column {missing[0]}. Keep the header of CelesTrak's file."
        raise FileError(path, lines[0][0], cause)
    places = [names.index(name) for name in wanted]
    for number, line in lines[1:]:
        row = cells(number, line)
        if not any(row) or line.startswith("#") or [cell.upper() for cell in row] == names:
            continue
        if len(row) <= max(places) or any(row[len(names) :]):
            cause = f"This row has {len(row)} cells, and the header has {len(names)}."
            raise FileError(path, number, cause)
        date, kind, *fields = (row[place] for place in places)
        if kind.upper() not in ("OBS", "INT", "PRD", "PRM"):
            raise FileError(path, number, f"{quote(kind)} is none of OBS, INT, PRD and PRM.")
        # Where commas do not part the cells, a spreadsheet may have made them decimal.
        fields = fields if delimiter == "," else [field.replace(",", ".") for field in fields]
        yield _Row(number, date, kind.upper(), fields)


def _date(row: _Row, path: str) -> datetime.date:
    try:
        match = _DATE.fullmatch(row.date)
        return datetime.date(*map(int, match.groups() if match else (0, 0, 0)))
    except ValueError:
        cause = f"{quote(row.date)} is no date. Write it as 2024-04-19."
        raise FileError(path, row.line, cause) from None


def _numbers(row: _Row, path: str) -> list[float]:
    fluxes = [parse_float(field, path, row.line) for field in row.fields[:2]]
    blank = row.kind in ("PRD", "PRM")
    ap = [math.nan if blank and not f else parse_float(f, path, row.line) for f in row.fields[2:]]
    if not all(30 <= flux <= 2000 for flux in fluxes) or any(a < 0 or a > MOST_AP for a in ap):
        cause = f"F10.7 must be from 30 to 2000, and ap from 0 to {MOST_AP}. Mend or drop this row."
        raise FileError(path, row.line, cause)
    return fluxes + ap
