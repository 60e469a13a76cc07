"""The states of a whole catalogue at one epoch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from geqoe_jax.earth.epoch import Epoch, as_epoch, epoch_at, seconds_to
from geqoe_jax.earth.frames import frame_matrix
from geqoe_jax.errors import FileError, warn
from geqoe_jax.io.catalogue import omm
from geqoe_jax.io.catalogue.elements import ElementSet, Listing, catalogue_number, sgp4_state
from geqoe_jax.io.catalogue.omm_forms import scan_omm
from geqoe_jax.io.catalogue.tle import TLE_LINE, scan_tle
from geqoe_jax.io.initial import YEAR
from geqoe_jax.io.scanning import read_lines
from geqoe_jax.io.text import FilePath, quote


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The objects of a TLE or OMM file at one `epoch`, in the file's order.

    Attributes:
        epoch: the instant of every state.
        states: (N, 6) in GCRF, in km and km/s, as `propagate_catalogue` takes them.
        numbers: (N,) catalogue numbers, Alpha-5 decoded; -1 where the file gives none.
        names, designators: N of each, empty where the file gives none.
        ages: (N,) the seconds that SGP4 carried each object from the epoch of its elements.
        skipped: a `FileError`, with the line and the cause, for each entry that gave no state.
    """

    epoch: Epoch
    states: Float[np.ndarray, "N 6"]
    numbers: Int[np.ndarray, " N"]
    names: tuple[str, ...]
    designators: tuple[str, ...]
    ages: Float[np.ndarray, " N"]
    skipped: tuple[FileError, ...]

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"Catalogue of {len(self):,} objects at {self.epoch}, {len(self.skipped):,} skipped"


def read_catalogue(path: FilePath, epoch: Any = None) -> Catalogue:
    """Every object in a file of TLEs or OMMs (KVN, XML, JSON or CSV), carried to `epoch` by SGP4.

    `epoch` is an `Epoch`, a date, or text in UTC; by default the median epoch of the file. Of
    several element sets for one object, the nearest to it is used.

    An entry that cannot be read, has decayed or is over a year away is left out and listed in
    `skipped`, with one `GeqoeWarning` for all. Raises `FileError` if no entry is left.
    """
    if epoch is not None:
        epoch = Epoch.parse(epoch) if isinstance(epoch, str) else as_epoch(epoch)
    text, path, _ = read_lines(path)
    if (found := scan_catalogue(text, path)) is None:
        raise FileError(path, None, "The file holds no TLE or OMM. For others, use read_orbit.")
    skipped: list[FileError] = []
    entries: list[tuple[Listing, ElementSet]] = []
    for listing in found[1]:
        try:
            entries.append((listing, listing.read()))
        except FileError as error:
            skipped.append(_naming(listing, error))
    if not entries:
        raise _nothing_left(skipped)

    readings = [elements.reading for _, elements in entries]
    epoch = epoch or epoch_at(sorted(readings)[len(readings) // 2], "UTC")
    ages = -seconds_to(epoch, np.array(readings, dtype=float).T, "UTC")
    rows, states = [], []
    for row in _nearest([listing.key for listing, _ in entries], ages):
        listing, elements = entries[row]
        try:
            if abs(ages[row]) > YEAR:
                raise FileError(path, elements.line, f"The elements are over a year from {epoch}.")
            states.append(sgp4_state(elements, float(ages[row])))
            rows.append(row)
        except FileError as error:
            skipped.append(_naming(listing, error))
    skipped.sort(key=lambda error: error.line or 0)
    if not rows:
        raise _nothing_left(skipped)
    if skipped:
        warn(
            f"{len(skipped):,} of {len(found[1]):,} entries are left out, and listed in the "
            f"catalogue's `skipped`. The first is {skipped[0]}"
        )
    kept = [entries[row][0] for row in rows]
    numbers = [catalogue_number(listing.number) for listing in kept]
    return Catalogue(
        epoch,
        np.array(states) @ frame_matrix("TEME", "GCRF", epoch).T,
        np.array([-1 if number is None else number for number in numbers]),
        tuple(listing.name for listing in kept),
        tuple(listing.designator for listing in kept),
        ages[rows],
        tuple(skipped),
    )


def scan_catalogue(text: str, path: str) -> tuple[str, list[Listing]] | None:
    """The format, OMM or TLE, and the entries, of which there is at least one; or None."""
    if (messages := scan_omm(text, path)) is not None:
        if not (listings := [omm.listing(message) for message in messages]):
            raise FileError(path, None, "The file begins as an OMM, but holds no object.")
        return "OMM", listings
    return (
        ("TLE", listings) if TLE_LINE.search(text) and (listings := scan_tle(text, path)) else None
    )


def _nearest(keys: Sequence[str], ages: np.ndarray) -> list[int]:
    """The row of least age for each object. Of equals, the later supersedes the earlier."""
    best: dict[str | int, int] = {}
    distances = np.abs(ages).tolist()
    for row, key in enumerate(keys):
        if distances[row] <= distances[best.setdefault(key or row, row)]:
            best[key or row] = row
    return list(best.values())


def _naming(listing: Listing, error: FileError) -> FileError:
    which = f"Object {quote(listing.key, 30)}: " if listing.key else ""
    return FileError(error.path, error.line, which + error.cause)


def _nothing_left(skipped: list[FileError]) -> FileError:
    first = skipped[0]
    return FileError(first.path, first.line, f"{first.cause} No other entry gives a state either.")
