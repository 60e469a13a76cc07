"""Time `read_catalogue` on 30,000 made-up objects, in each form that a catalogue comes in.

python validation/catalogue_cost.py
"""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from sgp4 import omm
from sgp4.api import Satrec
from sgp4.exporter import export_tle

import geqoe_jax as gq

COUNT = 30_000
METADATA = {"CENTER_NAME": "EARTH", "REF_FRAME": "TEME", "TIME_SYSTEM": "UTC"}
METADATA |= {"MEAN_ELEMENT_THEORY": "SGP4", "CREATION_DATE": "2024-03-02T00:00:00"}
# Space-Track adds twelve values of its own to each object.
EXTRAS = {f"USER_DEFINED_{k}": "1234.567" for k in range(12)}


def objects() -> list[dict[str, str]]:
    """One in five is in deep space, where SGP4 is slower."""
    random = np.random.default_rng(0)
    start, found = np.datetime64("2024-03-01", "us"), []
    for number in range(1, COUNT + 1):
        angles = ("RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY")
        values = {
            "OBJECT_NAME": f"OBJECT {number}",
            "OBJECT_ID": "2019-007B",
            "EPOCH": start + np.timedelta64(random.integers(86400 * 10**6), "us"),
            "MEAN_MOTION": round(random.uniform(12, 15.3) if number % 5 else 1.0027, 8),
            "ECCENTRICITY": round(random.uniform(0, 0.01), 7),
            "INCLINATION": round(random.uniform(0, 110), 4),
            **{key: round(random.uniform(0, 359), 4) for key in angles},
            **{"EPHEMERIS_TYPE": 0, "CLASSIFICATION_TYPE": "U", "NORAD_CAT_ID": number},
            **{"ELEMENT_SET_NO": 999, "REV_AT_EPOCH": 1, "BSTAR": 6.5e-5},
            **{"MEAN_MOTION_DOT": 1.2e-5, "MEAN_MOTION_DDOT": 0},
        }
        found.append({key: str(value) for key, value in (METADATA | values | EXTRAS).items()})
    return found


def tle(fields: dict[str, str]) -> str:
    omm.initialize(record := Satrec(), fields)
    return "\n".join([fields["OBJECT_NAME"], *export_tle(record)])


def main() -> None:
    rows = objects()
    kvn = ("".join(f"\n{key} = {value}" for key, value in row.items()) for row in rows)
    xml = ("".join(f"<{key}>{value}</{key}>\n" for key, value in row.items()) for row in rows)
    texts = {
        "TLE": "\n".join(map(tle, rows)),
        "CSV": "\n".join(",".join(cells) for cells in [rows[0], *map(dict.values, rows)]),
        "JSON": json.dumps(rows),
        "KVN": "\n".join(f"CCSDS_OMM_VERS = 2.0{body}" for body in kvn),
        "XML": "<ndm>" + "".join(f"<omm>{body}</omm>" for body in xml) + "</ndm>",
    }
    del rows
    read = gq.read_catalogue
    with tempfile.TemporaryDirectory() as folder:
        for form, text in texts.items():
            (path := Path(folder, form)).write_text(text)
            start = time.perf_counter()
            catalogue = read(path, "2024-03-02")
            seconds = time.perf_counter() - start
            print(f"{form:5} {len(text) / 1e6:4.0f} MB {seconds:5.1f} s  {catalogue}")


if __name__ == "__main__":
    main()
