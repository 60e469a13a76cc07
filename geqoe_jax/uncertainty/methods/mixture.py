"""A Gaussian mixture: split along the direction that bends most, and carry each part linearly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete, stop_gradient
from geqoe_jax.errors import GeqoeError, Reason, warn
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.numerics.cramer_von_mises import ALLOWANCE
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.propagation.results import Cloud, Orbit
from geqoe_jax.uncertainty.continuation import Continued, carried, linearised_each
from geqoe_jax.uncertainty.distributions.mixture import Mixture
from geqoe_jax.uncertainty.distributions.splitting import split
from geqoe_jax.uncertainty.forecast import Forecast, assemble
from geqoe_jax.uncertainty.methods.request import Request, with_placeholders
from geqoe_jax.uncertainty.neighbours import elements_of, lead, unwrap_angles, unwrap_longitude
from geqoe_jax.uncertainty.nonlinearity import (
    QuadraticMap,
    Stencil,
    delays_to_anomalies,
    misfit,
    quadratic_map,
    stencil,
)
from geqoe_jax.uncertainty.parameters import Parameters
from geqoe_jax.uncertainty.prior import (
    Prior,
    alignment,
    householder_align,
    linearised,
    or_placeholder,
)

_SAMPLES = 10_000  # The size of the cloud whose test the mixture is to pass,
_MARGIN = 0.1  # and the share of the test's allowance that it may use.
_SPAN_PROBES, _ANOMALY_PROBES = 64, 32
# Few distinct sizes, since each is compiled anew.
_COUNTS = (1, 4, 8, 16, *(factor << power for power in range(4, 16) for factor in (2, 3)))


class _Components(NamedTuple):
    """Each one's state, parameters and lead at the start, and the root of its joint covariance."""

    starts: Float[Array, "K 6"]
    values: Float[Array, "K P"]
    columns: Float[Array, "K D D"]
    leads: Float[Array, " K"]


def mixture(request: Request) -> list[Forecast]:
    """The forecast in each element set. Each set bends in its own way, and gets its own split."""
    model, prior, orbit = request.model, request.prior, request.nominal()
    held = stop_gradient((model, prior, orbit))
    probes, start = _probes(*held)
    earlier = carried(prior, Mixture)
    if earlier is None and request.components is None and not is_concrete(probes, start):
        raise GeqoeError(
            "The mixture chooses its number of components from known values, and these are traced. "
            "Under jit, vmap or grad, give components=...: a call outside shows how many it takes."
        )
    survey = request._replace(model=held[0]).carry(start.states, start.values, probes, False)

    def forecast(name: str) -> Forecast:
        bend, direction = _bend(held[0], held[1], start, survey, name)
        flown = probes - prior.t0
        if earlier is None:
            count = request.components or _enough(bend, flown, request.max_components, name)
            components = _split(model, prior, direction, count)
        else:
            _warn_if_too_wide(bend, flown, name)
            components = _resumed(model, prior)  # pyright: ignore[reportArgumentType]
        parts = request.carry(components.starts, components.values, request.times, True)
        result = _forecast(model, prior, orbit, components, parts, name)
        _warn_of_losses(result, parts, len(components.starts))
        return result

    return [forecast(name) for name in request.elements]


@compiled
def _probes(model: Model, prior: Prior, orbit: Orbit) -> tuple[Array, Stencil]:
    """Times at which to measure the bend: over the span, and round the last turn at each end."""
    ok = jnp.append(orbit.ok, False)
    times = jnp.where(ok, jnp.append(orbit.times, 0.0) - prior.t0, 0.0)
    y = jnp.where(ok[:, None], jnp.pad(orbit.elements, ((0, 1), (0, 0))), jnp.eye(6)[:1])
    first, last = jnp.argmin(times), jnp.argmax(times)
    probes = [
        jnp.linspace(times[first], times[last], _SPAN_PROBES),
        (times[first] + delays_to_anomalies(y[first][None], 1, _ANOMALY_PROBES)[0]).clip(max=0),
        (times[last] - delays_to_anomalies(y[last][None], -1, _ANOMALY_PROBES)[0]).clip(min=0),
    ]
    return prior.t0 + jnp.concatenate(probes), stencil(model, prior, jnp.abs(times).max())


@compiled
def _bend(
    model: Model, prior: Prior, start: Stencil, survey: Cloud, name: str
) -> tuple[QuadraticMap, Float[Array, " D"]]:
    """The map at the probes, with the direction that bends most as its first axis; and that
    direction, in the axes of the prior's root."""
    ready = prepared(model)
    J, B, ok = jax.lax.map(
        lambda row: quadratic_map(ready, start, *row, name),  # pyright: ignore[reportCallIssue]
        (survey.times, survey.states),  # pyright: ignore[reportCallIssue]
    )
    direction = jnp.linalg.eigh(jnp.einsum("tijk,tilk->jl", B, B))[1][:, -1]
    axes = householder_align(jnp.eye(len(direction)), direction)
    bend = QuadraticMap(J @ axes[None], jnp.einsum("tiab,aj,bk->tijk", B, axes, axes), ok)
    return bend, alignment(model, prior) @ direction


def _enough(bend: QuadraticMap, probes: Array, most: int, name: str) -> int:
    """The fewest components, up to `most`, that are each narrow enough to stay Gaussian."""
    J, B, probes = np.asarray(bend.J), np.asarray(bend.B), np.asarray(probes)  # pyright: ignore

    def load(sigma: float) -> np.ndarray:
        widths = np.append(sigma, np.ones(B.shape[-1] - 1))
        return misfit(J, B * np.outer(widths, widths), False) * _SAMPLES / ALLOWANCE

    # What bends across the split is left however many components there are.
    across = load(0.0).max()
    enough = (n for n in _COUNTS if load(split(n).sigma).max() <= _MARGIN + 1.5 * across)
    needed = next(enough, _COUNTS[-1])
    count = min(needed, most)
    if np.any(failing := load(split(count).sigma) >= 1):
        remedy = f"It needs about {needed}: raise max_components, or ask for a shorter span."
        if across >= 1 or needed <= most:
            remedy = "More would not help, as it bends in more than one direction."
        warn(
            f"A mixture of {count} components in {name} elements may not be realistic beyond "
            f"about {np.abs(probes[failing]).min():.3g} s from the start. {remedy}"
        )
    return count


def _warn_if_too_wide(bend: QuadraticMap, probes: Array, name: str) -> None:
    """For a mixture that goes on, given the `bend` of one of its components."""
    if not is_concrete(bend, probes):
        return
    if np.any(failing := misfit(bend.J, bend.B, False) * _SAMPLES >= ALLOWANCE):
        warn(
            f"The mixture in {name} elements may not be realistic beyond about "
            f"{np.abs(np.asarray(probes)[failing]).min():.3g} s from t0. It goes on with the "
            "components that it has: start again from the initial Gaussian, to get more."
        )


@compiled
def _split(model: Model, prior: Prior, direction: Float[Array, " D"], count: int) -> _Components:
    _, means, sigma = split(count)
    root = householder_align(prior.root, direction)
    offsets = jnp.outer(means, root[:, 0])
    found = linearised(model, prior, offsets, root.at[:, 0].multiply(sigma))
    return _Components(*found, lead(offsets, prior.elements))


@compiled
def _resumed(model: Model, prior: Continued) -> _Components:
    """The components of the mixture that the prior goes on from. One that has failed stays so."""
    earlier, parameters = carried(prior, Mixture), prior.parameters
    offsets = jnp.concatenate([earlier.means - prior.mean[None, :6], parameters.offsets], axis=1)
    shared = jnp.broadcast_to(parameters.root, (earlier.count, *parameters.root.shape))
    roots = jnp.concatenate([earlier.roots, shared], axis=1)
    starts, values, columns = linearised_each(model, prior, offsets, roots)
    starts = nan_unless(earlier.weights > 0, starts)
    return _Components(starts, values, columns, lead(offsets, prior.elements))


@compiled
def _forecast(
    model: Model, prior: Prior, orbit: Orbit, components: _Components, parts: Cloud, name: str
) -> Forecast:
    ready, starts = prepared(model), jnp.concatenate([prior.state[None], components.starts])
    columns, leads = components.columns, jnp.pad(components.leads, (1, 0))
    shares = split(len(columns)).weights

    def at(row: tuple) -> tuple:
        # The mean's own orbit goes in front: the components' turns are counted from it.
        (t, x, L), states, Phi, ok = row
        states = or_placeholder(model, jnp.concatenate([x[None], states]))
        Phi = jnp.where(ok[:, None, None], Phi, 0.0)
        moved = jnp.pad(
            jnp.sum(Phi[..., None] * columns[:, None], axis=2), ((1, 0), (0, 0), (0, 0))
        )

        def along(column: Array) -> tuple:
            return jax.jvp(lambda x: elements_of(ready, t, x, name), [states], [column], True)

        y, roots, reason = jax.vmap(along, 2, (None, 2, None))(moved)
        y = y.at[0].set(unwrap_longitude(y[0], L, name))
        means = unwrap_angles(ready, prior.t0, t, starts, states, y, name, leads)[1:]
        ok = ok & (reason[1:] == 0)
        left = jnp.sum(shares * ok)
        weights = jnp.where(ok, shares / jnp.where(left > 0, left, 1.0), 0.0)
        mean = means[len(means) // 2] + weights @ (means - means[len(means) // 2][None])
        spread = jnp.concatenate([roots[1:], (means - mean[None])[..., None]], axis=2)
        covariance = jnp.einsum("k,kij,klj->il", weights, spread, spread)
        roots = jnp.where(ok[:, None, None], roots[1:], jnp.eye(*roots.shape[1:])[None])
        return Mixture(weights, means, roots), mean, covariance, left

    rows = with_placeholders(model, orbit), parts.states, parts.cartesian_stm, parts.ok
    distribution, mean, covariance, left = jax.lax.map(at, rows)
    cause = jnp.maximum(parts.reason.max(axis=1), int(Reason.NOT_FINITE))
    reason = jnp.where(orbit.ok & (left == 0), cause, orbit.reason)
    parameters = Parameters(prior.varied, components.values - prior.mean[None, 6:], columns[0, 6:])
    found = distribution, mean, covariance, reason
    return assemble(model, orbit.times, name, *found, prior, "mixture", parameters)


def _warn_of_losses(forecast: Forecast, parts: Cloud, count: int) -> None:
    if is_concrete(forecast.reason, parts.reason):
        lost = np.asarray(parts.reason)[np.asarray(forecast.reason) == 0] != 0
        if lost.any():
            warn(
                f"Components that hold {(lost @ split(count).weights).max():.2g} of the weight "
                f"failed, and the mixture is that of the rest. {parts.explain()}"
            )
