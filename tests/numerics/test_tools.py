import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geqoe_jax as gq
from geqoe_jax.earth.table import Table
from geqoe_jax.numerics.angles import atan2, sincos
from geqoe_jax.numerics.fixed_point import fixed_point
from geqoe_jax.numerics.inputs import as_floats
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
