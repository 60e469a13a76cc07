"""Count the steps that corners in a force cost: an atmosphere's rows, and the edges of the shadow.

    python validation/force_steps.py

Steps a revolution, rejected ones included, at the default tolerances. A run is cut off after a
fixed number of steps, and the time that it reached gives the count.
"""

import math
import warnings

import numpy as np

import geqoe_jax as gq

MU = 398600.4415
ORBITS = {
    "400 km": (6778.0, 0.005, 0.9, 0.4, 1.0, 2.0),
    "transfer": (24400.0, 0.7285, 0.12, 0.5, 3.0, 2.0),
}
# The drag coefficient, whether the table is smooth, and the radiation coefficient.
FORCES = {
    "neither": (0.0, True, 0.0),
    "drag": (2.2, True, 0.0),
    "drag, smooth=False": (2.2, False, 0.0),
    "radiation": (0.0, True, 1.4),
}
STEPS, REVOLUTIONS = 400, 200


def main() -> None:
    warnings.simplefilter("ignore", gq.GeqoeWarning)
    epoch = gq.Epoch.parse("2021-03-20T00:00:00", "TT")
    turns = np.linspace(0.0, REVOLUTIONS, 20 * REVOLUTIONS + 1)
    spread = np.random.default_rng(0).normal(size=(16, 6)) * ([1.0] * 3 + [1e-3] * 3)
    print(f"{'orbit':<10}{'force':<20}{'propagate':>10}{'cloud of 16':>13}")
    for name, elements in ORBITS.items():
        x0 = np.asarray(gq.from_keplerian(MU, elements))
        times = turns * math.tau * math.sqrt(elements[0] ** 3 / MU)
        for label, (Cd, smooth, Cr) in FORCES.items():
            drag = gq.Drag(Cd, 5.0, 500.0, gq.HarrisPriester(smooth=smooth))
            light = [gq.RadiationPressure(Cr, 5.0, 500.0)] if Cr else []
            model = gq.earth_model(epoch, 8e6, forces=[drag, *light])
            one = gq.propagate(model, x0, times, max_steps=STEPS).ok
            many = gq.propagate_cloud(model, x0 + spread, times, max_steps=STEPS).ok[:, 0]
            counts = [STEPS / turns[np.asarray(ok)].max() for ok in (one, many)]
            print(f"{name:<10}{label:<20}{counts[0]:10.1f}{counts[1]:13.1f}", flush=True)


if __name__ == "__main__":
    main()
