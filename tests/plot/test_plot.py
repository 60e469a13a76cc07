"""What the pictures draw, against closed forms. Two-body forecasts need no integration."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy import stats

import geqoe_jax as gq
from geqoe_jax import plot
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.distributions.quadratic import Quadratic
from geqoe_jax.uncertainty.forecast import Forecast

MU, A = 398600.4415, 7000.0
RATE = np.sqrt(MU / A**3)
MODEL = gq.Model(MU)
TIMES = np.array([8, 0, 2]) * 2 * np.pi / RATE  # Whole turns: the mean is always on the x axis.
SIGMAS = np.array([4e-3 * RATE, 1e-3, 1e-3, 1e-4, 1e-3, 1e-3])
N = 20_000


def axes():
    return Figure().subplots()


def gaussian(elements, mean, root):
    mean, root = np.broadcast_to(mean, (3, 6)), np.broadcast_to(root, (3, 6, 6))
    distribution = Normal(jnp.asarray(mean), jnp.asarray(root))
    moments = distribution.mean, jnp.asarray(root @ root.mT)
    return Forecast(
        MODEL,
        jnp.asarray(TIMES),
        elements,
        *moments,
        distribution,
        jnp.zeros(3, int),
        0.0,
        "linear",
        None,
    )


def cartesian(root):
    """On the y axis and moving along z, so that R, T and N are y, z and x."""
    return gaussian("cartesian", [0, A, 0, 0, 0, A * RATE], root)


@pytest.fixture(scope="module")
def banana():
    """The exact two-body forecast, in which only 𝓛 moves, and true states at each time."""
    stm = np.tile(np.eye(6), (3, 1, 1))
    stm[:, 3, 0] = TIMES
    mean, root = stm @ np.array([RATE, 0, 0, 0, 0, 0]), stm @ np.diag(SIGMAS)
    y = mean[:, None] + np.random.default_rng(0).normal(size=(N, 6)) @ root.mT
    return gaussian("geqoe", mean, root), np.asarray(gq.to_cartesian(MODEL, 0.0, y))


def inside(ax, line=0):
    outline = Path(ax.lines[line].get_xydata()[:-1])
    return outline.contains_points(ax.collections[0].get_offsets()).mean()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(0.3, 0.995), st.sampled_from(["TR", "RT", "TN", "NR"]))
def test_a_cartesian_contour_is_the_ellipse(seed, share, plane):
    root = np.diag([1, 0.1, 30, 1e-3, 1e-3, 1e-3]) @ np.random.default_rng(seed).normal(size=(6, 6))
    ax = plot.cloud(cartesian(root), ax=axes(), plane=plane, probability=share)
    rows, points = root[["NRT".index(letter) for letter in plane]], ax.lines[0].get_xydata()[:-1]
    radii = np.sqrt(np.sum(points * np.linalg.solve(rows @ rows.T, points.T).T, axis=1))
    np.testing.assert_allclose(radii, np.sqrt(-2 * np.log(1 - share)), rtol=0.12)
    np.testing.assert_allclose(radii.mean(), np.sqrt(-2 * np.log(1 - share)), rtol=0.03)


@pytest.mark.parametrize("plane", ["TR", "RT", "TN", "RN"])
@pytest.mark.parametrize("share", [0.5, 0.99])
def test_a_bent_contour_holds_its_share_of_the_truth(banana, plane, share):
    ax = plot.cloud(*banana, axes(), index=0, plane=plane, probability=share)
    assert abs(inside(ax) - share) < 5 * np.sqrt(share * (1 - share) / N)


def test_the_bent_contour_is_thin_and_the_ellipse_misses(banana):
    forecast, states = banana
    ellipse = gaussian("cartesian", [A, 0, 0, 0, A * RATE, 0], np.diag([20, 1400, 14, 1, 1, 1]))
    ax = plot.cloud([forecast, ellipse], states, axes(), index=0)
    T, R = ax.lines[0].get_xydata()[:-1].T
    assert R.min() < -1000 and np.abs(np.hypot(T, R + A) - A).max() < 80
    assert inside(ax, 1) < 0.6
    np.testing.assert_allclose(
        ax.collections[0].get_offsets()[:, 1], states[0, :, 0] - A, atol=1e-6
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("along-track (km)", "radial (km)")


@pytest.mark.parametrize("spread", [[0, 0, 0], [0, 1, 0], [0, 0, 1]])
def test_a_singular_forecast_is_a_line_or_a_point(spread):
    ax = plot.cloud(cartesian(np.diag([*spread, 0, 0, 0.0])), ax=axes())
    reach = np.abs(ax.lines[0].get_xydata()[:-1]).max(axis=0)
    np.testing.assert_allclose(reach, 2.576 * np.array(spread[:0:-1]), rtol=0.2, atol=1e-9)


def test_sigmas_follow_the_two_body_drift(banana):
    ax = plot.sigmas(banana[0], axes())
    (hours, radial), (_, along), (_, across) = (line.get_data() for line in ax.lines)
    t = np.sort(TIMES)
    nu, p1, p2, L, q1, _ = SIGMAS
    np.testing.assert_allclose(hours, t / 3600)
    np.testing.assert_allclose(radial, A * np.hypot(2 * nu / (3 * RATE), p2))
    np.testing.assert_allclose(along, A * np.sqrt((nu * t) ** 2 + L**2 + 4 * p1**2))
    np.testing.assert_allclose(across, 2 * A * q1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (hours)", "σ of position (km)")


def test_sigmas_of_velocity_are_on_the_local_axes():
    ax = plot.sigmas(cartesian(np.diag([1.0, 2, 3, 4, 5, 6])), axes(), velocity=True)
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines], [5, 6, 4])
    assert "km/s" in ax.get_ylabel()


def test_quantiles_are_the_squared_distances_without_failed_states(banana):
    forecast, states = banana
    z = np.random.default_rng(0).normal(size=(N, 6))
    lost = np.concatenate([states[0], np.full((5, 6), np.nan)])
    expected, found = plot.quantiles(forecast, lost, axes(), index=0).lines[0].get_data()
    np.testing.assert_allclose(found, np.sort(np.sum(z**2, axis=1)), rtol=1e-6)
    np.testing.assert_allclose(expected, stats.chi2(6).ppf((np.arange(N) + 0.5) / N))


def test_a_curved_law_with_no_bend_has_the_gaussians_quantiles(banana):
    forecast, states = banana
    distribution = Quadratic(
        forecast.distribution.mean, forecast.distribution.root, jnp.zeros((3, 6, 6, 6))
    )
    both = [forecast, eqx.tree_at(lambda f: f.distribution, forecast, distribution)]
    exact, ranked = plot.quantiles(both, states, axes()).lines[:2]
    np.testing.assert_allclose(ranked.get_ydata()[50:-50], exact.get_ydata()[50:-50], rtol=0.01)
    assert exact.get_color() != ranked.get_color() and exact.get_label() != ranked.get_label()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_horizon_is_marked_on_the_threshold(sign):
    statistic = {"aeqoe": np.array([5.0, 0.1, 2.0]), "geqoe": np.full(3, 0.1)}
    report = gq.RealismReport(sign * TIMES, statistic, np.zeros(3), 100, 2 * np.pi / RATE)
    ax = axes()
    assert plot.realism(report, ax) is ax
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[2 * sign, 1.16]])
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["AEqOE: fails at 2.00", "GEqOE: never fails", "threshold, 1.16"]


def test_bad_input_is_named_and_draws_nothing(banana):
    forecast, states = banana
    later = eqx.tree_at(lambda f: f.times, forecast, forecast.times + 1)
    failed = eqx.tree_at(lambda f: f.reason, forecast, jnp.full(3, int(gq.Reason.IMPACT)))
    other = gq.Cloud(later.times, states, None, None, np.zeros((3, N), int))
    ax = axes()
    for message, call in {
        "must come from gq.realism": lambda: plot.realism(forecast, ax),
        "what propagate_uncertainty returns": lambda: plot.sigmas(states, ax),
        "empty": lambda: plot.cloud([], states, ax),
        "times differ": lambda: plot.cloud([forecast, later], states, ax),
        "to the same ones": lambda: plot.quantiles(forecast, other, ax),
        "one of the 3 times": lambda: plot.cloud(forecast, states, ax, index=3),
        "hit the surface": lambda: plot.cloud(failed, states, ax),
        "Unknown plane": lambda: plot.cloud(forecast, states, ax, plane="XY"),
        "probability": lambda: plot.cloud(forecast, states, ax, probability=99),
        "shape": lambda: plot.cloud(forecast, states[:2], ax),
        "No state is finite": lambda: plot.quantiles(forecast, states * np.nan, ax),
        "singular": lambda: plot.quantiles(cartesian(np.zeros((6, 6))), states, ax),
    }.items():
        with pytest.raises(gq.GeqoeError, match=message):
            call()
    assert not ax.has_data()
