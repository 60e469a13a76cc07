"""One cheap model and one length of times, so that the tests share their compiled code."""

import functools
import math
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import geqoe_jax as gq

MU, RADIUS, A = 398600.4415, 6378.1363, 7136.6


class Oblateness(eqx.Module):
    J2: float

    def __call__(self, t, r):
        square = r @ r
        return MU * self.J2 * RADIUS**2 * (3 * r[2] ** 2 / square - 1) / (2 * square**1.5)


class Drag(eqx.Module):
    """In air of constant density. A coefficient of one lowers the orbit by 1 km a revolution."""

    coefficient: float

    def __call__(self, t, x):
        return -1.56e-9 * self.coefficient * jnp.linalg.norm(x[3:]) * x[3:]


def model(J2=1.08263e-3, drag=0.0):
    return gq.Model(MU, [Oblateness(J2)], [Drag(drag)], radius=RADIUS)


def gaussian(sigma_a=20.0, sigma=1e-3, sigma_l=1.75e-4, a=A, longitude=1.0):
    sigmas = np.array([sigma_a, sigma, sigma, sigma_l, sigma, sigma])
    return gq.Gaussian(
        [a, 0.001, -0.009, longitude, 0.66, -0.32], np.diag(sigmas**2), "equinoctial"
    )


@pytest.fixture(scope="session")
def leo():
    period, n = math.tau * math.sqrt(A**3 / MU), 4096
    times = period * np.array([0.0, 1.3, 4.0, 9.0, 17.0, 30.0])
    key = jax.random.key(0)

    @functools.cache
    def forecast(method):
        return gq.propagate_uncertainty(
            model(), gaussian(), times, method=method, **options(method)
        )

    def options(method):
        return {"components": 48} if method == "mixture" else {}

    def cloud(model, initial, times=times):
        samples, parameters = initial.draw(model, key, n)
        return gq.propagate_cloud(model, samples, times, parameters=parameters).states

    def realism(model, initial, times=times, **more):
        return gq.realism(model, initial, times, key=key, samples=n, elements="geqoe", **more)

    shared = {"model": model, "gaussian": gaussian, "forecast": forecast, "options": options}
    return SimpleNamespace(
        period=period, n=n, times=times, key=key, cloud=cloud, realism=realism, **shared
    )


@pytest.fixture(params=["linear", "unscented", "second-order", "mixture"])
def method(request):
    return request.param
