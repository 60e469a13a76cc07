"""The element sets by name. Each is a chart: a pair of pure functions of (model, t, values)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import each
from geqoe_jax.elements import geqoe, j2, keplerian
from geqoe_jax.elements.geqoe import Potential, State
from geqoe_jax.elements.mean import chart as mean
from geqoe_jax.errors import unknown_name
from geqoe_jax.forces.model import Model, replace, total_potential
from geqoe_jax.numerics.blocks import BLOCK, in_blocks, out_of_blocks
from geqoe_jax.numerics.units import STATE
from geqoe_jax.numerics.vec import Scalar, Vec, join, split

Map = Callable[[Model, Scalar, State], State]


def no_potential(model: Model, t: Scalar) -> Potential:
    """U = 0."""
    return lambda _: jnp.zeros(())


class Chart(NamedTuple):
    """An element set."""

    title: str
    from_state: Map
    to_state: Map
    angles: tuple[int, ...] = (3,)
    """The elements that are angles, equal modulo 2π."""
    potential: Callable[[Model, Scalar], Potential] = no_potential
    """The potential that is built into the elements."""
    average: Callable[..., State] | None = None
    """For mean elements: (model, t, y, position=None), the step to them from the GEqOE `y`."""
    units: tuple[str, ...] = ("rad/s", "", "", "rad", "", "")
    """What a quantity given for each element is converted to."""
    log_volume: Callable[[Scalar, State], Scalar] | None = None
    """log |∂y/∂x| from μ and the elements, if it has a closed form."""


def chart(name: str) -> Chart:
    """The element set of this name."""
    if not isinstance(name, str) or name not in CHARTS:
        raise unknown_name("element set", name, CHARTS)
    return CHARTS[name]


def for_chart(model: Model, name: str) -> Model:
    """The model without the terms that this set ignores, so that models share compiled code."""
    if chart(name).average:
        return model
    two_body = name in ("cartesian", "keplerian", "equinoctial", "aeqoe")
    return replace(
        model, potentials=() if two_body else model.potentials, forces=(), packed_epoch=None
    )


def with_jacobian(
    function: Map, model: Model, t: Scalar, values: State
) -> tuple[State, Float[Array, "6 6"]]:
    """The value of one of a chart's maps, and its Jacobian."""
    jacobian, value = jax.jacfwd(lambda v: (function(model, t, v),) * 2, has_aux=True)(values)
    return value, jacobian


def is_many(name: str, count: int) -> bool:
    """Whether converting `count` states is so much work that speed outweighs compile time."""
    return count >= (100_000 if chart(name).average is None else 3_000)


def over_orbits(name: str, function: Callable, *rows: Array) -> Any:
    """`jax.vmap(function)(*rows)`, for a function that uses the chart `name`.

    Mean elements hold every node of every orbit at once, so they take a block of rows at a time.
    """
    count = len(rows[0])
    if chart(name).average is None or count <= BLOCK:
        return each(function, *rows)
    results = jax.lax.map(lambda block: jax.vmap(function)(*block), in_blocks(rows))
    return out_of_blocks(results, count)


def _generalized(title: str, potential: Callable[[Model, Scalar], Potential]) -> Chart:
    return Chart(
        title,
        lambda model, t, x: geqoe.from_state(model.mu, potential(model, t), x),
        lambda model, t, y: geqoe.to_state(model.mu, potential(model, t), y),
        potential=potential,
        log_volume=geqoe.log_volume,
    )


def _whole_potential(model: Model, t: Scalar) -> Potential:
    return lambda r: total_potential(model, t, r.array())


def _mean_from_state(model: Model, t: Scalar, x: State) -> State:
    return mean.from_geqoe(model, t, CHARTS["geqoe"].from_state(model, t, x), Vec.of(x))


def _equinoctial_to_state(model: Model, _: Scalar, elements: State) -> State:
    shape = geqoe.ellipse(model.mu, *jnp.unstack(elements))
    return join(shape.position, shape.velocity(shape.c))


CHARTS = {
    "cartesian": Chart(
        "Cartesian", lambda model, t, x: x, lambda model, t, x: x, angles=(), units=STATE
    ),
    "keplerian": Chart(
        "Keplerian",
        lambda model, t, x: keplerian.from_state(model.mu, x),
        lambda model, t, elements: keplerian.to_state(model.mu, elements),
        angles=(3, 4, 5),
        units=("km", "", "rad", "rad", "rad", "rad"),
    ),
    "equinoctial": Chart(
        "EqOE",
        lambda model, t, x: jnp.stack(geqoe.axis_elements(model.mu, jnp.zeros(()), *split(x))),
        _equinoctial_to_state,
        units=("km", "", "", "rad", "", ""),
    ),
    "aeqoe": _generalized("AEqOE", no_potential),
    "j2eqoe": Chart(
        "J2EqOE",
        lambda model, t, x: j2.from_state(model.mu, j2.oblateness(model, t), x),
        lambda model, t, y: j2.to_state(model.mu, j2.oblateness(model, t), y),
    ),
    "geqoe-j2": _generalized("GEqOE(J2)", j2.oblateness),
    "geqoe": _generalized("GEqOE", _whole_potential),
    "mean-geqoe": Chart(
        "Mean GEqOE",
        _mean_from_state,
        lambda model, t, y: CHARTS["geqoe"].to_state(model, t, mean.to_geqoe(model, t, y)),
        potential=_whole_potential,
        average=mean.from_geqoe,
    ),
}
