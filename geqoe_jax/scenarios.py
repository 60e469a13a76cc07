"""Assembling a model of the Earth, and the paper's cases."""

import os
from collections.abc import Callable, Iterable

from geqoe_jax.earth.ephemeris import GM, body_table
from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.orientation import rotation_table
from geqoe_jax.errors import GeqoeError, SpanError, unknown_name
from geqoe_jax.forces.field import BUNDLED, GravityField, bundled_field
from geqoe_jax.forces.harmonics import SphericalHarmonics
from geqoe_jax.forces.model import Model, as_span
from geqoe_jax.forces.terms import AbstractImpulse
from geqoe_jax.forces.third_body import ThirdBody
from geqoe_jax.io.icgem import read_icgem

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
    ephemeris: str | os.PathLike[str] | None = None,
) -> Model:
    """The Earth's gravity field in U, and third bodies and any other `forces` in P. In GCRF.

    Args:
        epoch: the instant t = 0.
        span: the seconds to cover, as a signed length or (start, end). At most 100 years.
        gravity: "GGM05C" (to degree 8), "EGM2008" (to 120), an ICGEM file, or a field.
        degree: where the field is cut. Below 2, the Earth is a point mass.
        third_bodies: of "sun", "moon" and the planets.
        forces: more terms of P. They follow the third bodies in `model.forces`.
        order: the highest order, if it is lower than the degree.
        ephemeris: an SPK file, in place of DE440.

    Raises:
        GeqoeError: for an unknown name, or a degree beyond the field's.
        SpanError: if the span is too long, or leaves the ephemeris.
    """
    if not isinstance(epoch, Epoch):
        raise GeqoeError(f"epoch must be an Epoch, as Epoch.parse makes, not {epoch!r:.60}.")
    start, end = as_span(span)
    if end - start > _MAX_YEARS * _YEAR:
        raise SpanError(
            f"The span is {(end - start) / _YEAR:.4g} years, and the limit is {_MAX_YEARS}. "
            "It is in seconds."
        )
    field = _field(gravity, epoch, degree).truncated(degree, order)
    names = [third_bodies] if isinstance(third_bodies, str) else list(third_bodies)
    names = list(dict.fromkeys(str(name).lower() for name in names))
    tables = [body_table(name, epoch, start, end, ephemeris) for name in names]
    bodies = [ThirdBody(GM[n], table, n.title()) for n, table in zip(names, tables, strict=True)]
    potentials = [SphericalHarmonics(field, rotation_table(epoch, start, end))] if degree else []
    model = Model(field.mu, potentials, bodies, radius=field.radius, span=(start, end), epoch=epoch)
    return model.with_forces(*(forces if isinstance(forces, Iterable) else [forces]))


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
