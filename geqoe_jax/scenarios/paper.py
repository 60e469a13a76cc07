"""The paper's three cases."""

import math
from typing import NamedTuple

import numpy as np

from geqoe_jax.earth.epoch import Epoch
from geqoe_jax.elements.convert import convert
from geqoe_jax.errors import unknown_name
from geqoe_jax.numerics.units import in_unit
from geqoe_jax.propagation.nominal_thrust import with_nominal_thrust
from geqoe_jax.scenarios.case import Case
from geqoe_jax.scenarios.earth import EARTH_MU, earth_model
from geqoe_jax.uncertainty.gaussian import Gaussian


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

    period = math.tau * math.sqrt(a**3 / EARTH_MU)
    revolutions = in_unit(revolutions, "revolutions")
    duration = period * (row.revolutions[bool(thrust)] if revolutions is None else revolutions)
    model = earth_model(Epoch.parse("2021-10-20T00:00:00", "TDB"), duration)
    x0 = convert(model, 0.0, initial.mean, "equinoctial", "cartesian")
    acceleration = row.newtons / row.kilograms / 1000
    if thrust:
        model = with_nominal_thrust(model, x0, acceleration)
    return Case(model, initial, x0, period, duration, acceleration)
