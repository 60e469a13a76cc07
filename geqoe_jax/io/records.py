"""What an orbit file holds, in km, s and kg, with areas in m²."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.numerics.units import in_unit


def _strip_units(record: object, **units: str) -> None:
    for name, unit in units.items():
        given = getattr(record, name)
        if (value := in_unit(given, name, unit)) is not given:
            value = np.asarray(value).tolist()
            object.__setattr__(record, name, tuple(value) if isinstance(value, list) else value)


@dataclass(frozen=True)
class Spacecraft:
    """Mass in kg, areas in m², and their coefficients. What a file leaves out is `None`."""

    mass: float | None = None
    drag_area: float | None = None
    drag_coefficient: float | None = None
    radiation_area: float | None = None
    radiation_coefficient: float | None = None

    def __post_init__(self) -> None:
        _strip_units(self, mass="kg", drag_area="m2", radiation_area="m2")
        _strip_units(self, drag_coefficient="", radiation_coefficient="")


@dataclass(frozen=True)
class PlannedManoeuvre:
    """A manoeuvre as an OPM gives it.

    It begins `start` seconds after the state's epoch, and is an impulse if `duration` is zero.
    `delta_v` is in km/s along the axes of `frame`. `delta_mass` is in kg, and zero or negative.
    """

    start: float
    delta_v: tuple[float, float, float]
    frame: str = "GCRF"
    duration: float = 0.0
    delta_mass: float = 0.0
    line: int | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        _strip_units(self, start="s", delta_v="km/s", duration="s", delta_mass="kg")


@dataclass(frozen=True, eq=False, slots=True)
class CovarianceRecord:
    """A covariance in km and km/s in `frame`, at `time` seconds after its segment's epoch.

    `written` keeps the lower triangle's text, whose digits tell how it was rounded.
    """

    time: float
    frame: str
    matrix: Float[np.ndarray, "6 6"]
    written: str = field(repr=False)
    line: int = field(repr=False)


@dataclass(frozen=True, eq=False)
class Segment:
    """States in km and km/s with one centre, frame and time system, named as in the file.

    `stamps` are the epochs as text, and `times` their seconds after the first, which is `epoch`.
    In a time system that the library does not convert, `epoch` is `None`. `frame_time` and
    `useable` are REF_FRAME_EPOCH and the useable span, also in seconds after the first state.
    """

    centre: str
    frame: str
    time_system: str
    epoch: Epoch | None
    stamps: tuple[str, ...] = field(repr=False)
    times: Float[np.ndarray, " T"] = field(repr=False)
    states: Float[np.ndarray, "T 6"] = field(repr=False)
    covariances: tuple[CovarianceRecord, ...] = field(default=(), repr=False)
    frame_time: float | None = None
    useable: tuple[float, float] = (-np.inf, np.inf)
    # The lines on which the "centre", "frame" and "time_system" are named.
    lines: Mapping[str, int] = field(default_factory=dict, repr=False)
    # For a TLE: the state at any number of seconds after the epoch, and what else it holds.
    theory: Callable[[float], Float[np.ndarray, " 6"]] | None = field(default=None, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class Contents:
    """All that a file says about one object."""

    path: str
    format: str
    object_name: str
    object_id: str
    segments: tuple[Segment, ...]
    spacecraft: Spacecraft = Spacecraft()
    manoeuvres: tuple[PlannedManoeuvre, ...] = ()
    comments: tuple[str, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class InitialOrbit:
    """The start of a propagation: a `state` and its `covariance` in GCRF, in km and km/s.

    Each manoeuvre's frame is GCRF, RTN or TNW. `notes` are sentences for the user on whatever in
    the file bears on the orbit but was changed or not carried over.
    """

    epoch: Epoch
    state: Float[np.ndarray, " 6"]
    covariance: Float[np.ndarray, "6 6"] | None
    spacecraft: Spacecraft
    manoeuvres: tuple[PlannedManoeuvre, ...]
    notes: tuple[str, ...]
