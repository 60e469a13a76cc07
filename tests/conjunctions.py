"""Made-up conjunctions and messages, and a two-body Monte Carlo that shares no code with ours."""

import numpy as np
from scipy.linalg import block_diag

MU, R0 = 398600.4415, 7000.0
SPEED = np.sqrt(MU / R0)
RATE, PERIOD = SPEED / R0, 2 * np.pi * R0 / SPEED
TCA = "2024-03-01T12:00:00.000"


def rtn(x):
    """The axes as columns, twice."""
    normal = np.cross(x[:3], x[3:])
    axes = np.stack([x[:3], np.cross(normal, x[:3]), normal], axis=1)
    return block_diag(*[axes / np.linalg.norm(axes, axis=0)] * 2)


def local_covariance(x, radial, along, across):
    """In km. The error along the track is one of timing, and so turns the velocity."""
    root = np.diag([radial, along, across, RATE * radial, RATE * radial / 2, RATE * across])
    root[3, 1], root[4, 0] = -MU / R0**2 / np.linalg.norm(x[3:]) * along, -RATE * radial
    root[0, 1] = x[:3] @ x[3:] / R0 / np.linalg.norm(x[3:]) * along
    return root @ root.T


def pair(angle, miss, first, second, tilt=0.9):
    """Two circular orbits that cross at `angle`. `miss` is in the first one's RTN axes, and
    `first` and `second` are sigmas of position. Returns states and inertial covariances."""
    headings = np.array([tilt, tilt + angle])
    states = np.stack([np.full(2, R0), *np.zeros((3, 2)), np.cos(headings), np.sin(headings)], 1)
    states[:, 3:] *= SPEED
    offset = rtn(states[0])[:3, :3] @ miss
    states[1, 3] -= RATE * offset @ states[1, 3:] / SPEED
    states[1, :3] += offset
    sigmas = zip(states, (first, second), strict=True)
    return states, np.array([rtn(x) @ local_covariance(x, *s) @ rtn(x).T for x, s in sigmas])


def fast():
    return pair(1.5, [0.05, 0.1, 0.1], (0.02, 0.3, 0.02), (0.05, 1.0, 0.04))


def bent():
    """Nearly head on. The second orbit is eccentric, and its long cloud hits 30 s from its mean."""
    states = pair(3.0, [0, 0, 0], (1, 1, 1), (1, 1, 1))[0]
    states[1, 3:] *= 1.15
    times = np.array([16.0, -14.0])
    before, now, after = (kepler(states, times + h) for h in (-0.01, 0.0, 0.01))
    states = np.hstack([now, (after - before) / 0.02])
    sigmas = zip(states, ((0.02, 0.5, 0.02), (0.05, 200.0, 0.05)), strict=True)
    return states, np.array([rtn(x) @ local_covariance(x, *s) @ rtn(x).T for x, s in sigmas])


def slow():
    return pair(1e-6, [0.01, 0.04, 0.0], (0.004, 0.03, 0.004), (0.006, 0.04, 0.005))


def kepler(x, t):
    """States (n, 6) after t seconds, by Lagrange's f and g."""
    r0, v0 = x[:, :3], x[:, 3:]
    size = np.linalg.norm(r0, axis=1)
    a = 1 / (2 / size - np.sum(v0**2, axis=1) / MU)
    n, e_cos, e_sin = np.sqrt(MU / a**3), 1 - size / a, np.sum(r0 * v0, axis=1) / np.sqrt(MU * a)
    E = n * t
    for _ in range(3):
        residual = E - e_cos * np.sin(E) + e_sin * (1 - np.cos(E)) - n * t
        E = E - residual / (1 - e_cos * np.cos(E) + e_sin * np.sin(E))
    f, g = 1 - a / size * (1 - np.cos(E)), t - (E - np.sin(E)) / n
    return f[:, None] * r0 + g[:, None] * v0


def message(states, covariances, *, radius="COMMENT HBR = 20 [m]", frame="EME2000", stated=None):
    """The text of a CDM in KVN. `covariances` are inertial, and `stated` the states to write."""
    miss = 1e3 * np.linalg.norm(states[1, :3] - states[0, :3])
    lines = ["CCSDS_CDM_VERS = 1.0", "CREATION_DATE = 2024-02-29T12:00:00", "ORIGINATOR = TEST"]
    lines += ["MESSAGE_ID = 1", f"TCA = {TCA}", f"MISS_DISTANCE = {miss:.0f} [m]"]
    lines += [
        "COLLISION_PROBABILITY = 1.5e-3",
        "COLLISION_PROBABILITY_METHOD = FOSTER-1992",
        radius,
    ]
    axes = "R", "T", "N", "RDOT", "TDOT", "NDOT"
    for k, (x, P) in enumerate(zip(states, covariances, strict=True)):
        lines += [f"OBJECT = OBJECT{k + 1}", f"OBJECT_NAME = SAT {k + 1}", f"REF_FRAME = {frame}"]
        values = zip(
            ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"),
            x if stated is None else stated[k],
            strict=True,
        )
        lines += [f"{key} = {value:.12f} [km{'/s' * ('DOT' in key)}]" for key, value in values]
        local = 1e6 * rtn(x).T @ P @ rtn(x)
        rows = zip(*np.tril_indices(6), strict=True)
        lines += [f"C{axes[i]}_{axes[j]} = {local[i, j]:.15e}" for i, j in rows]
    return "\n".join(lines) + "\n"
