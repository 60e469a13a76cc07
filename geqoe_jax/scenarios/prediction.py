"""What `fit_orbit` found, in words, and the ephemeris that follows from it."""

from typing import Any

import numpy as np

from geqoe_jax.estimation.low_degree import with_low_degree_partials
from geqoe_jax.estimation.track import Track
from geqoe_jax.forces.atmosphere.drag import Drag
from geqoe_jax.forces.radiation import RadiationPressure
from geqoe_jax.io.records import Spacecraft
from geqoe_jax.scenarios.case import Case
from geqoe_jax.scenarios.ephemeris import Ephemeris, ephemeris
from geqoe_jax.uncertainty.noise.sources import FactorNoise

_MOST_JUMPS = 20  # that are listed


def prediction(track: Track, times: np.ndarray, tolerance: float) -> Ephemeris:
    """The rows at `times` seconds after the estimate, with the mean square error about each."""
    model, t0 = with_low_degree_partials(track.model), float(track.time)
    rows = ephemeris(Case(model, track.gaussian, np.zeros(6), 0.0, 0.0), t0 + times, tolerance, t0)  # pyright: ignore[reportArgumentType]
    assert rows.covariances is not None
    return rows._replace(covariances=rows.covariances + _bend(float(model.mu), rows))


def _bend(mu: float, rows: Ephemeris) -> np.ndarray:
    """What the curve of the orbit adds to a Cartesian mean square error.

    A satellite that is δ seconds early is off the tangent by δ² ẍ / 2, and a normal δ has a mean
    δ⁴ of 3 σ⁴. At 10 km along a low orbit that is 12 m radially, which may be most of the error.
    """
    r, v = np.split(rows.states, 2, axis=1)
    rr, rv, vv = (np.sum(a * b, axis=1, keepdims=True) for a, b in ((r, r), (r, v), (v, v)))
    P: Any = rows.covariances
    variance = np.einsum("ti,tij,tj->t", v / vv, P[:, :3, :3], v / vv)[:, None]
    offset = variance / 2 * -mu / rr**1.5 * np.hstack([r, v - 3 * rv / rr * r])
    return 3 * offset[:, :, None] * offset[:, None]


def findings(track: Track) -> list[str]:
    """Lines for the user."""
    epoch, (fixes,), (outliers,) = track.model.epoch, track.measurements, track.outliers
    assert epoch is not None
    jumps, used = track.jumps(), np.asarray(track.residuals[0])[~outliers]
    lines = [
        f"Fit of {len(outliers):,} fixes, from {epoch} to {epoch + float(track.time)}",
        f"  outliers set aside: {outliers.sum()}",
        f"  residuals, RTN {_metres(np.sqrt(np.mean(used**2, axis=0)))} m RMS",
        f"  sigma of a fix, RTN {_metres(np.asarray(fixes.sigma)[0])} m",
    ]
    terms, variances = _surfaces(track), track.gaussian.parameter_covariance
    for k, term in enumerate(terms):
        name = "drag, Cd A/m" if isinstance(term, Drag) else "radiation pressure, Cr A/m"
        ratio, sigma = float(term.area) / float(term.mass), np.asarray(variances)[k, k] ** 0.5
        lines.append(f"  {name} {float(term.coefficient) * ratio:.3g} ± {sigma * ratio:.2g} m²/kg")
    for source in track.gaussian.noise.sources:
        text = source.describe()
        if isinstance(source, FactorNoise):
            share = (
                float(source.sigma) * np.asarray(source.reference)[0] / float(terms[0].coefficient)
            )
            hours = float(source.time_constant) / 3600
            text = f"factor on the density, {100 * abs(share):.3g}%, over {hours:.3g} h"
        lines.append(f"  noise: {text}")
    for time, delta_v in jumps[:_MOST_JUMPS]:
        when = f"{(epoch + time).isoformat(0)} {epoch.scale}"
        lines.append(
            f"  jump in the fixes after {when}, which no single manoeuvre explains"
            if delta_v is None
            else f"  manoeuvre at {when}, RTN {_metres(1e3 * delta_v)} mm/s"
        )
    return lines + [f"  and {len(jumps) - _MOST_JUMPS} more"] * (len(jumps) > _MOST_JUMPS)


def fitted_spacecraft(track: Track) -> Spacecraft:
    """The mass, and each area with its fitted coefficient if that is positive."""
    values = {}
    for term in _surfaces(track):
        kind = "drag" if isinstance(term, Drag) else "radiation"
        if float(term.coefficient) > 0:
            values |= {f"{kind}_area": term.area, f"{kind}_coefficient": term.coefficient}
            values["mass"] = term.mass
    return Spacecraft(**{name: float(value) for name, value in values.items()})


def _surfaces(track: Track) -> list[Any]:
    return [term for term in track.model.forces if isinstance(term, Drag | RadiationPressure)]


def _metres(km: np.ndarray) -> str:
    return " ".join(f"{1e3 * value:.3g}" for value in km)
