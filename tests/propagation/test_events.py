"""Crossings, against Kepler's closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbits import MU, RADIUS

import geqoe_jax as gq

KEPLER = gq.Model(MU, radius=RADIUS)


class Mix(eqx.Module):
    """One g for every case, so that they compile once: r·v, a height, a node, and a shadow."""

    weights: jax.Array
    level: float

    def __call__(self, t, x):
        r = x[:3]
        beside_the_shadow = jnp.sqrt(r[1] ** 2 + r[2] ** 2 + jnp.maximum(r[0], 0) ** 2)
        return (
            self.weights @ jnp.stack([r @ x[3:], jnp.linalg.norm(r), r[2], beside_the_shadow])
            - self.level
        )


def find(elements, which, level, end, **options):
    g = Mix(np.eye(4)[which], np.array(level, float))
    return gq.find_events(KEPLER, gq.from_keplerian(MU, elements), g, end, capacity=4, **options)


def rate(a):
    return np.sqrt(MU / a**3)


@pytest.mark.parametrize(("a", "e"), [(7200.0, 0.01), (26600.0, 0.74), (700000.0, 0.99)])
@pytest.mark.parametrize("sign", [1, -1])
def test_apsides_both_ways(a, e, sign):
    events = find([a, e, 1.0, 0.3, 0.5, sign * 1.0], 0, 0.0, sign * 9.5 / rate(a))
    expected = sign * (np.pi * np.arange(1, 4) - 1) / rate(a)
    np.testing.assert_allclose(events.times[:3], expected, rtol=1e-11)
    assert events.rising.tolist() == [False, True, False, False]
    assert events.ok.tolist() == [True, True, True, False] and events.count == 3
    radii = np.linalg.norm(events.states[:2, :3], axis=1)
    np.testing.assert_allclose(radii, [a * (1 + e), a * (1 - e)], rtol=1e-9)


def test_more_nodes_than_there_is_room_for():
    with pytest.warns(gq.GeqoeWarning, match="7 crossings"):
        events = find(
            [7000.0, 0.0, 1.0, 0.0, 0.0, 0.5], 2, 0.0, 100 + 7 * np.pi / rate(7000.0), t0=100.0
        )
    expected = 100 + (np.pi * np.arange(1, 5) - 0.5) / rate(7000.0)
    np.testing.assert_allclose(events.times, expected, rtol=1e-11)
    assert events.overflow


@pytest.mark.parametrize("depth", [1e-3, -1e-3])
def test_an_eclipse_that_grazes_by_a_metre(depth):
    # The Sun is along x. At midnight the orbit passes `depth` km inside the cylinder.
    a, n = 7000.0, rate(7000.0)
    tilt = np.arcsin((RADIUS - depth) / a)
    events = find([a, 0.0, tilt, np.pi / 2, 0.0, 0.3], 3, RADIUS, 3000.0)
    assert events.count == 2 * (depth > 0)
    if depth > 0:
        half = np.arccos(np.sqrt(a * a - RADIUS**2) / (a * np.cos(tilt)))  # about a second
        np.testing.assert_allclose(
            events.times[:2], (np.pi / 2 - 0.3 + np.array([-half, half])) / n, atol=1e-4
        )


def test_an_impact_ends_the_search():
    with pytest.warns(gq.GeqoeWarning, match="ended early"):
        events = find([7000.0, 0.2, 1.0, 0.0, 0.0, 2.0], 0, 0.0, 20000.0)
    assert events.reason == gq.Reason.IMPACT and events.count == 1


def test_the_time_to_a_height_has_derivatives_under_jit_and_vmap():
    a, e = 8000.0, 0.1
    x0 = gq.from_keplerian(MU, [a, e, 1.0, 0.3, 0.5, 0.0])

    def found(level):
        g = lambda t, x: jnp.linalg.norm(x[:3]) - level  # noqa: E731
        return gq.find_events(KEPLER, x0, g, 7000.0, direction=-1, capacity=2).times[0]

    def exact(level):
        E = 2 * np.pi - jnp.arccos((1 - level / a) / e)
        return (E - e * jnp.sin(E)) / rate(a)

    def all_three(f):
        first = lambda h: jax.value_and_grad(f)(h)  # noqa: E731
        both = lambda h: jax.jvp(first, (h,), (jnp.ones(()),))  # noqa: E731
        return lambda levels: jax.tree.leaves(jax.jit(jax.vmap(both))(levels))

    levels = np.array([7500.0, 8600.0])
    np.testing.assert_allclose(all_three(found)(levels), all_three(exact)(levels), rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"g": 3}, {"g": lambda t, x: x}, {"direction": 2}, {"capacity": 0}]
)
def test_bad_input(options):
    with pytest.raises(gq.GeqoeError, match=next(iter(options))):
        gq.find_events(
            KEPLER, [7000.0, 0, 0, 0, 7.5, 0], **{"g": lambda t, x: t, "end": 1.0} | options
        )
