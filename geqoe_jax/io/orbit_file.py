"""Read an orbit from a file of any supported format."""

import itertools
import os
import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import FileError, GeqoeError
from geqoe_jax.io import gcrf
from geqoe_jax.io.ccsds.kvn import scan_kvn
from geqoe_jax.io.ccsds.ndm_xml import scan_xml
from geqoe_jax.io.ccsds.read import read_ccsds
from geqoe_jax.io.initial import find_initial
from geqoe_jax.io.records import Contents, InitialOrbit
from geqoe_jax.io.scanning import MAX_LINES, numbered_lines
from geqoe_jax.io.sp3 import SP3_HEADER, read_sp3
from geqoe_jax.io.starlink import STARLINK_HEADER, read_starlink
from geqoe_jax.io.text import FilePath, quote, read_text
from geqoe_jax.io.tle import TLE_LINE, read_tle

_KVN_LINE = re.compile(r"CCSDS_\w+_VERS|META_START$|(?:OBJECT_NAME|REF_FRAME)\s*=", re.IGNORECASE)
_LINES_SNIFFED = 200


@dataclass(frozen=True, eq=False)
class OrbitFile(Contents):
    """What a file says about one object, in its own frames and time system but in km, s and kg.

    `format` is OPM, OEM, TLE, SP3 or Starlink. `segments` hold the states and covariances.
    """

    def initial(
        self,
        epoch: Epoch | str | None = None,
        sigmas: ArrayLike | list[float] | tuple[float, ...] | None = None,
        *,
        rotating: bool = False,
    ) -> InitialOrbit:
        """The state, covariance, spacecraft and manoeuvres from which to propagate, in GCRF.

        Starts at the first state, or at `epoch`, which as text is in the file's time system. An
        ephemeris is interpolated within a segment, and a TLE is carried there by SGP4. A covariance
        is never interpolated. `sigmas` are six RTN standard deviations in km and km/s, which
        replace the file's covariance. With `rotating`, they and a covariance in a local frame are
        taken in rotating axes, not frozen ones.

        Warns if the covariance had to be repaired. Raises `FileError` for a centre other than the
        Earth, a time system or frame that is not supported, an epoch that the file does not
        cover, or a covariance that is indefinite.
        """
        return find_initial(self, epoch, sigmas, rotating)  # pyright: ignore[reportArgumentType]

    def ephemeris(self) -> tuple[Epoch, Float[np.ndarray, " T"], Float[np.ndarray, "T 6"]]:
        """The first epoch, the seconds from it to every state, and the states in GCRF.

        The segments follow each other as in the file. Raises `FileError` for a centre, time system
        or frame that is not supported.
        """
        starts = [gcrf.segment_epoch(segment, self.path) for segment in self.segments]
        times = [s.times + (t - starts[0]) for s, t in zip(self.segments, starts, strict=True)]
        states = [gcrf.states_in_gcrf(s, s.times, s.states) for s in self.segments]
        return starts[0], np.concatenate(times), np.concatenate(states)


def read_orbit(path: FilePath, *, satellite: str | int | None = None) -> OrbitFile:
    """Read a CCSDS OPM or OEM (KVN or XML), a TLE, an SP3 orbit or a Starlink ephemeris.

    The format is told from the content. If the file holds several objects, `satellite` names the
    one to read, by name, designator or catalogue number. Raises `FileError`, with the line and the
    cause, if the file cannot be read.
    """
    if not isinstance(path, str | os.PathLike):
        raise GeqoeError(f"Expected the path of a file, got {type(path).__name__}.")
    text, path = read_text(path), os.fspath(path)
    if text.count("\n") > MAX_LINES:
        raise FileError(path, None, f"The file exceeds the limit of {MAX_LINES:,} lines. Split it.")
    return OrbitFile(**vars(_read(text, path, None if satellite is None else str(satellite))))


def _read(text: str, path: str, satellite: str | None) -> Contents:
    if re.match(r"\s*<", text):
        return read_ccsds(scan_xml(text, path), path, satellite)
    opening = itertools.islice(numbered_lines(text, path), _LINES_SNIFFED)
    number, first = next(opening)
    if SP3_HEADER.match(first):
        return read_sp3(text, path, satellite)
    if STARLINK_HEADER.match(first):
        return read_starlink(text, path, satellite)
    for _, line in itertools.chain([(number, first)], opening):
        if _KVN_LINE.match(line):
            return read_ccsds(scan_kvn(text, path), path, satellite)
        if TLE_LINE.match(line):
            return read_tle(text, path, satellite)
    cause = "This is no OPM, OEM, TLE, SP3 or Starlink file"
    raise FileError(path, number, f"{cause}: it begins with {quote(first)}.")
