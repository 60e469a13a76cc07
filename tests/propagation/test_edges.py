"""The integrator never steps over a manoeuvre."""

import jax.numpy as jnp
import numpy as np
import pytest
from orbits import MU, by_scipy, central, close, distance, state

import geqoe_jax as gq

CIRCLE, LEO = state("circular equatorial"), state("leo")


def one_orbit(model, x0, times, **options):
    orbit = gq.propagate(model, x0, times, stm=True, **options)
    return orbit.states, orbit.cartesian_stm


def in_a_cloud(model, x0, times, **options):
    cloud = gq.propagate_cloud(model, [x0], times, stm=True, **options)
    return cloud.states[:, 0], cloud.cartesian_stm[:, 0]


def manoeuvres(start, kick=0.0, times=(1500.0, -2500.0), acceleration=1e-5):
    kicks = [gq.Impulse(t, kick * np.array([1.0, 0.3, -0.5]), "TNW") for t in times]
    return gq.Model(MU, forces=[gq.Burn(start, 1.0, [acceleration, 0, 0], "TNW"), *kicks])


@pytest.mark.parametrize("run", [one_orbit, in_a_cloud])
@pytest.mark.parametrize("tolerance", [1e-6, 1e-12])
def test_a_one_second_burn_raises_the_orbit(run, tolerance):
    rise = 2e-5 / np.sqrt(MU / 7000.0**3)  # 18.6 m
    for start, times, share in [
        (3000.0, [2999.0, 3000.5, 9000.0], [0, 0.5, 1]),
        (3000.0, [3000.0, 3001.0, 3001.0], [0, 1, 1]),
        (0.0, [0.0, 1.0, -50.0], [0, 1, 0]),
        (-3000.0, [-2999.0, -3000.0, -9000.0], [0, -1, -1]),
    ]:
        states = np.asarray(run(manoeuvres(start), CIRCLE, times, tolerance=tolerance)[0])
        a = 1 / (2 / np.linalg.norm(states[:, :3], axis=1) - (states[:, 3:] ** 2).sum(axis=1) / MU)
        np.testing.assert_allclose(a - 7000, rise * np.array(share), atol=5e-5)


@pytest.mark.parametrize("run", [one_orbit, in_a_cloud])
def test_impulses_are_applied_forward_and_undone_backward(run):
    model, coast = manoeuvres(0.0, 0.1, acceleration=0.0), gq.Model(MU)
    states, stm = run(model, LEO, [1500.0, 5000.0, -4000.0], tolerance=1e-13)

    def kicked(x):
        return x + np.pad(model.forces[1].kick(x), (3, 0))

    after = kicked(by_scipy(coast, LEO, 1500.0).y[:, -1])
    close(states[0], after, 1e-10)
    assert distance(states[1], by_scipy(coast, after, 3500.0).y[:, -1]) < 1e-3
    undone = kicked(by_scipy(coast, np.asarray(states[2]), 1500.0).y[:, -1])
    assert distance(by_scipy(coast, undone, 2500.0).y[:, -1], LEO) < 1e-3

    step = np.array([1, -1, 1, 1e-3, 1e-3, -1e-3])
    moved = lambda s: run(model, LEO + s * step, [1500.0, 5000.0, -4000.0], tolerance=1e-13)[0]  # noqa: E731
    close(stm @ step, central(moved, 0.0, 0.1), 1e-7)


@pytest.mark.parametrize("run", [one_orbit, in_a_cloud])
def test_impulses_at_the_epoch_and_at_the_end_count_once(run):
    model = manoeuvres(5.0, 0.01, (0.0, 0.0), 0.0)
    states = run(model, LEO, [0.0, -1e-6, 0.0])[0]
    close(states[1], LEO, 1e-8)
    speed = np.linalg.norm(states[0, 3:] - LEO[3:])
    assert speed == pytest.approx(0.02 * np.linalg.norm([1, 0.3, 0.5]), rel=1e-5)


def test_an_impulse_to_escape_ends_the_elements_at_once():
    with pytest.warns(gq.GeqoeWarning, match="unbound"):
        orbit = gq.propagate(manoeuvres(0.0, 5.0), LEO, [1499.0, 1500.0, 9000.0], stm=True)
    assert orbit.reason.tolist() == [0, gq.Reason.UNBOUND, gq.Reason.UNBOUND]


def test_an_eclipse_takes_few_steps():
    sun = lambda t: jnp.array([1.496e8, 0.0, 0.0])  # noqa: E731
    model = gq.Model(MU, forces=[gq.RadiationPressure(1.4, 5.0, 500.0, sun=sun)])
    for end in 11700.0, -11700.0:  # two revolutions, where error control alone takes over 50 steps
        orbit = gq.propagate(model, CIRCLE, [end], max_steps=12)
        assert distance(orbit.states[0], by_scipy(model, CIRCLE, end, max_step=20).y[:, -1]) < 2e-3
