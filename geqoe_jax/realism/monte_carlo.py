"""The realism test: a forecast against a Monte Carlo cloud (the paper's Algorithm 1).

The cloud follows Newton's Cartesian equations, so it owes nothing to the elements under test.
It is streamed, a few times at once, so memory does not grow with the span.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from geqoe_jax.backend.devices import accelerated, follows_arrays
from geqoe_jax.backend.mesh import as_mesh
from geqoe_jax.backend.parallel import on_threads
from geqoe_jax.backend.tracing import at_top_level
from geqoe_jax.errors import GeqoeError, warn
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.cramer_von_mises import THRESHOLD, is_recentred
from geqoe_jax.numerics.inputs import as_count
from geqoe_jax.numerics.progress import progress_bar
from geqoe_jax.propagation import cloud
from geqoe_jax.propagation.integrator.method import MAX_STEPS, as_method
from geqoe_jax.realism.device_ranks import DeviceTest
from geqoe_jax.realism.grid import period
from geqoe_jax.realism.ranks import RealismTest
from geqoe_jax.realism.report import RealismReport
from geqoe_jax.solvers.multistep import Multistep
from geqoe_jax.uncertainty.distributions.normal import Normal
from geqoe_jax.uncertainty.forecast import Forecast, as_states, with_time_axis
from geqoe_jax.uncertainty.gaussian import Gaussian, as_key, draw
from geqoe_jax.uncertainty.noise.cloud import stream_with_noise
from geqoe_jax.uncertainty.propagate import MAX_COMPONENTS, METHODS, as_request

PAPER_SETS = ("aeqoe", "j2eqoe", "geqoe", "geqoe-j2")
MOST_SAMPLES = 20_000_000
_CHUNK = 512


@follows_arrays
def realism(
    model: Model,
    initial: Gaussian,
    times: Any,
    *,
    key: PRNGKeyArray,
    samples: int = 10_000,
    elements: str | Iterable[str] | None = None,
    method: str = "linear",
    centre: str | None = None,
    components: int | None = None,
    max_components: int = MAX_COMPONENTS,
    stop_early: bool = False,
    tolerance: ArrayLike = cloud.TOLERANCE,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> RealismReport:
    """Test the forecast in each element set against a Monte Carlo cloud, at the `times`.

    Args:
        model: the forces.
        initial: the distribution at t = 0, from which the cloud, with any parameters and
            noise, is drawn.
        times: (T,) seconds from the epoch. `anomaly_grid` makes times that resolve perigee.
        key: a JAX random key. It draws the same samples however the work is split.
        samples: the size of the cloud. A larger one sees smaller faults, and so fails sooner.
        elements: the sets to test. By default, the four of the paper's Table 3 for the linear
            method, and GEqOE for any other.
        method, components, max_components: as in `propagate_uncertainty`.
        centre: where a Gaussian forecast is centred: on the mean of the "cloud", as in the paper,
            or on its own "prediction", which is all that a user has. By default, the first for the
            linear method and the second for any other. Compare methods with "prediction".
        stop_early: end soon after every set has failed, and leave the later times out.
        tolerance: the relative error allowed in a step of the cloud.
        mesh: devices to share the cloud and its statistic among.
        progress: whether to show a bar. By default, only for long work in a terminal or notebook.

    Raises:
        CovarianceError: if the covariance is singular.
        StateError, SpanError: as `propagate` does, for the mean.
        GeqoeError: under a JAX transformation. The host leads the test through its times.
    """
    if not at_top_level():
        raise GeqoeError("realism is led from the host. Call it outside jit or grad.")
    if isinstance(initial, Forecast):
        raise GeqoeError("realism starts from a Gaussian. For a forecast, use realism_statistic.")
    paper = isinstance(method, str) and method == "linear"
    elements = (PAPER_SETS if paper else "geqoe") if elements is None else elements
    many = isinstance(elements, Iterable) and not isinstance(elements, str)
    names: Any = tuple(elements) if many else (elements,)
    if not names:
        raise GeqoeError("elements is empty. Name at least one element set.")
    if as_count(samples, "samples", least=2) > MOST_SAMPLES:
        raise GeqoeError(f"samples is {samples:,}, and the limit is {MOST_SAMPLES:,}.")
    request = as_request(model, initial, times, names, method, components, max_components)
    names, prior = tuple(dict.fromkeys(names)), request.prior
    times, key, mesh = np.asarray(request.times), as_key(key), as_mesh(mesh)
    centre = ("cloud" if paper else "prediction") if centre is None else centre
    recentred = _recentred(centre, method in ("linear", "unscented"))
    stepping = as_method(Multistep, None, tolerance, None, MAX_STEPS)
    job = cloud.Job(model, stepping, prior.t0, request.times, prior.varied, False)

    with progress_bar("Testing realism", len(times), progress) as advance:
        forecasts = METHODS[method](request._replace(elements=names))
        for failure in dict.fromkeys(filter(None, (f.explain() for f in forecasts))):
            warn(failure)
        tester = RealismTest(forecasts, samples, recentred)
        sizes = {name: f.components for name, f in zip(names, forecasts, strict=True)}
        del forecasts
        if prior.noise.sources:
            windows = stream_with_noise(job, prior, key, samples, mesh)[1]
            test = partial(_on_host, tester, samples)
        elif mesh is not None or accelerated(model):
            windows = cloud.stream_on_devices(job, *draw(model, prior, key, samples), mesh)
            test = DeviceTest(tester, samples, mesh).window
        else:
            drawn: Any = map(np.asarray, draw(model, prior, key, samples))
            windows, test = cloud.stream(job, *drawn)[1], partial(_on_host, tester, samples)

        table, done = np.full((len(times), len(names) + 1), np.nan), np.zeros(len(times), bool)
        for indices, states, reasons in windows:
            table[indices] = test(indices, states, reasons)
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
    labels = {"method": method, "centre": centre, "components": sizes}
    turn = period(model, prior.state)
    return RealismReport(times[done], statistics, failed, samples, turn, THRESHOLD, **labels)


@follows_arrays
def realism_statistic(forecast: Forecast, states: Any, *, centre: str = "prediction") -> np.ndarray:
    """The Cramér-von Mises statistic of any forecast against your own samples, at each time.

    A true forecast reaches 1.16 in one test of a thousand.

    Args:
        forecast: from `propagate_uncertainty`, by any method.
        states: (T, n, 6) Cartesian states at its times, or (n, 6) at its one time. Those that
            are NaN are left out.
        centre: as in `realism`.

    Returns:
        (T,) the statistic. It is NaN where the forecast, or all but one sample, has failed.

    Raises:
        CovarianceError: if the covariance is singular.
        GeqoeError: under a JAX transformation.
    """
    if not at_top_level():
        raise GeqoeError("realism_statistic works on the host. Call it outside jit or grad.")
    if not isinstance(forecast, Forecast):
        raise GeqoeError(f"forecast must come from propagate_uncertainty, not {forecast!r:.60}.")
    if not forecast.times.ndim:
        return realism_statistic(with_time_axis(forecast), states, centre=centre)[0]
    recentred = _recentred(centre, isinstance(forecast.distribution, Normal))
    states = np.asarray(as_states(forecast, states))
    count = as_count(states.shape[-2], "The number of states", least=2)
    states = np.broadcast_to(states, (len(forecast.times), count, 6))
    tester = RealismTest([forecast], count, recentred)
    if accelerated(forecast):
        return DeviceTest(tester, count, None).statistics(states)

    def test(index: np.ndarray) -> float:
        k = int(index)
        padded = np.pad(states[k], ((0, -count % _CHUNK), (0, 0)), constant_values=np.nan)
        chunks = padded.reshape(-1, _CHUNK, 6).swapaxes(1, 2)
        return tester.statistics(k, chunks, ~np.isnan(chunks).any(axis=1))[0]  # pyright: ignore[reportArgumentType]

    return np.array(list(on_threads(test, [(np.asarray(k),) for k in range(len(states))])))


def _on_host(
    tester: RealismTest, samples: int, indices: np.ndarray, states: Any, reasons: Any
) -> np.ndarray:
    """`DeviceTest.window`, with a time to each thread."""
    real = np.arange(reasons[:, 0].size).reshape(reasons[:, 0].shape) < samples

    def test(k: int, states: np.ndarray, reasons: np.ndarray) -> list[float]:
        sound = real & (reasons == 0)
        return [*tester.statistics(k, states, sound), samples - sound.sum()]

    tasks = [(int(k), states[:, i], reasons[:, i]) for i, k in enumerate(indices)]
    return np.array(list(on_threads(test, tasks)))


def _recentred(centre: Any, gaussian: bool) -> bool:
    if is_recentred(centre) and not gaussian:
        raise GeqoeError(
            "Only a Gaussian forecast can be moved to the cloud's mean: a curved one would leave "
            'its curve. Use centre="prediction".'
        )
    return is_recentred(centre)
