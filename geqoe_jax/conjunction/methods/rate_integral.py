"""The expected number of entries into the hard body, by integrating their rate over the window.

The window is taken a revolution at a time. A scan finds the most probable collision in each of its
cells, which bounds what the cell can add. Then the panel with the largest error is evaluated, or
halved, until the total is good. Derivatives are those of the sum over the final panels.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from geqoe_jax.conjunction.methods.encounter import Collision, Encounter, most_probable
from geqoe_jax.conjunction.methods.hard_body import log_ball, log_entry_rate
from geqoe_jax.numerics.vec import Scalar

_CELLS, _SPLITS = 48, 160  # to a revolution
_ITERATIONS = 25
_MOST_IN_TAIL = 24  # panels, where even their error is negligible
_TOLERANCE, _WORST = 1e-3, 3e-2  # The relative error aimed at, and the most that is accepted.
_PEAK = 8.0  # The half width of a narrow peak, in its standard deviations.
_NOTHING = -1e300  # The logarithm of zero, with which arithmetic still works.
_NEGLIGIBLE = math.log(1e-40)  # An error below this is accepted, whatever the total.


def _clenshaw_curtis(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. They include the ends, so a spike there shows on both sides."""
    points = -np.cos(np.pi * np.arange(count) / (count - 1))
    integrals = chebyshev.chebval(1.0, chebyshev.chebint(np.eye(count), lbnd=-1))
    return (points + 1) / 2, np.linalg.solve(
        chebyshev.chebvander(points, count - 1).T, integrals
    ) / 2


(_NODES, _WEIGHTS), (_, _COARSE_WEIGHTS) = _clenshaw_curtis(17), _clenshaw_curtis(9)


class Integral(NamedTuple):
    """What the window holds."""

    log_probability: Scalar
    """Of the entries, or of the overlap if that is more."""
    log_overlap: Scalar
    """Of being inside the hard body when the window opens, which is no entry."""
    time: Scalar
    """Where most of the entries are."""
    converged: Bool[Array, ""]


class _Panels(NamedTuple):
    ends: Float[Array, "n 2"]
    log_values: Float[Array, " n"]
    """_NOTHING, until the panel is evaluated."""
    log_errors: Float[Array, " n"]
    count: Array
    log_overlap: Scalar
    """At the start of the first."""


@eqx.filter_custom_jvp
def rate_integral(encounter: Encounter, wanted: Bool[Array, ""]) -> Integral:
    """The integral, if it is `wanted`. Under `vmap`, only the members that want it pay for it."""
    return _if_wanted(wanted, lambda encounter: _integrate(encounter, None), encounter)[0]


@rate_integral.def_jvp
def _rate_integral_jvp(primals: tuple, tangents: tuple) -> tuple[Integral, Any]:
    """The result is one number, so its gradient serves both modes, and needs no stored panels."""
    (encounter, wanted), change = primals, tangents[0]
    moving = jax.tree.map(lambda x: x is not None, change, is_leaf=lambda x: x is None)
    found, gradient = _if_wanted(wanted, lambda e: _integrate(e, moving), encounter)
    parts = map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(change))
    zero = jnp.zeros(())
    return found, Integral(sum(parts, zero), zero, zero, None)  # pyright: ignore[reportArgumentType]


def _if_wanted(wanted: Array, function: Callable, encounter: Encounter) -> Any:
    """function(encounter), or zeros. A plain `cond` would run both ways under `vmap`."""
    arrays, static = eqx.partition(encounter, eqx.is_array)
    run = jax.jit(lambda arrays: function(eqx.combine(arrays, static)))

    @sequential_vmap
    def one(wanted: Array, arrays: Any) -> Any:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), run.eval_shape(arrays))
        return lax.cond(wanted, run, lambda _: zeros, arrays)

    return one(wanted, arrays)


def _integrate(encounter: Encounter, moving: Any) -> tuple[Integral, Any]:
    """The integral, and the gradient of its logarithm in the leaves that are `moving`, if any."""
    start, end = encounter.window
    turns = jnp.maximum(jnp.ceil((end - start) / encounter.period - 0.1), 1)

    def revolution(k: Array, carry: tuple) -> tuple:
        before, error, overlap, peak, gradient = carry
        panels = _adapt(encounter, start + (end - start) * (k + jnp.arange(2)) / turns, before)
        # The overlap stands in for the entries if it is more. It belongs to the first panel.
        inside = (k == 0) & (panels.log_overlap > logsumexp(panels.log_values))
        alone = jnp.full_like(panels.log_values, _NOTHING).at[0].set(panels.log_overlap)
        values = jnp.where(inside, alone, panels.log_values)
        total, best = jnp.logaddexp(before, logsumexp(values)), jnp.argmax(values)
        here = jnp.stack([values[best], panels.ends[best].mean()])
        if moving is not None:
            gradient = jax.tree.map(lambda g: g * jnp.exp(before - total), gradient)
            terms = panels.ends, jnp.exp(values - total), inside
            gradient = _add_gradients(gradient, *eqx.partition(encounter, moving), *terms)
        error = jnp.logaddexp(error, logsumexp(panels.log_errors))
        overlap = jnp.where(k == 0, panels.log_overlap, overlap)
        return total, error, overlap, jnp.where(here[0] > peak[0], here, peak), gradient

    zeros = None if moving is None else jax.tree.map(jnp.zeros_like, eqx.filter(encounter, moving))
    first = _NOTHING, _NOTHING, _NOTHING, jnp.array([_NOTHING, 0.0]), zeros
    total, error, overlap, peak, gradient = lax.fori_loop(0, turns.astype(int), revolution, first)
    converged = (error < jnp.maximum(total + math.log(_WORST), _NEGLIGIBLE)) & (total > _NOTHING)
    return Integral(total, overlap, peak[1], converged), gradient


def _add_gradients(
    gradient: Any, moved: Any, fixed: Any, ends: Array, shares: Array, inside: Array
) -> Any:
    """Add the gradient of each panel's logarithm, times its share of the total."""
    shares, order = lax.top_k(shares, len(shares))

    def log_value(moved: Any, ends: Array) -> Scalar:
        value, _, overlap = _panel(eqx.combine(moved, fixed), ends)
        return jnp.where(inside, overlap, value)

    def add(i: Array, gradient: Any) -> Any:
        more = jax.grad(log_value)(moved, ends[order[i]])
        return jax.tree.map(lambda g, more: g + shares[i] * more, gradient, more)

    return lax.fori_loop(0, jnp.sum(shares > 1e-9), add, gradient)


def _scan(encounter: Encounter, span: Float[Array, " 2"]) -> _Panels:
    """The first panels, each with a bound on its value in place of an error."""

    def cell(low: Scalar, high: Scalar) -> tuple[Array, Array]:
        found, change = most_probable(encounter, (low + high) / 2, (low, high), _ITERATIONS)
        # A peak narrower than its cell gets panels of its own.
        half = _PEAK * found.duration
        inner = jnp.where(half < high - low, found.time + half * np.array([-1, 0, 1]), high)
        cuts = jnp.concatenate([low[None], jnp.clip(inner, low, high), high[None]])
        # A distance that has not settled rules out less.
        distance = jnp.expm1(found.remoteness - jnp.minimum(3 * change, found.remoteness))
        bound = jnp.where(jnp.diff(cuts) > 0, (1 - distance) / 2, _NOTHING)
        return jnp.stack([cuts[:-1], cuts[1:]], axis=1), bound

    edges = jnp.linspace(span[0], span[1], _CELLS + 1)
    ends, bounds = jax.vmap(cell)(edges[:-1], edges[1:])
    ends = jnp.pad(ends.reshape(-1, 2), ((0, _SPLITS), (0, 0)))
    errors = jnp.pad(bounds.ravel(), (0, _SPLITS), constant_values=_NOTHING)
    nothing = jnp.full(len(ends), _NOTHING, float)
    return _Panels(ends, nothing, errors, jnp.asarray(bounds.size), nothing[0])


def _adapt(encounter: Encounter, span: Float[Array, " 2"], log_before: Scalar) -> _Panels:
    """Panels over the `span`, good enough beside what came before it."""
    panels = _scan(encounter, span)
    # Far in the tail, the logarithm's own relative error is what counts.
    allowance = math.log(_TOLERANCE) - 1e-3 * jnp.minimum(panels.log_errors.max(), 0.0)
    # The first panel is always evaluated, for the overlap.
    panels = panels._replace(log_errors=panels.log_errors.at[0].set(-_NOTHING))

    def unfinished(panels: _Panels) -> Array:
        total = jnp.logaddexp(log_before, logsumexp(panels.log_values))
        error, evaluated = logsumexp(panels.log_errors), jnp.sum(panels.log_values > _NOTHING)
        rough = (error > total + allowance) & ((error > _NEGLIGIBLE) | (evaluated < _MOST_IN_TAIL))
        return rough & (panels.count < len(panels.ends))

    def refine(panels: _Panels) -> _Panels:
        ends, values, errors, count, overlap = panels
        k = jnp.argmax(errors)
        (low, high), halve = ends[k], values[k] > _NOTHING
        middle = jnp.where(halve, (low + high) / 2, high)
        # The second half waits its turn, with the whole panel's value as its bound.
        ends = ends.at[count].set(jnp.stack([middle, high])).at[k, 1].set(middle)
        errors = errors.at[count].set(jnp.where(halve, jnp.maximum(values[k], errors[k]), _NOTHING))
        value, error, inside = _panel(encounter, ends[k])
        values, errors = values.at[k].set(value), errors.at[k].set(error)
        return _Panels(ends, values, errors, count + halve, jnp.where(k == 0, inside, overlap))

    return lax.while_loop(unfinished, refine, panels)


def _panel(encounter: Encounter, ends: Float[Array, " 2"]) -> tuple[Scalar, Scalar, Scalar]:
    """The logs of the entries between two times, their error, and the overlap at the first."""

    def log_rate(t: Scalar) -> tuple[Scalar, Scalar, Collision]:
        found, change = most_probable(encounter, t, (t, t), _ITERATIONS)
        doubt = jnp.minimum(change * (1 + found.squared_distance) / 2, 1.0)
        return log_entry_rate(found.mean, found.covariance, encounter.radius), doubt, found

    length = ends[1] - ends[0]
    log_rates, doubts, found = jax.vmap(log_rate)(ends[0] + length * _NODES)
    top = lax.stop_gradient(log_rates.max())
    rates = jnp.exp(log_rates - top)
    fine, coarse = jnp.sum(_WEIGHTS * rates), jnp.sum(_COARSE_WEIGHTS * rates[::2])
    error = jnp.abs(fine - coarse) + jnp.sum(_WEIGHTS * rates * doubts) + 1e-16
    value, error = (top + jnp.log(length * x + 1e-300) for x in (fine, error))
    return value, error, log_ball(found.mean[0, :3], found.covariance[0, :3, :3], encounter.radius)
