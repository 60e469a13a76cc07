import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbits import central, close

import geqoe_jax as gq
from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.fence import fence
from geqoe_jax.backend.tracing import at_top_level
from geqoe_jax.earth.table import Table
from geqoe_jax.numerics.adaptive_loop import StepResult, sweep
from geqoe_jax.numerics.angles import atan2, sincos
from geqoe_jax.numerics.fixed_point import fixed_point
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.powers import per, per_root, root
from geqoe_jax.numerics.progress import progress_bar


@pytest.mark.parametrize("count", [10, 5000])
def test_trigonometry_is_good_to_rounding(count):
    rng = np.random.default_rng(0)
    angles = rng.normal(size=count) * 10.0 ** rng.uniform(-8, 6, count)
    angles[:9] = np.arange(-4, 5) * np.pi / 2
    sin, cos = jax.jit(sincos)(angles)
    np.testing.assert_allclose(sin, np.sin(angles), rtol=0, atol=4e-16)
    np.testing.assert_allclose(cos, np.cos(angles), rtol=0, atol=4e-16)
    y, x = rng.normal(size=(2, count))
    y[:5], x[:5] = [0, 0, 1, -1, 0], [1, -1, 0, 0, 0]
    np.testing.assert_allclose(jax.jit(atan2)(y, x), np.arctan2(y, x), rtol=0, atol=1e-15)


def test_a_fence_stops_fusion():
    def fusions(barrier):
        function = jax.jit(lambda x: barrier(x * x + 1) * x + 2)
        return function.lower(np.ones(8)).compile().as_text().count(" fusion(")

    assert fusions(fence) > fusions(lambda x: x)


@pytest.mark.parametrize(("function", "power"), [(per, -1), (root, 0.5), (per_root, -0.5)])
def test_powers_have_the_usual_derivatives(function, power):
    found = function(3.0), jax.grad(function)(3.0), jax.hessian(function)(3.0)
    expected = 3.0**power * np.array([1, power / 3, power * (power - 1) / 9])
    np.testing.assert_allclose(found, expected, rtol=1e-15)


def test_a_fenced_value_that_needs_no_argument_is_hoisted():
    def run(a):
        pure, constants, _ = hoist(lambda x: fence(jnp.exp(a)) * fence(jnp.sin(x)), 1.0)
        left = str(jax.make_jaxpr(pure)(constants, 2.0))
        assert "sin" in left and " exp " not in left
        return pure(constants, 2.0)

    close(jax.grad(run)(0.5), np.exp(0.5) * np.sin(2.0), 1e-15)


def test_the_compiler_takes_the_options_and_each_caller_has_a_copy():
    gq.compiler_options()["no such option"] = True
    assert jax.jit(lambda x: 2 * x, compiler_options=gq.compiler_options())(1.5) == 3


def test_a_table_gives_a_function_and_its_rate():
    table = Table.fit(lambda t: np.stack([np.sin(t / 1e4), t], axis=1), -3e4, 5e4, 1e4)
    for t in (-3e4, -1.0, 0.0, 12345.6, 5e4):
        np.testing.assert_allclose(table(t), [np.sin(t / 1e4), t], atol=1e-10, rtol=0)
        np.testing.assert_allclose(table.rate(t), [np.cos(t / 1e4) / 1e4, 1], rtol=1e-10)
    np.testing.assert_allclose(jax.jacfwd(table)(500.0), table.rate(500.0), rtol=1e-12)


def test_a_fixed_point_has_implicit_derivatives():
    def solve(a):
        return fixed_point(lambda x: x - 0.3 * (x * x - a), jnp.ones(()), 1e-15, 200)[0]

    assert jax.grad(solve)(2.0) == pytest.approx(0.5 * 2**-0.5)
    assert jax.hessian(solve)(2.0) == pytest.approx(-0.25 * 2**-1.5)


def test_a_fixed_point_by_rows_has_the_derivative_of_the_linear_solve():
    M = np.random.default_rng(0).uniform(-0.2, 0.2, (4, 4))
    A, b = np.array([[0.5, 1.0], [0.0, -0.7]]), np.arange(8.0).reshape(4, 2)

    def solve(b):
        step = lambda x: x @ A + b  # noqa: E731
        return fixed_point(step, jnp.zeros((4, 2)), 1e-15, 200, mix=lambda x: M @ x)[0]

    for derivative in jax.jacfwd, jax.jacrev:
        found = jax.jit(derivative(solve))(b).reshape(8, 8)
        close(found, np.linalg.inv(np.eye(8) - np.kron(M, A.T)), 1e-13)


def logistic(rate, start, steps):
    """A map that rejects every third try, with a NaN, and writes three outputs."""

    def step(x, memory):
        tries, done = memory
        accepted = tries % 3 != 1
        x = x + rate * x * (1 - x) / steps * jnp.where(accepted, 1.0, jnp.nan)
        first, stop = 3 * done // steps, 3 * (done + accepted) // steps
        return x, x, StepResult(accepted, first, stop, stop < 3, (tries + 1, done + accepted))

    zero = jnp.zeros((), int)
    return sweep(step, lambda x, i: x**2, start, (zero, zero), jnp.array([2, 0, 1]))[0]


@pytest.mark.parametrize("steps", [3, 60, 3000, 30000])
def test_reverse_mode_replays_any_number_of_steps(steps):
    args = jnp.array(2.0), jnp.array(0.1), jnp.array(steps)
    forward, reverse = _BOTH(*args)
    close(np.array(reverse), np.array(forward), 1e-11)
    close(forward[0], central(lambda rate: _VALUE(rate, *args[1:]), args[0], 1e-3), 1e-8)


_VALUE = jax.jit(logistic)
_BOTH = jax.jit(lambda *a: (jax.jacfwd(logistic, (0, 1))(*a), jax.jacrev(logistic, (0, 1))(*a)))


def test_every_nesting_of_derivatives_agrees():
    def total(p):
        return jax.vmap(lambda steps: logistic(p[0], p[1], steps))(jnp.array([3, 9])).sum()

    def plain(p):
        def run(steps):
            step = lambda x, _: (x + p[0] * x * (1 - x) / steps,) * 2  # noqa: E731
            return (
                jax.lax.scan(step, p[1], length=steps)[1][steps // 3 - 1 :: steps // 3] ** 2
            ).sum()

        return run(3) + run(9)

    p, fwd, rev = jnp.array([2.0, 0.1]), jax.jacfwd, jax.jacrev
    second, third = jax.jit(jax.hessian(plain))(p), jax.jit(fwd(jax.hessian(plain)))(p)
    for outer, inner in ((fwd, rev), (rev, fwd), (rev, rev)):
        close(jax.jit(outer(inner(total)))(p), second, 1e-12)
    close(jax.jit(rev(fwd(rev(total))))(p), third, 1e-12)


def test_top_level_is_told_from_each_transformation():
    seen = []
    for transform in (lambda f: f, jax.jit, jax.jacrev, jax.vmap):
        transform(lambda x: seen.append(at_top_level()) or x)(jnp.ones(1))
    assert seen == [True, False, False, False]


@pytest.mark.parametrize("value", ["text", None, [1, [2, 3]], [1j], [True]])
def test_what_is_not_numbers_is_refused(value):
    with pytest.raises(gq.GeqoeError, match="real numbers"):
        as_floats(value, "x")


def test_progress_is_shown_on_request_and_not_in_a_log(capsys):
    for show in (None, True):
        with progress_bar("Counting", 2, show) as advance:
            advance(2)
        output = capsys.readouterr()
        assert ("Counting" in output.err, output.out) == (bool(show), "")
