"""Nodes round the ellipse of some GEqOE, and the weights that integrate a rate along it.

The nodes stand at fixed longitudes, wherever the satellite is. Its own longitude enters only the
weights, as a short Fourier series, so no sharp edge of a force can make the result steep.

The nodes of several grids go end to end in one array, so that their code is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fused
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
    position: Vec
    velocity: Vec


def conic(mu: Scalar, y: State) -> Conic:
    """The ellipse of the elements `y`."""
    nu, p1, p2, _, q1, q2 = jnp.unstack(y)
    return _conic(mu, nu, semi_major_axis(mu, nu), p1, p2, q1, q2)


def nodes(orbit: Conic, grids: Grids, floor: Scalar) -> Nodes:
    """The nodes of the `grids`. A position nearer to the centre than `floor` is raised to it."""
    layout = _layout(grids)
    return _node(orbit, layout.eccentric, layout.sin, layout.cos, floor)


def parts(grids: Grids) -> list[slice]:
    """Where the nodes of each grid lie."""
    ends = np.cumsum([grid.size for grid in grids])
    return [slice(end - grid.size, end) for grid, end in zip(grids, ends, strict=True)]


def weights(orbit: Conic, grids: Grids, dwell: Values, position: Vec) -> Float[Array, "3 nodes"]:
    """Summed with a rate over a grid, they give its first three time integrals at `position`.

    The mean over time is taken out before each integration and after it, so each is periodic.
    """
    layout = _layout(grids)
    member = np.repeat(np.eye(len(grids)), [grid.size for grid in grids], axis=1)

    def grid_sums(values: Values) -> Values:
        sums = [member[k] * jnp.sum(values[part]) for k, part in enumerate(parts(grids))]
        return sum(sums, jnp.zeros(()))

    # The weight of each node's rate in the integral over the longitude: at `position`, and at each.
    here = _weight_at(orbit, layout, position)
    at_nodes = _sawtooth(layout, layout.sin[:, None], layout.cos[:, None]) * (member.T @ member)
    share = dwell / grid_sums(dwell)

    # A weighted sum of one integral over the nodes is a weighted sum of the integral before it.
    def integrate(carry: tuple[Values, Values], _: None) -> tuple[tuple, Values]:
        row = carry[0] + carry[1] @ at_nodes
        row = (row - grid_sums(row * share)) * dwell
        return (0 * row, row), row

    return jax.lax.scan(integrate, (here, -share), length=3)[1]


class _Layout(NamedTuple):
    """For each node: its kind and longitude, and 2 / (N k) for each harmonic k that it has."""

    eccentric: Any
    sin: Any
    cos: Any
    series: tuple


def _layout(grids: Grids) -> _Layout:
    def each(values: list) -> np.ndarray:
        return np.repeat(np.array(values, float), [grid.size for grid in grids])

    at = np.concatenate([2 * np.pi * np.arange(grid.size) / grid.size for grid in grids])
    orders = range(1, 1 + max(grid.harmonics for grid in grids))
    series = [each([2 / (g.size * k) * (k <= g.harmonics) for g in grids]) for k in orders]
    return _Layout(each([grid.eccentric for grid in grids]), np.sin(at), np.cos(at), tuple(series))


@fused
def _conic(
    mu: Scalar, nu: Scalar, a: Scalar, p1: Scalar, p2: Scalar, q1: Scalar, q2: Scalar
) -> Conic:
    beta = jnp.sqrt(1 - p1**2 - p2**2)
    c = jnp.sqrt(mu * a) * beta
    return Conic(mu, nu, p1, p2, q1, q2, a, 1 / (1 + beta), beta, c, *basis(q1, q2))


@fused
def _node(orbit: Conic, eccentric: Scalar, sin: Scalar, cos: Scalar, floor: Scalar) -> Nodes:
    mu, _, p1, p2, _, _, a, alpha, beta, c, e_X, e_Y = orbit
    sin_L, cos_L, stretch = _skewed(sin, cos, -eccentric * alpha * p1, -eccentric * alpha * p2)
    r = a * beta**2 / (1 + p1 * sin_L + p2 * cos_L)
    position = (e_X * cos_L + e_Y * sin_L) * jnp.maximum(r, floor)
    velocity = (e_Y * (p2 + cos_L) - e_X * (p1 + sin_L)) * (mu / c)  # with c for h
    return Nodes(sin_L, cos_L, r, stretch * r**2 * (1 / c), position, velocity)


@fused
def _weight_at(orbit: Conic, layout: _Layout, position: Vec) -> Scalar:
    e_r, skew = position.unit(), layout.eccentric * orbit.alpha
    sin, cos, _ = _skewed(e_r @ orbit.e_Y, e_r @ orbit.e_X, skew * orbit.p1, skew * orbit.p2)
    return _sawtooth(layout, sin, cos)


def _skewed(sin: Scalar, cos: Scalar, b1: Scalar, b2: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The sine and the cosine of another longitude, and its derivative with respect to this one.

    This is the Möbius map z → (z + b) / (1 + b̄ z) of the unit circle. With b = α (p2 + i p1) it
    takes the true longitude to the eccentric one, and with -b it takes it back.
    """
    x, y = cos + b2, sin + b1
    inverse = 1 / (x**2 + y**2)
    re, im = (x**2 - y**2) * inverse, 2 * x * y * inverse
    return im * cos - re * sin, re * cos + im * sin, (1 - b1**2 - b2**2) * inverse


def _sawtooth(layout: _Layout, sin: Any, cos: Any) -> Any:
    """(2 / N) Σ sin(kθ) / k, where θ is a longitude less each node's. By Clenshaw's rule."""
    sin, cos = sin * layout.cos - cos * layout.sin, cos * layout.cos + sin * layout.sin
    last, before = 0.0, 0.0
    for term in reversed(layout.series):
        last, before = term + 2 * cos * last - before, last
    return sin * last
