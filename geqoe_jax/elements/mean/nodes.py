"""Nodes round the ellipse of some GEqOE, and the weights that integrate a rate along it.

The nodes stand at fixed longitudes, wherever the satellite is. Its own longitude enters only the
weights, as a short Fourier series, so no sharp edge of a force can make the result steep.

The nodes of several grids go end to end in one array, so that their code is compiled once.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.elements.geqoe import State, basis, semi_major_axis
from geqoe_jax.numerics.vec import Scalar, Vec

Values = Float[Array, " nodes"]


class Grid(NamedTuple):
    """An even number of nodes, equally spaced in the eccentric longitude or else the true one."""

    size: int
    eccentric: bool

    @property
    def harmonics(self) -> int:
        """The highest that it resolves."""
        return self.size // 2 - 1


Grids = tuple[Grid, ...]


class Conic(NamedTuple):
    """The ellipse Γ with no place on it: what the five slow elements fix."""

    mu: Scalar
    nu: Scalar
    p1: Scalar
    p2: Scalar
    q1: Scalar
    q2: Scalar
    a: Scalar
    alpha: Scalar
    beta: Scalar
    c: Scalar
    e_X: Vec
    e_Y: Vec


class Nodes(NamedTuple):
    """Places on a conic."""

    sin_L: Values
    cos_L: Values
    r: Values
    dwell: Values
    """The seconds spent on a radian of the grid's longitude."""


def conic(mu: Scalar, y: State) -> Conic:
    """The ellipse of the elements `y`."""
    nu, p1, p2, _, q1, q2 = jnp.unstack(y)
    a, beta = semi_major_axis(mu, nu), jnp.sqrt(1 - p1**2 - p2**2)
    c = jnp.sqrt(mu * a) * beta
    return Conic(mu, nu, p1, p2, q1, q2, a, 1 / (1 + beta), beta, c, *basis(q1, q2))


def nodes(orbit: Conic, grids: Grids) -> Nodes:
    """The nodes of the `grids`."""
    at, skew = _longitudes(grids), -orbit.alpha * _each(grids, [g.eccentric for g in grids])
    sin_L, cos_L, stretch = _skewed(np.sin(at), np.cos(at), skew * orbit.p1, skew * orbit.p2)
    r = orbit.a * orbit.beta**2 / (1 + orbit.p1 * sin_L + orbit.p2 * cos_L)
    return fence(Nodes(sin_L, cos_L, r, stretch * r**2 * (1 / orbit.c)))


def states(orbit: Conic, at: Nodes, floor: Scalar) -> tuple[Vec, Vec]:
    """Position and velocity, with c for h. A position nearer than `floor` is raised to it."""
    position = (orbit.e_X * at.cos_L + orbit.e_Y * at.sin_L) * jnp.maximum(at.r, floor)
    velocity = orbit.e_Y * (orbit.p2 + at.cos_L) - orbit.e_X * (orbit.p1 + at.sin_L)
    return position, velocity * (orbit.mu / orbit.c)


def parts(grids: Grids) -> list[slice]:
    """Where the nodes of each grid lie."""
    ends = np.cumsum([grid.size for grid in grids])
    return [slice(end - grid.size, end) for grid, end in zip(grids, ends, strict=True)]


def weights(orbit: Conic, grids: Grids, dwell: Values, position: Vec) -> Float[Array, "3 nodes"]:
    """Summed with a rate over a grid, they give its first three time integrals at `position`.

    The mean over time is taken out before each integration and after it, so each is periodic.
    """
    at, grid_of = _longitudes(grids), _each(grids, range(len(grids)))

    def grid_sums(values: Values) -> Values:
        sums = [(grid_of == k) * jnp.sum(values[part]) for k, part in enumerate(parts(grids))]
        return sum(sums[1:], sums[0])

    # The integral over the longitude, at `position` and then at each node, of the rate at each.
    e_r, skew = position.unit(), orbit.alpha * _each(grids, [g.eccentric for g in grids])
    sin, cos, _ = _skewed(e_r @ orbit.e_Y, e_r @ orbit.e_X, skew * orbit.p1, skew * orbit.p2)
    here = _sawtooth(grids, sin, cos)
    rows = [_sawtooth(grids, np.sin(angle), np.cos(angle)) for angle in at]
    matrix = np.where(grid_of[:, None] == grid_of[None], rows, 0.0)
    share = dwell / grid_sums(dwell)

    # A weighted sum of one integral over the nodes is a weighted sum of the integral before it.
    def integrate(carry: tuple[Values, Values], _: None) -> tuple[tuple, Values]:
        row = carry[0] + carry[1] @ matrix
        row = (row - grid_sums(row * share)) * dwell
        return (0 * row, row), row

    return jax.lax.scan(integrate, (here, -share), length=3)[1]


def _longitudes(grids: Grids) -> np.ndarray:
    return np.concatenate([2 * np.pi * np.arange(grid.size) / grid.size for grid in grids])


def _each(grids: Grids, values: Iterable[float]) -> np.ndarray:
    """A value of each grid, at each of its nodes."""
    return np.repeat(np.fromiter(values, float), [grid.size for grid in grids])


def _skewed(sin: Any, cos: Any, b1: Values, b2: Values) -> tuple[Values, Values, Values]:
    """The sine and the cosine of another longitude, and its derivative with respect to this one.

    This is the Möbius map z → (z + b) / (1 + b̄ z) of the unit circle. With b = α (p2 + i p1) it
    takes the true longitude to the eccentric one, and with -b it takes it back.
    """
    x, y = cos + b2, sin + b1
    inverse = 1 / (x**2 + y**2)
    re, im = (x**2 - y**2) * inverse, 2 * x * y * inverse
    return im * cos - re * sin, re * cos + im * sin, (1 - b1**2 - b2**2) * inverse


def _sawtooth(grids: Grids, sin: Values, cos: Values) -> Values:
    """(2 / N) Σ sin(kθ) / k, where θ is a longitude less each node's. By Clenshaw's rule."""
    at = _longitudes(grids)
    sin, cos = sin * np.cos(at) - cos * np.sin(at), cos * np.cos(at) + sin * np.sin(at)
    last, before = 0.0, 0.0
    for k in range(max(grid.harmonics for grid in grids), 0, -1):
        term = _each(grids, [2 / (grid.size * k) * (k <= grid.harmonics) for grid in grids])
        last, before = term + 2 * cos * last - before, last
    return sin * last
