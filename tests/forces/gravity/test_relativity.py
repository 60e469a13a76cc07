import jax
import numpy as np
import pytest

import geqoe_jax as gq


def test_mercurys_perihelion_advances_by_43_arcseconds_a_century():
    mu, a, e = 1.32712440041e11, 57909050.0, 0.20563
    n, E = np.sqrt(mu / a**3), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    b, weight = a * np.sqrt(1 - e * e), 1 - e * np.cos(E)
    r = np.stack([a * (np.cos(E) - e), b * np.sin(E), 0 * E], axis=1)
    v = np.stack([-a * np.sin(E), b * np.cos(E), 0 * E], axis=1) * (n / weight)[:, None]
    P = np.asarray(jax.vmap(gq.Relativity(mu), (None, 0))(0.0, np.hstack([r, v])))
    e_rate = (np.cross(P, np.cross(r, v)) + np.cross(v, np.cross(r, P))) / mu
    advance = np.mean(e_rate[:, 1] * weight) / e * 36525 * 86400
    assert np.degrees(advance) * 3600 == pytest.approx(42.98, abs=0.01)


def test_a_circular_orbit_is_pushed_outwards():
    mu, r = 398600.4415, 7000.0
    found = gq.Relativity(mu)(0.0, np.array([r, 0, 0, 0, np.sqrt(mu / r), 0]))
    np.testing.assert_allclose(found, [3 * mu**2 / (299792.458**2 * r**3), 0, 0], rtol=1e-13)


def test_without_mu_it_is_refused():
    with pytest.raises(gq.GeqoeError, match="mu="):
        gq.Relativity()(0.0, np.ones(6))
