"""From an orbit file to a case: its state, its covariance, and the forces that it describes."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from geqoe_jax.earth.epoch import Epoch, seconds_from
from geqoe_jax.errors import FileError, GeqoeError, StateError
from geqoe_jax.forces.atmosphere.drag import Drag
from geqoe_jax.forces.gravity.field import GravityField
from geqoe_jax.forces.gravity.relativity import Relativity
from geqoe_jax.forces.manoeuvres import Burn, Impulse
from geqoe_jax.forces.model import Model
from geqoe_jax.forces.radiation import RadiationPressure
from geqoe_jax.forces.surroundings import WGS84_RADIUS
from geqoe_jax.io.orbit_file import OrbitFile, read_orbit
from geqoe_jax.io.records import InitialOrbit, PlannedManoeuvre, Spacecraft
from geqoe_jax.numerics.inputs import as_count, as_floats, as_parameter
from geqoe_jax.numerics.units import STATE
from geqoe_jax.propagation.orbit import check_start
from geqoe_jax.scenarios.case import Case
from geqoe_jax.scenarios.earth import EARTH_MU, REENTRY_HEIGHT, earth_model
from geqoe_jax.uncertainty.gaussian import Gaussian

MAX_MANOEUVRES = 200
"""Each manoeuvre within the span is a term of the model, and lengthens its compilation."""

_GGM05C_DEGREE = 8
TOP_OF_ATMOSPHERE = 1000.0
_BEFORE_ZERO = -1e-300


def file_case(
    source: str | os.PathLike[str] | OrbitFile | InitialOrbit,
    duration: float,
    *,
    epoch: Epoch | str | None = None,
    sigmas: Any = None,
    covariance: bool = True,
    spacecraft: Spacecraft | None = None,
    drag: bool = True,
    atmosphere: Callable | None = None,
    radiation: bool = True,
    manoeuvres: bool = True,
    relativity: bool = False,
    gravity: str | os.PathLike[str] | GravityField | None = None,
    degree: int = 8,
    forces: Iterable[Callable] = (),
    **options: Any,
) -> Case:
    """The orbit in a file, in a model with the manoeuvres, drag and radiation that the file gives.

    Show the case's `notes` to the user: they name what was changed or left out.

    Args:
        source: a path, what `read_orbit` returns, or what its `initial` returns.
        duration: the seconds to cover, of either sign.
        epoch, sigmas: where to start, and RTN sigmas, as in `OrbitFile.initial`.
        covariance: if false, the file's covariance is neither used nor checked.
        spacecraft: values that replace the file's, where they are not None.
        drag, radiation, manoeuvres: whether to apply what the file gives. Drag and radiation
            each need a mass, an area and a coefficient.
        atmosphere: as in `Drag`.
        relativity: add the Schwarzschild term.
        gravity: as in `earth_model`. By default GGM05C, or EGM2008 for a `degree` above 8.
        degree, forces, options: the other arguments of `earth_model`, such as `tide`.

    Raises:
        FileError: if the file cannot be read, or gives no start about the Earth.
        StateError: if its state is not a bound orbit above the surface.
    """
    start = find_start(source, epoch, sigmas, covariance)
    duration = float(as_parameter(seconds_from(start.epoch, duration, "duration"), "duration"))
    if spacecraft is not None:
        start = dataclasses.replace(start, spacecraft=_merged(start.spacecraft, spacecraft))
    x0, craft, notes = (
        as_floats(start.state, "The state", (6,), unit=STATE),
        start.spacecraft,
        [*start.notes],
    )
    period, perigee = size_of(start)

    terms: list[Any] = []
    if values := _surface("Drag", "drag", craft, drag, notes):
        terms.append(Drag(*values, atmosphere))
    elif drag and perigee < TOP_OF_ATMOSPHERE and not _has("drag", craft):
        notes.append(
            f"The perigee is {perigee:.0f} km high, but drag is not applied: it needs a mass, a "
            "drag area and a drag coefficient."
        )
    if values := _surface("Radiation pressure", "radiation", craft, radiation, notes):
        terms.append(RadiationPressure(*values))
    terms += [Relativity()] if relativity else []
    if manoeuvres:
        terms += _manoeuvres(start, duration, notes)
    elif start.manoeuvres:
        notes.append(f"Manoeuvres are turned off. The file has {len(start.manoeuvres)}.")
        start = dataclasses.replace(start, manoeuvres=())

    if gravity is None:
        gravity = "GGM05C" if as_count(degree, "degree", 0) <= _GGM05C_DEGREE else "EGM2008"
    terms += forces if isinstance(forces, Iterable) else [forces]
    model = earth_model(start.epoch, duration, gravity, degree, forces=terms, **options)
    if WGS84_RADIUS < (r := float(np.linalg.norm(x0[:3]))) < float(model.radius):
        raise StateError(
            f"The orbit starts {r - WGS84_RADIUS:.0f} km above the equator's radius, so it has "
            f"already ended: with drag, an orbit re-enters at {REENTRY_HEIGHT:g} km."
        )
    check_start(model, x0)
    initial = None if start.covariance is None else Gaussian(x0, start.covariance)
    return Case(model, initial, jnp.asarray(x0), period, duration, 0.0, start, tuple(notes))


def find_start(
    source: Any, epoch: Any = None, sigmas: Any = None, covariance: bool = True, **options: Any
) -> InitialOrbit:
    """`OrbitFile.initial` of any source, with a way round a covariance that is refused."""
    if sigmas is not None and not covariance:
        raise GeqoeError("Sigmas give a covariance, but it is turned off. Choose one or the other.")
    if isinstance(source, InitialOrbit):
        if epoch is not None or sigmas is not None:
            raise GeqoeError("An InitialOrbit is already chosen. Pass epoch and sigmas to initial.")
        return source if covariance else dataclasses.replace(source, covariance=None)
    file = source if isinstance(source, OrbitFile) else read_orbit(source)

    def without_covariance() -> InitialOrbit:
        segments = tuple(dataclasses.replace(s, covariances=()) for s in file.segments)
        held = any(s.covariances for s in file.segments)
        notes = file.notes + ("The file's covariance is turned off.",) * held
        return dataclasses.replace(file, segments=segments, notes=notes).initial(epoch)

    if not covariance:
        return without_covariance()
    try:
        return file.initial(epoch, sigmas, **options)
    except FileError as error:
        without_covariance()  # This raises if the fault is not the covariance's.
        remedy = "To go on without it, use --no-covariance, or covariance=False in Python."
        raise FileError(error.path, error.line, f"{error.cause} {remedy}") from None


def size_of(start: InitialOrbit) -> tuple[float, float]:
    """The two-body period in seconds, and the height of perigee in km. Raises if there is none."""
    x = as_floats(start.state, "The state", (6,), unit=STATE)
    check_start(Model(EARTH_MU, radius=WGS84_RADIUS - 1), x)
    r, v, h = (float(np.linalg.norm(u)) for u in (x[:3], x[3:], np.cross(x[:3], x[3:])))
    a = 1 / (2 / r - v * v / EARTH_MU)
    e = math.sqrt(max(1 - h * h / (EARTH_MU * a), 0))
    return math.tau * math.sqrt(a**3 / EARTH_MU), a * (1 - e) - WGS84_RADIUS


def later(start: InitialOrbit, t: float) -> tuple[Spacecraft, list[PlannedManoeuvre]]:
    """The spacecraft `t` seconds on, and the manoeuvres that the state then has yet to finish."""
    ahead = [
        dataclasses.replace(each, start=each.start - t)
        for each in start.manoeuvres
        if each.start + each.duration > t
    ]
    return dataclasses.replace(start.spacecraft, mass=_mass(start, t)), ahead


def _merged(craft: Spacecraft, changes: Spacecraft) -> Spacecraft:
    if not isinstance(changes, Spacecraft):
        raise GeqoeError(f"spacecraft must be a Spacecraft, but is {changes!r:.60}.")
    given = {name: value for name, value in vars(changes).items() if value is not None}
    return dataclasses.replace(craft, **given)


def _has(kind: str, craft: Spacecraft) -> bool:
    return any(getattr(craft, f"{kind}_{part}") is not None for part in ("area", "coefficient"))


def _surface(
    title: str, kind: str, craft: Spacecraft, wanted: bool, notes: list[str]
) -> tuple[float, float, float] | None:
    """The coefficient, area and mass of a force that is to be applied."""
    names = (f"{kind}_coefficient", f"{kind}_area", "mass")
    coefficient, area, mass = values = [getattr(craft, name) for name in names]
    if not _has(kind, craft):
        return None
    if not wanted:
        notes.append(f"{title} is turned off, though the file gives parameters for it.")
        return None
    if coefficient and area and mass:
        return coefficient, area, mass
    faults = [
        f"the {name.replace('_', ' ')} is {'not given' if value is None else 'zero'}"
        for name, value in zip(names, values, strict=True)
        if not value
    ]
    notes.append(f"{title} is not applied: {', and '.join(faults)}.")
    return None


def _spent(manoeuvre: PlannedManoeuvre, t: float) -> float:
    if not manoeuvre.duration:
        return -manoeuvre.delta_mass * (t >= manoeuvre.start)
    return -manoeuvre.delta_mass * min(max((t - manoeuvre.start) / manoeuvre.duration, 0.0), 1.0)


def _mass(start: InitialOrbit, t: float) -> float | None:
    """The file's mass is that at its epoch, before any impulse at that instant."""
    if not start.spacecraft.mass:
        return start.spacecraft.mass
    spent = sum(_spent(each, t) - _spent(each, _BEFORE_ZERO) for each in start.manoeuvres)
    return start.spacecraft.mass - spent


def _manoeuvres(start: InitialOrbit, duration: float, notes: list[str]) -> list[Burn | Impulse]:
    def within(each: PlannedManoeuvre) -> bool:
        if each.duration:
            return each.start < max(duration, 0) and each.start + each.duration > min(duration, 0)
        return min(duration, 0) <= each.start <= max(duration, 0)

    found = [each for each in start.manoeuvres if within(each)]
    if len(found) > MAX_MANOEUVRES:
        raise GeqoeError(
            f"The span holds {len(found):,} manoeuvres, and the limit is {MAX_MANOEUVRES}. "
            "Propagate it in parts."
        )
    if outside := len(start.manoeuvres) - len(found):
        notes.append(f"Manoeuvres outside the span: {outside} of {len(start.manoeuvres)}.")
    if (left := _mass(start, max(duration, 0))) is not None and left <= 0 < (
        start.spacecraft.mass or 0
    ):
        raise GeqoeError(
            f"The manoeuvres spend all {start.spacecraft.mass:.6g} kg. Give more mass."
        )
    if not start.spacecraft.mass and any(each.duration and each.delta_mass for each in found):
        notes.append("No mass is given, so each burn has a constant acceleration.")
    return [_as_force(each, _mass(start, each.start)) for each in found]


def _as_force(manoeuvre: PlannedManoeuvre, mass: float | None) -> Burn | Impulse:
    """A burn has the constant thrust that gives its Δv by the rocket equation."""
    time, length, spent = manoeuvre.start, manoeuvre.duration, abs(manoeuvre.delta_mass)
    if not length:
        return Impulse(time, manoeuvre.delta_v, manoeuvre.frame, propellant=spent)
    mean = np.array(manoeuvre.delta_v) / length
    if not (mass and spent):
        return Burn(time, length, mean, manoeuvre.frame)
    # Burn itself refuses to spend the whole mass.
    gain = spent / mass / -math.log1p(-spent / mass) if spent < mass else 1.0
    return Burn(time, length, mean * gain, manoeuvre.frame, mass=mass, mass_flow=spent / length)
