"""The probability of a collision, from two states and their covariances."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.compiled import compiled, on_host
from geqoe_jax.backend.devices import follows_arrays
from geqoe_jax.backend.parallel import on_threads, spread
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.conjunction.conjunction import Conjunction, as_conjunction
from geqoe_jax.conjunction.curved import curved, usual_window
from geqoe_jax.conjunction.encounter import Encounter
from geqoe_jax.conjunction.encounter_plane import log_probability_2d, worst_scale
from geqoe_jax.conjunction.two_body import TwoBodyPair
from geqoe_jax.earth.local import EARTH_MU
from geqoe_jax.elements.charts import chart, for_chart
from geqoe_jax.elements.convert import placeholder_state, state_error
from geqoe_jax.elements.geqoe import first_reason
from geqoe_jax.errors import GeqoeError, Reason, StateError, unknown_name, warn
from geqoe_jax.forces.model import Model, as_times, in_span, prepared
from geqoe_jax.numerics.blocks import BLOCK, in_blocks, out_of_blocks
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.masks import nan_unless, select
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.prior import mean_motion

METHODS = ("curved", "2d", "2d-max")
_MOST_REVOLUTIONS = 1000
_BLOCKS_A_TASK, _SWEEP = 7, 2**15


class Settings(NamedTuple):
    """Checked arguments of `collision_probability`."""

    model: Model
    window: Float[Array, " 2"]
    """Infinite for the default."""
    method: str
    elements: str
    integrate: bool = True
    """See `curved`."""


class Risk(eqx.Module):
    """The probability of a collision, with the leading axes of a batch. A failed one is NaN.

    Attributes:
        log_probability: its natural logarithm, which stays finite far in the tail.
        time: when a collision is most probable, in seconds from the epoch.
        scale: the factor on the sigmas that "2d-max" took; else one. Below one the probability is
            diluted: better knowledge could raise it.
        overlap: the probability that the objects overlap already when the window opens.
        reason: a `Reason`: zero where `ok`.
    """

    log_probability: Float[Array, " *batch"]
    time: Float[Array, " *batch"]
    scale: Float[Array, " *batch"]
    overlap: Float[Array, " *batch"]
    reason: Int[Array, " *batch"]

    @classmethod
    def of(cls, log: Scalar, time: Scalar, scale: Any, overlap: Any, reason: Array) -> "Risk":
        """NaN if there is a `reason`. An expected number of entries above one counts as one."""
        reason = jnp.where((reason == 0) & jnp.isnan(log), int(Reason.NOT_CONVERGED), reason)
        values = jnp.minimum(log, 0.0), time, jnp.asarray(scale), jnp.asarray(overlap)
        return cls(*nan_unless(reason == 0, values), reason)  # pyright: ignore[reportCallIssue]

    @property
    def probability(self) -> Float[Array, " *batch"]:
        """From 0 to 1. Below 1e-308 it is zero."""
        return jnp.exp(self.log_probability)

    @property
    def ok(self) -> Bool[Array, " *batch"]:
        """Where nothing has failed."""
        return self.reason == 0

    def __repr__(self) -> str:
        if not is_concrete(self) or self.reason is None:
            return eqx.tree_pformat(self)
        with np.printoptions(formatter={"float_kind": "{:.4g}".format}):
            return f"Risk, probability {np.array2string(np.exp(np.asarray(self.log_probability)))}"


@follows_arrays
def collision_probability(
    conjunction: Conjunction,
    method: str = "curved",
    *,
    elements: str = "aeqoe",
    window: Any = None,
    model: Model | None = None,
) -> Risk:
    """The probability that the two objects come within the hard-body radius.

    It works under `jit` and `vmap`, and has first derivatives in both modes.

    Args:
        conjunction: one, or a batch. Called outside `jit`, a large batch uses every core.
        method: "curved", for fast and slow encounters, with each object Gaussian in `elements` and
            in two-body motion; "2d", the usual formula; or "2d-max", its largest value over one
            factor on both covariances.
        elements: any set of `convert`. The default is NASA's convention.
        window: the seconds on either side of the conjunction's time in which collisions count, or
            (start, end) from that time. By default half of the shorter period; for a fast
            encounter a quarter, which leaves out the next pass.
        model: for μ, and for the potential in generalized elements. By default the Earth as a
            point mass. For motion under all its forces, use `find_conjunctions`.

    Raises:
        StateError: if a state is no bound orbit, or for "2d" if the relative speed is zero.
        GeqoeError: if the search fails. In a batch, or under `jit` or `vmap`, these are NaN with a
            `reason`, and never zero.
    """
    conjunction, model = as_conjunction(conjunction), Model(EARTH_MU) if model is None else model
    risk = risk_of(conjunction, as_settings(conjunction, model, method, elements, window))
    if is_concrete(risk, conjunction):
        report(risk, conjunction, model)
        warn_of_overlap(risk)
    return risk


def as_settings(
    conjunction: Conjunction, model: Model, method: Any, elements: str, window: Any
) -> Settings:
    """Check the arguments."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    chart(elements)
    as_times(model, 0.0 if conjunction.time.ndim else conjunction.time, "The conjunction's time")
    if method != "curved" and (window is not None or elements != "aeqoe"):
        raise GeqoeError(f'The {method} method has no window or elements. Use method="curved".')
    return Settings(for_chart(model, elements), _as_window(window), method, elements)


def risk_of(conjunction: Conjunction, settings: Settings) -> Risk:
    """`collision_probability` on checked input, with no report."""
    if settings.method != "curved" or not on_host(conjunction, settings):
        return _each(conjunction, settings)
    risk = _each(conjunction, settings._replace(integrate=False))
    if not (long := np.argwhere(np.asarray(risk.reason) == Reason.NOT_CONVERGED)).shape[0]:
        return risk
    members, risk = jax.tree.map(np.asarray, conjunction), jax.tree.map(np.array, risk)
    tasks = [(settings, members[*index]) for index in long]
    for index, found in zip(long, on_threads(_one, tasks), strict=True):
        for whole, part in zip(jax.tree.leaves(risk), jax.tree.leaves(found), strict=True):
            whole[*index] = part
    return jax.device_put(risk)


def _each(conjunction: Conjunction, settings: Settings) -> Risk:
    batch = conjunction.radius.shape
    if not batch:
        return _one(settings, conjunction)
    if settings.method == "2d":
        return _in_one_sweep(settings, conjunction)
    xp = np if is_concrete(conjunction) else jnp
    count = math.prod(batch)
    rows = jax.tree.map(lambda x: xp.asarray(x).reshape(count, *x.shape[len(batch) :]), conjunction)
    if count <= BLOCK:
        risk = _block(settings, rows)
    else:
        risk = out_of_blocks(spread(_block, settings, in_blocks(rows), group=_BLOCKS_A_TASK), count)
    return jax.tree.map(lambda x: jnp.asarray(x.reshape(batch)), risk)


def _as_window(window: Any) -> Any:
    if window is None:
        return np.array([-np.inf, np.inf])
    ends = as_floats(window, "window", unit="s")
    ends = ends * np.array([-1.0, 1.0]) if ends.ndim == 0 else ends
    if ends.shape != (2,) or (is_concrete(ends) and not -np.inf < ends[0] < ends[1] < np.inf):
        raise GeqoeError(
            f"window must be positive seconds, or (start, end) in that order, not {window!r:.60}."
        )
    return ends


@eqx.filter_jit  # Not `compiled`: these kernels are wide enough for XLA to share among the cores.
def _in_one_sweep(settings: Settings, conjunctions: Conjunction) -> Risk:
    batch = conjunctions.radius.shape
    rows = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), conjunctions)
    risk = lax.map(lambda row: _one(settings, row), rows, batch_size=_SWEEP)
    return jax.tree.map(lambda x: x.reshape(batch), risk)


@compiled
def _block(settings: Settings, conjunctions: Conjunction) -> Risk:
    return jax.vmap(lambda conjunction: _one(settings, conjunction))(conjunctions)


@compiled
def _one(settings: Settings, conjunction: Conjunction) -> Risk:
    model, method = prepared(settings.model), settings.method
    variances = jnp.diagonal(conjunction.covariances, axis1=1, axis2=2)
    sound = jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(conjunction)))
    sound &= (conjunction.radius > 0) & jnp.all(variances >= 0)
    reason = jnp.where(sound, 0, int(Reason.NOT_FINITE))
    x = placeholder_state(model)
    # What is bad gets a stand-in, so that no NaN reaches the gradients of other members.
    given = conjunction.states, conjunction.covariances, conjunction.radius, conjunction.time
    stand_in = jnp.stack([x, x * np.repeat([1.0, -1.0], 3)]), 1e-6 * np.eye(6)[None], 0.01, 0.0
    given = select(sound, given, stand_in)
    if method == "curved":
        return _curved(settings._replace(model=model), *given, reason)  # pyright: ignore[reportCallIssue]
    return _in_plane(*given, method == "2d-max", reason)  # pyright: ignore[reportCallIssue]


def _in_plane(
    states: Array, covariances: Array, radius: Scalar, t: Scalar, worst: bool, reason: Array
) -> Risk:
    """The 2D probability or, if `worst`, its largest value over the scale."""
    r, v = jnp.split(states[1] - states[0], 2)
    moving = jnp.sum(v * v) > 1e-28 * jnp.sum(states[0, 3:] ** 2)
    v, covariance = jnp.where(moving, v, 1.0), covariances[0, :3, :3] + covariances[1, :3, :3]
    scale = worst_scale(r, v, covariance, radius) if worst else 1.0
    log = log_probability_2d(r, v, covariance * scale**2, radius)
    reason = jnp.where((reason == 0) & ~moving, int(Reason.NO_PLANE), reason)
    return Risk.of(log, t - jnp.sum(r * v) / jnp.sum(v * v), scale, 0.0, reason)


def _curved(
    settings: Settings, states: Array, covariances: Array, radius: Scalar, t: Scalar, reason: Array
) -> Risk:
    model, window, _, elements, integrate = settings
    timely = in_span(model.span, t)
    t = jnp.where(timely, t, 0.0)
    pair, unfit = TwoBodyPair.of(model, t, states, covariances, elements)
    period = shorter_period(model, states)
    window = jnp.where(jnp.isinf(window), usual_window(states, period), window)
    length = window[1] - window[0]
    reason = jnp.where(reason == 0, unfit, reason)
    reason += (reason == 0) * first_reason(
        (Reason.OUT_OF_SPAN, ~timely),
        (Reason.NOT_CONVERGED, ~((length > 0) & (length < _MOST_REVOLUTIONS * period))),
    )
    window = jnp.where(reason == 0, window, np.array([-1.0, 1.0]))
    found = curved(Encounter(pair, radius, t, states, t + window, period), reason == 0, integrate)
    reason = jnp.where((reason == 0) & ~found.converged, int(Reason.NOT_CONVERGED), reason)
    return Risk.of(found.log_probability, found.time, 1.0, jnp.exp(found.log_overlap), reason)


def shorter_period(model: Model, states: Float[Array, "2 6"]) -> Scalar:
    """Of two states, in seconds. It only sizes the search, and so has no derivative."""
    motions = jax.vmap(lambda x: mean_motion(model, x))(states)
    return lax.stop_gradient(math.tau / jnp.nan_to_num(motions.max(), nan=1.0, posinf=1.0))


def report(risk: Risk, conjunction: Conjunction, model: Model) -> None:
    """A single failure raises, and those of a batch get a warning. Empty slots are no failure."""
    reasons = np.asarray(risk.reason)
    if reasons.any():
        reasons = np.where(np.isnan(conjunction.time), 0, reasons)
    if not reasons.ndim and reasons:
        reason = Reason(int(reasons))
        if reason == Reason.UNBOUND:
            x = np.asarray(conjunction.states)
            excess = np.linalg.norm(x[:, :3], axis=1) * np.sum(x[:, 3:] ** 2, axis=1)
            raise state_error(model, int(reason), x[np.argmax(excess)])
        raise (GeqoeError if reason == Reason.NOT_CONVERGED else StateError)(reason.message)
    for code in np.unique(reasons[reasons != 0]):
        failed = np.argwhere(reasons == code)
        warn(
            f"The probability is NaN for {len(failed)} of {reasons.size} conjunctions, the first "
            f"at index {', '.join(map(str, failed[0]))}. {Reason(code).message}"
        )


def warn_of_overlap(risk: Risk) -> None:
    """Say so if the count of entries misses a noticeable part of the risk."""
    overlap = np.asarray(risk.overlap)
    if np.any(overlap > 0):
        matters = overlap > np.maximum(0.01 * np.exp(np.asarray(risk.log_probability)), 1e-15)
        if matters.any():
            warn(
                f"With probability {overlap[matters].max():.3g} the objects overlap already when "
                "the window opens. The result is the larger of that and the entries in the "
                "window, and the risk is at most their sum. Open the window earlier."
            )
