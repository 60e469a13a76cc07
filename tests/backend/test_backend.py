import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbits import close

import geqoe_jax as gq
from geqoe_jax.backend.closures import hoist
from geqoe_jax.backend.fusion import fence, fused
from geqoe_jax.backend.tracing import at_top_level


def formula(a, pair, flag):
    b, c = pair
    root = jnp.sqrt(a * a + b * b)
    return a / root, {"sum": jnp.where(flag, b / root, c**3), "large": root > 1}


@pytest.mark.parametrize("shape", [(), (7,), (3, 200)])
def test_a_fused_formula_has_the_plain_ones_values(shape):
    a, b, c = np.random.default_rng(0).normal(size=(3, *shape))
    for args in (a, (b, c), c > 0), (a, (0.5, np.nan), True):
        found, expected = jax.jit(fused(formula))(*args), jax.jit(formula)(*args)
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-15), found, expected)


def test_a_fused_formula_has_the_plain_ones_derivatives():
    def total(function):
        def one(x, y):
            first, rest = function(x[0], (x[1] * y, x[2]), y > 0)
            return first * rest["sum"]

        return lambda x: jax.vmap(one, (None, 0))(x, jnp.array([-1.0, 2.0])).sum()

    x, fwd, rev = np.array([0.3, -1.2, 0.7]), jax.jacfwd, jax.jacrev
    for nest in rev, jax.hessian, lambda f: rev(rev(f)), lambda f: rev(fwd(rev(f))):
        close(jax.jit(nest(total(fused(formula))))(x), jax.jit(nest(total(formula)))(x), 1e-14)


def test_a_fused_formula_is_one_kernel():
    def kernels(function):
        x = np.ones(8)
        return jax.jit(function).lower(x, (x, x), x > 0).compile().as_text().count(" fusion(")

    assert kernels(fused(formula)) == 1 < kernels(formula)


def test_a_fence_stops_fusion():
    def fusions(barrier):
        function = jax.jit(lambda x: barrier(x * x + 1) * x + 2)
        return function.lower(np.ones(8)).compile().as_text().count(" fusion(")

    assert fusions(fence) > fusions(lambda x: x)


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


def test_top_level_is_told_from_each_transformation():
    seen = []
    for transform in (lambda f: f, jax.jit, jax.jacrev, jax.vmap):
        transform(lambda x: seen.append(at_top_level()) or x)(jnp.ones(1))
    assert seen == [True, False, False, False]
