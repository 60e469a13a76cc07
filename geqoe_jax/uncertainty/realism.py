"""The realism test: a forecast against a Monte Carlo cloud (the paper's Algorithm 1).

The cloud follows Newton's Cartesian equations, so it owes nothing to the elements under test.
It is streamed, a few times at once, so memory does not grow with the span.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import safe_to_state
from geqoe_jax.errors import GeqoeError, warn
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.compiled import compiled
from geqoe_jax.numerics.inputs import as_count, at_top_level
from geqoe_jax.numerics.progress import progress_bar
from geqoe_jax.numerics.spread import on_threads
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.propagation import cloud
from geqoe_jax.propagation.method import MAX_STEPS, as_method
from geqoe_jax.propagation.multistep import Multistep
from geqoe_jax.propagation.orbit import as_output_times, propagate_quietly
from geqoe_jax.propagation.results import nan_unless, warn_of_failures
from geqoe_jax.uncertainty.cramer_von_mises import THRESHOLD, chi_squared_cdf, statistic
from geqoe_jax.uncertainty.density import whiten, whitener
from geqoe_jax.uncertainty.forecast import require_density
from geqoe_jax.uncertainty.gaussian import Gaussian, as_key
from geqoe_jax.uncertainty.grid import period
from geqoe_jax.uncertainty.linear import linear_forecast, start_of
from geqoe_jax.uncertainty.propagate import as_gaussian
from geqoe_jax.uncertainty.report import RealismReport

PAPER_SETS = ("aeqoe", "j2eqoe", "geqoe", "geqoe-j2")
MOST_SAMPLES = 20_000_000


def realism(
    model: Model,
    initial: Gaussian,
    times: Any,
    *,
    key: PRNGKeyArray,
    samples: int = 10_000,
    elements: str | Iterable[str] = PAPER_SETS,
    stop_early: bool = False,
    tolerance: ArrayLike = cloud.TOLERANCE,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> RealismReport:
    """Test the linear forecast in each element set against a Monte Carlo cloud, at the `times`.

    Args:
        model: the forces.
        initial: the distribution at t = 0, from which the cloud is drawn.
        times: (T,) seconds from the epoch. `anomaly_grid` makes times that resolve perigee.
        key: a JAX random key. It draws the same samples however the work is split.
        samples: the size of the cloud. A larger one sees smaller faults, and so fails sooner.
        elements: the sets to test. By default, the four of the paper's Table 3.
        stop_early: end soon after every set has failed, and leave the later times out.
        tolerance: the relative error allowed in a step of the cloud.
        mesh: devices to share the cloud among.
        progress: whether to show a bar. By default, only for long work in a terminal or notebook.

    Raises:
        CovarianceError: if the covariance is singular.
        StateError, SpanError: as `propagate` does, for the mean.
        GeqoeError: under a JAX transformation. The test streams through the host.
    """
    if not at_top_level():
        raise GeqoeError("realism streams its cloud through the host. Call it outside jit or grad.")
    names = tuple(dict.fromkeys([elements] if isinstance(elements, str) else elements))
    if not [chart(name) for name in names]:
        raise GeqoeError("elements is empty. Name at least one element set.")
    if as_count(samples, "samples", least=2) > MOST_SAMPLES:
        raise GeqoeError(f"samples is {samples:,}, and the limit is {MOST_SAMPLES:,}.")
    times, key = np.asarray(as_output_times(model, times)), as_key(key)
    job = cloud.Job(
        model, as_method(Multistep, None, tolerance, None, MAX_STEPS), times, Varied(), False
    )

    with progress_bar("Testing realism", len(times), progress) as advance:
        start = start_of(model, as_gaussian(initial))
        orbit = propagate_quietly(model, start.state, times, True)
        warn_of_failures(orbit)
        forecasts = [linear_forecast(model, initial, start, orbit, name) for name in names]
        require_density(forecasts[0])
        means, roots = (
            np.stack([getattr(f, part) for f in forecasts], 1) for part in ("mean", "root")
        )

        drawn = _to_states(model, initial.sample(key, samples), initial.elements)
        _, windows = cloud.stream(job, np.asarray(drawn), np.zeros((samples, 0)), mesh)
        del drawn
        ready = _prepared(model)

        def test(k: int, states: np.ndarray, reasons: np.ndarray) -> list[float]:
            sound = reasons.ravel()[:samples] == 0
            results = []
            for j, name in enumerate(names):
                z = _whitened(ready, times[k], means[k, j], roots[k, j], states, name)
                results.append(
                    _statistic([np.asarray(part).ravel()[:samples] for part in z], sound)
                )
            return [*results, samples - sound.sum()]

        table, done = np.full((len(times), len(names) + 1), np.nan), np.zeros(len(times), bool)
        for indices, states, reasons in windows:
            tasks = [(int(k), states[:, i], reasons[:, i]) for i, k in enumerate(indices)]
            table[indices] = [test(*tasks[0]), *on_threads(test, tasks[1:])]
            done[indices] = True
            advance(len(indices))
            beyond = np.abs(times[~done]).min(initial=np.inf) >= np.abs(times[done]).max()
            if stop_early and beyond and np.all(np.any(~(table[done, :-1] < THRESHOLD), axis=0)):
                break

    failed = table[done, -1].astype(int)
    if failed.any():
        warn(
            f"{failed.max():,} of {samples:,} samples failed or hit the surface, and are left out."
        )
    statistics = {name: table[done, j] for j, name in enumerate(names)}
    return RealismReport(times[done], statistics, failed, samples, period(model, start.state))


def _statistic(z: list[np.ndarray], sound: np.ndarray) -> float:
    """Q of whitened offsets, centred on their mean. One with no elements is infinitely far off."""
    z = z if sound.all() else [part[sound] for part in z]
    known = np.isfinite(sum(z))
    if not known.any():
        return np.nan
    distances = sum((part - part.mean(where=known)) ** 2 for part in z)
    return statistic(chi_squared_cdf(np.where(known, distances, np.inf)))


@compiled
def _prepared(model: Model) -> Model:
    return prepared(model, wide=True)


@compiled
def _to_states(model: Model, values: Float[Array, "N 6"], elements: str) -> Float[Array, "N 6"]:
    def one(values: Array) -> Array:
        x, reason = safe_to_state(model, jnp.zeros(()), values, elements)
        return nan_unless(reason == 0, x)

    return jax.vmap(one)(values)


@compiled
def _whitened(
    model: Model, t: Scalar, mean: Array, root: Array, states: Float[Array, "chunks 6 n"], name: str
) -> tuple[Float[Array, "chunks n"], ...]:
    target = chart(name)
    frame = whitener(mean, root, target.angles)
    one = jax.vmap(lambda x: whiten(frame, target.from_state(model, t, x), target.angles), 1)
    return jax.lax.map(one, states)
