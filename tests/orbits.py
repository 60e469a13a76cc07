"""Models, states and independent solutions that many tests share, so that they compile once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import geqoe_jax as gq

MU, RADIUS, J2 = 398600.4415, 6378.1363, 1.08263e-3
DAY = 86400.0
EPOCH = gq.Epoch.parse("2021-10-20T00:00:00", "TDB")

# a, e, i, Ω, ω, M
ORBITS = {
    "leo": (7136.6, 0.00949, 1.2723, 2.0246, 1.0071, 1.8413),
    "circular equatorial": (7000.0, 0.0, 0.0, 0.0, 0.0, 0.3),
    "over the pole": (7200.0, 0.0, np.pi / 2, 0.4, 0.0, np.pi / 2),
    "retrograde": (8000.0, 0.1, np.radians(175), 1.0, 2.0, 3.0),
    "molniya": (26628.1, 0.742, 1.1065, 2.0944, 0.0, 2.5133),
    "very eccentric": (700000.0, 0.99, 0.5, 1.0, 2.0, -0.01),
    "geostationary": (42164.0, 0.0, 0.0, 0.0, 0.0, np.pi),
}
_STATES = {name: np.array(gq.from_keplerian(MU, orbit)) for name, orbit in ORBITS.items()}


class Oblate(eqx.Module):
    """J2 about the z axis, written as a user would."""

    j2: float = J2

    def __call__(self, t, r):
        square = r @ r
        return MU * self.j2 * RADIUS**2 * (3 * r[2] ** 2 / square - 1) / (2 * square**1.5)


class Push(eqx.Module):
    """A force of time, position and velocity, which is NaN beyond a `wall` in z."""

    size: float = 0.0
    wall: float = np.inf

    def __call__(self, t, x):
        push = self.size * (x[3:] / 7 + jnp.sin(t / 900) * x[:3] / 7000 + jnp.array([0, 0, 0.5]))
        return push + jnp.where(x[2] > self.wall, jnp.nan, 0.0)


def simple(j2=J2, push=0.0, wall=np.inf, mu=MU):
    """A cheap model with one term in U and one in P."""
    return gq.Model(mu, [Oblate(j2)], [Push(push, wall)], radius=RADIUS, span=(-1e8, 1e8))


def state(name):
    return _STATES[name].copy()


def period(name):
    return 2 * np.pi * np.sqrt(ORBITS[name][0] ** 3 / MU)


@jax.jit
def newton(model, t, x):
    """Newton's law from the model's terms and autodiff alone."""
    gradient = jax.grad(lambda r: sum((U(t, r) for U in model.potentials), 0.0))(x[:3])
    forces = sum(P(t, x) for P in model.forces if callable(P))
    pull = -model.mu * x[:3] / jnp.linalg.norm(x[:3]) ** 3
    return jnp.concatenate([x[3:], pull - gradient + forces])


def by_scipy(model, x0, t1, t0=0.0, **options):
    """SciPy's solution of Newton's equations."""
    rate = lambda t, x: newton(model, np.float64(t), x)  # noqa: E731
    return solve_ivp(rate, (t0, t1), x0, "DOP853", rtol=3e-14, atol=1e-13, **options)


def distance(a, b):
    """The largest distance between positions, in metres."""
    return 1e3 * np.linalg.norm((np.asarray(a) - np.asarray(b))[..., :3], axis=-1).max()


def central(function, x, step):
    """The derivative in one variable, by differences of fourth order."""
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return np.asarray(8 * near - far) / (12 * step)


def close(actual, expected, tolerance):
    """Relative to the largest entry."""
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def relative(found, expected):
    """The largest difference of two covariances, on the scale of the second's correlations."""
    sigmas = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1))
    return np.abs((found - expected) / sigmas[..., None] / sigmas[..., None, :]).max()
