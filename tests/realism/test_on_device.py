"""The realism test on the accelerator's path, against that on the host."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import geqoe_jax as gq
from geqoe_jax.realism import device_ranks, ranks
from geqoe_jax.realism.device_ranks import DeviceTest


def test_the_cloud_stays_on_the_device_and_gives_the_same_report(leo, monkeypatch):
    # Some of these samples hit the surface. The memory allows a few groups and short windows.
    problem = leo.model(), leo.gaussian(a=6490.0), leo.times * [1, 0.3, -0.1, 0.2, 0.2, 0.1]
    with pytest.warns(gq.GeqoeWarning, match="left out"):
        expected = leo.realism(*problem)
    windows, window = [], DeviceTest.window
    monkeypatch.setattr(DeviceTest, "window", lambda *x: windows.append(x[2]) or window(*x))
    with gq.device_options(path="accelerator", memory=3e6), pytest.warns(match="left out"):
        found = leo.realism(*problem)
    assert len(windows) > 2 and all(isinstance(x, jax.Array) and len(x) > 1 for x in windows)
    np.testing.assert_array_equal(found.failed, expected.failed)
    np.testing.assert_allclose(found.statistic["geqoe"], expected.statistic["geqoe"], rtol=1e-4)


@pytest.mark.slow
def test_a_mixture_is_ranked_as_on_the_host(leo):
    forecast = leo.forecast("mixture")
    states = np.array(forecast.sample(leo.key, leo.n))
    states[1, :700], states[2, 1:] = np.nan, np.nan
    expected = gq.realism_statistic(forecast, states)
    with gq.device_options(path="accelerator", memory=1e7):
        found = gq.realism_statistic(forecast, states)
    assert np.isnan(found).tolist() == [False, False, True, False, False, False]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@jax.jit
def ranked(scores, references):
    found = device_ranks.ranks_among(scores, references)
    return found, device_ranks.statistic(found)


SCORES = st.lists(st.sampled_from([np.nan, -np.inf, *range(9)]), min_size=12, max_size=12)


@given(SCORES, SCORES)
def test_ranks_with_ties_and_gaps(scores, references):
    scores, references = np.array([1.0, 2.0, *scores]), np.array(references, float)
    expected = ranks.ranks_among(*(x[~np.isnan(x)] for x in (scores, references)))
    found, Q = ranked(scores, references)
    np.testing.assert_allclose(np.array(found)[: len(expected)], expected)
    assert pytest.approx(stats.cramervonmises(expected, "uniform").statistic) == Q
