"""Learning the levels of the noise, and the measurements' sigmas, from the filter's likelihood.

The likelihood is that of a few hundred measurements spread over the arc. All of them would cost
more, and would teach mostly what happens within minutes, where a prediction needs hours and days.
The steps between those kept are composed once, with a covariance for each level, so that an
evaluation is a short scan of small matrices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import at_top_level
from geqoe_jax.errors import FitError, GeqoeError
from geqoe_jax.estimation import kalman
from geqoe_jax.estimation.arrays import scan, take
from geqoe_jax.estimation.kalman import Outcome, View
from geqoe_jax.estimation.measurements import changed
from geqoe_jax.estimation.track import Record, Track, as_track, first_belief, used_steps
from geqoe_jax.numerics.inputs import as_floats, as_parameter
from geqoe_jax.uncertainty.noise.process import Noise

FEWEST = 12
_KEPT, _ROUNDS = 256, 5
_SIGMA_SPREAD = 100.0
_MOST_SCREENED = 0.05
_REACH = 14.0  # The most that the logarithm of a level may move.
_GOLDEN = (np.sqrt(5) - 1) / 2


def learn_noise(
    track: Track, *, sigmas: bool = True, floor: Any = 0.0, spread: Any = 10.0
) -> Track:
    """The track again, at the most probable levels of its noise, given its own measurements.

    Each `sigma` of each source is learnt; one that is zero stays so, and the time constants stay
    as they are. Outliers and restarts are decided anew as the levels change. Nothing is propagated
    again, so start from levels generous enough for the filter to follow the orbit.

    Args:
        track: from `kalman_filter`.
        sigmas: also learn a factor on the sigma of each component of each `Measurements`.
        floor: the least that such a factor may be.
        spread: the factor to within which the levels given are believed, at one standard
            deviation: one number, or one for each source. It holds those that the data leave free.

    Raises:
        FitError: if too few measurements are used, or the search fails.
    """
    if not isinstance(track, Track):
        raise GeqoeError(f"track must come from kalman_filter, not {track!r:.60}.")
    if not at_top_level():
        raise GeqoeError("learn_noise searches on the host. Call it outside jit or grad.")
    given, outcomes, sources = track.record, track.outcomes, track.record.noise.sources
    if not (sources or sigmas):
        raise GeqoeError("There is nothing to learn. Give the initial Gaussian some noise.")
    spread = as_floats(spread, "spread")
    spread = spread * np.ones(len(sources)) if spread.ndim == 0 else spread
    spread = np.asarray(as_parameter(spread, "spread", (len(sources),), above=1))
    count = len(given.groups) * given.links.view.miss.shape[1]
    spreads = np.repeat(spread, [source.sigma.size for source in sources]) if sources else []
    widths = np.log(np.concatenate([spreads, np.full(count, _SIGMA_SPREAD)]))
    free = (np.arange(len(widths)) < len(spreads)) | bool(sigmas)

    floors = np.zeros(len(widths))
    floors[len(spreads) :] = float(as_parameter(floor, "floor", least=0)) * bool(sigmas)

    logs, record = np.zeros(len(widths)), given
    if sigmas:
        # Generous sigmas hide a small manoeuvre, which would then be learnt as noise. So look
        # first with sigmas near the scatter, and with ample noise.
        logs[len(spreads) :] = np.log(_scatter(track))
        factors = np.where(np.arange(len(logs)) < len(spreads), 10, 2) * (floors + np.exp(logs))
        screened = rescaled(given, factors).filtered()
        outcomes = screened if np.mean(screened.outlier) < _MOST_SCREENED else outcomes
    for _ in range(_ROUNDS):
        logs = _most_probable(given, _blocks(given, outcomes), logs, widths, free, floors)
        record, before = rescaled(given, floors + np.exp(logs)), outcomes
        outcomes = record.filtered()
        # A few measurements at the gate may go in and out for ever, and change nothing.
        moved = before.outlier != outcomes.outlier
        if not np.any(moved & (np.fmax(outcomes.distance, before.distance) > 2 * given.gate)):
            break
    return as_track(record, outcomes)


def _scatter(track: Track) -> np.ndarray:
    """For each group and component, the residuals' scatter from one to the next, over its sigma."""
    found = np.ones((len(track.residuals), track.record.links.view.miss.shape[1]))
    for own, group, residuals in zip(found, track.measurements, track.residuals, strict=True):
        scaled = (np.asarray(residuals) / np.asarray(group.sigma))[np.argsort(group.times)]
        if len(scaled) >= FEWEST:
            # The median size of the difference of two standard normal numbers is 0.954.
            own[: scaled.shape[1]] = np.median(np.abs(np.diff(scaled, axis=0)), axis=0) / 0.954
    return np.maximum(found.ravel(), 1e-4)


def rescaled(record: Record, factors: np.ndarray) -> Record:
    """The record with factors on its levels, and then on each component of each group's sigma."""
    noise, view = record.prior.noise, record.links.view
    levels, count = np.asarray(noise.levels), len(noise.levels)
    prior = changed(record.prior, noise=noise.with_levels(jnp.asarray(levels * factors[:count])))
    on_sigma = factors[count:].reshape(len(record.groups), -1)
    groups = tuple(
        changed(group, sigma=jnp.asarray(np.asarray(group.sigma) * own[: len(group.bias)]))
        for group, own in zip(record.groups, on_sigma, strict=True)
    )
    links = record.links._replace(
        view=view._replace(sigma=view.sigma * on_sigma[record.owners.array])
    )
    return changed(record, prior=prior, groups=groups, links=links)


class _Block(NamedTuple):
    """The steps from one measurement that is kept to the next."""

    transition: Float[Array, "Z Z"]
    offset: Float[Array, " Z"]
    noise: Float[Array, "L+1 Z Z"]
    """The covariance added by each level as it was given, and last by any restarts."""


def _blocks(record: Record, outcomes: Outcome) -> tuple[_Block, View, np.ndarray]:
    """`_KEPT` blocks, with the measurement and its group at the end of each."""
    used = np.flatnonzero(used_steps(record, outcomes))
    if len(used) < FEWEST:
        raise FitError(
            f"Only {len(used)} measurements are used, and learning the noise needs {FEWEST}. Give "
            "more of them, or more generous noise and sigmas to start from."
        )
    if len(used) > _KEPT:
        # Unevenly, so as to beat with neither the orbit nor the turns of several groups.
        places = (np.arange(_KEPT) + np.arange(_KEPT) * _GOLDEN % 1) * len(used) / _KEPT
        used = np.unique(used[places.astype(int)])
    Z, L, steps = record.references.shape[1], len(record.noise.levels), np.arange(used[-1] + 1)
    slots = np.searchsorted(used, steps)
    empty = _Block(np.eye(Z), np.zeros(Z), np.zeros((L + 1, Z, Z)))  # pyright: ignore[reportArgumentType]
    blocks = jax.tree.map(lambda x: np.repeat(x[None], _KEPT, axis=0), empty)
    rows = slots, *take((record.links.motion, outcomes.restart), steps)
    blocks = scan(_compose, record.noise, blocks, rows)[0]

    padded, real = np.pad(used, (0, _KEPT - len(used))), (np.arange(_KEPT) < len(used))[:, None]
    view = take(record.links.view, padded)
    view = View(view.miss * real, view.partials * real[..., None], view.sigma, view.present & real)
    return jax.tree.map(jnp.asarray, (blocks, view, record.owners.array[padded]))


def _compose(noise: Noise, blocks: _Block, row: tuple) -> tuple[_Block, None]:
    slot, motion, restart = row
    F, cell = kalman.transition(noise, motion)
    own = np.eye(len(noise.levels))[:, noise.owners] * noise.variances[None]
    last = jnp.zeros_like(F).at[:6, :6].set(restart)
    added, old = jnp.concatenate([jax.vmap(cell.covariance)(own), last[None]]), take(blocks, slot)  # pyright: ignore
    spread = jnp.einsum("ij,ljk,mk->lim", F, old.noise, F) + added
    new = _Block(F @ old.transition, F @ old.offset + motion.offset, spread)
    return jax.tree.map(lambda whole, part: whole.at[slot].set(part), blocks, new), None


def _most_probable(
    record: Record,
    blocks: tuple,
    start: np.ndarray,
    widths: np.ndarray,
    free: np.ndarray,
    floors: np.ndarray,
) -> np.ndarray:
    """The logarithms of the factors of `rescaled`, under a normal prior of these `widths`."""
    first, noise = first_belief(record.prior, record.groups), record.prior.noise
    # The states that start stationary have a variance that goes with their level.
    known = 0 if noise.cross is None else len(noise.cross)
    owners, places = noise.owners[noise.markov][known:], len(record.prior.mean) + known
    follows = np.zeros((len(first.mean), len(start)))
    follows[places + np.arange(len(owners)), owners] = 1

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        found = _cost_and_slope(logs, floors, first.covariance, follows, *blocks)
        value, slope = map(np.asarray, found)
        if not np.isfinite(value + slope.sum()):
            return 1e30, np.zeros_like(logs)
        return float(value) + np.sum((logs / widths) ** 2) / 2, slope + logs / widths**2

    # Clipped, and not bounded: only then has the first step unit length, whatever the slope.
    def of_free(x: np.ndarray) -> tuple[float, np.ndarray]:
        logs = np.zeros_like(start)
        logs[free] = np.clip(x, -_REACH, _REACH)
        value, slope = cost(logs)
        return value, slope[free]

    options = {"maxfun": 200, "ftol": 1e-6, "gtol": 0.1, "maxcor": 30}
    found = optimize.minimize(of_free, start[free], jac=True, method="L-BFGS-B", options=options)
    if not found.fun < 1e30:
        raise FitError(
            "The likelihood is not finite, so the noise cannot be learnt. Narrow the initial "
            "covariance, or raise the measurements' sigmas."
        )
    logs = np.zeros_like(start)
    logs[free] = np.clip(found.x, -_REACH, _REACH)
    return logs


@compiled
def _cost_and_slope(*arguments: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(_cost)(*arguments)


def _cost(
    logs: Array,
    floors: Array,
    covariance: Array,
    follows: Array,
    blocks: _Block,
    views: View,
    owners: Array,
) -> Array:
    """Minus the log likelihood."""
    count = blocks.noise.shape[1] - 1
    added = jnp.einsum("l,klij->kij", jnp.append(jnp.exp(2 * logs[:count]), 1.0), blocks.noise)
    on_sigma = (floors + jnp.exp(logs))[count:].reshape(-1, views.sigma.shape[1])[owners]
    scale = jnp.exp(follows @ logs)

    def step(moments: tuple, row: tuple) -> tuple[tuple, Array]:
        (mean, P), (F, offset, Q, view) = moments, row
        mean, P, square, log_det = kalman.correct(F @ mean + offset, F @ P @ F.T + Q, view)
        return (mean, P), (square + log_det) / 2

    rows = blocks.transition, blocks.offset, added, views._replace(sigma=views.sigma * on_sigma)
    first = jnp.zeros(len(scale)), covariance * jnp.outer(scale, scale)
    return jax.lax.scan(step, first, rows)[1].sum()
