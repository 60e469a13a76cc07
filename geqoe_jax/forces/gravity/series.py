"""A sum of solid harmonics, p(u) = Σ |u|ⁿ P̄nm (Cnm cos mλ + Snm sin mλ), and its derivatives.

The point mass, n = 0, is left out. p is a polynomial in the components of u, so it has no
singularity at the poles. A partial of p is another such sum, whose weights are linear in p's. That
gives the gradient, and is the derivative rule too: a few more sums serve any number of tangents.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.numerics.vec import Scalar, Vec

Coefficients = Float[Array, "degrees orders"]


class AbstractSeries(eqx.Module):
    """The weights of p, and of its partials up to some `order`, each a sum along the last axis."""

    weights: Float[Array, "... sums"]
    wide: bool = eqx.field(static=True)
    """Whether it meets so many states that speed outweighs compile time."""
    order: int = eqx.field(static=True, default=0)
    single: Float[Array, "... sums"] | None = None
    """The weights in float32, if the sums are to be taken in that. Derivatives never are."""

    @abc.abstractmethod
    def sums(self, u: Vec, count: int, transposable: bool = False) -> Sequence[Scalar]:
        """The first `count` sums; if asked, in a form that is quick to transpose in the weights."""

    @abc.abstractmethod
    def slope(self, weights: Array, axis: int) -> Array:
        """From the weights of one sum, those of its partial along an axis."""

    def up_to(self, order: int) -> Self:
        """The series with the partials up to this order, which is at most one above its own."""
        if order <= self.order:
            return self
        known, new = partials(self.order), []
        for counts in partials(order)[len(known) :]:
            axis = next(axis for axis in range(3) if counts[axis])
            new.append(self.slope(self.weights[..., known.index(_moved(counts, axis, -1))], axis))
        growth = [(0, a - b) for a, b in zip(new[0].shape, self.weights.shape, strict=False)]
        parts = jnp.pad(self.weights, [*growth, (0, 0)]), *(row[..., None] for row in new)
        return dataclasses.replace(self, weights=fence(jnp.concatenate(parts, -1)), order=order)


def partials(order: int) -> list[tuple[int, ...]]:
    """For each sum up to this order, how often p has been differentiated along x, y and z."""
    every = itertools.product(range(order, -1, -1), repeat=3)
    return sorted((counts for counts in every if sum(counts) <= order), key=sum)


def _moved(counts: tuple[int, ...], axis: int, by: int) -> tuple[int, ...]:
    return tuple(n + by * (i == axis) for i, n in enumerate(counts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def evaluate(order: int, series: AbstractSeries, u: Vec) -> list[Scalar]:
    """p at u, and then its partials up to this order."""
    if series.single is not None:
        series = dataclasses.replace(series, weights=series.single)
    u = jax.tree.map(lambda c: c.astype(series.weights.dtype), u)
    return [total.astype(float) for total in series.sums(u, len(partials(order)))]


def _evaluate_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[list, list]:
    (series, u), (d_series, du), wanted = primals, tangents, partials(order)
    more = evaluate(order + 1, dataclasses.replace(series, single=None).up_to(order + 1), u)
    sums, terms = dict(zip(partials(order + 1), more, strict=True)), []
    if not isinstance(d_series.weights, SymbolicZero):
        terms.append(d_series.sums(u, len(wanted), True))
    for axis, d in enumerate((du.x, du.y, du.z)):
        if not isinstance(d, SymbolicZero):
            terms.append([sums[_moved(counts, axis, 1)] * d for counts in wanted])
    return more[: len(wanted)], [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)
