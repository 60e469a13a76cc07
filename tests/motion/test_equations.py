import jax
import numpy as np
import pytest
from orbits import EPOCH, MU, ORBITS, Push, newton, simple, state

import geqoe_jax as gq

STATES = np.stack([state(name) for name in ORBITS])


def test_the_equations_are_newtons_law_through_the_chain_rule():
    model = gq.earth_model(EPOCH, 86400.0, forces=[Push(1e-6)])

    def by_chain_rule(x):
        return jax.jvp(
            lambda t, x: gq.to_geqoe(model, t, x), (500.0, x), (1.0, newton(model, 500.0, x))
        )

    y, expected = jax.jit(jax.vmap(by_chain_rule))(STATES)
    # Two-body terms cancel in the chain rule. They are of this size.
    r, nu = np.linalg.norm(STATES[:, :3], axis=1), np.asarray(y[:, 0])
    size = np.sqrt(MU / r**3)[:, None] * np.ones(6)
    size[:, 0] *= nu * (MU / nu**2) ** (1 / 3) / r
    assert np.abs((gq.rates(model, 500.0, y) - expected) / size).max() < 1e-12


def test_with_j2_alone_nu_is_constant():
    rates = gq.rates(simple(), 0.0, gq.to_geqoe(simple(), 0.0, STATES))
    assert np.all(rates[:, 0] == 0)
    assert np.abs(rates[0, 1:]).min() > 1e-9


def test_with_no_perturbation_only_the_longitude_moves():
    y = gq.to_geqoe(simple(0.0), 0.0, STATES)
    np.testing.assert_allclose(
        gq.rates(simple(0.0), 0.0, y) / y[:, :1], np.eye(6)[[3] * 7], atol=1e-13
    )


def test_elements_of_no_orbit_are_refused():
    with pytest.raises(gq.StateError, match="unbound"):
        gq.rates(simple(), 0.0, [1e-3, 0.8, 0.8, 0, 0, 0])
