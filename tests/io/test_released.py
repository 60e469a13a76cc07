"""The files in `released` were written by version 0.1.0, before the writers kept to the standard.

They have 17 digits, no xmlns:xsi, UTF-8 in KVN, unlisted frames, and manoeuvres without a mass.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geqoe_jax as gq

FOLDER = Path(__file__).parent / "released"
NOON = gq.Epoch.parse("2021-03-02T12:00:00")
COVARIANCE = np.diag([1e-2, 4e-2, 9e-2, 1e-8, 4e-8, 9e-8]) / 3


def opened(name):
    file = gq.read_orbit(FOLDER / name)
    assert (file.object_name, file.object_id) == ("ÉTOILE-试验", "2020-001A")
    assert file.comments == ("μ in km³/s²",)
    return file


def assert_covariance(start):
    sigmas = np.sqrt(np.diag(COVARIANCE))
    assert_allclose(start.covariance / np.outer(sigmas, sigmas), np.eye(6), atol=1e-12)


@pytest.mark.parametrize("form", ["kvn", "xml"])
def test_an_oem(samples, form):
    file = opened(f"oem.{form}")
    epoch, times, states = file.ephemeris()
    expected = samples.circular([0, 60, 60, 120])
    expected[2:, 4] += 1e-3
    assert (epoch, len(file.segments), file.notes) == (NOON, 2, ())
    assert_array_equal(times, [0, 60, 60, 120])
    assert_allclose(states, expected, rtol=1e-15)
    for time in times:
        assert_covariance(file.initial(NOON + time))


@pytest.mark.parametrize("form", ["kvn", "xml"])
def test_an_opm(samples, form):
    start = opened(f"opm.{form}").initial()
    assert (start.epoch, start.spacecraft) == (NOON, gq.Spacecraft(None, 1 / 3, 2.2))
    assert_allclose(start.state, samples.circular(60), rtol=1e-13)
    assert_covariance(start)
    assert start.manoeuvres == (
        gq.PlannedManoeuvre(600, (1e-3, -3e-3, 2e-3), "TNW"),
        gq.PlannedManoeuvre(900, (0, 1 / 700, 0), "RTN", 30, -1e-5),
    )
