"""Our vector field and solvers in a plain `diffeqsolve`, and other solvers in `propagate`."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from orbits import EPOCH, MU, by_scipy, close, distance, newton, simple, state

import geqoe_jax as gq

LEO, MODEL = state("leo"), simple(push=1e-7)
EARTH = gq.earth_model(EPOCH, 9000.0, degree=2, third_bodies=["moon"])


def solve(field, solver, y0, t1, t0=0.0):
    controller = diffrax.PIDController(1e-12, 1e-12, dtmax=3000.0)
    term = diffrax.ODETerm(field)
    ys = diffrax.diffeqsolve(term, solver, t0, t1, None, y0, stepsize_controller=controller).ys
    return jax.tree.map(lambda y: y[0], ys)


def test_the_acceleration_is_newtons():
    states = np.stack([LEO, state("molniya")])
    expected = [newton(EARTH, 500.0, x)[3:] for x in states]
    close(gq.acceleration(EARTH, 500.0, states), expected, 1e-14)


@pytest.mark.parametrize("t1", [9000.0, -9000.0])
def test_the_papers_method_in_diffeqsolve_equals_propagate(t1):
    orbit = gq.propagate(MODEL, LEO, [t1], stm=True)
    start = gq.to_geqoe(MODEL, 0.0, LEO), jnp.eye(6)
    y, Phi = solve(gq.vector_field(MODEL, stm=True), gq.Picard(), start, t1)
    np.testing.assert_allclose(y, orbit.elements[0], rtol=1e-10)
    np.testing.assert_allclose(Phi, orbit.stm[0], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("solver", [gq.Picard(), gq.Multistep()], ids=["picard", "multistep"])
def test_newtons_equations_in_diffeqsolve(solver):
    x = solve(gq.vector_field(MODEL, "cartesian"), solver, jnp.asarray(LEO), 7000.0, 1000.0)
    assert distance(x, by_scipy(MODEL, LEO, 7000.0, 1000.0).y[:, -1]) < 0.01


def test_a_vector_field_refuses_what_it_cannot_hold():
    with pytest.raises(gq.GeqoeError, match="impulse"):
        gq.vector_field(MODEL.with_forces(gq.Impulse(1.0, [0, 0, 1e-3])))
    with pytest.raises(gq.GeqoeError, match="cartesian"):
        gq.vector_field(MODEL, "newton")


def test_nothing_is_evaluated_outside_the_span():
    y = np.array([1.05e-3, 0.01, 0.0, 2.0, 0.6, -0.3])
    for function in (
        lambda t: EARTH.potential(t, LEO[:3]),
        lambda t: gq.rates(EARTH, t, y),
        lambda t: gq.acceleration(EARTH, t, LEO),
        lambda t: gq.vector_field(EARTH, "cartesian")(t, LEO, None),
    ):
        with pytest.raises(gq.SpanError):
            function(9001.0)
        traced = jax.jit(function)
        assert np.isnan(traced(9001.0)).all() and np.isfinite(traced(9000.0)).all()
    assert np.isnan(EARTH.potentials[0](1e7, LEO[:3]))
    assert np.isnan(EARTH.forces[0](1e7, LEO)).all()


def test_a_wrapped_solver():
    orbit = gq.propagate(MODEL, LEO, [3000.0], solver=diffrax.HalfSolver(diffrax.Tsit5()))
    assert distance(orbit.states[0], by_scipy(MODEL, LEO, 3000.0).y[:, -1]) < 1e-3


def test_a_root_finder_is_the_callers():
    def run(finder):
        solver = diffrax.ImplicitEuler(root_finder=finder, root_find_max_steps=5)
        model = gq.Model(MU, forces=[gq.TangentialThrust(1e-6)])
        return jax.jit(lambda x: gq.propagate(model, x, [60.0], solver=solver, step=60).ok[0])(LEO)

    assert run(diffrax.with_stepsize_controller_tols(optimistix.Newton)())
    assert not run(optimistix.Newton(rtol=0.0, atol=0.0))  # It can never be satisfied.


def test_rk4_does_not_pass_as_adaptive():
    term = diffrax.ODETerm(lambda t, y, _: jnp.cos(t))
    run = eqx.Partial(diffrax.diffeqsolve, term, gq.RK4(), 0.0, 3.0, 0.01, 0.0)
    close(run().ys[0], np.sin(3.0), 1e-9)
    with pytest.raises((RuntimeError, ValueError), match="error estimate"):
        run(stepsize_controller=diffrax.PIDController(1e-9, 1e-9))
