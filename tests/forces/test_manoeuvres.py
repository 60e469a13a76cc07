import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import geqoe_jax as gq
from geqoe_jax.forces.surroundings import mass_at

X = jnp.array([0.0, 7000.0, 0.0, 0.0, 3.0, 4.0])  # R is y, V is (0, 0.6, 0.8), and W is x.


@pytest.mark.parametrize(
    ("frame", "expected"),
    [("icrf", [1, 2, 3]), ("RSW", [3, 1, 2]), ("TNW", [3, 0.6 - 1.6, 0.8 + 1.2])],
)
def test_each_frame_points_the_right_way(frame, expected):
    np.testing.assert_allclose(gq.Impulse(5.0, [1, 2, 3], frame).kick(X), expected, atol=1e-14)
    np.testing.assert_allclose(gq.Burn(0.0, 9.0, [1, 2, 3], frame)(1.0, X), expected, atol=1e-14)


def test_a_burn_is_on_from_ignition_to_just_before_cut_off():
    burn = gq.Burn(10.0, 5.0, [1e-5, 0, 0])
    assert [bool(burn(t, X)[0]) for t in (9.999, 10.0, 14.999, 15.0)] == [False, True, True, False]
    assert burn.edges.tolist() == [10.0, 15.0]


def test_a_burn_obeys_the_rocket_equation():
    burn = gq.Burn(10.0, 100.0, [1e-3, 0, 0], mass=500.0, mass_flow=2.0)
    exhaust, push = 1e-3 * 500.0 / 2.0, jax.jit(lambda t: burn(t, X)[0])
    assert quad(push, 10, 110)[0] == pytest.approx(exhaust * np.log(500 / 300), rel=1e-12)


def test_the_mass_follows_manoeuvres_on_both_sides_of_the_epoch():
    plan = [
        gq.Impulse(-50.0, [0, 0, 1e-3], propellant=7.0),
        gq.Burn(-10.0, 30.0, [1e-5, 0, 0], mass=101.0, mass_flow=0.1),
        gq.Impulse(0.0, [0, 0, 1e-3], propellant=5.0),
    ]
    found = [mass_at(t, 100.0, plan) for t in (-60.0, -50.0, -5.0, 0.0, 10.0, 99.0)]
    np.testing.assert_allclose(found, [108.0, 101.0, 100.5, 95.0, 94.0, 93.0])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gq.Impulse(0.0, [1, 2]), "shape"),
        (lambda: gq.Impulse(0.0, [1, 2, 3], "body"), "manoeuvre frame"),
        (lambda: gq.Impulse(0.0, [1, 2, 3], propellant=-1.0), "propellant"),
        (lambda: gq.Burn(0.0, 0.0, [1, 2, 3]), "duration"),
        (lambda: gq.Burn(0.0, 10.0, [1, 2, 3], mass_flow=0.01), "needs the mass"),
        (lambda: gq.Burn(0.0, 10.0, [1, 2, 3], mass=5.0, mass_flow=1.0), "spends 10 kg"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        make()
