"""Gravity fields in the ICGEM format, versions 1.0 and 2.0."""

import collections
import dataclasses
import datetime
import itertools
import math
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from geqoe_jax.earth.epoch import Epoch, as_epoch
from geqoe_jax.errors import FileError, warn
from geqoe_jax.forces.gravity.field import TIDE_SYSTEMS, GravityField
from geqoe_jax.io.text import FilePath, parse_float, quote, read_text
from geqoe_jax.numerics.inputs import as_count

MAX_DEGREE = 2190
"""The highest degree kept. A larger file can be read to a degree up to this."""

_YEAR = 365.25
_JD_OF_ORDINAL_ZERO = 1721424.5
_SHORTEST_PERIOD = 1e-4
_CHOICES = {  # The first of each is the default.
    "format": ("icgem1.0", "icgem2.0"),
    "product_type": ("gravity_field",),
    "norm": ("fully_normalized", "unnormalized"),
    "tide_system": TIDE_SYSTEMS[::-1],
}
# What follows C, S and their sigmas on a time-variable line, in versions 1.0 and 2.0.
_TRAILING = {
    "gfct": (("t0",), ("t0", "t1")),
    "trnd": ((), ("t0", "t1")),
    "dot": ((), ("t0", "t1")),
    "acos": (("period",), ("t0", "t1", "period")),
    "asin": (("period",), ("t0", "t1", "period")),
}
_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.(\d{0,4})0*)?", re.ASCII)
_EXPONENT = re.compile(r"[eEdD][+-]?\d\d+$")


@dataclasses.dataclass(frozen=True)
class _Header:
    name: str
    mu: float
    radius: float
    max_degree: int
    piecewise: bool
    normalised: bool
    tide_system: str


class _Term(NamedTuple):
    """One time-variable line. Times are in days and the period in years; None where not given."""

    line: int
    key: str
    value: complex
    t0: float | None
    t1: float | None
    period: float | None


def read_icgem(
    path: FilePath, epoch: Epoch | None = None, degree: int | None = None
) -> GravityField:
    """The field in an ICGEM file, to `degree` or in full, with its own GM, radius and tide system.

    Time-variable terms are evaluated at `epoch`. Without one they are left out, and outside their
    dates the nearest date is used, each with a `GeqoeWarning`. Raises `FileError` for a file that
    is malformed, cut off, lacks a coefficient, or ends below `degree`.
    """
    degree = None if degree is None else as_count(degree, "degree", 0)
    day = None
    if epoch is not None:
        day = float(sum(as_epoch(epoch).julian("TT"))) - _JD_OF_ORDINAL_ZERO
    lines = read_text(path).split("\n")
    rows = _rows(lines)
    header = _read_header(rows, path)
    kept = header.max_degree if degree is None else min(degree, header.max_degree)
    if kept > MAX_DEGREE:
        cause = f"Degree {kept} is beyond the limit of {MAX_DEGREE}. Ask for a lower degree."
        raise FileError(path, None, cause)

    values, varying, last_line = _read_coefficients(rows, header, kept, path)
    _check_last_line(lines, path)
    evaluated = {index: _evaluate(terms, day) for index, terms in varying.items()}
    evaluated = {index: result for index, result in evaluated.items() if index[0] <= kept}
    for index, (value, _) in evaluated.items():
        values[index] = value
    _check_complete(values, path, last_line)
    if degree is not None and degree > kept:
        cause = f"Degree {degree} is beyond this field, which ends at degree {kept}. Lower it."
        raise FileError(path, None, cause)

    field = _assemble(header, values, path)
    if not all(valid for _, valid in evaluated.values()):
        warn(
            f"{os.fspath(path)}: no epoch was given, so its drifts and periodic terms are left out."
            if epoch is None
            else f"{os.fspath(path)}: its time-variable terms do not cover {epoch}, so they are "
            "evaluated at the nearest date that they do cover."
        )
    return field


def _rows(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """The number, keyword and further words of each line that is not blank or a comment."""
    for number, line in enumerate(lines, start=1):
        words = line.split()
        if words and not words[0].startswith("#"):
            yield number, words[0].lower(), words[1:]


def _read_header(rows: Iterator[tuple[int, str, list[str]]], path: FilePath) -> _Header:
    # Free text may come first, so the last line that begins with a keyword is the one that counts.
    found: dict[str, tuple[int, list[str]]] = {}
    line = None
    for line, key, words in rows:
        if key.startswith("end_of_head"):
            break
        if key.startswith("begin_of_head"):
            found.clear()
        elif key == "gfc" and len(words) >= 4 and (words[0] + words[1]).isdecimal():
            raise FileError(path, line, "The coefficients begin before any end_of_head line.")
        elif key.endswith("gravity_constant"):
            found["earth_gravity_constant"] = line, words
        elif key in (*_CHOICES, "modelname", "radius", "max_degree"):
            found[key] = line, words
    else:
        raise FileError(path, line, "No end_of_head line: this is no ICGEM file, or it is cut off.")

    def entry(key: str) -> tuple[int, str]:
        if key not in found:
            raise FileError(path, line, f"The header ends without giving {key}.")
        place, words = found[key]
        if not words:
            raise FileError(path, place, f"{key} has no value.")
        return place, words[0]

    def choice(key: str) -> str:
        place, word = entry(key) if key in found else (None, _CHOICES[key][0])
        value = word.lower().replace("-", "_").replace("ised", "ized")
        if value not in _CHOICES[key]:
            cause = f"{key} is {quote(word)}. Expected {' or '.join(_CHOICES[key])}."
            raise FileError(path, place, cause)
        return value

    def positive(key: str, unit: float) -> float:
        place, word = entry(key)
        if (value := parse_float(word, path, place) / unit) <= 0:
            raise FileError(path, place, f"{key} must be positive, got {quote(word)}.")
        return value

    choice("product_type")
    place, max_degree = entry("max_degree")
    return _Header(
        name=" ".join(found.get("modelname", (0, []))[1]) or os.path.basename(path),
        mu=positive("earth_gravity_constant", 1e9),
        radius=positive("radius", 1e3),
        max_degree=_whole(max_degree, path, place),
        piecewise=choice("format") == "icgem2.0",
        normalised=choice("norm") == "fully_normalized",
        tide_system=choice("tide_system"),
    )


def _read_coefficients(
    rows: Iterator[tuple[int, str, list[str]]], header: _Header, kept: int, path: FilePath
) -> tuple[np.ndarray, dict[tuple[int, int], list[_Term]], int | None]:
    """C + iS to degree `kept`, NaN where absent; the time-variable terms; and the last line."""
    values = np.full((kept + 1, kept + 1), np.nan, dtype=complex)
    varying: dict[tuple[int, int], list[_Term]] = collections.defaultdict(list)
    line = None
    for line, key, words in rows:
        if key != "gfc" and key not in _TRAILING:
            cause = f"Expected a line of gfc, {', '.join(_TRAILING)}, got {quote(key)}."
            raise FileError(path, line, cause)
        if len(words) < 4:
            raise FileError(path, line, f"The line is cut short: {key} needs n, m, C and S.")
        n, m = _whole(words[0], path, line), _whole(words[1], path, line)
        if not m <= n <= header.max_degree:
            cause = f"Expected order ≤ degree ≤ {header.max_degree}, got degree {n}, order {m}."
            raise FileError(path, line, cause)
        if key == "gfc" and n > kept:
            continue
        value = complex(parse_float(words[2], path, line), parse_float(words[3], path, line))
        if key != "gfc":
            varying[n, m].append(_read_term(line, key, value, words[4:], header.piecewise, path))
        elif len(words) not in (4, 6, 8):
            raise FileError(path, line, f"Expected 4, 6 or 8 numbers after gfc, got {len(words)}.")
        elif math.isnan(values[n, m].real):
            values[n, m] = value
        else:
            raise FileError(path, line, f"Degree {n}, order {m} is given twice.")
    if line is None:
        raise FileError(path, None, "The file is cut off: no coefficient follows end_of_head.")
    for (n, m), terms in varying.items():
        static = n <= kept and not np.isnan(values[n, m])
        _check_terms(terms, static, f"Degree {n}, order {m}", path)
    return values, varying, line


def _read_term(
    line: int, key: str, value: complex, rest: list[str], piecewise: bool, path: FilePath
) -> _Term:
    names = _TRAILING[key][piecewise]
    sigmas = len(rest) - len(names)
    if sigmas not in (0, 2, 4):
        raise FileError(
            path,
            line,
            f"In format icgem{1 + piecewise}.0, {key} needs "
            f"{', '.join(('n', 'm', 'C', 'S', 'their sigmas if any', *names))}; "
            f"got {4 + len(rest)} numbers.",
        )
    given = dict(zip(names, rest[sigmas:], strict=True))
    t0, t1 = (_date(given[name], path, line) if name in given else None for name in ("t0", "t1"))
    period = parse_float(given["period"], path, line) if "period" in given else None
    if t0 is not None and t1 is not None and t1 <= t0:
        raise FileError(path, line, "The term's interval ends before it begins.")
    if period is not None and period < _SHORTEST_PERIOD:
        raise FileError(path, line, f"Expected a period in years, got {quote(given['period'])}.")
    return _Term(line, "trnd" if key == "dot" else key, value, t0, t1, period)


def _check_terms(terms: list[_Term], static: bool, which: str, path: FilePath) -> None:
    """Refuse the terms of a coefficient unless they give it one value at each of their dates."""
    bases = sorted((term for term in terms if term.key == "gfct"), key=_interval)
    if not bases:
        raise FileError(path, terms[0].line, f"{which} has a {terms[0].key} term but no gfct.")
    if static:
        raise FileError(path, bases[0].line, f"{which} is given twice, by gfc and by gfct.")
    for earlier, later in itertools.pairwise(bases):
        if _interval(later)[0] < _interval(earlier)[1]:
            cause = f"{which} is given twice for the same dates: see line {earlier.line}."
            raise FileError(path, later.line, cause)
    first, last = _interval(bases[0])[0], _interval(bases[-1])[1]
    seen = set()
    for term in terms:
        start, end = _interval(term)
        if start < first or end > last:
            cause = f"{which} has no gfct for some of the dates of this {term.key} term."
            raise FileError(path, term.line, cause)
        if (identity := (term.key, start, end, term.period)) in seen:
            raise FileError(path, term.line, f"{which} has this {term.key} term twice.")
        seen.add(identity)


def _interval(term: _Term) -> tuple[float, float]:
    """The days during which a term holds: all of them in version 1.0."""
    return (-math.inf, math.inf) if term.t0 is None or term.t1 is None else (term.t0, term.t1)


def _evaluate(terms: list[_Term], day: float | None) -> tuple[complex, bool]:
    """A coefficient on `day`, or as near to it as the terms reach; and whether they cover it."""
    bases = [term for term in terms if term.key == "gfct"]
    if day is None:
        return max(bases, key=_interval).value, False
    # An interval leaves out its end, so the nearest time within it is a moment earlier.
    nearest = [min(max(day, start), math.nextafter(end, 0)) for start, end in map(_interval, bases)]
    when, base = min(zip(nearest, bases, strict=True), key=lambda pair: abs(pair[0] - day))
    value = base.value
    for term in terms:
        start, end = _interval(term)
        if term.key != "gfct" and start <= when < end:
            years = (when - (term.t0 or base.t0 or 0.0)) / _YEAR
            if term.period is None:
                value += term.value * years
            else:
                wave = math.cos if term.key == "acos" else math.sin
                value += term.value * wave(2 * math.pi * years / term.period)
    return value, when == day


def _check_last_line(lines: list[str], path: FilePath) -> None:
    """Refuse a file that stops inside its last S, which would still read as a number."""
    words = lines[-1].split()
    if len(words) == 5 and _EXPONENT.search(words[3]) and not _EXPONENT.search(words[4]):
        last = words[0].lower() in ("gfc", *_TRAILING)
        if last and abs(parse_float(words[4], path, len(lines))) >= 0.01:
            raise FileError(path, len(lines), "The file is cut off in the middle of a number.")


def _check_complete(values: np.ndarray, path: FilePath, line: int | None) -> None:
    missing = np.tril(np.isnan(values))
    missing[:2] = False  # Degrees 0 and 1 are commonly left out.
    if missing.any():
        n, m = np.unravel_index(missing.argmax(), missing.shape)
        raise FileError(
            path,
            line,
            f"The file ends without degree {n}, order {m}, so it is cut off or incomplete. "
            + (f"Get it whole, or ask for degree {n - 1} or less." if n > 2 else "Get it whole."),
        )


def _assemble(header: _Header, values: np.ndarray, path: FilePath) -> GravityField:
    values[np.isnan(values)] = 0.0
    central = values[0, 0].real or 1.0
    if abs(central - 1) > 1e-3:
        raise FileError(path, None, f"Degree 0 must have C close to 1, got {central:g}.")
    values[0, 0] = central
    with np.errstate(over="ignore", invalid="ignore"):
        if not header.normalised:
            n, m = np.nonzero(values)
            ratio = np.exp((gammaln(n + m + 1) - gammaln(n - m + 1)) / 2)
            values[n, m] *= ratio / np.sqrt(np.where(m, 2, 1) * (2 * n + 1))
        # A field's point mass is its GM alone, so a C00 other than 1 moves into that.
        C, S = np.real(values) / central, np.imag(values) / central
    if not (np.isfinite(C).all() and np.isfinite(S).all()):
        raise FileError(path, None, "Some coefficients overflow. Check the header's norm.")
    return GravityField(header.mu * central, header.radius, C, S, header.name, header.tide_system)


def _whole(word: str, path: FilePath, line: int) -> int:
    if not (word.isascii() and word.isdecimal() and len(word) < 10):
        raise FileError(path, line, f"Expected a whole degree or order, got {quote(word)}.")
    return int(word)


def _date(word: str, path: FilePath, line: int) -> float:
    """The day that yyyymmdd.hhmm names. A date without a time stands for its noon."""
    try:
        if match := _DATE.fullmatch(word):
            day = datetime.date(*map(int, match.groups()[:3])).toordinal()
            hour, minute = divmod(int(match.groups("12")[3].ljust(4, "0")), 100)
            return day + hour / 24 + minute / 1440
    except ValueError:
        pass
    raise FileError(path, line, f"Expected a date, yyyymmdd or yyyymmdd.hhmm, got {quote(word)}.")
