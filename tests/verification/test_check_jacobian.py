"""The checker of hand-written Jacobians: no false alarm, no miss, and the right diagnosis."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geqoe_jax as gq

MU = 398600.4415
BOTH = pytest.mark.parametrize("xp", [jnp, np], ids=["autodiff", "differences"])
POINTS = np.random.default_rng(0).uniform(0.5, 2, (5, 3))


def spherical(xp):
    def function(x):
        r, lon, lat = x
        return r * xp.array([xp.cos(lon) * xp.cos(lat), xp.sin(lon) * xp.cos(lat), xp.sin(lat)])

    return function


def spherical_partials(x):
    r, (s, sl), (c, cl) = x[0], np.sin(x[1:]), np.cos(x[1:])
    return np.array(
        [[c * cl, -r * s * cl, -r * c * sl], [s * cl, r * c * cl, -r * s * sl], [sl, 0, r * cl]]
    )


def spoilt(jacobian, index, change):
    def wrong(x):
        J = np.array(jacobian(x), float)
        J[index] = change(J[index])
        return J

    return wrong


def faults(report):
    return {entry.index: entry.kind for entry in report.wrong}


@BOTH
def test_a_right_jacobian_passes_even_at_awkward_points(xp):
    special = [[1, 0, 0], [2, np.pi, np.pi / 2], [0, 1, 1], [7e3, 1e4, 1e-17], [1e-9, 1, 1]]
    report = gq.check_jacobian(spherical(xp), spherical_partials, [*POINTS, *special])
    assert report and report.ok and not report.wrong and not report.unresolved
    assert report.method == ("autodiff" if xp is jnp else "differences")
    assert str(report) == f"The 3 x 3 Jacobian is right, against {report.method} at 10 points."


@BOTH
@pytest.mark.parametrize(
    ("index", "change", "kind", "factor", "words"),
    [
        ((0, 1), lambda v: -v, "sign", -1, "sign is flipped"),
        ((1, 2), lambda v: 2 * v, "factor", 2, "factor of 2,"),
        ((1, 2), lambda v: -1.234 * v, "factor", -1.234, "factor of -1.234,"),
        ((2, 2), lambda v: v * np.pi / 180, "factor", np.pi / 180, "factor of 0.01745"),
        ((0, 0), lambda v: 0, "missing", None, "zero, but"),
        ((2, 1), lambda v: 1e-11, "spurious", None, "should be zero"),
        ((1, 1), lambda v: v + 1e-6, "value", None, "relative error"),
        ((1, 0), lambda v: np.nan, "not finite", None, "not finite"),
        ((1, 0), lambda v: np.inf, "not finite", None, "not finite"),
    ],
)
def test_each_kind_of_fault_is_named(xp, index, change, kind, factor, words):
    wrong = spoilt(spherical_partials, index, change)
    report = gq.check_jacobian(spherical(xp), wrong, POINTS, inputs="r lon lat", outputs=[*"xyz"])
    (entry,) = report.wrong
    assert not report and not report.transposed
    assert (entry.index, entry.kind, entry.points) == (index, kind, (0, 1, 2, 3, 4))
    assert entry.factor == pytest.approx(factor)
    assert (entry.output, entry.input) == ("xyz"[index[0]], ["r", "lon", "lat"][index[1]])
    assert entry.expected == pytest.approx(spherical_partials(POINTS[entry.point])[index])
    assert words in str(report) and entry.name in str(report)


@BOTH
def test_a_fault_in_one_region_is_placed(xp):
    def wrong(x):
        return spherical_partials(x) * np.where((x[0] > 5) & (np.eye(3, k=2) == 1), -1, 1)

    (entry,) = gq.check_jacobian(spherical(xp), wrong, [*POINTS, [9, 1, 1]]).wrong
    assert (entry.index, entry.point, entry.points, entry.kind) == ((0, 2), 5, (5,), "value")
    assert entry.error == pytest.approx(2)


@BOTH
def test_a_single_point_gets_only_a_usual_factor(xp):
    for factor, kind in [(-1, "sign"), (0.5, "factor"), (1.234, "value")]:
        wrong = spoilt(spherical_partials, (0, 0), lambda v, k=factor: k * v)
        assert faults(gq.check_jacobian(spherical(xp), wrong, POINTS[0])) == {(0, 0): kind}


@BOTH
def test_transposes(xp):
    report = gq.check_jacobian(spherical(xp), lambda x: spherical_partials(x).T, POINTS)
    assert report.transposed and not report.ok and not report.wrong and "transposed" in str(report)

    wrong = spoilt(spherical_partials, (0, 2), lambda v: -v)
    for rows in (3, 2):
        function, jacobian = (
            (lambda x, m=rows: spherical(xp)(x)[:m]),
            lambda x, m=rows: wrong(x)[:m].T,
        )
        report = gq.check_jacobian(function, jacobian, POINTS)
        assert report.transposed and faults(report) == {(0, 2): "sign"}


@BOTH
@pytest.mark.parametrize("change", [None, lambda v: -v, lambda v: 0, lambda v: 2 * v])
def test_an_entry_twelve_orders_below_its_neighbour(xp, change):
    def function(x):
        return xp.array([1e6 * x[0] + 1e-6 * x[1] ** 2, 1e-12 * xp.sin(x[2])])

    def jacobian(x):
        return np.array([[1e6, 2e-6 * x[1], 0], [0, 0, 1e-12 * np.cos(x[2])]])

    if change is None:
        assert gq.check_jacobian(function, jacobian, POINTS).ok
    for index in [(0, 1), (1, 2)] if change else []:
        report = gq.check_jacobian(function, spoilt(jacobian, index, change), POINTS)
        assert list(faults(report)) == [index]


def test_what_differences_cannot_see_is_said_and_autodiff_sees_it():
    function, jacobian = lambda x: x[0] + 1e-25 * x[1], lambda x: [1, -1e-25, 0]
    assert faults(gq.check_jacobian(function, jacobian, POINTS)) == {(0, 1): "sign"}
    report = gq.check_jacobian(function, lambda x: [1, 1e-25, 0], POINTS, method="differences")
    assert report.ok and report.unresolved == (("f0", "x1"),) and "not confirmed" in str(report)


@BOTH
def test_entries_that_cancel_to_rounding(xp):
    def function(x):
        point = spherical(xp)(x)
        return xp.array([point @ point, point @ point / x[0] ** 2, (0.1 + 0.2 - 0.3) * x[1] + x[0]])

    def simplified(x):
        return [[2 * x[0], 0, 0], [0, 0, 0], [1, 0, 0]]

    def unsimplified(x):
        chain = 2 * spherical(np)(x) @ spherical_partials(x)
        return [chain, chain / x[0] ** 2 - [2 / x[0], 0, 0], [1, 0, 0]]

    points = np.random.default_rng(1).uniform(0.1, 7, (40, 3))
    assert gq.check_jacobian(function, simplified, points).ok
    assert gq.check_jacobian(function, unsimplified, points).ok


def gravity(xp):
    """Two-body motion, and the Sun's tide as a difference that loses four digits."""
    sun = np.array([1.2e8, 8e7, 3e7])

    def pull(d):
        return d / xp.sqrt(d @ d) ** 3

    def gradient(d):
        return (np.eye(3) - 3 * np.outer(d, d) / (d @ d)) / np.linalg.norm(d) ** 3

    def function(x):
        return xp.concatenate([x[3:], -MU * pull(x[:3]), 1.3e11 * (pull(sun - x[:3]) - pull(sun))])

    def jacobian(x):
        by_r = np.vstack([np.zeros((3, 3)), -MU * gradient(x[:3]), -1.3e11 * gradient(sun - x[:3])])
        return np.hstack([by_r, np.eye(9, 3)])

    return function, jacobian


@BOTH
def test_orbital_forces(xp):
    points = np.random.default_rng(2).normal(size=(6, 6)) * np.repeat([[7e3, 5]], 3, axis=1)
    points[0] = [7000, 0, 0, 0, 7.5, 0]
    function, jacobian = gravity(xp)
    report = gq.check_jacobian(function, jacobian, points)
    assert report.ok and not report.unresolved
    wrong = spoilt(jacobian, (7, 2), lambda v: v * 1.0001)
    assert faults(gq.check_jacobian(function, wrong, points)) == {(7, 2): "factor"}
    wrong = spoilt(jacobian, (7, 2), lambda v: 0)
    assert faults(gq.check_jacobian(function, wrong, points)) == {(7, 2): "missing"}


@BOTH
def test_a_forgotten_term_that_long_steps_average_away(xp):
    report = gq.check_jacobian(lambda t: t + 1e-3 * xp.sin(t), lambda t: 1, [[4e3], [9e4]])
    assert faults(report) == {(0, 0): "value"}


HARD = {
    "lost digits": (lambda xp, x: x - xp.sin(x), lambda x: 1 - np.cos(x), [1e-3, 1e-5, 3e-6]),
    "kept digits": (lambda xp, x: x - xp.sin(x), lambda x: 2 * np.sin(x / 2) ** 2, [1e-3, 1e-5]),
    "fast": (lambda xp, x: xp.sin(1e5 * x), lambda x: 1e5 * np.cos(1e5 * x), [0.0, 0.3, 2.0]),
    "dates": (lambda xp, x: xp.sin(6.3 * x), lambda x: 6.3 * np.cos(6.3 * x), [2459507.8]),
    "bump": (lambda xp, x: xp.exp(-1e8 * x * x), lambda x: -2e8 * x * np.exp(-1e8 * x * x), [1e-4]),
    "near an edge": (lambda xp, x: xp.sqrt(1 - x), lambda x: -0.5 / np.sqrt(1 - x), [0.999999]),
    "near a pole": (lambda xp, x: 1 / x, lambda x: -1 / x**2, [1e-9, 1e9]),
    "air": (lambda xp, x: xp.exp(-x / 8), lambda x: -np.exp(-x / 8) / 8, [400.0, 900.0]),
    "corner": (lambda xp, x: xp.maximum(x, 0), lambda x: 1.0 * (x > 0), [-1e-3, 1e-3, 1.0]),
    "staircase": (
        lambda xp, x: (1 - xp.cos(1e-5 * x)) * x,
        lambda x: 2 * np.sin(5e-6 * x) ** 2 + 1e-5 * x * np.sin(1e-5 * x),
        [1.0, 3.0],
    ),
    "hidden sum": (lambda xp, x: (1e6 + x) - 1e6 + x, lambda x: 2 + 0 * x, [1e-17, 1e-3, 0.7]),
}


@BOTH
@pytest.mark.parametrize("name", HARD)
def test_hard_functions(xp, name):
    function, slope, points = HARD[name]
    points = np.array(points)[:, None]
    for sample in (points, *points):
        assert gq.check_jacobian(lambda x: function(xp, x), slope, sample).ok
    assert not gq.check_jacobian(lambda x: function(xp, x), lambda x: -slope(x), points).ok


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([-1, 0, 1.001, 1e3]))
def test_random_scales_by_differences(seed, factor):
    generator = np.random.default_rng(seed)
    rows, columns = 10 ** generator.uniform(-6, 6, (2, 3))
    A = generator.uniform(0.3, 2, (3, 3)) * generator.permuted(1 - np.eye(3), axis=1)
    points = generator.normal(size=(3, 3)) * columns

    def function(x):
        return rows * np.sin(A @ (x / columns))

    def jacobian(x):
        return (rows * np.cos(A @ (x / columns)))[:, None] * A / columns

    assert gq.check_jacobian(function, jacobian, points).ok
    index = tuple(generator.choice(np.argwhere(A)))
    wrong = spoilt(jacobian, index, lambda v: factor * v)
    assert list(faults(gq.check_jacobian(function, wrong, points))) == [index]


def test_functions_as_people_write_them():
    out = np.zeros((1, 2))

    def in_place(x):
        x *= 2
        return math.log(x[0]) * x[1]  # raises outside its domain

    def reused(x):
        out[:] = 2 * x[1] / x[0], 2 * math.log(2 * x[0])
        return out

    points = np.array([[0.01, 2.0], [3.0, 4.0]])
    assert gq.check_jacobian(in_place, reused, points).ok
    assert points[0, 0] == 0.01

    def branching(x):
        return x.at[0].multiply(2 if x[1] > 3 else 5)

    report = gq.check_jacobian(branching, lambda x: np.diag([2 if x[1] > 3 else 5, 1]), points)
    assert report.ok and report.method == "autodiff"

    def single(x):
        return spherical_partials(x).astype(np.float32)

    assert gq.check_jacobian(spherical(jnp), single, POINTS).ok


def test_a_wrong_custom_rule_is_found_by_differences():
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvps(lambda dx, _, x: x * dx)
    report = gq.check_jacobian(square, jax.jacfwd(square), [3.0], method="differences")
    assert report.wrong[0].factor == 0.5


def test_differences_stand_in_where_autodiff_is_nan():
    def function(x):
        return jnp.sqrt(x @ x) ** 2 + x[0]

    assert gq.check_jacobian(function, lambda x: [1, 0], [0, 0]).ok
    assert faults(gq.check_jacobian(function, lambda x: [-1, 0], [0, 0])) == {(0, 0): "sign"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jacobian": lambda x: np.eye(2)}, r"shape \(3, 3\).*returned shape \(2, 2\)"),
        ({"jacobian": lambda x: np.ones(9)}, r"shape \(3, 3\)"),
        ({"jacobian": np.eye(3)}, "must be a function"),
        ({"jacobian": lambda x: None}, "real numbers"),
        ({"jacobian": lambda x: np.random.default_rng().random((3, 3))}, "two different"),
        ({"function": lambda x: x * np.nan}, "not finite at point 0"),
        ({"function": lambda x: np.outer(x, x)}, "scalar or a vector"),
        (
            {"function": lambda x: np.where(all(x == 1), x, np.nan), "points": [1, 1, 1]},
            "no finite",
        ),
        ({"points": []}, "not empty"),
        ({"points": [[1, 2, np.nan]]}, "point 0"),
        ({"inputs": ["a", "b"]}, "3 names"),
        ({"outputs": 3}, "3 names"),
        ({"rtol": -1}, "rtol"),
        ({"method": "autodiff"}, "JAX cannot differentiate"),
        ({"method": "diferences"}, "Did you mean"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"function": spherical(np), "jacobian": spherical_partials, "points": POINTS}
    with pytest.raises(gq.GeqoeError, match=message):
        gq.check_jacobian(**arguments | changes)
