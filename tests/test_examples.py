"""Each example runs, and converges to an answer that is known without it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import quick
from scipy.integrate import solve_ivp

EXAMPLES = Path(__file__).parents[1] / "examples"
MU = 398600.4415

RUN = """
import json, runpy, sys, jax
result = runpy.run_path(sys.argv[1])["main"]()
print(json.dumps([leaf.tolist() for leaf in jax.tree.leaves(result)]))
"""


def run(name):
    """The arrays that the example's `main` returns."""
    command = [sys.executable, "-c", RUN, EXAMPLES / name]
    env = os.environ | quick.environment()
    done = subprocess.run(command, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return map(np.array, json.loads(done.stdout.splitlines()[-1]))


@pytest.mark.slow
def test_j2_and_the_thrust_are_recovered():
    estimate, sigmas = run("fit_j2_and_thrust.py")
    truth = np.array([6878.0, 500.0, 900.0, -1.1, 4.6, 5.9, 1.08263e-3, 4e-8])
    assert np.all(np.abs(estimate - truth) < 4 * sigmas)
    assert np.all(sigmas[6:] < 1e-3 * truth[6:])


@pytest.mark.slow
def test_the_profile_reaches_the_target_with_the_least_effort():
    (coefficients,) = run("reach_target_orbit.py")
    duration, k = 17_500.0, np.arange(coefficients.shape[1])
    (a0, a1), (i0, i1) = (7000.0, 7020.0), np.radians([51.6, 51.7])
    v0, v1 = np.sqrt(MU / a0), np.sqrt(MU / a1)

    def newton(t, x):
        r, v = x[:3], x[3:]
        R, N = (u / np.linalg.norm(u) for u in (r, np.cross(r, v)))
        rtn = coefficients @ (np.where(k, 2**0.5, 1) * np.cos(np.pi * k * t / duration))
        return np.append(v, -MU * R / (r @ r) + rtn @ np.array([R, np.cross(N, R), N]))

    start = [a0, 0, 0, 0, v0 * np.cos(i0), v0 * np.sin(i0)]
    flown = solve_ivp(newton, (0, duration), start, "DOP853", rtol=1e-12, atol=1e-12)
    r, v = np.split(flown.y[:, -1], 2)
    assert abs(np.linalg.norm(r) - a1) < 1e-5 and abs(r @ v) / a1 < 1e-8
    pole = np.array([0, -np.sin(i1), np.cos(i1)])
    np.testing.assert_allclose(np.cross(r, v) / (a1 * v1), pole, atol=1e-9)

    # Gauss's equations near a circle: a constant thrust along the track, and a cosine across it.
    least = ((v0 - v1) ** 2 + 2 * v0 * v1 * (i1 - i0) ** 2) / duration
    np.testing.assert_allclose(duration * np.sum(coefficients**2), least, rtol=0.005)
