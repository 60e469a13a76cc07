"""The accelerator's path: samples in wide groups, which are taken in turn.

A group is one wide chunk. Its samples share their steps, the gravity coefficients and all that
depends on time alone. It is as wide as the memory allows, unless slow orbits would then spend too
long at the pace of fast ones.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.memory import blank, bytes_a_lane, write_lanes, write_lanes_in_place
from geqoe_jax.backend.tracing import at_top_level, is_concrete
from geqoe_jax.forces.model import Model
from geqoe_jax.forces.varied import Varied
from geqoe_jax.propagation.chunks import Chunks
from geqoe_jax.propagation.cloud_system import CloudSystem

# Copies of the state that the integrator holds, and of each output on its way to the results.
# `validation/accelerator.py` holds these against XLA's own count.
_STATES_HELD, _OUTPUTS_HELD = 40, 4
_MOST_WASTE = 1.15  # The expected steps in groups, over those of each orbit at its own pace.
_GROUPS_IF_UNLIKE = 16  # That keeps to it from LEO to GEO, when the orbits cannot be seen.
_NARROWEST = 128  # Below this, only the memory makes a group narrower.


def widest_group(model: Model, varied: Varied, stm: bool, times: int, memory: int) -> int:
    """How many samples can be integrated together, to so many times, in `memory` bytes."""
    forces, state = eqx.filter_eval_shape(_bytes_a_sample, model, varied, stm)
    each = forces + _STATES_HELD * state + _OUTPUTS_HELD * (times + 1) * (state + 8)
    return max(1, memory // each)


@eqx.filter_jit  # only to keep the trace
def _bytes_a_sample(model: Model, varied: Varied, stm: bool) -> tuple[int, int]:
    """The working memory of the forces, whatever they are, and the size of the state."""
    values = varied.values(model)[:, None]

    def rates(lane: tuple[Array, Array]) -> Any:
        system = CloudSystem(model, varied, lane[1], stm, True)
        return system.field(lambda t: t)(jnp.zeros(()), system.start(lane[0]), None)

    columns = 7 + len(values) if stm else 1
    return bytes_a_lane(rates, (np.zeros((6, 1)), values)), 8 * 6 * columns


def sort_into_groups(
    model: Model, samples: Float[Array, "N 6"], widest: int, unlike: bool, devices: int = 1
) -> Chunks:
    """Groups of equal width, from the fastest orbits to the slowest.

    The width is a shape, so under `jit` it cannot follow the samples, but only the hint that they
    are `unlike`.
    """
    known, count = is_concrete(samples, model.mu, model.radius), len(samples)
    xp: Any = np if known else jnp
    numbers = samples, model.mu, model.radius
    pace = _pace(xp, *(map(np.asarray, numbers) if known else jax.lax.stop_gradient(numbers)))
    order = xp.argsort(-pace)
    pace = pace[order]

    def wasteful(width: int) -> bool:
        if known:
            return bool(width * pace[::width].sum() > _MOST_WASTE * pace.sum())
        return unlike and -(-count // width) < _GROUPS_IF_UNLIKE

    rounds = 1
    width = even_width(count, widest, devices)
    while width > _NARROWEST and wasteful(width):
        rounds += 1 + rounds // 8
        width = max(_NARROWEST, even_width(count, widest, rounds * devices))
    lanes = xp.minimum(xp.arange(count + -count % width), count - 1)
    places = xp.argsort(order)
    return Chunks(order[lanes].reshape(-1, width), places)


def even_width(count: int, widest: int, least: int = 1) -> int:
    """The width of the fewest groups that hold `count` samples, in a multiple of `least` groups.

    It has five binary digits, so that clouds of about one size share compiled code.
    """
    widest -= widest % _unit(widest)
    width = -(-count // (least * -(-count // (least * widest))))
    return min(widest, max(8, width + -width % _unit(width)))


def _unit(width: int) -> int:
    return 1 << max(0, width.bit_length() - 5)


def _pace(xp: Any, samples: Any, mu: Any, radius: Any) -> Float[Array, " N"]:
    """In proportion to the steps that an orbit needs a second at perigee, or zero if it is none.

    Some member of a wide group is always there. The pace is the angular rate, times a factor for
    the sharper bend of an eccentric orbit: 1.4 at e = 0.1, and 2.3 at e = 0.7.
    """
    with np.errstate(all="ignore"):
        r, v = samples[:, :3], samples[:, 3:]
        p = xp.sum(xp.cross(r, v) ** 2, axis=1) / mu
        inverse_a = 2 / xp.linalg.norm(r, axis=1) - xp.sum(v * v, axis=1) / mu
        e = xp.sqrt(xp.abs(1 - p * inverse_a))
        pace = xp.sqrt((1 + e) / xp.maximum(p / (1 + e), radius) ** 3) * xp.exp(xp.sqrt(e))
        return xp.where((inverse_a > 0) & xp.isfinite(pace), pace, 0.0)


def in_groups(
    function: Callable,
    shared: Any,
    rows: tuple,
    members: Int[Array, "groups n"],
    advance: Callable[[float], None],
) -> Any:
    """function(shared, group) for each group of the `rows`, as arrays of shape (T, N, ...).

    Each group's results go straight to their places, so there is never a second copy of them all.
    """
    if not at_top_level():
        return _in_one_program(function, shared, rows, members)
    count, results = len(rows[0]), None
    for group, lanes in zip(members, _places(np, members, count), strict=True):
        part = _one_group(function, shared, tuple(x[group].T for x in rows))
        results = write_lanes_in_place(results or blank(part, count), part, lanes)
        del part
        jax.block_until_ready(results)  # Else every group would be queued, each with its buffers.
        advance(1)
    return results


def _places(xp: Any, members: Any, count: int) -> Int[Array, "groups n"]:
    """The members, with the padding beyond the end."""
    return xp.where(xp.arange(members.size).reshape(members.shape) < count, members, count)


@compiled
def _one_group(function: Callable, shared: Any, group: tuple) -> Any:
    return function(shared, group)


@compiled
def _in_one_program(function: Callable, shared: Any, rows: tuple, members: Array) -> Any:
    def part(group: Array) -> Any:
        return _one_group(function, shared, tuple(jnp.asarray(x)[group].T for x in rows))

    def step(results: Any, group: tuple[Array, Array]) -> tuple[Any, None]:
        return write_lanes(results, part(group[0]), group[1]), None

    count = len(rows[0])
    results = blank(jax.eval_shape(part, members[0]), count)
    return jax.lax.scan(step, results, (members, _places(jnp, members, count)))[0]
