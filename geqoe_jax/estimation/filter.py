"""The iterated extended Kalman filter: it propagates, and linearises each step as it goes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from geqoe_jax.backend.tracing import is_concrete, stop_gradient
from geqoe_jax.elements.charts import chart, with_jacobian
from geqoe_jax.elements.convert import safe_to_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.errors import FitError, GeqoeError, Reason
from geqoe_jax.estimation import kalman
from geqoe_jax.estimation.arrays import Known, namespace, scan, take
from geqoe_jax.estimation.kalman import Belief, Link, Motion, View
from geqoe_jax.estimation.low_degree import with_low_degree_partials
from geqoe_jax.estimation.measurements import Measurements, Observable, as_groups
from geqoe_jax.estimation.result import bias_slices
from geqoe_jax.estimation.track import Record, Track, as_track, first_belief
from geqoe_jax.forces.leaves import Leaves
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.inputs import as_count, as_floats, as_parameter
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation.orbit import check_start
from geqoe_jax.uncertainty.gaussian import Gaussian, as_prior
from geqoe_jax.uncertainty.noise.process import GAUSS_POINTS, Noise
from geqoe_jax.uncertainty.sensitivity import with_partials

GATE = 6.0
_NOISE_STEP = 600.0  # s
_MOST_STEPS = 1_000_000
_NOTICEABLY_WORSE = 25.0
_LINEAR_ENOUGH = 0.01  # of a measurement's sigma


def kalman_filter(
    model: Model,
    initial: Gaussian,
    measurements: Any,
    elements: str = "geqoe",
    *,
    t0: ArrayLike = 0.0,
    gate: ArrayLike = GATE,
    iterations: int = 30,
    step: ArrayLike | None = None,
    tolerance: ArrayLike = 1e-11,
) -> Track:
    """Estimate the orbit, the uncertain parameters, the noise and the biases, in order of time.

    It works under `jit` and `vmap`. Derivatives, as of `log_likelihood`, hold the points of
    linearisation fixed.

    Args:
        model: the forces.
        initial: the distribution at `t0`. Its parameters are estimated, and its noise is carried.
        measurements: a `Measurements`, or a list of them, from `t0` on.
        elements: the set in which the estimate is Gaussian. See `convert`.
        t0: the time of `initial`, which must be known.
        gate: a measurement more than this many standard deviations from its prediction is set
            aside. At the fourth in a row the filter restarts from a wide spread, as it must after
            a manoeuvre. With `inf`, every measurement is used.
        iterations: the most linearisations of a measurement. With 1 this is the plain extended
            filter.
        step: the longest step in seconds. By default 600 if there is noise, which suits a low
            orbit, and otherwise the whole gap between measurements.
        tolerance: the relative error allowed in a step of the integration.

    Raises:
        FitError: if the estimate stops being an orbit, or no measurement is used. Under `jit` or
            `vmap`, `ok` is false instead.
    """
    chart(elements)
    groups, cheap = as_groups(model, measurements), with_low_degree_partials(model)
    prior = as_prior(cheap, initial, t0)
    t0 = as_floats(prior.t0 if is_concrete(prior.t0) else t0, "t0", (), unit="s")
    if not is_concrete(t0):
        raise GeqoeError("The filter's t0 must be known. Do not pass it through jit or vmap.")
    check_start(model, prior.state, t0)
    if any(
        is_concrete(g.bias_sigma) and np.any(np.isinf(g.bias_sigma))
        for g in groups
        if g.bias_sigma is not None
    ):
        raise GeqoeError("The filter needs a finite sigma for each bias. Give a generous one.")
    usual = _NOISE_STEP if prior.noise.sources else math.inf
    step = usual if step is None else float(as_parameter(step, "step", unit="s", above=0))
    times, owners, rows = _schedule(groups, float(t0), step)

    options = as_gate(gate), np.asarray(as_count(iterations, "iterations"))
    noise = Noise(prior.noise.sources)
    first = len(prior.mean) + len(noise.markov)
    biases = tuple((own.start, own.stop) for own in bias_slices(groups, first))
    kinds, tolerance = tuple(g.observable for g in groups), as_parameter(tolerance, "tolerance")
    problem = _Problem(cheap, prior.varied, noise, kinds, biases, elements, *options, tolerance)

    belief, xp = first_belief(prior, groups), namespace(prior)
    x, J, values = stop_gradient((prior.state, prior.jacobian, prior.mean))
    values = xp.concatenate([xp.asarray(values), xp.zeros(len(belief.mean) - len(values))])
    carry = _Reference(np.asarray(t0), x, J, values, np.zeros((), int)), belief

    def data(k: int, group: Measurements) -> tuple:
        xp = namespace(group.values, group.bias)
        values = xp.asarray(group.values) - xp.asarray(group.bias)[None]
        return take((group.context, values, group.sigma), np.where(owners == k, rows, 0))

    steps = times, owners, tuple(data(*pair) for pair in enumerate(groups))
    _, (links, references, reasons, outcomes) = scan(_step, problem, carry, steps, "Filtering")
    if is_concrete(reasons) and np.any(reasons):
        k = np.argmax(reasons != 0)
        raise FitError(
            f"The filter lost the orbit by t = {times[k]:.9g} s. {Reason(int(reasons[k])).message} "
            "Check the first guess, its covariance, and the units of the measurements."
        )
    schedule = Known(times), Known(owners), Known(rows)
    leaves = Leaves.of(cheap, prior.varied)
    parts = model, prior, groups, links, references, reasons[-1], problem.gate
    return as_track(Record(*parts, *schedule, leaves, elements), outcomes)


def as_gate(gate: Any) -> Scalar:
    """A number of standard deviations, which may be infinite."""
    gate = as_floats(gate, "gate", ())
    if is_concrete(gate) and not gate >= 1:
        raise GeqoeError(f"gate is in standard deviations, and must be at least 1, but is {gate}.")
    return gate


def _schedule(groups: tuple[Measurements, ...], t0: float, step: float) -> tuple[np.ndarray, ...]:
    """The end of each step, and the group and row measured there. In a gap, the group is -1."""
    times = np.concatenate([group.times for group in groups])
    owners = np.concatenate([np.full(len(group.times), k) for k, group in enumerate(groups)])
    rows = np.concatenate([np.arange(len(group.times)) for group in groups])
    if times.min() < t0:
        raise GeqoeError(
            f"The filter starts at t0 = {t0:.9g} s, after the measurement at {times.min():.9g} s. "
            "Start earlier, or leave it out."
        )
    edges = np.append(t0, np.sort(times))
    pieces = np.ceil(np.diff(edges) / step - 1e-9)
    if np.maximum(pieces, 1).sum() > _MOST_STEPS:
        raise GeqoeError(f"That is over {_MOST_STEPS:,} steps. Raise step, or filter in parts.")
    gaps = np.flatnonzero(pieces > 1)
    fillers = [np.linspace(edges[k], edges[k + 1], int(pieces[k]) + 1)[1:-1] for k in gaps]
    times = np.concatenate([times, *fillers])
    # Of measurements at one time the largest goes first. A range alone, taken before the angles,
    # would be linearised where the direction is still unknown.
    padding = 0, len(times) - len(rows)
    sizes = np.array([len(group.bias) for group in groups])[owners]
    order = np.lexsort((-np.pad(sizes, padding), times))
    return (
        times[order],
        np.pad(owners, padding, constant_values=-1)[order],
        np.pad(rows, padding)[order],
    )


class _Problem(NamedTuple):
    """What every step shares."""

    model: Model
    varied: Varied
    noise: Noise
    observables: tuple[Observable, ...]
    biases: tuple[tuple[int, int], ...]
    elements: str
    gate: Any
    iterations: Any
    tolerance: Any


class _Reference(NamedTuple):
    """The point about which a step is linearised. No derivative passes through it."""

    time: Any
    state: State
    jacobian: Float[Array, "6 6"]
    """∂x/∂y."""
    values: Float[Array, " Z"]
    reason: Any


class _Search(NamedTuple):
    """The search for the point about which to linearise a measurement. Misses are over sigma."""

    count: Any
    point: _Reference
    mean: Float[Array, " Z"]
    """Where to try next."""
    expected: Float[Array, " M"]
    """The miss there, if the measurement were linear."""
    error: Scalar
    """How far from that the last miss was."""
    best: Float[Array, " Z"]
    cost: Scalar
    """The mean at the `point`, and its squared miss."""


def _step(problem: _Problem, carry: tuple[_Reference, Belief], row: tuple) -> tuple[tuple, tuple]:
    (before, belief), (t, owner, data) = carry, row
    # The elements are only coordinates, so they need no derivative in the model.
    fixed = prepared(stop_gradient(problem.model))
    arrival, motion = _move(problem, fixed, before, t)
    belief = kalman.predict(problem.noise, belief, motion)

    def view_from(point: _Reference, problem: _Problem, data: tuple) -> View:
        """The measurement linearised at the point, with its miss carried to the arrival."""
        view = _view(problem, point, owner, data)
        return view._replace(miss=view.miss + view.partials @ (point.values - arrival.values))

    known, known_data, guess, known_motion = stop_gradient((problem, data, belief, motion))

    # The reference is propagated without noise, so the noise's states stay wholly in the belief.
    followed = np.ones(len(before.values))
    followed[motion.transition.shape[1] + np.arange(len(problem.noise.markov))] = 0

    def relinearise(search: _Search) -> _Search:
        point = _at(fixed, problem.elements, arrival, search.mean * followed)
        view = view_from(point, known, known_data)
        miss = (view.miss - view.partials @ search.mean) / view.sigma
        error = jnp.max(jnp.abs(miss - search.expected))
        mean = kalman.update(guess, Link(known_motion, view), known.gate)[2]
        expected = (view.miss - view.partials @ mean) / view.sigma
        onwards = _Search(search.count + 1, point, mean, expected, error, search.mean, miss @ miss)
        # From far off, a step of Gauss and Newton can overshoot. Then go half as far.
        worse = (point.reason != 0) | (miss @ miss > search.cost + _NOTICEABLY_WORSE)
        back = search._replace(count=onwards.count, mean=(search.mean + search.best) / 2)
        back = back._replace(expected=jnp.full_like(miss, jnp.inf))
        return jax.tree.map(lambda a, b: jnp.where(worse, a, b), back, onwards)

    def unsettled(search: _Search) -> Array:
        return (owner >= 0) & (search.count < problem.iterations) & (search.error > _LINEAR_ENOUGH)

    size, far = max(len(h.names) for h in problem.observables), jnp.full((), jnp.inf)
    start = jnp.zeros((), int), arrival, guess.mean, jnp.full(size, far), far, guess.mean, far
    point = jax.lax.while_loop(unsettled, relinearise, _Search(*start)).point
    view = view_from(point, problem, data)
    belief, outcome, _ = kalman.update(belief, Link(motion, view), problem.gate)

    # The next step starts from that point, unless an outlier led to it.
    stay = outcome.outlier | (point.reason != 0)
    after = jax.tree.map(lambda a, b: jnp.where(stay, a, b), arrival, point)
    shift = after.values - arrival.values
    link = Link(
        motion._replace(offset=motion.offset - shift),
        view._replace(miss=view.miss - view.partials @ shift),
    )
    belief, outcome = (part._replace(mean=part.mean - shift) for part in (belief, outcome))
    return (after, belief), (link, after.values, after.reason, outcome)


def _move(
    problem: _Problem, fixed: Model, before: _Reference, t: Scalar
) -> tuple[_Reference, Motion]:
    """Where the reference arrives at `t`, and the linear map about it."""
    model, length = problem.model, t - before.time
    times = jnp.append(before.time + length * GAUSS_POINTS, t)
    values = before.values[6 : 6 + len(problem.varied.values(model))]
    start = before.time, before.state, values
    orbit, partials = with_partials(model, problem.varied, *start, times, problem.tolerance)
    y, to_elements = with_jacobian(chart(problem.elements).from_state, fixed, t, orbit.states[2])
    onwards = to_elements @ partials[2]
    inverses = jnp.linalg.inv(jnp.concatenate([partials[:2, :, :6], to_elements[None]]))
    transitions = onwards[None, :, :6] @ inverses[:2]
    responses = problem.noise.responses(model, times[:2], orbit.states[:2], transitions)

    ends = before.values.at[:6].set(y)
    reason = jnp.where(before.reason != 0, before.reason, orbit.reason[2])
    arrival = stop_gradient(_Reference(t, orbit.states[2], inverses[2], ends, reason))
    transition = onwards.at[:, :6].set(onwards[:, :6] @ before.jacobian)
    return arrival, Motion(length, transition, responses, ends - arrival.values, to_elements)


def _at(model: Model, elements: str, arrival: _Reference, mean: Array) -> _Reference:
    """The point that is `mean` away from the arrival."""
    values = arrival.values + mean

    def to_state(y: State) -> tuple:
        x, reason = safe_to_state(model, arrival.time, y, elements)
        return x, (x, reason)

    jacobian, (x, reason) = jax.jacfwd(to_state, has_aux=True)(values[:6])
    return _Reference(arrival.time, x, jacobian, values, jnp.maximum(arrival.reason, reason))


def _view(problem: _Problem, point: _Reference, owner: Int[Array, ""], data: tuple) -> View:
    """The measurement of the group `owner`, or none, linearised at the point."""
    size, Z = max(len(h.names) for h in problem.observables), len(point.values)

    def of_group(k: int) -> View:
        (context, value, sigma), (first, last) = data[k], problem.biases[k]
        own = np.eye(len(value), Z, first) * (last > first)
        h = problem.observables[k]
        miss, slope = h.linearised(point.time, point.state, context, value - own @ point.values)
        partials, rest = (
            jnp.asarray(own).at[:, :6].set(slope @ point.jacobian),
            (0, size - len(own)),
        )
        padded = jnp.pad(miss, rest), jnp.pad(partials, (rest, (0, 0)))
        return View(*padded, jnp.pad(sigma, rest, constant_values=1.0), jnp.arange(size) < len(own))

    def none() -> View:
        return View(jnp.zeros(size), jnp.zeros((size, Z)), jnp.ones(size), jnp.zeros(size, bool))

    return jax.lax.switch(owner + 1, [none, *(lambda k=k: of_group(k) for k in range(len(data)))])
