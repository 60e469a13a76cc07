"""The probability of a collision, for one conjunction or a batch."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from geqoe_jax.backend.compiled import compiled, on_host
from geqoe_jax.backend.devices import follows_arrays
from geqoe_jax.backend.parallel import on_threads, spread
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.conjunction.conjunction import Conjunction, as_conjunction
from geqoe_jax.conjunction.from_states import Settings, one_risk
from geqoe_jax.conjunction.risk import Risk, warn_of_overlap
from geqoe_jax.earth.local import EARTH_MU
from geqoe_jax.elements.charts import chart, for_chart
from geqoe_jax.elements.convert import state_error
from geqoe_jax.errors import GeqoeError, Reason, StateError, unknown_name, warn
from geqoe_jax.forces.model import Model, as_times
from geqoe_jax.numerics.blocks import BLOCK, in_blocks, out_of_blocks
from geqoe_jax.numerics.inputs import as_floats

METHODS = ("curved", "2d", "2d-max")
_BLOCKS_A_TASK, _SWEEP = 7, 2**15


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
    for index, found in zip(long, on_threads(one_risk, tasks), strict=True):
        for whole, part in zip(jax.tree.leaves(risk), jax.tree.leaves(found), strict=True):
            whole[*index] = part
    return jax.device_put(risk)


def _each(conjunction: Conjunction, settings: Settings) -> Risk:
    batch = conjunction.radius.shape
    if not batch:
        return one_risk(settings, conjunction)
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
    risk = lax.map(lambda row: one_risk(settings, row), rows, batch_size=_SWEEP)
    return jax.tree.map(lambda x: x.reshape(batch), risk)


@compiled
def _block(settings: Settings, conjunctions: Conjunction) -> Risk:
    return jax.vmap(lambda conjunction: one_risk(settings, conjunction))(conjunctions)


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
