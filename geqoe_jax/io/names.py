"""The names of centres, frames and time systems: those that are converted, and those that exist."""

import re

from jplephem.names import target_name_pairs

from geqoe_jax.earth.frames import FRAMES, canonical_frame
from geqoe_jax.earth.local import is_local
from geqoe_jax.earth.timescales import SCALES, canonical_scale
from geqoe_jax.errors import FileError, GeqoeError
from geqoe_jax.io.text import quote


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.upper()).replace("BARYCENTRE", "BARYCENTER")


_BODIES = {_fold(name) for _, name in target_name_pairs} | {"SSB", "EMB"}
_NUMBERED_BODY = re.compile(r"\d.*|.*L[1-5]")  # A NAIF code, an asteroid or a Lagrange point.
_OTHER_FRAMES = re.compile(
    r"MCI|GRC|TDR|EFG|PEF|GTOD|CIRS|TIRS|ICRF\d*|[BM]1950|EME1950|FK[45]|DTRF\d*|TEMEOFEPOCH"
    r"|(?:IAU|MOON|TO[DE]|MO[DE]|ECLIP|J2000|TRUE|MEAN|ALIGN|FIXED|INERTIAL)\w*"
    r"|(?:LVLH|VVLH|NSW|SEZ|PQW|EQW|SCBODY)\w*"
)
_OTHER_TIME_SYSTEMS = {"GMST", "MET", "MRT", "SCLK", "TCB", "TCG", "UT1", "UT2", "ET", "TDT"}
_OTHER_TIME_SYSTEMS |= {"BEIDOU", "GALILEO", "GLONASS", "NAVIC", "GLO"}


def is_earth(centre: str) -> bool:
    return _fold(centre) in ("EARTH", "399")


def earth_frame(name: str) -> str | None:
    """The library's name for this frame, if it is one that is converted."""
    try:
        return canonical_frame(name)
    except GeqoeError:
        return None


def time_scale(name: str) -> str | None:
    """The library's name for this time system, if it is one that is converted."""
    try:
        return canonical_scale(name)
    except GeqoeError:
        return None


def check_centre(name: str, path: str, line: int) -> None:
    """Raise `FileError` if no body has this name."""
    if _fold(name) not in _BODIES and not _NUMBERED_BODY.fullmatch(_fold(name)):
        cause = f"The centre {quote(name)} is no known body. Only EARTH orbits can be propagated."
        raise FileError(path, line, cause)


def check_frame(name: str, path: str, line: int) -> None:
    """Raise `FileError` if no frame has this name."""
    if not (earth_frame(name) or is_local(name) or _OTHER_FRAMES.fullmatch(_fold(name))):
        cause = f"The frame {quote(name)} is unknown. Use one of {', '.join(FRAMES)}."
        raise FileError(path, line, cause)


def check_time_system(name: str, path: str, line: int) -> None:
    """Raise `FileError` if no time system has this name."""
    if not time_scale(name) and _fold(name) not in _OTHER_TIME_SYSTEMS:
        cause = f"The time system {quote(name)} is unknown. Use one of {', '.join(SCALES)}."
        raise FileError(path, line, cause)
