"""Two-line element sets, alone or among other text."""

import datetime
import functools
import re

from sgp4.io import compute_checksum

from geqoe_jax.errors import FileError
from geqoe_jax.io.catalogue.elements import ElementSet, Listing, broken
from geqoe_jax.io.scanning import numbered_lines
from geqoe_jax.io.text import quote

# A line's number and a catalogue number, then a classification, the decimals of an angle or a
# full line. Prose that begins with a digit has none. A mail program may have put its > in front.
TLE_LINE = re.compile(
    r"^[ \t>]*+((?:1[ \t]++[A-Z\d]\d{0,4}(?:[UCS][ \t]++(?:\d|$)|.{1,16}\d{3}[.,]\d{6})"
    r"|2[ \t]++[A-Z\d]\d{0,4}[ \t]++\d{1,3}[.,]\d{4}|[12] [A-Z\d]\d{4}.{60}).*)",
    re.IGNORECASE | re.MULTILINE | re.ASCII,
)
_DAY_ZERO = datetime.date(2000, 1, 1).toordinal()

_ANGLE, _POWER = r" *\d+\.\d+", r"[ +-][ \d]{5}[ +-]\d"
# The name, first and last column, and form of each field.
_FIELDS = {
    "1": (
        ("catalogue number", 3, 7, r"[A-Z ] *\d+|\d+"),
        ("epoch", 19, 32, r"\d\d *\d+\.\d{8}"),
        ("derivative of the mean motion", 34, 43, r"[ +\-0]\.\d{8}"),
        ("second derivative of the mean motion", 45, 52, rf"{_POWER}| +"),
        ("B*", 54, 61, _POWER),
    ),
    "2": (
        ("catalogue number", 3, 7, r"[A-Z ] *\d+|\d+"),
        ("inclination", 9, 16, _ANGLE),
        ("right ascension of the node", 18, 25, _ANGLE),
        ("eccentricity", 27, 33, r" *\d+"),
        ("argument of perigee", 35, 42, _ANGLE),
        ("mean anomaly", 44, 51, _ANGLE),
        ("mean motion", 53, 63, _ANGLE),
    ),
}
_SPACES = {"1": (2, 9, 18, 33, 44, 53, 62, 64), "2": (2, 8, 17, 26, 34, 43, 52)}
_FORMS = {form: re.compile(form, re.ASCII) for fields in _FIELDS.values() for *_, form in fields}

Line = tuple[int, str]


def scan_tle(text: str, path: str) -> list[Listing]:
    """Each pair of lines, named by the line before it. Any other text is passed over."""
    listings, title, first = [], "", None
    for number, line in numbered_lines(text, path):
        if line.startswith("#"):
            continue
        match = TLE_LINE.match(line)
        data = (number, match[1].upper()) if match else None
        if first is not None and data is not None and data[1][0] == "2":
            read = functools.partial(_element_set, first, data, path)
            listings.append(Listing(_number(first), title, _designator(first), read))
            title, first = "", None
            continue
        if first is not None:
            error = FileError(path, number, f"Expected line 2 of a TLE, but found {quote(line)}.")
            listings.append(broken(error, _number(first), title))
            title, first = "", None
        if data is None:
            title = line.lstrip("> \t").removeprefix("0 ").strip()
        elif data[1][0] == "1":
            first = data
        else:
            error = FileError(path, number, "This is line 2 of a TLE, but no line 1 is before it.")
            listings.append(broken(error, _number(data)))
            title = ""
    if first is not None:
        cause = "The file ends in the middle of a TLE. It may be cut short."
        listings.append(broken(FileError(path, first[0], cause), _number(first), title))
    return listings


def _number(line: Line) -> str:
    return line[1][2:7].strip().zfill(5)


def _designator(first: Line) -> str:
    short = re.fullmatch(r"(\d\d)(\d{3}[A-Z]{1,3})", first[1][9:17].strip())
    return f"{_year(short[1])}-{short[2]}" if short else ""


def _year(digits: str) -> int:
    return int(digits) + (1900 if digits >= "57" else 2000)


def _check(line: Line, path: str) -> None:
    number, text = line
    short = len(text) == 68  # Without its checksum, or with a character lost.
    length = f"A TLE line has 69 plain characters in fixed columns, but this has {len(text)}"
    if not (short or len(text) == 69) or not text.isascii() or not text.isprintable():
        hint = ", with a tab" if "\t" in text else ""
        raise FileError(path, number, f"{length}{hint}. Copy it again, keeping every space.")
    for name, first, last, form in _FIELDS[text[0]]:
        if not _FORMS[form].fullmatch(field := text[first - 1 : last]):
            hint = " It has a decimal comma." if "," in field else f" {length}." * short
            cause = f"Cannot read the {name}, {field!r} in columns {first} to {last}.{hint}"
            raise FileError(path, number, cause)
    for column in _SPACES[text[0]]:
        if text[column - 1] != " ":
            raise FileError(path, number, f"Column {column} of this TLE line should be a space.")
    if not short and text[68] != str(checksum := compute_checksum(text)):
        cause = f"The checksum is {text[68]}, but the line adds up to {checksum}. Copy it again."
        raise FileError(path, number, cause)


def _element_set(first_line: Line, second_line: Line, path: str) -> ElementSet:
    (line, first), (next_line, second) = first_line, second_line
    _check(first_line, path)
    _check(second_line, path)
    if len(second) < len(first) and second[63] != " ":
        # Here the count of revolutions touches the mean motion, so the columns show no loss.
        cause = "This line is a character shorter than line 1. If that is not its checksum, the"
        raise FileError(path, next_line, f"{cause} mean motion is wrong. Copy it again.")
    if _number(second_line) != _number(first_line):
        raise FileError(path, next_line, "The two lines have different catalogue numbers.")
    if first[62] not in " 02":
        cause = f"The ephemeris type is {first[62]}, so these elements are not for SGP4"
        raise FileError(path, line, f"{cause} (4 is SGP4-XP). Use a TLE of type 0.")
    if not 1 <= (day := int(first[20:23])) <= 366:
        raise FileError(path, line, f"The epoch's day of the year is {first[20:32].strip()}.")
    inclination, mean_motion = float(second[8:16]), float(second[52:63])
    if inclination > 180 or mean_motion == 0:
        cause = "The inclination is above 180°, or the mean motion is zero."
        raise FileError(path, next_line, cause)

    day += datetime.date(_year(first[18:20]), 1, 1).toordinal() - 1 - _DAY_ZERO
    whole, microseconds = divmod(864 * int(first[24:32]), 10**6)  # From eight decimals of a day.
    # The eccentricity and B* have a decimal point implied before their digits, where blanks are 0.
    eccentricity = float("." + second[26:33].replace(" ", "0"))
    bstar = float(f"{first[53]}.{first[54:59].replace(' ', '0')}e{first[59:61].strip()}")
    node, perigee, anomaly = (float(second[at : at + 8]) for at in (17, 34, 43))
    unchecked = min(len(first), len(second)) == 68
    return ElementSet(
        path,
        line,
        (day, whole, microseconds / 1e6),
        mean_motion,
        eccentricity,
        inclination,
        node,
        perigee,
        anomaly,
        bstar,
        notes=("The TLE has no checksum, so a wrong digit would not show.",) * unchecked,
    )
