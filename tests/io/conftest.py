"""Small orbit files of our own, made from a closed-form orbit."""

import json

import numpy as np
import pytest

from geqoe_jax.io.orbit_file import read_orbit

RADIUS, RATE, TILT = 7000.0, np.sqrt(398600.4415 / 7000.0**3), 0.9

OPM = """\
CCSDS_OPM_VERS = 3.0
COMMENT Résumé of a test
CREATION_DATE = 2021-03-01T00:00:00
ORIGINATOR = US

OBJECT_NAME = PROBE [A]
OBJECT_ID = 2020-001A
CENTER_NAME = EARTH
REF_FRAME = GCRF
TIME_SYSTEM = UTC

EPOCH = 2021-03-02T12:00:00.250
X = 0.0 [km]
Y = 7000.5 [km]
Z = 0.0 [km]
X_DOT = -7.5 [km/s]
Y_DOT = 0.0 [km/s]
Z_DOT = 0.0 [km/s]

MASS = 250.0 [kg]
SOLAR_RAD_AREA = 3.0 [m**2]
SOLAR_RAD_COEFF = 1.3
DRAG_AREA = 2.0 [m**2]
DRAG_COEFF = 2.2

COV_REF_FRAME = RTN
CX_X = 1.0000e-04
CY_X = 5.0000e-05
CY_Y = 4.0000e-04
CZ_X = 0.0
CZ_Y = 0.0
CZ_Z = 9.0000e-04
CX_DOT_X = 0.0
CX_DOT_Y = 0.0
CX_DOT_Z = 0.0
CX_DOT_X_DOT = 1.0000e-10
CY_DOT_X = 0.0
CY_DOT_Y = 0.0
CY_DOT_Z = 0.0
CY_DOT_X_DOT = 0.0
CY_DOT_Y_DOT = 4.0000e-10
CZ_DOT_X = 0.0
CZ_DOT_Y = 0.0
CZ_DOT_Z = 0.0
CZ_DOT_X_DOT = 0.0
CZ_DOT_Y_DOT = 0.0
CZ_DOT_Z_DOT = 9.0000e-10

MAN_EPOCH_IGNITION = 2021-03-02T13:00:00.250
MAN_DURATION = 30.0 [s]
MAN_DELTA_MASS = -0.5 [kg]
MAN_REF_FRAME = RSW
MAN_DV_1 = 0.001 [km/s]
MAN_DV_2 = 0.002 [km/s]
MAN_DV_3 = 0.003 [km/s]
"""

TLE = """\
PROBE
1 99001U 20001A   21061.50000000  .00001000  00000-0  12345-4 0  999
2 99001  51.6000 120.0000 0010000  90.0000 270.0000 15.20000000 1000
"""


def circular(times):
    """States on an inclined circle."""
    angle = RATE * np.asarray(times, dtype=float)[..., None]
    p, q = np.array([1.0, 0.0, 0.0]), np.array([0.0, np.cos(TILT), np.sin(TILT)])
    position = np.cos(angle) * p + np.sin(angle) * q
    return RADIUS * np.concatenate([position, RATE * (np.cos(angle) * q - np.sin(angle) * p)], -1)


def signed(text):
    """TLE text with each line's checksum put in column 69."""

    def sign(line):
        total = sum(int(c) if c in "0123456789" else c == "-" for c in line[:68])
        return f"{line[:68]}{total % 10}" if line[:2] in ("1 ", "2 ") else line

    return "".join(sign(line) + "\n" for line in text.splitlines())


def oem(times=range(0, 720, 60), header=True):
    stamps = [f"2021-03-02T{12 + t // 3600}:{t // 60 % 60:02}:{t % 60:02}.000" for t in times]
    rows = "".join(
        f"{stamp} {' '.join(f'{x:.9f}' for x in state)}\n"
        for stamp, state in zip(stamps, circular(list(times)), strict=True)
    )
    triangle = "".join(" ".join(["1.00e-09"] * row + ["4.00e-08"]) + "\n" for row in range(6))
    return (
        "CCSDS_OEM_VERS = 2.0\nCREATION_DATE = 2021-03-01T00:00:00\nORIGINATOR = US\n" * header
        + "META_START\nOBJECT_NAME = PROBE\nOBJECT_ID = 2020-001A\nCENTER_NAME = EARTH\n"
        + f"REF_FRAME = GCRF\nTIME_SYSTEM = UTC\nSTART_TIME = {stamps[0]}\n"
        + f"STOP_TIME = {stamps[-1]}\nMETA_STOP\n{rows}"
        + f"COVARIANCE_START\nEPOCH = {stamps[0]}\n{triangle}COVARIANCE_STOP\n"
    )


def opm_xml():
    values = dict(line.split(" = ") for line in OPM.splitlines() if " = " in line)
    keys = list(values)

    def block(name, first, last):
        leaves = ""
        for key in keys[keys.index(first) : keys.index(last) + 1]:
            value, unit = values[key], ""
            if value.endswith("]") and key != "OBJECT_NAME":
                value, unit = value[:-1].split(" [")
                unit = f' units="{unit}"'
            leaves += f"<{key}{unit}>{value}</{key}>\n"
        return f"<{name}>\n{leaves}</{name}>\n"

    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<opm id="CCSDS_OPM_VERS" version="3.0">\n'
        + block("header", "CREATION_DATE", "ORIGINATOR")
        + "<body>\n<segment>\n"
        + block("metadata", "OBJECT_NAME", "TIME_SYSTEM")
        + "<data>\n<COMMENT>Résumé of a test</COMMENT>\n"
        + block("stateVector", "EPOCH", "Z_DOT")
        + block("spacecraftParameters", "MASS", "DRAG_COEFF")
        + block("covarianceMatrix", "COV_REF_FRAME", "CZ_DOT_Z_DOT")
        + block("maneuverParameters", "MAN_EPOCH_IGNITION", "MAN_DV_3")
        + "</data>\n</segment>\n</body>\n</opm>\n"
    )


def sp3(satellites=("L01",), velocities=True, system="UTC", count=12):
    """Satellite k is 100 k seconds ahead on the circle, whose axes count as Earth-fixed."""
    flag = "V" if velocities else "P"
    lines = [
        f"#c{flag}2021  3  2 12  0  0.00000000 {count:7}   SLR IGS14 FIT  OUR",
        "## 2147 216000.00000000    60.00000000 59275 0.5000000000000",
        f"+ {len(satellites):4}   {''.join(satellites)}",
        f"%c L  cc {system} ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        "/* A circle",
    ]
    for minute in range(count):
        lines.append(f"*  2021  3  2 12 {minute:2}  0.00000000")
        for k, name in enumerate(satellites):
            state = circular(60 * minute + 100 * k + 10)
            for kind, vector in (("P", state[:3]), ("V", state[3:] * 1e4))[: 1 + velocities]:
                lines.append(kind + name + "".join(f"{x:14.6f}" for x in (*vector, 999999.999999)))
    return "\n".join([*lines, "EOF\n"])


def starlink():
    triangle = np.diag([1e-6, 4e-6, 9e-6, 1e-12, 4e-12, 9e-12])[np.tril_indices(6)].reshape(3, 7)
    rows = "".join(" ".join(f"{x:.10e}" for x in row) + "\n" for row in triangle)
    return (
        "created:2021-03-02 11:00:00 UTC\nephemeris_start:2021-03-02 12:00:00 UTC "
        "ephemeris_stop:2021-03-02 12:02:00 UTC step_size:60\nephemeris_source:blend\nUVW\n"
    ) + "".join(
        f"202106112{m:02}00.000 {' '.join(f'{x:.10f}' for x in circular(60 * m))}\n{rows}"
        for m in range(3)
    )


ELEMENTS = {  # Those of `TLE`, in CelesTrak's order.
    "OBJECT_NAME": "PROBE",
    "OBJECT_ID": "2020-001A",
    "EPOCH": "2021-03-02T12:00:00.000000",
    "MEAN_MOTION": 15.2,
    "ECCENTRICITY": 0.001,
    "INCLINATION": 51.6,
    "RA_OF_ASC_NODE": 120.0,
    "ARG_OF_PERICENTER": 90.0,
    "MEAN_ANOMALY": 270.0,
    "EPHEMERIS_TYPE": 0,
    "CLASSIFICATION_TYPE": "U",
    "NORAD_CAT_ID": 99001,
    "ELEMENT_SET_NO": 999,
    "REV_AT_EPOCH": 1000,
    "BSTAR": 1.2345e-5,
    "MEAN_MOTION_DOT": 1e-5,
    "MEAN_MOTION_DDOT": 0,
}


def omm(form, objects, space_track=False):
    """Space-Track gives every value as text, with the metadata and more of its own."""
    if space_track:
        before = {"COMMENT": "GENERATED, VIA API", "CENTER_NAME": "EARTH", "REF_FRAME": "TEME"}
        before |= {"TIME_SYSTEM": "UTC", "MEAN_ELEMENT_THEORY": "SGP4"}
        after = {"DECAY_DATE": "", "TLE_LINE1": signed(TLE).splitlines()[1]}
        objects = [{k: str(v) for k, v in (before | each | after).items()} for each in objects]
    if form == "json":
        return json.dumps(objects).replace('""', "null")
    if form == "csv":
        cell = '"{}"'.format if space_track else str
        rows = [objects[0], *(map(cell, each.values()) for each in objects)]
        return "".join(",".join(row) + "\n" for row in rows)
    if form == "kvn":
        lines = (["CCSDS_OMM_VERS = 2.0", *(f"{k} = {v}" for k, v in o.items())] for o in objects)
        return "".join("\n".join(message) + "\n" for message in lines)
    bodies = ("".join(f"<{k}>{v}</{k}>\n" for k, v in each.items()) for each in objects)
    message = '<omm xsi:type="a" version="2.0"><header/><body><segment>{}</segment></body></omm>\n'
    return (
        f'<?xml version="1.0"?>\n<ndm xmlns:xsi="x">\n{"".join(map(message.format, bodies))}</ndm>'
    )


class Samples:
    """The text of one file of each format, and the means to make others."""

    circular, signed = staticmethod(circular), staticmethod(signed)
    make_oem, make_sp3 = staticmethod(oem), staticmethod(sp3)
    opm, xml, oem, tle, sp3, starlink = OPM, opm_xml(), oem(), signed(TLE), sp3(), starlink()
    elements, make_omm = ELEMENTS, staticmethod(omm)
    omm_kvn, omm_xml, omm_json, omm_csv = (
        omm(f, [ELEMENTS]) for f in ("kvn", "xml", "json", "csv")
    )


@pytest.fixture(scope="session")
def samples():
    return Samples


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as an orbit file, after replacing each `old` with its `new`."""

    def read(content, *edits, **options):
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in content
            content = content.replace(old, new, 1)
        path = tmp_path / "orbit"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_orbit(path, **options)

    return read
