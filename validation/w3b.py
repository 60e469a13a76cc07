"""A batch fit of Eutelsat W3B's real ranges and angles, with the unknowns of Orekit's test.

python validation/w3b.py FOLDER, which holds W3B.aer and od_test_W3.in from Orekit's resources.
"""

import re
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import geqoe_jax as gq

OREKIT = {"range, m": 4.37, "azimuth, degrees": 0.0101, "elevation, degrees": 0.0116}
OREKIT_POSITION = np.array([-40541.446236, -9905.357943, 206.777082])


class Leak(eqx.Module):
    """An acceleration that is linear in time, on fixed axes."""

    terms: jax.Array

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        return self.terms[0] + self.terms[1] * t


def main(folder: Path) -> None:
    pairs = re.findall(r"(?m)^([a-z][^=\n]*)=\s*(\S+)", (folder / "od_test_W3.in").read_text())
    given = {key.replace(" ", "").strip(): value for key, value in pairs}
    epoch = gq.Epoch.parse(given["orbit.date"], "UTC")
    guess = [float(given[f"orbit.cartesian.{kind}{axis}"]) / 1e3 for kind in "pv" for axis in "xyz"]
    guess = gq.change_frame(epoch, guess, "EME2000", "GCRF")
    surfaces = gq.RadiationPressure(2.0, 13.12, 1000.0), gq.Drag(2.0, 13.12, 1000.0)
    forces = [*surfaces, Leak(jnp.zeros((2, 3)))]
    model = gq.earth_model(epoch, 16 * 3600, "EGM2008", 20, forces=forces)

    lines = (folder / "W3B.aer").read_text().splitlines()
    rows, groups = [line.split() for line in lines if line[:1].isdigit()], []
    for k in range(5):
        name, *place = (
            given[f"ground.station.{key}[{k}]"]
            for key in ("name", "latitude", "longitude", "altitude")
        )
        latitude, longitude, height = map(float, place)
        station = gq.Station(np.radians(latitude), np.radians(longitude), height / 1e3, name)
        bias = float(given["onboard.range.bias"]) + float(given[f"ground.station.range.bias[{k}]"])
        for kind in "RANGE", "AZ_EL":
            own = [row for row in rows if row[1:3] == [kind, name]]
            times = [gq.Epoch.parse(row[0], "UTC") - epoch for row in own]
            values = np.array([row[3:] for row in own], float)
            if kind == "RANGE":
                made = gq.Measurements.range(model, station, times, values, 0.02)
            else:
                angles = np.radians(values), np.radians(0.02)
                made = gq.Measurements.azimuth_elevation(model, station, times, *angles)
            groups.append(made.with_bias(bias / 1e3 * (kind == "RANGE"), sigma=np.inf))

    fit = gq.batch_fit(
        model, guess, groups, parameters=lambda m: (m.forces[-2].coefficient, m.forces[-1].terms)
    )
    print(fit)
    ranges, angles = (np.concatenate(fit.residuals[first::2]) for first in (0, 1))
    ours = 1e3 * ranges.std(ddof=1), *np.degrees(angles.std(axis=0, ddof=1))
    print("| Standard deviation, with any outliers | Ours | Orekit | Ratio |")
    for (name, theirs), value in zip(OREKIT.items(), ours, strict=True):
        print(f"| {name} | {value:.3g} | {theirs} | {value / theirs:.2f} |")
    position = gq.change_frame(epoch, fit.state, "GCRF", "EME2000")[:3]
    print(f"{1e3 * np.linalg.norm(position - OREKIT_POSITION):.0f} m from Orekit's position")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
