"""From a file of fixes to an estimate with a true covariance: the forces and noise to suit."""

import dataclasses
import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from geqoe_jax.earth.epoch import Epoch, seconds_from
from geqoe_jax.errors import FitError, GeqoeError
from geqoe_jax.estimation.filter import kalman_filter
from geqoe_jax.estimation.hindcast import calibrated
from geqoe_jax.estimation.learning import FEWEST, learn_noise, rescaled
from geqoe_jax.estimation.measurements import changed, fixes
from geqoe_jax.estimation.track import Track
from geqoe_jax.forces.atmosphere.drag import Drag
from geqoe_jax.forces.atmosphere.msis import NRLMSISE00
from geqoe_jax.forces.atmosphere.weather import SpaceWeather
from geqoe_jax.forces.leaves import Leaves
from geqoe_jax.forces.radiation import RadiationPressure
from geqoe_jax.io.orbit_file import OrbitFile, read_orbit
from geqoe_jax.io.records import InitialOrbit, Spacecraft
from geqoe_jax.io.space_weather import read_space_weather
from geqoe_jax.numerics.inputs import as_count, as_parameter
from geqoe_jax.scenarios.earth import earth_model
from geqoe_jax.scenarios.files import TOP_OF_ATMOSPHERE, size_of
from geqoe_jax.uncertainty.gaussian import Gaussian
from geqoe_jax.uncertainty.noise.sources import FactorNoise, MarkovNoise, WhiteNoise

SPACING = 240.0
_HOUR, _DAY = 3600.0, 86400.0
_DEGREES = ((1000.0, 70), (2000.0, 50), (10_000.0, 20), (np.inf, 8))  # below each height, in km
_AREA_TO_MASS, _MASS, _CD, _CR = 0.01, 100.0, 2.2, 1.3  # where none is given: m²/kg, kg
_WIDE = 5.0  # The first sigma of each coefficient, over its guess.
_FIX_SIGMAS = (0.03, 0.3, 3.0)  # km: each is tried until the filter follows the fixes
# km. Over mountains the gravity left out moves an orbit by this much, which is no manoeuvre.
_LEAST_SIGMA = 1e-4
_FAINT_DRAG = 700.0  # km
_MOST_OUTLIERS = 0.2


def fit_orbit(
    source: str | os.PathLike[str] | OrbitFile,
    duration: Any,
    *,
    since: Any = None,
    until: Any = None,
    weather: str | os.PathLike[str] | SpaceWeather | None = None,
    spacing: Any = SPACING,
    spacecraft: Spacecraft | None = None,
    drag: bool | None = None,
    atmosphere: Callable | None = None,
    radiation: bool = True,
    degree: int | None = None,
    forces: Iterable[Callable] = (),
    **options: Any,
) -> Track:
    """Filter the positions in an orbit file, and learn its drag, radiation pressure and noise.

    This is `geqoe fit`. The model's epoch is the first fix.

    Args:
        source: a path, or what `read_orbit` returns.
        duration: the seconds past the last fix for which the model is to serve.
        since, until: leave out the fixes before and after these dates. Text is in the file's time
            system.
        weather: a CelesTrak file or a `SpaceWeather`, for NRLMSISE-00.
        spacing: use fixes at least these seconds apart, counted back from the last. Closer ones
            share their errors. With 0, all are used.
        spacecraft: first guesses. Only a coefficient times an area over the mass is fitted.
        drag, radiation: whether to fit each. By default, drag is fitted below 1000 km.
        atmosphere: as in `Drag`, in place of `weather`.
        degree: of EGM2008. By default 70 below 1000 km, and less above.
        forces, options: the other arguments of `earth_model`. The solid tide is on.

    Raises:
        FitError: if the fixes are too few, or follow no one orbit.
    """
    file = source if isinstance(source, OrbitFile) else read_orbit(source)
    spacing = float(as_parameter(spacing, "spacing", unit="s", least=0))
    duration = float(as_parameter(duration, "duration", unit="s", least=0))
    epoch, times, states = _chosen(file, since, until, spacing)
    first = InitialOrbit(epoch, states[0], None, file.spacecraft, (), ())
    period, perigee = size_of(first)
    if times[-1] < period:
        raise FitError(
            f"The fixes span {times[-1] / 60:.3g} minutes, less than a revolution, and say nothing "
            "of the noise. Give hours of them, or better days."
        )
    if weather is not None and atmosphere is not None:
        raise GeqoeError("Space weather is for NRLMSISE-00. Give it or another atmosphere.")
    if weather is not None:
        known = weather if isinstance(weather, SpaceWeather) else read_space_weather(weather)
        atmosphere = NRLMSISE00(known)

    craft = _guessed(file.spacecraft, spacecraft or Spacecraft())
    terms: list[Any] = []
    if perigee < TOP_OF_ATMOSPHERE if drag is None else drag:
        terms.append(Drag(craft.drag_coefficient, craft.drag_area, craft.mass, atmosphere))
    if radiation:
        terms.append(
            RadiationPressure(craft.radiation_coefficient, craft.radiation_area, craft.mass)
        )
    degree = (
        next(n for below, n in _DEGREES if perigee < below)
        if degree is None
        else as_count(degree, "degree", 0)
    )
    options = {"gravity": "EGM2008", "tide": degree >= 2} | options
    extra = list(forces)
    model = earth_model(epoch, times[-1] + duration, degree=degree, forces=extra + terms, **options)

    # The file's velocity is only a first guess.
    initial = Gaussian(states[0], np.diag([3.0**2] * 3 + [0.01**2] * 3))
    if terms:
        places = range(len(model.forces) - len(terms), len(model.forces))
        leaves = Leaves(tuple(f".forces[{k}].coefficient" for k in places))
        initial = initial.with_parameters(leaves, sigma=_WIDE * np.array(leaves(model)))
    noise = _usual_noise(any(isinstance(term, Drag) for term in terms), perigee)
    initial = initial.with_noise(*(source for source, _ in noise))

    for sigma in _FIX_SIGMAS:
        track = kalman_filter(model, initial, fixes(model, times, states, sigma), tolerance=1e-10)
        if np.mean(track.outliers[0]) < _MOST_OUTLIERS:
            limits = {"floor": _LEAST_SIGMA / sigma, "spread": [spread for _, spread in noise]}
            return calibrated(_checked(learn_noise(_about_fitted_drag(track), **limits)), _DAY)
    return _checked(track)


def _usual_noise(drag: bool, perigee: float) -> list[tuple[Any, float]]:
    """Each source at its usual level, and the factor to within which that is known."""
    noise: list[tuple[Any, float]] = [
        (WhiteNoise([3e-10, 1e-11, 3e-10]), 10.0),  # the gravity beyond the model's degree
        (MarkovNoise(3e-12, 2 * _DAY, per_revolution=True), 5.0),  # tides, and sunlight on panels
        (MarkovNoise(1e-14, 2 * _DAY), 10.0),
    ]
    if not drag:  # Thin air, heat and sunlight still push steadily along the track.
        return [*noise, (MarkovNoise([0, 1e-12, 0], 1000 * _DAY), 3.0)]
    # The density has two time constants: within a day, its slow drift cannot be seen. Where drag
    # is faint the fixes say little of that drift, and a generous guess would set the covariance.
    low = perigee < _FAINT_DRAG
    slow = FactorNoise(0.1, 2 * _DAY) if low else FactorNoise(0.015, _DAY)
    return [*noise, (FactorNoise(0.03, 3 * _HOUR), 3.0), (slow, 2.0 if low else 4.0)]


def _about_fitted_drag(track: Track) -> Track:
    """The track with its factors on the density as shares of the fitted drag, not of the guess."""
    noise = track.record.prior.noise
    if not isinstance(last := noise.sources[-1], FactorNoise):
        return track
    variance = np.asarray(track.gaussian.parameter_covariance)[0, 0]
    ratio = np.sqrt(np.asarray(track.parameters)[0] ** 2 + variance) / np.asarray(last.reference)[0]
    factors = np.ones(len(noise.levels) + 3)
    factors[-5:-3] = ratio
    return changed(track, record=rescaled(track.record, factors))


def _checked(track: Track) -> Track:
    """The track, unless it has failed to follow the fixes."""
    outliers, epoch = np.asarray(track.outliers[0]), track.model.epoch
    assert epoch is not None
    if outliers.mean() >= _MOST_OUTLIERS:
        raise FitError(
            f"The fit does not converge: {outliers.sum()} of {len(outliers)} fixes lie off the "
            "orbit. Check that they are of one satellite, and the file's frame and time system."
        )
    if outliers[-2:].all():
        last = epoch + float(track.time)
        raise FitError(
            f"The fixes after {last} leave the orbit, and are too few to tell a manoeuvre from bad "
            f"data. Add later ones, or if they are bad, stop at {last.isoformat()} with --until."
        )
    return track


def _chosen(
    file: OrbitFile, since: Any, until: Any, spacing: float
) -> tuple[Epoch, np.ndarray, np.ndarray]:
    """The first fix to use, and the seconds from it and the state of each, in order."""
    epoch, times, states = file.ephemeris()

    def seconds(date: Any, name: str) -> float:
        date = Epoch.parse(date, epoch.scale) if isinstance(date, str) else date
        return float(as_parameter(seconds_from(epoch, date, name), name))

    start = -np.inf if since is None else seconds(since, "since") - 1e-6
    end = np.inf if until is None else seconds(until, "until") + 1e-6
    within = np.flatnonzero((times >= start) & (times <= end))
    within = within[np.unique(times[within], return_index=True)[1]]
    if len(within) < FEWEST:
        raise FitError(
            f"There are {len(within)} fixes to fit, and at least {FEWEST} are needed. {file.path} "
            f"has {len(times):,}, from {epoch + times.min()} to {epoch + times.max()}."
        )
    spacing, kept = min(spacing, np.ptp(times[within]) / (10 * FEWEST)), [within[-1]]
    for k in within[-2::-1]:
        if times[kept[-1]] - times[k] >= spacing - 1e-6:
            kept.append(k)
    first = float(times[kept[-1]])
    return epoch + first, times[kept[::-1]] - first, states[kept[::-1]]


def _guessed(own: Spacecraft, given: Spacecraft) -> Any:
    """The spacecraft, with a usual value for whatever is not known."""
    known = {name: getattr(given, name) or getattr(own, name) for name in vars(own)}
    mass = known["mass"] or _MASS
    usual = Spacecraft(mass, _AREA_TO_MASS * mass, _CD, _AREA_TO_MASS * mass, _CR)
    return dataclasses.replace(usual, **{name: x for name, x in known.items() if x})
