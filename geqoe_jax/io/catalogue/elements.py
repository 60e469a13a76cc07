"""The mean elements that a TLE and an OMM both hold, and their states through the sgp4 package."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from sgp4.alpha5 import from_alpha5, to_alpha5
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from geqoe_jax.earth.epoch import epoch_at
from geqoe_jax.errors import FileError
from geqoe_jax.io.records import Contents, CovarianceRecord, Segment, Spacecraft
from geqoe_jax.io.scanning import choose

_DAYS_FROM_1950 = 18263  # SGP4 counts from 1949-12-31, and a reading from 2000-01-01.
_ALPHA5 = re.compile(r"[A-HJ-NP-Z]\d{4}", re.ASCII)
_LAST_ALPHA5 = 339_999


class ElementSet(NamedTuple):
    """One set in TEME, in the units of a TLE: revolutions a day, degrees, and 1 / Earth radii.

    The derivatives of the mean motion are not kept, since SGP4 does not use them.
    """

    path: str
    line: int
    reading: tuple[int, int, float]
    """The epoch in UTC: a day, a second and a fraction. See `timescales`."""
    mean_motion: float
    eccentricity: float
    inclination: float
    node: float
    perigee: float
    anomaly: float
    bstar: float
    notes: tuple[str, ...] = ()
    spacecraft: Spacecraft = Spacecraft()
    covariances: tuple[CovarianceRecord, ...] = ()


class Listing(NamedTuple):
    """An entry of a file. It is checked only by read(), so that its faults stay its own."""

    number: str
    name: str
    designator: str
    read: Callable[[], ElementSet]

    @property
    def key(self) -> str:
        """What tells one object from another. Empty if the entry is too broken to say."""
        number = catalogue_number(self.number)
        return (self.number or self.designator or self.name) if number is None else f"{number:05}"


def catalogue_number(text: str) -> int | None:
    """The number in digits or in Alpha-5, where A0123 is 100123."""
    if text.isascii() and text.isdigit() and len(text) < 19:
        return int(text)
    return from_alpha5(text) if _ALPHA5.fullmatch(text) else None


def broken(error: FileError, number: str = "", name: str = "", designator: str = "") -> Listing:
    """An entry that is known to be unreadable."""

    def read() -> ElementSet:
        raise error

    return Listing(number, name, designator, read)


def sgp4_state(elements: ElementSet, seconds: float) -> Float[np.ndarray, " 6"]:
    """The state in TEME, `seconds` after the set's epoch. Raises `FileError` if there is none."""
    day, second, fraction = elements.reading
    record = Satrec()
    record.sgp4init(
        WGS72,
        "i",
        0,  # The package refuses the newest catalogue numbers, and needs none.
        _DAYS_FROM_1950 + day + (second + fraction) / 86400,
        elements.bstar,
        0.0,
        0.0,
        elements.eccentricity,
        math.radians(elements.perigee),
        math.radians(elements.inclination),
        math.radians(elements.anomaly),
        elements.mean_motion * math.tau / 1440,
        math.radians(elements.node),
    )
    code, position, velocity = record.sgp4_tsince(seconds / 60)
    if code or not math.isfinite(sum(position) + sum(velocity)):
        reason = SGP4_ERRORS.get(code, "the state is not finite")
    elif seconds * elements.bstar > 0 and record.am > 1.05 * record.a:
        # Its drag is a polynomial in time, which long after the decay raises the orbit again.
        reason = "the satellite has decayed before then"
    else:
        return np.array([*position, *velocity])
    cause = f"SGP4 fails {seconds / 86400:g} days from the epoch of the elements: {reason}."
    raise FileError(elements.path, elements.line, cause)


def read_one(
    listings: Sequence[Listing], format: str, path: str, satellite: str | None
) -> Contents:
    """One object's element sets, oldest first, each as a segment of one state."""
    named = [listing for listing in listings if listing.key]
    nameless = [listing for listing in listings if not listing.key]
    try:
        indices = choose([_names(listing) for listing in named], satellite, path) if named else []
    except FileError:
        if satellite is not None and nameless:
            nameless[0].read()  # The one that is wanted may be this, so its fault says more.
        raise
    chosen = [named[index] for index in indices] or nameless[:1]
    sets = sorted((listing.read() for listing in chosen), key=lambda each: each.reading)
    notes = []
    if left_out := len(listings) - (len(named) or 1):
        notes.append(f"Entries that name no object are left out: {left_out}.")
    last = chosen[-1]
    name, designator = (text or last.number or "UNKNOWN" for text in (last.name, last.designator))
    segments = tuple(_segment(each, format) for each in sets)
    return Contents(
        path, format, name, designator, segments, sets[-1].spacecraft, notes=tuple(notes)
    )


def _names(listing: Listing) -> tuple[str, ...]:
    number = catalogue_number(listing.number)
    alpha5 = to_alpha5(number) if number is not None and number <= _LAST_ALPHA5 else ""
    return listing.key, alpha5, listing.name, listing.designator


def _segment(elements: ElementSet, format: str) -> Segment:
    epoch = epoch_at(elements.reading, "UTC")
    notes = [f"The state is SGP4's, which is good to about a kilometre at the {format}'s epoch."]
    notes += elements.notes
    if elements.bstar:
        notes.append(
            f"The {format}'s B* of {elements.bstar:.5g} per Earth radius belongs to SGP4's own "
            "atmosphere, and is not carried over as a drag parameter."
        )
    return Segment(
        "EARTH",
        "TEME",
        "UTC",
        epoch,
        (epoch.isoformat(6),),
        np.zeros(1),
        sgp4_state(elements, 0.0)[None],
        elements.covariances,
        theory=functools.partial(sgp4_state, elements),
        notes=tuple(notes),
    )
