"""Assembling a model of the Earth."""

import functools
import os
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import ArrayLike

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.ephemeris import GM, body_table
from geqoe_jax.earth.epoch import Epoch, as_epoch
from geqoe_jax.earth.local import EARTH_MU
from geqoe_jax.earth.orientation import rotation_table
from geqoe_jax.errors import GeqoeError, SpanError, unknown_name
from geqoe_jax.forces.atmosphere.drag import Drag
from geqoe_jax.forces.gravity.field import BUNDLED, GravityField, bundled_field
from geqoe_jax.forces.gravity.harmonics import SphericalHarmonics
from geqoe_jax.forces.gravity.third_body import ThirdBody
from geqoe_jax.forces.gravity.tide import K2, SolidTide, without_direct_tide
from geqoe_jax.forces.manoeuvres import Burn, Impulse
from geqoe_jax.forces.model import Model, as_span
from geqoe_jax.forces.radiation import RadiationPressure
from geqoe_jax.forces.surroundings import AbstractDependent, Surroundings, mass_at
from geqoe_jax.forces.terms import AbstractImpulse
from geqoe_jax.io.icgem import read_icgem
from geqoe_jax.numerics.inputs import as_floats

# Over the poles, the sphere this high over the equator is 101 km up. Lower down the fall turns
# vertical, and so has no elements.
REENTRY_HEIGHT = 80.0

_MAX_YEARS = 100
_YEAR = 365.25 * 86400


def earth_model(
    epoch: Epoch,
    span: float | tuple[float, float],
    gravity: str | os.PathLike[str] | GravityField = "GGM05C",
    degree: int = 8,
    third_bodies: Iterable[str] = ("sun", "moon"),
    forces: Iterable[Callable | AbstractImpulse] = (),
    *,
    order: int | None = None,
    tide: bool | ArrayLike = False,
    surface: ArrayLike | None = None,
    ephemeris: str | os.PathLike[str] | None = None,
) -> Model:
    """The Earth's gravity field in U, and third bodies and any other `forces` in P. In GCRF.

    Args:
        epoch: the instant t = 0.
        span: the seconds to cover, as a signed length or (start, end). At most 100 years.
        gravity: "GGM05C" (to degree 8), "EGM2008" (to 120), an ICGEM file, or a field.
        degree: where the field is cut. Below 2, the Earth is a point mass.
        third_bodies: of "sun", "moon" and the planets.
        forces: more terms of P. They follow the third bodies in `model.forces`. `Drag`,
            `RadiationPressure` and `Relativity` get the Earth's rotation, the Sun and μ from
            here, and their mass follows the manoeuvres in this list.
        order: the highest order, if it is lower than the degree.
        tide: build the Sun's and the Moon's solid tide into U: True for k2 = 0.3, or k2 itself.
        surface: the height in km, over the equator, of the sphere at which an orbit ends. By
            default 0, or 80 with `Drag`, which no orbit survives below that.
        ephemeris: an SPK file, in place of DE440.

    Raises:
        GeqoeError: for an unknown name, a degree beyond the field's, or manoeuvres that spend
            a force's whole mass.
        SpanError: if the span is too long, or leaves the ephemeris.
    """
    epoch = as_epoch(epoch)
    start, end = as_span(span, epoch)
    if end - start > _MAX_YEARS * _YEAR:
        raise SpanError(
            f"The span is {(end - start) / _YEAR:.4g} years, and the limit is {_MAX_YEARS}. "
            "It is in seconds."
        )
    field = _field(gravity, epoch, degree).truncated(degree, order)
    if is_concrete(field.mu) and abs(float(field.mu) / EARTH_MU - 1) > 0.01:
        raise GeqoeError(
            f"The field {field.name} has GM = {float(field.mu):.6g} km³/s², not the Earth's. "
            "For another body, build a Model with SphericalHarmonics(field, rotation)."
        )
    names = [third_bodies] if isinstance(third_bodies, str) else list(third_bodies)
    names = list(dict.fromkeys(str(name).strip().lower() for name in names))
    table = functools.cache(lambda name: body_table(name, epoch, start, end, ephemeris))
    rotation = functools.cache(lambda: rotation_table(epoch, start, end))

    def body(name: str) -> ThirdBody:
        position = table(name)
        return ThirdBody(GM[name], position, name.title())

    tidal = tide is not False and tide is not None
    field = field if tidal else without_direct_tide(field)  # `SolidTide` takes it out itself.
    potentials: list[Callable] = [SphericalHarmonics(field, rotation())] if degree else []
    if tidal:
        k2 = K2 if tide is True else tide
        potentials.append(SolidTide(field, [body("sun"), body("moon")], rotation(), k2))

    terms = list(forces) if isinstance(forces, Iterable) else [forces]
    manoeuvres = tuple(term for term in terms if isinstance(term, Burn | Impulse))
    around = Surroundings(field.mu, rotation, lambda: table("sun"), manoeuvres, epoch, (start, end))
    terms = [term.within(around) if isinstance(term, AbstractDependent) else term for term in terms]
    _check_mass(terms, end)
    if surface is None:
        surface = REENTRY_HEIGHT if any(isinstance(term, Drag) for term in terms) else 0.0
    radius = as_floats(field.radius, "radius") + as_floats(surface, "surface", (), unit="km")
    terms = [*map(body, names), *terms]
    return Model(field.mu, potentials, terms, radius=radius, span=(start, end), epoch=epoch)


def _check_mass(terms: list, end: float) -> None:
    for term in terms:
        if isinstance(term, Drag | RadiationPressure) and term.manoeuvres:
            left = mass_at(end, term.mass, term.manoeuvres)
            if is_concrete(left) and np.isnan(left):
                raise GeqoeError(
                    f"The manoeuvres spend all {float(term.mass):.6g} kg of {type(term).__name__}'s"
                    " mass. Give the mass at t = 0, with its propellant."
                )


def _field(gravity: object, epoch: Epoch, degree: int) -> GravityField:
    if isinstance(gravity, GravityField):
        return gravity
    if isinstance(gravity, str) and gravity.upper() in BUNDLED:
        return bundled_field(gravity)
    if isinstance(gravity, os.PathLike) or (
        isinstance(gravity, str) and (os.path.exists(gravity) or {".", os.sep} & set(gravity))
    ):
        return read_icgem(gravity, epoch, degree)
    raise unknown_name("gravity field", gravity, [*BUNDLED, "the path of an ICGEM file"])
