"""The forms of distribution and the test's statistics, with no dynamics."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from geqoe_jax.numerics.cramer_von_mises import chi_squared_cdf, statistic
from geqoe_jax.realism.ranks import ranks_among
from geqoe_jax.uncertainty.distributions.base import even_normals
from geqoe_jax.uncertainty.distributions.mixture import Mixture
from geqoe_jax.uncertainty.distributions.quadratic import Quadratic
from geqoe_jax.uncertainty.distributions.splitting import split
from geqoe_jax.uncertainty.nonlinearity import misfit


def test_the_statistic_is_scipys():
    z = np.random.default_rng(0).chisquare(6, 500)
    expected = stats.cramervonmises(z, "chi2", (6,)).statistic
    assert statistic(np.asarray(chi_squared_cdf(z))) == pytest.approx(expected)


@given(st.integers(1, 400))
def test_a_split_keeps_the_mean_and_the_variance(count):
    weights, means, sigma = split(count)
    moments = weights.sum(), weights @ means, weights @ means**2 + sigma**2
    np.testing.assert_allclose(moments, (1, 0, 1), atol=1e-14)
    x = np.linspace(-5, 5, 201)
    below = special.ndtr((x[:, None] - means[None]) / sigma) @ weights
    assert np.abs(below - special.ndtr(x)).max() < (0.02 if count < 8 else 3e-4)


def test_ranks_spread_ties_evenly():
    scores = np.concatenate([np.full(300, -np.inf), np.arange(700.0)])
    assert statistic(ranks_among(scores, scores - 0.5)) < 0.01


def test_near_components_give_the_whole_density_of_a_curve_that_wraps():
    weights, along, sigma = split(32)
    means, roots = np.zeros((32, 6)), np.tile(np.eye(6), (32, 1, 1))
    means[:, 0], means[:, 1], means[:, 3] = along, 5 * np.sin(2 * along), 3 * along
    roots[:, 0, 0], roots[:, 3, 0], roots[:, 3, 3] = sigma, 3 * sigma, 0.01
    distribution = Mixture(*map(jax.numpy.asarray, (weights, means, roots)))
    y = np.asarray(distribution.points(distribution.even_draws(1024)))
    parts = [
        stats.multivariate_normal(m, R @ R.T).pdf(y) for m, R in zip(means, roots, strict=True)
    ]
    wrapped = np.column_stack([y[:, :3], y[:, 3] % (2 * np.pi), y[:, 4:]]).T
    exact = jax.jit(lambda y: distribution.log_density(y, (3,)))(wrapped)
    np.testing.assert_allclose(exact, np.log(weights @ parts), atol=1e-6)
    quick = jax.jit(lambda y: distribution.scores(y, (3,)))(
        wrapped.reshape(6, -1, 16).swapaxes(0, 1)
    )
    assert np.ptp(np.log(quick).ravel() - exact) < 1e-3


@pytest.mark.parametrize("size", [6, 7])
def test_a_strong_shear_has_its_closed_form_density(size):
    """y1 = z1 + 30 z0², and with a seventh input y2 = z2 + 0.2 z0 z6: normal, given y0."""
    bend = np.zeros((6, size, size))
    bend[1, 0, 0], bend[2, 0, 6:], bend[2, 6:, 0] = 30, 0.1, 0.1
    rng = np.random.default_rng(0)
    mix, turn = rng.normal(size=(6, 6)), np.linalg.qr(rng.normal(size=(size, size)))[0]
    turned = np.einsum("ia,abc,bj,ck->ijk", mix, bend, turn, turn)
    distribution = Quadratic(*map(jax.numpy.asarray, (np.ones(6), mix @ turn[:6], turned)))
    y = np.asarray(distribution.points((rng.normal(size=(200, size)), None)))
    u = np.linalg.solve(mix, y.T - 1)
    u[1] -= 30 * u[0] ** 2
    sigmas = np.ones_like(u)
    sigmas[2] = np.sqrt(1 + (size - 6) * (0.2 * u[0]) ** 2)
    expected = stats.norm.logpdf(u, scale=sigmas).sum(axis=0) - np.linalg.slogdet(mix)[1]
    found = jax.jit(lambda y: distribution.log_density(y, ()))(y.T)
    np.testing.assert_allclose(found, expected, atol=1e-6 if size == 6 else 1e-3)


@pytest.mark.parametrize(("size", "recentred"), [(6, True), (6, False), (8, False)])
def test_the_misfit_is_that_of_samples_pushed_through_the_map(size, recentred):
    rng = np.random.default_rng(1)
    J = np.linalg.qr(rng.normal(size=(size, 6)))[0].T
    B = 0.012 * rng.normal(size=(6, size, size))
    B = (B + B.swapaxes(1, 2)) / 2 + 0.012 * np.eye(size)[None] * rng.normal(size=(6, 1, 1))
    z = even_normals(1 << 17, size)[0]
    bent = np.sum((z @ B.swapaxes(0, 1).reshape(size, -1)).reshape(-1, 6, size) * z[:, None], 2)
    w = np.concatenate([bent + z @ J.T, bent - z @ J.T])
    w -= recentred * w.mean(axis=0)
    found = statistic(special.chdtr(6, np.sum(w**2, axis=1))) / len(w)
    assert misfit(J[None], B[None], recentred)[0] == pytest.approx(found, rel=0.2)
