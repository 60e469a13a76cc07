import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbits import DAY, EPOCH, MU, ORBITS, RADIUS, by_scipy, close, distance, period, simple, state

import geqoe_jax as gq
from geqoe_jax.solvers.multistep import Multistep
from geqoe_jax.solvers.picard import Picard

LEO = state("leo")
SCALE = np.array([1, 1, 1, 1e3, 1e3, 1e3])


def scaled(stm):
    return np.asarray(stm) * SCALE[:, None] / SCALE[None]


def test_against_orekit(shared):
    for case in json.loads((shared / "reference/orekit.json").read_text())["cases"]:
        gravity = "GGM05C" if case["degree"] == 8 else shared / "data/gravity/GGM05C.gfc"
        model = gq.earth_model(
            gq.Epoch.parse(case["epoch"], "TDB"), 5 * DAY, gravity, case["degree"]
        )
        orbit = gq.propagate(model, case["initial_state"], [case["seconds"]], stm=True)
        assert distance(orbit.states[0], case["final_state"]) < 0.02, case["name"]
        close(scaled(orbit.cartesian_stm[0]), scaled(case["stm"]), 1e-7)


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_earth_model_against_scipy_across_a_leap_second(name, sign):
    epoch = gq.Epoch.parse("2016-12-31T23:00:00" if sign > 0 else "2017-01-01T01:00:00", "UTC")
    model, t = gq.earth_model(epoch, sign * 5 * DAY), sign * min(3 * period(name), DAY)
    orbit = gq.propagate(model, state(name), [t], stm=True)
    assert distance(orbit.states[0], by_scipy(model, state(name), t).y[:, -1]) < 0.002


def test_a_kepler_orbit_follows_its_closed_form_for_a_thousand_revolutions():
    times = np.array([0.3, 1, -7.25, 1000]) * period("molniya")
    orbit = gq.propagate(simple(0.0), state("molniya"), times, stm=True)
    advance = 2 * np.pi * times / period("molniya")
    expected = gq.from_keplerian(MU, ORBITS["molniya"] + advance[:, None] * np.eye(6)[5])
    assert distance(orbit.states, expected) < 0.01
    np.testing.assert_allclose(orbit.elements[:, 3] - orbit.elements[0, 3], advance - advance[0])
    np.testing.assert_allclose(orbit.stm[:, 3, 0], times)


def test_times_come_back_in_the_order_given():
    model = simple(push=1e-7)
    orbit = gq.propagate(model, LEO, [9000.0, -4000.0, 0.0, 9000.0], stm=True)
    for t, x in zip(orbit.times[:2], orbit.states, strict=False):
        assert distance(x, by_scipy(model, LEO, float(t)).y[:, -1]) < 1e-3
    np.testing.assert_array_equal(orbit.states[0], orbit.states[3])
    np.testing.assert_allclose(orbit.states[2], LEO, rtol=1e-13)
    np.testing.assert_allclose(scaled(orbit.cartesian_stm[2]), np.eye(6), atol=1e-11)
    for times in ([0.0] * 4, [-1.0, -2.0, -1e-9, -3.0]):
        assert distance(gq.propagate(model, LEO, times, stm=True).states, LEO) < 3e4
    empty = gq.propagate(model, LEO, [], stm=True)
    assert (empty.states.shape, empty.stm.shape, empty.ok.shape) == ((0, 6), (0, 6, 6), (0,))


def test_many_times_in_one_step_are_all_written():
    times = np.random.default_rng(0).uniform(-9000, 9000, 3000)
    orbit = gq.propagate(simple(0.0), LEO, times)
    expected = ORBITS["leo"] + 2 * np.pi * times[:, None] / period("leo") * np.eye(6)[5]
    assert distance(orbit.states, gq.from_keplerian(MU, expected)) < 1e-4


@pytest.mark.parametrize("name", ["leo", "molniya", "circular equatorial"])
def test_transition_matrices_are_symplectic_and_compose(name):
    whole = gq.propagate(simple(), state(name), [2e4, 5e4, 0.0, 0.0], stm=True)
    leg = gq.propagate(simple(), whole.states[0], [3e4] * 4, stm=True)
    Phi, J = scaled(whole.cartesian_stm[1]), np.kron([[0, 1], [-1, 0]], np.eye(3))
    np.testing.assert_allclose(Phi.T @ J @ Phi, J, atol=1e-12 * np.abs(Phi).max() ** 2)
    close(scaled(leg.cartesian_stm[0] @ whole.cartesian_stm[0]), Phi, 1e-10)
    assert np.ptp(whole.elements[:, 0]) == 0


@pytest.mark.parametrize(
    ("options", "metres"),
    [
        ({"equations": "cartesian"}, 1e-3),
        ({"jacobian": "analytic"}, 1e-6),
        ({"solver": gq.RK4(), "step": 60.0}, 0.05),
        ({"solver": diffrax.Dopri8()}, 1e-2),
    ],
    ids=["cartesian", "analytic", "rk4", "dopri8"],
)
def test_other_methods_agree(options, metres):
    model, times = simple(push=1e-7), [30000.0, -4000.5, 0.0, 77.7]
    orbit, expected = (gq.propagate(model, LEO, times, True, **o) for o in (options, {}))
    assert distance(orbit.states, expected.states) < metres
    np.testing.assert_allclose(orbit.elements, expected.elements, rtol=1e-7)
    close(scaled(orbit.cartesian_stm), scaled(expected.cartesian_stm), 1e-7)
    close(orbit.stm, expected.stm, 1e-7)


def test_the_error_follows_the_tolerance():
    model, x0, times = simple(push=1e-7), state("molniya"), [5 * DAY] * 4
    errors = [
        distance(
            *(
                gq.propagate(model, x0, times, solver=diffrax.Tsit5(), tolerance=t).states
                for t in (tol, 1e-14)
            )
        )
        for tol in (1e-6, 1e-9, 1e-12)
    ]
    assert errors[0] > 30 * errors[1] > 900 * errors[2] > 0


@pytest.mark.parametrize("solver", [Picard(), Multistep()], ids=["picard", "multistep"])
def test_our_solvers_work_in_diffeqsolve(solver):
    term = diffrax.ODETerm(lambda t, y, _: jnp.array([y[1], -y[0] + jnp.cos(2 * t)]))
    times = -jnp.linspace(0, 10, 7)
    solution = diffrax.diffeqsolve(
        term, solver, 0.0, -10.0, -0.1, jnp.array([2 / 3, 0.0]),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-11, 1e-11),
    )  # fmt: skip
    np.testing.assert_allclose(solution.ys[:, 0], np.cos(times) - np.cos(2 * times) / 3, atol=1e-9)


@pytest.mark.parametrize("depth", [300.0, 0.5])
def test_an_impact_is_flagged_from_its_time_on(depth):
    a = 20000.0
    x0 = np.asarray(gq.from_keplerian(MU, [a, 1 - (RADIUS - depth) / a, 1.0, 0, 0, np.pi]))
    event = lambda t, x: np.linalg.norm(x[:3]) - RADIUS  # noqa: E731
    when = by_scipy(simple(0.0), x0, 15000.0, events=event, max_step=10.0).t_events[0][0]
    with pytest.warns(gq.GeqoeWarning, match="hit the surface"):
        orbit = gq.propagate(
            simple(0.0), x0, [when - 0.1, when + 0.1, when + 9000, -100.0], stm=True
        )
    assert orbit.reason.tolist() == [0, gq.Reason.IMPACT, gq.Reason.IMPACT, 0]
    assert np.isnan(orbit.states[1:3]).all()
    assert np.isfinite(orbit.stm[::3]).all()


@pytest.mark.parametrize(
    ("model", "options", "reasons"),
    [
        (simple(wall=6000.0), {}, ["NOT_FINITE"]),
        (simple(push=1e-3), {}, ["STALLED", "NOT_FINITE"]),
        (simple(), {"max_steps": 3}, ["STEP_LIMIT"]),
    ],
    ids=["nan", "escape", "steps"],
)
def test_a_failure_on_the_way_keeps_what_came_before(model, options, reasons):
    with pytest.warns(gq.GeqoeWarning, match="failed by t"):
        orbit = gq.propagate(model, LEO, [0.0, 100.0, DAY, 2 * DAY], stm=True, **options)
    assert orbit.ok.tolist() == [True, True, False, False]
    assert gq.Reason(int(orbit.reason[-1])).name in reasons


@pytest.mark.parametrize(
    ("x0", "times", "options", "cause"),
    [
        (LEO * 1000, [1.0], {}, "metres"),
        ([7000, 0, 0, 0, 12, 0], [1.0], {}, "unbound"),
        ([7000, 0, 0, 0, -7.5, 0], [1.0], {}, "180°"),
        ([3000, 0, 0, 0, 7.5, 0], [1.0], {}, "inside"),
        (LEO * np.nan, [1.0], {}, "NaN"),
        (LEO[None], [1.0], {}, r"shape \(6,\)"),
        (LEO, [[1.0]], {}, r"shape \(T,\)"),
        (LEO, [np.nan], {}, "finite"),
        (LEO, [2e8], {}, "span"),
        (LEO, [1.0], {"solver": "rk4"}, "diffrax solver"),
        (LEO, [1.0], {"solver": gq.RK4()}, "fixed step"),
        (LEO, [1.0], {"step": 0.0}, "step"),
        (LEO, [1.0], {"tolerance": 0.0}, "tolerance"),
        (LEO, [1.0], {"equations": "newton"}, "Unknown"),
    ],
)
def test_bad_input_is_refused_by_its_cause(x0, times, options, cause):
    with pytest.raises(gq.GeqoeError, match=cause):
        gq.propagate(simple(), x0, times, **options)


def test_nominal_thrust_is_the_same_for_every_orbit():
    steered = gq.with_nominal_thrust(simple(), LEO, 1e-6, (-2000.0, 9000.0))
    own = simple().with_forces(gq.TangentialThrust(1e-6))
    for t in (-2000.0, 9000.0):
        assert distance(*(by_scipy(model, LEO, t).y[:, -1] for model in (steered, own))) < 1e-3
    thrust = steered.forces[-1]
    np.testing.assert_array_equal(thrust(50.0, LEO), thrust(50.0, state("molniya")))
    with pytest.raises(gq.SpanError):
        gq.propagate(steered, LEO, [9100.0])


def test_new_numbers_of_the_same_shapes_compile_once():
    traces = []

    def counted(t, x):
        traces.append(t)
        return jnp.zeros(3)

    for k in range(10):
        epoch = (EPOCH + 40 * k * DAY).to(["UTC", "TT"][k % 2])
        forces = [counted, gq.TangentialThrust(1e-8 * k)]
        model = gq.earth_model(epoch, DAY + k, degree=2, third_bodies=["moon"], forces=forces)
        orbit = gq.propagate(
            model, LEO * (1 + k / 1e3), [100.0 * k, 7.0], tolerance=1e-12 * (k + 1)
        )
        assert orbit.ok.all()
        if k == 0:
            first = len(traces)
    assert len(traces) == first > 0


def test_a_batch_flags_its_bad_members():
    states = np.stack([LEO, 2 * LEO, np.nan * LEO, state("molniya")])
    times = np.array([[5e4, -10.0], [1, 2], [1, 2], [np.nan, 5e4]])
    orbits = jax.jit(jax.vmap(lambda x, t: gq.propagate(simple(), x, t)))(states, times)
    R = gq.Reason
    assert orbits.reason.tolist() == [
        [0, 0],
        [R.UNBOUND] * 2,
        [R.NOT_FINITE] * 2,
        [R.OUT_OF_SPAN, 0],
    ]
    for k, j in ((0, 0), (3, 1)):
        assert distance(orbits.states[k, j], by_scipy(simple(), states[k], 5e4).y[:, -1]) < 0.01
