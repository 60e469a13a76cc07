"""Assembling a model of the Earth, and the paper's cases."""

import math
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.earth.ephemeris import GM, body_table
from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.earth.orientation import rotation_table
from geqoe_jax.elements.convert import convert
from geqoe_jax.errors import GeqoeError, SpanError, unknown_name
from geqoe_jax.forces.field import BUNDLED, GravityField, bundled_field
from geqoe_jax.forces.harmonics import SphericalHarmonics
from geqoe_jax.forces.model import Model, as_span
from geqoe_jax.forces.terms import AbstractImpulse
from geqoe_jax.forces.third_body import ThirdBody
from geqoe_jax.io.icgem import read_icgem
from geqoe_jax.numerics.inputs import is_concrete
from geqoe_jax.propagation.nominal import with_nominal_thrust
from geqoe_jax.uncertainty.gaussian import Gaussian
from geqoe_jax.uncertainty.grid import anomaly_grid, check_count

_EARTH_MU = 398600.4415
_MAX_YEARS = 100
_YEAR = 365.25 * 86400


class _Row(NamedTuple):
    elements: tuple[float, ...]
    """Table 1: a in km, e, and i, Ω, ω and M in degrees."""
    sigmas: tuple[float, float, float]
    """Table 2: of a in km, of each of P1, P2, q1 and q2, and of ℓ in degrees."""
    newtons: float
    kilograms: float
    revolutions: tuple[float, float]
    """Enough for every linear forecast to fail, without thrust and with it."""


CASES = {
    "leo": _Row((7136.6, 0.00949, 72.9, 116, 57.7, 105.5), (20, 1e-3, 1e-2), 0.015, 260, (10, 10)),
    "heo": _Row((26628.1, 0.742, 63.4, 120, 0, 144), (2, 1e-4, 7 / 900), 0.165, 2200, (40, 15)),
    "super-gto": _Row(
        (38200, 0.8167539267, 25, 120, 0, 0), (2, 1e-4, 7 / 900), 0.165, 2200, (40, 15)
    ),
}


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
    if is_concrete(field.mu) and abs(float(field.mu) / _EARTH_MU - 1) > 0.01:
        raise GeqoeError(
            f"The field {field.name} has GM = {float(field.mu):.6g} km³/s², so it is not the Earth's. "
            "For another body, build a Model with SphericalHarmonics(field, rotation)."
        )
    names = [third_bodies] if isinstance(third_bodies, str) else list(third_bodies)
    names = list(dict.fromkeys(str(name).lower() for name in names))
    tables = [body_table(name, epoch, start, end, ephemeris) for name in names]
    bodies = [ThirdBody(GM[n], table, n.title()) for n, table in zip(names, tables, strict=True)]
    potentials = [SphericalHarmonics(field, rotation_table(epoch, start, end))] if degree else []
    model = Model(field.mu, potentials, bodies, radius=field.radius, span=(start, end), epoch=epoch)
    return model.with_forces(*(forces if isinstance(forces, Iterable) else [forces]))


class Case(NamedTuple):
    """An orbit to test, with its uncertainty and its forces.

    Attributes:
        model: the forces.
        initial: the distribution at t = 0.
        x0: (6,) the Cartesian state at its mean.
        period: the seconds in one revolution.
        duration: the seconds to test.
        thrust: the case's low thrust in km/s², whether or not the model applies it.
    """

    model: Model
    initial: Gaussian
    x0: Float[Array, " 6"]
    period: float
    duration: float
    thrust: float = 0.0

    def times(self, step: float | None = None) -> np.ndarray:
        """Times over the duration: `step` seconds apart, or by default those of `anomaly_grid`."""
        if step is None:
            return anomaly_grid(self.model, self.x0, self.duration)
        if not step > 0:
            raise GeqoeError(f"step must be a positive number of seconds, but is {step}.")
        check_count(self.duration / step)
        return step * np.arange(self.duration // step + 1)


def paper_case(name: str, thrust: bool = False, *, revolutions: float | None = None) -> Case:
    """One of the paper's scenarios: GGM05C to degree 8, the Sun and the Moon, from 2021-10-20 TDB.

    Args:
        name: "leo", "heo" or "super-gto".
        thrust: add the case's low thrust, along the velocity of the nominal orbit.
        revolutions: how far the model reaches. By default, past every linear horizon.
    """
    if name not in CASES:
        raise unknown_name("case", name, CASES)
    row = CASES[name]
    a, e, (i, raan, argp, M) = *row.elements[:2], np.radians(row.elements[2:])
    perigee, tilt = raan + argp, math.tan(i / 2)
    P, q = (e * np.sin(perigee), e * np.cos(perigee)), (tilt * np.sin(raan), tilt * np.cos(raan))
    sigma_a, sigma, sigma_l = row.sigmas
    variances = np.array([sigma_a, sigma, sigma, math.radians(sigma_l), sigma, sigma]) ** 2
    initial = Gaussian([a, *P, perigee + M, *q], np.diag(variances), "equinoctial")

    period = math.tau * math.sqrt(a**3 / _EARTH_MU)
    duration = period * (row.revolutions[bool(thrust)] if revolutions is None else revolutions)
    model = earth_model(Epoch.parse("2021-10-20T00:00:00", "TDB"), duration)
    x0 = convert(model, 0.0, initial.mean, "equinoctial", "cartesian")
    acceleration = row.newtons / row.kilograms / 1000
    if thrust:
        model = with_nominal_thrust(model, x0, acceleration)
    return Case(model, initial, x0, period, duration, acceleration)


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
