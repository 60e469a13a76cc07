import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbits import central, close

from geqoe_jax.numerics.adaptive_loop import StepResult, adaptive_loop


def logistic(rate, start, steps, few=0):
    """A map that rejects every third try, with a NaN, and writes three outputs."""

    def step(x, memory):
        tries, done = memory
        accepted = (tries % 3 != 1) & (done < steps)
        x = x + rate * x * (1 - x) / steps * jnp.where(accepted, 1.0, jnp.nan)
        first, stop = 3 * done // steps, 3 * (done + accepted) // steps
        return x, x, StepResult(accepted, first, stop, stop < 3, (tries + 1, done + accepted))

    zero = jnp.zeros((), int)
    return adaptive_loop(step, lambda x, i: x**2, start, (zero, zero), jnp.array([2, 0, 1]), few)[0]


@pytest.mark.parametrize("steps", [3, 60, 3000, 30000])
def test_reverse_mode_replays_any_number_of_steps(steps):
    args = jnp.array(2.0), jnp.array(0.1), jnp.array(steps)
    forward, reverse = _BOTH(*args)
    close(np.array(reverse), np.array(forward), 1e-11)
    close(forward[0], central(lambda rate: _VALUE(rate, *args[1:]), args[0], 1e-3), 1e-8)


_VALUE = jax.jit(logistic)
_BOTH = jax.jit(lambda *a: (jax.jacfwd(logistic, (0, 1))(*a), jax.jacrev(logistic, (0, 1))(*a)))


@pytest.mark.parametrize("few", [0, 2], ids=["by the adjoint", "by the Jacobian"])
def test_every_nesting_of_derivatives_agrees(few):
    def total(p):
        return jax.vmap(lambda steps: logistic(p[0], p[1], steps, few))(jnp.array([3, 9])).sum()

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


def test_the_adjoint_of_a_jacobian():
    def total(start):  # One number moves within, and then three.
        def run(rate):
            def step(x, done):
                x = x + rate * x * (1 - x)
                return x, x, StepResult(done < 4, 0 * done, done // 3, done < 3, done + 1)

            return adaptive_loop(step, lambda x, i: x, start, jnp.array(0), jnp.array([0]), 1)[
                0
            ].sum()

        return jax.grad(run)(0.5)

    start = np.array([0.1, 0.2, 0.4])
    expected = [central(lambda s, u=u: jax.jit(total)(start + s * u), 0.0, 1e-3) for u in np.eye(3)]
    close(jax.jit(jax.grad(total))(start), expected, 1e-8)
