"""Final positions and transition matrices against Orekit's, at default settings.

python validation/orekit_reference.py [FOLDER]     (the folder of outside data: ../shared)
"""

import json
import sys
from pathlib import Path

import numpy as np

import geqoe_jax as gq
from geqoe_jax.earth import eop

SCALE = np.array([1, 1, 1, 1e3, 1e3, 1e3])

if __name__ == "__main__":
    # Orekit was given finals2000A.all, so C04 is cut short of these dates.
    first_day = eop._c04()[:1]
    eop._c04 = lambda: first_day
    folder = Path(sys.argv[1] if sys.argv[1:] else "../shared")
    for case in json.loads((folder / "reference/orekit.json").read_text())["cases"]:
        epoch = gq.Epoch.parse(case["epoch"], case["time_scale"])
        gravity = "GGM05C" if case["degree"] <= 8 else folder / "data/gravity/GGM05C.gfc"
        model = gq.earth_model(epoch, 5 * 86400.0, gravity, case["degree"])
        orbit = gq.propagate(model, case["initial_state"], [case["seconds"]], stm=True)
        miss = 1e6 * np.linalg.norm(np.asarray(orbit.states)[0, :3] - case["final_state"][:3])
        ours, theirs = np.array([orbit.cartesian_stm[0], case["stm"]]) * np.outer(SCALE, 1 / SCALE)
        print(f"{case['name']}: {miss:.2g} mm, {abs(ours - theirs).max() / abs(theirs).max():.0e}")
