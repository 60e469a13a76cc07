import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geqoe_jax as gq
from geqoe_jax.uncertainty.prior import square_root

X = [7000.0, 0, 0, 0, 7.5, 0.5]


def coefficient(model):
    return model.forces[-1].coefficient


def spoiled(*entries):
    P = np.eye(6)
    for i, j, value in entries:
        P[i, j] = value
    return P


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (spoiled((0, 1, 0.5)), "not symmetric"),
        (spoiled((0, 1, 1.5), (1, 0, 1.5)), "not positive semi-definite"),
        (spoiled((4, 4, 1e-20), (5, 5, 1e-20), (4, 5, 2e-20), (5, 4, 2e-20)), "semi-definite"),
        (spoiled((2, 2, -1e-30)), "variance is negative"),
        (spoiled((2, 2, np.nan)), "not finite"),
        (np.ones(6), r"shape \(6, 6\)"),
    ],
)
def test_a_bad_covariance_is_refused(covariance, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        gq.Gaussian(X, covariance)


def test_a_bad_mean_or_key_is_refused():
    with pytest.raises(gq.StateError, match="NaN"):
        gq.Gaussian([np.nan] * 6, np.eye(6))
    with pytest.raises(gq.StateError, match="unbound"):
        gq.Gaussian([7000, 1.2, 0, 0, 0, 0], np.eye(6), "keplerian")
    with pytest.raises(gq.GeqoeError, match="random key"):
        gq.Gaussian(X, np.eye(6)).sample(0, 10)


@given(st.integers(0, 6), st.integers(0, 2**32))
def test_the_root_holds_at_any_rank_and_scale(rank, seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-9, 3, 6)
    factor = rng.normal(size=(6, rank))
    root = np.asarray(square_root(factor @ factor.T * np.outer(scale, scale))) / scale[:, None]
    np.testing.assert_allclose(root @ root.T, factor @ factor.T, atol=1e-6)


def test_draws_have_the_joint_covariance(leo):
    cross = np.zeros((6, 1))
    cross[0] = 0.6 * 20 * 0.1
    initial = leo.gaussian().with_parameters(coefficient, sigma=0.1, cross_covariance=cross)
    model = leo.model(drag=2.0)
    states, (_, values) = initial.draw(model, leo.key, leo.n)
    elements = gq.convert(model, 0.0, states, "cartesian", "equinoctial")
    np.testing.assert_allclose(elements, leo.gaussian().sample(leo.key, leo.n), atol=1e-8)
    assert np.mean(values) == pytest.approx(2.0, abs=0.006)
    assert np.std(values) == pytest.approx(0.1, rel=0.04)
    assert np.corrcoef(elements[:, 0], values[:, 0])[0, 1] == pytest.approx(0.6, abs=0.04)


def test_parameters_add_up(leo):
    first = leo.gaussian().with_parameters(coefficient, sigma=0.1)
    both = first.with_parameters(lambda m: m.potentials[0].J2, covariance=[[4.0]])
    np.testing.assert_allclose(both.parameter_covariance, np.diag([0.01, 4.0]))
    assert first.parameter_covariance.shape == (1, 1) and both.covariance.shape == (6, 6)


@pytest.mark.parametrize(
    ("where", "options", "cause"),
    [
        ("drag", {"sigma": 1}, "must be a function"),
        (coefficient, {}, "either sigma or covariance"),
        (coefficient, {"sigma": -1}, "at least 0"),
        (coefficient, {"sigma": [1, 1]}, "picks 1 numbers"),
        (coefficient, {"covariance": np.ones((1, 2))}, "shape"),
        (coefficient, {"sigma": 1, "cross_covariance": np.ones((6, 1))}, "joint covariance"),
        (lambda m: m.forces[0].area, {"sigma": 1}, "area"),
    ],
)
def test_bad_parameters_are_refused(leo, where, options, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        gq.propagate_uncertainty(leo.model(), leo.gaussian().with_parameters(where, **options), 0)
