"""Read an orbit from a file of any supported format."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.errors import FileError
from geqoe_jax.io import gcrf
from geqoe_jax.io.catalogue.elements import read_one
from geqoe_jax.io.catalogue.read import scan_catalogue
from geqoe_jax.io.catalogue.tle import TLE_LINE
from geqoe_jax.io.ccsds.kvn import scan_kvn
from geqoe_jax.io.ccsds.ndm_xml import scan_xml
from geqoe_jax.io.ccsds.read import read_ccsds
from geqoe_jax.io.consistency import reconciled
from geqoe_jax.io.initial import find_initial
from geqoe_jax.io.records import Contents, InitialOrbit
from geqoe_jax.io.scanning import numbered_lines, read_lines
from geqoe_jax.io.sp3 import SP3_HEADER, read_sp3
from geqoe_jax.io.starlink import STARLINK_HEADER, read_starlink
from geqoe_jax.io.text import FilePath, quote

_XML_MESSAGE = re.compile(r"<(?:\w++:)?o[pe]m[\s>]", re.IGNORECASE)
_KVN_LINE = re.compile(
    r"CCSDS_\w+_VERS\s*(?:=|$)|META_START$|(?:OBJECT_NAME|REF_FRAME)\s*=", re.IGNORECASE
)
_LINES_SNIFFED = 200


@dataclass(frozen=True, eq=False)
class OrbitFile(Contents):
    """What a file says about one object, in its own frames and time system but in km, s and kg.

    `format` is OPM, OEM, OMM, TLE, SP3 or Starlink. `segments` hold the states and covariances.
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
        ephemeris is interpolated within a segment, and a TLE or OMM is carried there by SGP4.
        A covariance is never interpolated. `sigmas` are six RTN standard deviations in km and km/s,
        which replace the file's covariance. With `rotating`, they and a covariance in a local frame
        are taken in rotating axes, not frozen ones.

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
    """Read a CCSDS OPM, OEM or OMM, a TLE, an SP3 orbit or a Starlink ephemeris, packed or not.

    The format is told from the content. Velocities in the wrong unit are mended, with a note, and
    any other gross disagreement with the positions gets a `GeqoeWarning`.

    If the file holds several objects, `satellite` names the one to read, by name, designator or
    catalogue number. Raises `FileError`, with the line and the cause, if the file cannot be read.
    """
    text, path, file_name = read_lines(path)
    contents = _read(text, path, file_name, None if satellite is None else str(satellite))
    return OrbitFile(**vars(reconciled(contents)))


def _read(text: str, path: str, file_name: str, satellite: str | None) -> Contents:
    markup = re.match(r"\s*<", text)
    if markup and _XML_MESSAGE.search(text):
        return read_ccsds(scan_xml(text, path), path, satellite)
    opening = [] if re.match(r"\s*(?:<|\[?\s*\{)", text) else _opening(text, path)
    number, first = opening[0] if opening else (1, text.lstrip()[:100])
    if SP3_HEADER.match(first):
        return read_sp3(text, path, satellite)
    if STARLINK_HEADER.match(first) and not any(TLE_LINE.match(line) for _, line in opening):
        return read_starlink(text, path, file_name, satellite)
    keyword = next((line for _, line in opening if _KVN_LINE.match(line)), None)
    if keyword and not keyword.upper().startswith("CCSDS_OMM"):
        return read_ccsds(scan_kvn(text, path), path, satellite)
    if catalogue := scan_catalogue(text, path):
        format, listings = catalogue
        return read_one(listings, format, path, satellite)
    if markup:  # Its scanner names what is wrong.
        return read_ccsds(scan_xml(text, path), path, satellite)
    cause = "This is no OPM, OEM, TLE, OMM, SP3 or Starlink file"
    raise FileError(path, number, f"{cause}: it begins with {quote(first)}.")


def _opening(text: str, path: str) -> list[tuple[int, str]]:
    return list(itertools.islice(numbered_lines(text, path), _LINES_SNIFFED))
