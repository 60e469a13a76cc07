"""The hard-body radius of a conjunction message. Version 1 has no keyword for it, only comments."""

import re
from collections.abc import Sequence

from geqoe_jax.errors import FileError
from geqoe_jax.io.ccsds.blocks import Entry
from geqoe_jax.io.ccsds.units import parse_quantity

# What a comment may call it, the most specific first.
_NAMES = {
    "HBR": r"(?:combined)?(?:hbr|hardbodyradius)",
    "operator hard body radius": r"operatorhardbodyradius",
    "exclusion volume radius": r"exclusionvolumeradius",
}
_VALUE = re.compile(r"([^\s\[a-df-z]+)\s*(?:\[(.*)\]|([a-z]+))?", re.IGNORECASE)


def find_radius(
    keywords: Sequence[Entry | None], comments: Sequence[Sequence[Entry]], path: str
) -> tuple[float | None, str]:
    """The combined radius in km and where it comes from; or None, and what is lacking.

    `keywords` are each object's HBR. `comments` are those of the message, then of each object.
    """
    common, *own = (_commented(group, path) for group in comments)
    for found, keyword in zip(own, keywords, strict=True):
        if keyword is not None and (size := _size(keyword, path)):
            found["keyword HBR"] = size, keyword.line
    # A lone HBR comment is the sum, wherever it stands: NASA writes it before the first object.
    lone = [found["HBR"] for found in own if "HBR" in found]
    if "HBR" in common or len(lone) == 1:
        size, line = common.get("HBR") or lone[0]
        return size, f"the message's HBR comment, on line {line}"

    order = "keyword HBR", *_NAMES
    names = [next((name for name in order if name in found), None) for found in own]
    if names[0] is None or names[1] is None:
        lacking = "either object" if not any(names) else f"object {names.index(None) + 1}"
        return None, f"The message gives no hard-body radius for {lacking}."
    sizes = [found[name][0] for found, name in zip(own, (names[0], names[1]), strict=True)]
    parts = [f"{1e3 * size:g} m ({name})" for size, name in zip(sizes, names, strict=True)]
    return sum(sizes), f"the sum of the objects' {parts[0]} and {parts[1]}"


def _commented(comments: Sequence[Entry], path: str) -> dict[str, tuple[float, int]]:
    """Each kind of radius that the comments give, with its line."""
    found = {}
    for comment in comments:
        label, _, value = comment.text.lstrip("= ").replace(":", "=").partition("=")
        label, match = re.sub(r"[\s_-]", "", label.lower()), _VALUE.fullmatch(value.strip())
        for name, pattern in _NAMES.items():
            if match and re.fullmatch(pattern, label):
                unit = re.sub(r"(?i)met(?:er|re)s?", "m", match[2] or match[3] or "")
                entry = Entry(match[1], comment.line, unit)
                if size := _size(entry, path):
                    found.setdefault(name, (size, comment.line))
    return found


def _size(entry: Entry, path: str) -> float:
    """In km. Zero, as some messages write, means that it is not known."""
    metres = parse_quantity("The hard-body radius", entry.text, entry.unit, "m", path, entry.line)
    if metres < 0:
        raise FileError(path, entry.line, "The hard-body radius is negative. Correct or remove it.")
    return metres / 1e3
