"""A Gaussian over a disc, a ball and a sphere, against closed forms and SciPy's quadrature."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from geqoe_jax.conjunction.methods import hard_body

log_disc, log_ball, log_entry_rate = map(
    jax.jit, (hard_body.log_disc, hard_body.log_ball, hard_body.log_entry_rate)
)
decades = st.floats(-2.5, 2.5).map(lambda x: 10.0**x)


@given(decades, st.floats(-3, 12), st.floats(0, 6.3))
def test_a_round_gaussian_is_a_noncentral_chi_squared(sigma, beyond, angle):
    distance = abs(1 + beyond * sigma)
    mean = distance * np.array([np.cos(angle), np.sin(angle), 0.0])
    for size, function, error in (2, log_disc, 2e-5), (3, log_ball, 3e-3):
        if size == 2 or sigma > 0.05:  # A ball blurs its Gaussian by 1e-3 of its radius.
            exact = stats.ncx2.logcdf(sigma**-2, size, (distance / sigma) ** 2)
            found = function(mean[:size], sigma**2 * np.eye(size), 1.0)
            assert found == pytest.approx(exact, abs=error + 1e-4 * (size - 2) * beyond**2)


@given(decades, st.floats(1, 1000), st.floats(-6, 6), st.floats(-6, 6), st.floats(0, 3.2))
def test_a_long_gaussian_agrees_with_adaptive_quadrature(thin, ratio, across, along, angle):
    wide, x, y = max(thin * ratio, 0.1), 0.5 + across * thin, abs(along) * thin * ratio

    def strip(u):
        half = np.sqrt(1 - u * u)
        return stats.norm.pdf(u, x, thin) * np.diff(stats.norm.cdf([-half, half], y, wide))[0]

    exact = integrate.quad(
        strip, -1, 1, points=np.clip([x - 8 * thin, x, x + 8 * thin], -1, 1), epsabs=0, epsrel=1e-7
    )
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    found = log_disc(turn @ [x, y], turn @ np.diag([thin, wide]) ** 2 @ turn.T, 1.0)
    assert found == pytest.approx(np.log(exact[0]), abs=1e-5)


def test_the_far_tail_is_that_of_a_half_plane():
    assert log_disc(np.array([0.0, 3.0]), 1e-6 * np.eye(2), 1.0) == pytest.approx(-2e6, rel=1e-4)


@pytest.mark.parametrize("sigma", [0.3, 1.0, 50.0])
def test_a_gas_at_rest_enters_at_the_rate_of_kinetic_theory(sigma):
    covariance = np.diag([sigma**2] * 3 + [4.0] * 3)
    density = stats.multivariate_normal.pdf([1.0, 0, 0], cov=sigma**2 * np.eye(3))
    exact = 4 * np.pi * density * 2 / np.sqrt(2 * np.pi)
    assert np.exp(log_entry_rate(np.zeros(6), covariance, 1.0)) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("sigmas", [(5.0, 9.0, 20.0), (0.02, 0.3, 4.0), (0.02, 0.03, 0.05)])
def test_the_entries_of_a_straight_flight_sum_to_the_disc(sigmas):
    turn = stats.special_ortho_group.rvs(3, random_state=1)
    covariance, miss = np.zeros((6, 6)), np.array([0.5, 0.7, 0.0])
    covariance[:3, :3] = turn @ np.diag(sigmas) ** 2 @ turn.T
    times = (1 + 7 * sigmas[2]) * np.linspace(-1, 1, 400)
    rates = [log_entry_rate(np.r_[miss[:2], t, 0, 0, 1], covariance, 1.0) for t in times]
    disc = np.exp(log_disc(miss[:2], covariance[:2, :2], 1.0))
    assert np.trapezoid(np.exp(rates), times) == pytest.approx(disc, rel=3e-3)
