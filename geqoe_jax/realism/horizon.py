"""When the linear forecast will fail the realism test, with no Monte Carlo cloud."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import at_top_level
from geqoe_jax.elements.charts import CHARTS, chart
from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.model import Model, as_times, prepared
from geqoe_jax.numerics.cramer_von_mises import ALLOWANCE, is_recentred
from geqoe_jax.numerics.inputs import as_count
from geqoe_jax.propagation import cloud
from geqoe_jax.propagation.integrator.method import MAX_STEPS, as_method
from geqoe_jax.propagation.orbit import check_start
from geqoe_jax.realism.grid import MOST_TIMES
from geqoe_jax.solvers.multistep import Multistep
from geqoe_jax.uncertainty.gaussian import Gaussian, as_prior
from geqoe_jax.uncertainty.nonlinearity import (
    QuadraticMap,
    Stencil,
    delays_to_anomalies,
    misfit,
    quadratic_map,
    stencil,
)

_COARSE, _FINE = 8, 64  # Times a revolution.
_BATCH = 32  # Times in a call of the compiled code.


def estimate_horizon(
    model: Model,
    initial: Gaussian,
    duration: Any,
    elements: str = "geqoe",
    *,
    samples: int = 10_000,
    centre: str = "cloud",
) -> float:
    """Estimate the horizon that `realism` would find for the linear forecast, from 43 orbits.

    They measure how the flow bends the Gaussian, and the expected statistic follows in closed form.
    Each uncertain parameter adds a few more orbits.

    Args:
        model: the forces.
        initial: the distribution at t = 0. If it is singular, which `realism` refuses, each
            direction is judged as if it had at least the smallest spread that is not zero.
        duration: how far to look, in seconds of either sign.
        elements: the set in which the forecast is Gaussian.
        samples, centre: those of the test to foresee. See `realism`.

    Returns:
        The seconds from the epoch to the first failure, never negative, or inf if there is none
        within the duration. A forecast has also failed once orbits within about one standard
        deviation of its mean do, as at re-entry.

    Raises:
        StateError, SpanError: as `propagate` does, for the mean.
        GeqoeError: under a JAX transformation. The search stops early, on the host.
    """
    if not at_top_level():
        raise GeqoeError("estimate_horizon searches on the host. Call it outside jit or grad.")
    chart(elements)
    duration = float(as_times(model, duration, "duration", ()))
    limit, recentred = ALLOWANCE / as_count(samples, "samples", least=2), is_recentred(centre)
    prior, sign, reach = as_prior(model, initial), math.copysign(1, duration), abs(duration)
    if prior.noise.sources:
        raise GeqoeError("estimate_horizon does not carry process noise. Use realism, which does.")
    check_start(model, prior.state)
    start = stencil(model, prior, np.asarray(reach))  # pyright: ignore[reportArgumentType]
    method = as_method(Multistep, None, cloud.TOLERANCE, None, MAX_STEPS)

    def search(distances: np.ndarray) -> tuple[float, np.ndarray]:
        """The first failure among these increasing times, and the mean's elements before it."""
        job = cloud.Job(model, method, prior.t0, sign * distances, prior.varied, False)  # pyright: ignore[reportArgumentType]
        chunks, windows = cloud.stream(job, start.states, start.values)
        track = [np.zeros((0, 6))]
        for indices, states, reasons in windows:
            states = np.where(reasons[:, :, None] == 0, states, np.nan).transpose(1, 0, 3, 2)
            states = states.reshape(len(indices), -1, 6)[:, chunks.places]
            rows = np.minimum(np.arange(max(_BATCH, len(indices))), len(indices) - 1)
            found = _survey(model, start, sign * distances[indices[rows]], states[rows], elements)  # pyright: ignore[reportArgumentType]
            bend, y = jax.tree.map(lambda x, n=len(indices): np.asarray(x)[:n], found)  # noqa: B008
            failed = ~bend.ok | (misfit(bend.J, bend.B, recentred) >= limit)
            track.append(y[: np.argmax(failed)] if failed.any() else y)
            if failed.any():
                return float(distances[indices[np.argmax(failed)]]), np.concatenate(track)
        return math.inf, np.concatenate(track)

    # A coarse pass bounds the horizon and finds each perigee, where a brief failure may hide.
    revolutions = reach * float(start.rate) / math.tau
    count = min(math.ceil(_COARSE * revolutions), MOST_TIMES // _COARSE)
    coarse = np.linspace(0, reach, count + 1)
    bound, track = search(coarse)
    steps = int(np.clip(MOST_TIMES / max(revolutions, 1), 1, _FINE))
    delays, gaps = delays_to_anomalies(track[:count], sign, steps), np.diff(coarse)[: len(track)]
    fine = (coarse[: len(delays), None] + delays)[delays < gaps[:, None]]
    return min(bound, search(np.sort(fine))[0]) if len(fine) else bound


@compiled
def _survey(
    model: Model, start: Stencil, times: Array, states: Float[Array, "T n 6"], name: str
) -> tuple[QuadraticMap, Float[Array, "T 6"]]:
    model = prepared(model)

    def at(row: tuple) -> tuple[QuadraticMap, Array]:
        t, states = row
        return quadratic_map(model, start, t, states, name), CHARTS["aeqoe"].from_state(
            model, t, states[0]
        )

    return jax.lax.map(at, (jnp.asarray(times), states))
