"""The smallest burn of the first object that brings the risk of a collision below a limit."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.conjunction.avoidance.smallest_burn import LARGEST, crossing, descend, smallest_burn
from geqoe_jax.conjunction.conjunction import Conjunction, as_conjunction
from geqoe_jax.conjunction.from_states import Settings
from geqoe_jax.conjunction.probability import as_settings, report, risk_of
from geqoe_jax.conjunction.two_body import prograde
from geqoe_jax.earth.local import EARTH_MU, local_axes
from geqoe_jax.elements.charts import CHARTS, with_jacobian
from geqoe_jax.errors import GeqoeError, StateError
from geqoe_jax.forces.manoeuvres import Impulse
from geqoe_jax.forces.model import Model, as_times
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.propagation.orbit import propagate_quietly
from geqoe_jax.propagation.results import Orbit
from geqoe_jax.uncertainty.prior import mean_motion

_FEWEST_TIMES, _TIMES_A_REVOLUTION = 256, 64
_MARGIN = 2e-3  # The share of the limit by which the burn is aimed below it.


@dataclasses.dataclass(frozen=True, eq=False)
class Avoidance:
    """A burn of the first object. It is zero if the probability is below the limit already.

    Attributes:
        time: seconds from the epoch.
        delta_v: (3,) along R, T and N, in km/s.
        probability: after the burn, from propagating again; and `probability_before` it.
        limit: what was asked for.
        state, covariance: of the object just before the burn.
        conjunction: both objects at the old closest approach, after the burn.
    """

    time: float
    delta_v: Float[np.ndarray, " 3"]
    probability: float
    probability_before: float
    limit: float
    state: Float[np.ndarray, " 6"] = dataclasses.field(repr=False)
    covariance: Float[np.ndarray, "6 6"] = dataclasses.field(repr=False)
    conjunction: Conjunction = dataclasses.field(repr=False)
    _burns: "_Burns" = dataclasses.field(repr=False)

    @property
    def impulse(self) -> Impulse:
        """The burn, as a force of a model."""
        return Impulse(self.time, self.delta_v, "RTN")

    def survey(self, sizes: Any) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, "T S"]]:
        """Times over the window, and the log probability after a burn at each, of each of the
        signed `sizes` in km/s. The direction is this burn's or, if that is zero, T."""
        size, burns = np.linalg.norm(self.delta_v), self._burns
        rows = np.unique(burns.times, return_index=True)[1]
        rows = rows[:: max(4, len(rows) // 256)]
        changes = burns.responses[rows] @ (self.delta_v / size if size else np.eye(3)[1])
        changes = changes[:, None] * np.ravel(sizes)[None, :, None]
        moved = _each_moved(burns.model.mu, burns.conjunction, changes.reshape(-1, 6))
        logs = risk_of(moved, burns.settings).log_probability
        return burns.times[rows], np.asarray(logs).reshape(changes.shape[:2])


def plan_avoidance(
    conjunction: Conjunction,
    limit: Any,
    when: Any,
    *,
    model: Model | None = None,
    method: str = "curved",
    elements: str = "aeqoe",
    window: Any = None,
    check: Callable[[Impulse], Any] | None = None,
) -> Avoidance:
    """Find the smallest impulse of the first object that brings the probability below `limit`.

    The orbit is taken back to the time of the burn. The search uses its transition matrix, and
    the size is then set by propagating again with the burn. It runs on the host, not under `jit`.

    Args:
        conjunction: one, such as `message.conjunction()` or `approaches[k]`.
        limit: the probability to get below.
        when: the time of the burn, or (earliest, latest), in seconds from the epoch. For a
            message they are negative. The burn is taken to come before the whole encounter.
        model: the first object's forces. By default the Earth as a point mass.
        method, elements, window: as in `collision_probability`.
        check: check(impulse) gives the probability after it, such as the sum over new forecasts.
            The burn is then sized by that.

    Raises:
        GeqoeError: if no burn of up to 100 m/s does it, or `when` is not before the conjunction.
        StateError: if the orbit cannot be followed back.
    """
    conjunction, model = (
        as_conjunction(conjunction, True),
        Model(EARTH_MU) if model is None else model,
    )
    settings = as_settings(conjunction, model, method, elements, window)
    limit = float(as_parameter(limit, "limit", above=0))
    if limit >= 1:
        raise GeqoeError(f"limit is a probability, such as 1e-6, but is {limit:g}.")
    span = _as_span(model, when, float(conjunction.time))
    burns = _Burns.of(model, settings, conjunction, _candidates(model, conjunction, span))

    def judged(burns: _Burns, row: int, delta_v: np.ndarray) -> float:
        if check is None:
            return burns.log_probability(burns.flown(row, delta_v))
        found = float(check(Impulse(burns.times[row], delta_v, "RTN")))
        if not 0 <= found <= 1:
            raise GeqoeError(f"check must return a probability, but gave {found}.")
        return math.log(found + 1e-300)

    own = burns.log_probability(conjunction)
    before = own if check is None else judged(burns, 0, np.zeros(3))
    if before <= math.log(limit):
        return burns.result(0, np.zeros(3), before, before, limit)

    aim = math.log(limit) - _MARGIN

    def excess(change: np.ndarray) -> float:
        return burns.log_probability(_moved(model.mu, conjunction, change)) - (aim + own - before)

    best, chosen = smallest_burn(excess, burns.responses), burns
    if span[0] < span[1] and best.size < math.inf:  # Look again between that time's neighbours.
        ends = burns.times[np.clip([best.row - 1, best.row + 1], 0, len(burns.times) - 1)]
        chosen = _Burns.of(
            model, settings, conjunction, np.linspace(ends[0], ends[1], len(burns.times))
        )
        row = int(np.argmin(np.abs(chosen.times - burns.times[best.row])))
        best = descend(excess, chosen.responses, best._replace(row=row))

    after = functools.cache(lambda size: judged(chosen, best.row, size * best.direction))
    size = crossing(lambda size: after(size) - aim, min(best.size, LARGEST), 1.01)
    while size < LARGEST and after(size) > math.log(limit):
        size *= 1 + _MARGIN
    if not size < LARGEST:
        raise GeqoeError(
            f"No burn of up to {1e3 * LARGEST:g} m/s at that time brings the probability below "
            f"{limit:g}. Burn earlier, or raise the limit."
        )
    found = chosen.result(best.row, size * best.direction, after(size), before, limit)
    return dataclasses.replace(found, _burns=burns)


def _as_span(model: Model, when: Any, closest: float) -> np.ndarray:
    span = np.asarray(as_times(model, when, "when"))
    if span.shape not in ((), (2,)) or not span.max() < closest:
        raise GeqoeError(
            f"when must be a time, or (earliest, latest), before the conjunction at {closest:.9g} "
            f"s. It is {span}."
        )
    return np.array([span.min(), span.max()])


def _candidates(model: Model, conjunction: Conjunction, span: np.ndarray) -> np.ndarray:
    """A power of two of times, so that windows share compiled code."""
    turns = np.ptp(span) * float(mean_motion(model, conjunction.states[0])) / math.tau
    count = max(_FEWEST_TIMES, 1 << math.ceil(_TIMES_A_REVOLUTION * turns).bit_length())
    return np.linspace(span[0], span[1], min(count, 2**17))


@dataclasses.dataclass(frozen=True, eq=False)
class _Burns:
    """The first object at the times when it might burn. `signs` turn its frame, for i = 180°."""

    model: Model
    settings: Settings
    conjunction: Conjunction
    signs: Float[np.ndarray, " 6"]
    times: Float[np.ndarray, " T"]
    states: Float[np.ndarray, "T 6"]
    transitions: Float[np.ndarray, "T 6 6"]
    """From the conjunction back to each time."""
    responses: Float[np.ndarray, "T 6 3"]

    @classmethod
    def of(
        cls, model: Model, settings: Settings, conjunction: Conjunction, times: np.ndarray
    ) -> "_Burns":
        x: Any = np.asarray(conjunction.states[0])
        signs = np.ones(6) if model.potentials or model.forces else np.asarray(prograde(x))
        orbit = _fly(model, signs * x, float(conjunction.time), times)
        states = signs[None] * np.asarray(orbit.states)
        transitions = np.outer(signs, signs)[None] * np.asarray(orbit.cartesian_stm)
        responses = np.asarray(_responses(model.mu, x, states, transitions))
        return cls(model, settings, conjunction, signs, times, states, transitions, responses)

    def log_probability(self, conjunction: Conjunction) -> float:
        risk = risk_of(conjunction, self.settings)
        report(risk, conjunction, self.model)
        return float(risk.log_probability)

    def covariance(self, row: int) -> Float[np.ndarray, "6 6"]:
        Phi = self.transitions[row]
        P = Phi @ np.asarray(self.conjunction.covariances[0]) @ Phi.T
        return (P + P.T) / 2

    def flown(self, row: int, delta_v: np.ndarray) -> Conjunction:
        """The conjunction after a burn, by propagating from it."""
        old, x, signs = self.conjunction, self.states[row], self.signs
        x = x + np.pad(delta_v @ np.asarray(_rtn(x)), (3, 0))
        # As many times as before, for which the code is compiled.
        orbit = _fly(self.model, signs * x, self.times[row], 0 * self.times + float(old.time))
        Phi = np.outer(signs, signs) * np.asarray(orbit.cartesian_stm)[0] @ self.transitions[row]
        states, covariances = np.array(old.states), np.array(old.covariances)
        states[0], covariances[0] = (
            signs * np.asarray(orbit.states)[0],
            Phi @ covariances[0] @ Phi.T,
        )
        return _with(old, jnp.asarray(states), jnp.asarray((covariances + covariances.mT) / 2))

    def result(
        self, row: int, delta_v: np.ndarray, after: float, before: float, limit: float
    ) -> Avoidance:
        chances = math.exp(after), math.exp(before), limit
        start = self.states[row], self.covariance(row)
        return Avoidance(
            float(self.times[row]), delta_v, *chances, *start, self.flown(row, delta_v), self
        )


def _fly(model: Model, x: np.ndarray, t0: float, times: np.ndarray) -> Orbit:
    orbit = propagate_quietly(model, x, times, True, t0)
    if np.asarray(orbit.reason).any():
        raise StateError(f"The first object cannot be followed to its burn. {orbit.explain()}")
    return orbit


def _with(conjunction: Conjunction, states: Array, covariances: Array) -> Conjunction:
    return eqx.tree_at(lambda c: (c.states, c.covariances), conjunction, (states, covariances))


@compiled
def _rtn(x: Array) -> Float[Array, "3 3"]:
    return local_axes(x, "RTN")


@compiled
def _responses(mu: Array, x: Array, states: Any, transitions: Any) -> Float[Array, "T 6 3"]:
    """In AEqOE, in which a burn's drift along the curved track is linear."""
    signs = prograde(x)
    to_elements = with_jacobian(CHARTS["aeqoe"].from_state, Model(mu), 0.0, signs * x)[1]  # pyright: ignore[reportArgumentType]
    kicks = jnp.pad(jax.vmap(_rtn)(states).mT, ((0, 0), (3, 0), (0, 0)))
    return (to_elements * signs[None])[None] @ jnp.linalg.solve(transitions, kicks)


@compiled
def _moved(mu: Array, conjunction: Conjunction, change: Float[ArrayLike, " 6"]) -> Conjunction:
    """With the first object's AEqOE changed, and its covariance the same in its own RTN axes."""
    x, P, chart, model = (
        conjunction.states[0],
        conjunction.covariances[0],
        CHARTS["aeqoe"],
        Model(mu),
    )
    signs, t = prograde(x), conjunction.time
    moved = signs * chart.to_state(model, t, chart.from_state(model, t, signs * x) + change)
    turn = block_diag(*[_rtn(moved).T @ _rtn(x)] * 2)
    states, covariances = conjunction.states.at[0], conjunction.covariances.at[0]
    return _with(conjunction, states.set(moved), covariances.set(turn @ P @ turn.T))


@compiled
def _each_moved(
    mu: Array, conjunction: Conjunction, changes: Float[ArrayLike, "n 6"]
) -> Conjunction:
    return jax.vmap(lambda change: _moved(mu, conjunction, change))(changes)
