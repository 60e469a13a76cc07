"""Units as CCSDS messages write them: km**2/s, m×s⁻¹, m^2."""

import functools
import math
import re
from fractions import Fraction

from geqoe_jax.errors import FileError
from geqoe_jax.io.text import FilePath, parse_float, quote

_SIZES = {
    "length": {"km": "1", "m": "1e-3", "cm": "1e-5", "mm": "1e-6", "ft": "0.3048e-3"},
    "time": {"s": "1", "sec": "1", "min": "60", "h": "3600", "d": "86400", "day": "86400"},
    "mass": {"kg": "1", "g": "1e-3", "t": "1000", "lb": "0.45359237"},
    "angle": {"deg": "1", "°": "1", "rad": repr(math.degrees(1)), "rev": "360"},
    "Earth radii": {"er": "1"},  # Of B*, which has no other unit.
}
_UNITS = {
    name: (kind, Fraction(size)) for kind, sizes in _SIZES.items() for name, size in sizes.items()
}
_SPELLING = str.maketrans("⁻−⁺¹²³⁴×·⋅.", "--+1234****")
_FACTOR = re.compile(r"(/?)[* ]*([a-z°]+) ?(?:(?:\*\*|\^)? ?\(?([+-]?[1-4])\)?)? ?")


@functools.lru_cache(maxsize=128)
def _measure(unit: str) -> tuple[Fraction, dict[str, int]] | None:
    """The size of a unit and its power of each dimension, or `None` if it is not understood."""
    if len(unit) > 40 or "Mm" in unit:
        return None
    text = unit.strip().lower().translate(_SPELLING)
    size, powers, at = Fraction(1), dict.fromkeys(_SIZES, 0), int(text.startswith("1/"))
    while at < len(text) and text not in ("n/a", "1", "-"):
        factor = _FACTOR.match(text, at)
        if factor is None or factor[2] not in _UNITS:
            return None
        kind, base = _UNITS[factor[2]]
        power = int(factor[3] or 1) * (-1 if factor[1] else 1)
        size, at = size * base**power, factor.end()
        powers[kind] += power
    return size, powers


def parse_quantity(
    name: str, text: str, unit: str | None, wanted: str, path: FilePath, line: int
) -> float:
    """The value of `text` in the `wanted` unit, which is also the default for `unit`."""
    value = parse_float(text, path, line)
    if not unit or unit == wanted:
        return value
    given, standard = _measure(unit), _measure(wanted)
    assert standard is not None
    if given is None or given[1] != standard[1]:
        fault = "is not understood" if given is None else "measures something else"
        remedy = f"Give it in {wanted}." if wanted else "It is a pure number."
        raise FileError(path, line, f"{name} has the unit {quote(unit)}, which {fault}. {remedy}")
    try:
        return float(Fraction(repr(value)) * given[0] / standard[0])
    except OverflowError:
        raise FileError(path, line, f"{name} is too large a number.") from None
