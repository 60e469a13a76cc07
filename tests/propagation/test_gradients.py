"""Derivatives through the propagators, against central differences."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from orbits import EPOCH, MU, Oblate, Push, central, close, simple, state

import geqoe_jax as gq

UNITS = np.array([1, 1, 1, 1e-3, 1e-3, 1e-3])
NETWORK = eqx.nn.MLP(3, 3, 8, 1, jnp.tanh, key=jax.random.key(0))
EARTH = gq.earth_model(EPOCH, (-9000.0, 9000.0), degree=3, third_bodies=["moon"])


class Learned(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, x):
        return 1e-7 * self.network(x[:3] / 7000)


def problem(p, x0):
    """A model, a state and times in which each of the 14 entries of p moves something."""
    weights = NETWORK.layers[0].weight + 0.002 * p[11]
    forces = [
        gq.TangentialThrust(1e-8 * p[10]),
        Learned(eqx.tree_at(lambda n: n.layers[0].weight, NETWORK, weights)),
        lambda t, x: 1e-9 * p[12] * x[3:],
    ]
    C = EARTH.potentials[0].field.C.at[2, 2].add(1e-6 * p[9])
    model = eqx.tree_at(lambda m: (m.mu, m.potentials[0].field.C), EARTH, (MU + 10 * p[8], C))
    potentials = [*model.potentials, Oblate(1e-5 * p[13])]
    model = gq.Model(model.mu, potentials, [*model.forces, *forces])
    return model, x0 + p[:6] * UNITS, jnp.array([8000.0 + p[6], -3000.0, p[7]])


def orbit(p, x0):
    result = gq.propagate(*problem(p, x0))
    elements = result.elements * jnp.array([1e7, 1e4, 1e4, 1e4, 1e4, 1e4])[None]
    return jnp.concatenate([result.states / UNITS[None], elements], axis=1)


def cloud(p, x0):
    model, x0, times = problem(p, x0)
    samples = jnp.stack([x0, 1.001 * x0, x0 + jnp.nan])
    return (
        gq.propagate_cloud(model, samples, times, tolerance=1e-14).states[:, :2] / UNITS[None, None]
    )


@pytest.mark.parametrize("function", [orbit, cloud])
def test_first_derivatives_in_both_modes(function):
    value, forward = jax.jit(function), quick.jit(jax.jacfwd(function))
    pull = quick.jit(lambda p, x0, w: jax.vjp(lambda p: function(p, x0), p)[1](w)[0])
    for name in ("leo", "circular equatorial", "molniya"):
        x0, p = state(name), np.zeros(14)
        jacobian = np.asarray(forward(p, x0))
        for k, axis in enumerate(np.eye(14)):
            along = lambda s, axis=axis, x0=x0: value(s * axis, x0)  # noqa: E731
            close(jacobian[..., k], central(along, 0.0, 0.5 if k < 8 else 5.0), 1e-6)
        w = np.random.default_rng(0).normal(size=jacobian.shape[:-1])
        np.testing.assert_allclose(pull(p, x0, w), np.tensordot(w, jacobian, w.ndim), rtol=1e-8)


def miss(p):
    model = gq.Model(MU, forces=[lambda t, x: 1e-7 * p[1] * x[3:]])
    x0 = state("circular equatorial") + p[0] * UNITS
    return gq.propagate(model, x0, 5000.0 + 100 * p[2:]).elements[0, 3] ** 2


def test_the_hessian_matches_second_differences():
    p, value = np.full(3, 0.1), jax.jit(miss)
    hessian = jax.jit(jax.hessian(miss))(p)
    for a, b in ((0, 1), (0, 2), (1, 1), (1, 2), (2, 2)):
        u, v = np.eye(3)[[a, b]]
        slope = lambda s, u=u, v=v: central(lambda r: value(p + s * u + r * v), 0.0, 0.3)  # noqa: E731
        close(hessian[a, b], central(slope, 0.0, 0.3), 1e-6)


def test_the_transition_matrix_is_the_derivative_and_has_one():
    def run(x0):
        result = gq.propagate(simple(push=1e-7), x0, [7000.0], stm=True)
        return result.states[0], result.cartesian_stm[0]

    x0, run = state("leo"), jax.jit(run)
    first, second = quick.jit(lambda x0: jax.jvp(run, (x0,), (UNITS,))[1])(x0)
    close(first, run(x0)[1] @ UNITS, 1e-9)
    close(second, central(lambda s: run(x0 + s * UNITS)[1], 0.0, 0.1), 1e-6)


# Up to a dozen moving numbers go by the Jacobian, and more by the adjoint.
@pytest.mark.parametrize("count", [1, 13])
def test_a_batch_of_gradients_at_several_times_beside_bad_members(count):
    def loss(pushes, x0):
        model = simple().with_forces(lambda t, x: 1e-9 * pushes.mean() * x[3:])
        model = eqx.tree_at(lambda m: m.forces[0].wall, model, jnp.array(7500.0))
        result = gq.propagate(model, x0, np.linspace(0, 86400, 4))
        return jnp.where(result.ok[-1], result.states[:, 0], 0.0).sum()

    good, falling = state("circular equatorial"), state("leo") * [1, 1, 1, 0.8, 0.8, 0.8]
    states = np.stack([good, state("leo"), np.nan * good, 2 * good, falling, state("molniya")])
    pushes, value = np.ones(count), jax.jit(loss)
    by_push, by_state = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))(pushes, states)
    assert np.all(by_push[2:] == 0) and np.all(by_state[2:] == 0)
    for k, x0 in enumerate(states[:2]):
        close(by_push[k].sum(), central(lambda s, x0=x0: value(pushes + s, x0), 0.0, 0.1), 1e-6)
        along = lambda s, x0=x0: value(pushes, x0 + s * UNITS)  # noqa: E731
        close(by_state[k] @ UNITS, central(along, 0.0, 0.01), 1e-6)


def test_reverse_mode_through_another_solver_and_manoeuvres():
    def final(p):
        kick = gq.Impulse(1000.0 + 100 * p[0], jnp.array([1e-2, 1e-3 * p[1], 0]), "TNW")
        burn = gq.Burn(2000.0 + 100 * p[2], 50.0 + p[3], [1e-4, 0, 0], "TNW")
        model = gq.Model(MU, forces=[kick, burn, Push(1e-8)])
        return gq.propagate(model, state("leo"), [4000.0], solver=diffrax.Tsit5()).states[0, 0]

    value = jax.jit(final)
    expected = [central(lambda s, axis=axis: value(s * axis), 0.0, 0.1) for axis in np.eye(4)]
    np.testing.assert_allclose(quick.jit(jax.grad(final))(np.zeros(4)), expected, rtol=1e-6)
