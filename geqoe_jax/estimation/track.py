"""What the filter returns: the estimate at every step, from which to smooth or to learn."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete, stop_gradient
from geqoe_jax.earth.local import local_axes
from geqoe_jax.elements.convert import convert
from geqoe_jax.errors import FitError, GeqoeError
from geqoe_jax.estimation import kalman
from geqoe_jax.estimation.arrays import Known, namespace, scan, take
from geqoe_jax.estimation.kalman import Belief, Link, Outcome
from geqoe_jax.estimation.measurements import Measurements
from geqoe_jax.estimation.result import Fit, estimate, with_fitted_biases
from geqoe_jax.forces.leaves import Leaves
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.noise.process import Noise
from geqoe_jax.uncertainty.prior import Prior

_LOOK_BACK = 64  # steps before a restart in which its cause is sought
_MEETING = 0.3  # Orbits meet if they pass within this share of their separation a radian later.


class Record(eqx.Module):
    """A run of the filter, as a linear problem of K steps."""

    model: Model
    prior: Prior
    groups: tuple[Measurements, ...]
    links: Link
    references: Float[Array, "K Z"]
    reason: Int[Array, ""]
    gate: Scalar
    times: Known = eqx.field(static=True)
    owners: Known = eqx.field(static=True)
    """The group measured at each step, or -1."""
    rows: Known = eqx.field(static=True)
    leaves: Leaves = eqx.field(static=True)
    elements: str = eqx.field(static=True)

    @property
    def noise(self) -> Noise:
        return Noise(self.prior.noise.sources, steps=self.prior.noise.steps)

    def filtered(self) -> Outcome:
        """The filter's outcome at each step, with the noise and the sigmas as they now stand."""
        belief = first_belief(self.prior, self.groups)
        return scan(kalman.filter_step, (self.noise, self.gate), belief, self.links)[1]


class Jump(NamedTuple):
    """A change of orbit that the model does not explain."""

    time: float
    """In seconds from the epoch."""
    delta_v: np.ndarray | None
    """In km/s along R, T and N. None if no single impulse joins the orbits before and after."""


class Track(Fit):
    """A `Fit` by the filter, at the last measurement used, with the estimate at each of K steps.

    Its model holds one more force: the estimated states of the noise, which fade.

    Attributes:
        times: (K,) the measurements' times in order, and the steps within any gap.
        means: (K, 6) the elements there.
        covariances: (K, 6, 6) theirs.
        distances: (K,) how many standard deviations each measurement was from its prediction.
        log_likelihood: that of all the measurements. An outlier counts as if at the gate.
        ok: false if the filter failed under `jit` or `vmap`. The estimate is then NaN.
    """

    means: Float[Array, "K 6"]
    covariances: Float[Array, "K 6 6"]
    distances: Float[Array, " K"]
    log_likelihood: Scalar
    ok: Bool[Array, ""]
    record: Record
    outcomes: Outcome

    @property
    def times(self) -> np.ndarray:
        return self.record.times.array

    def smoothed(self) -> "Track":
        """The same track, with `means`, `covariances` and `residuals` from all the measurements."""
        return as_track(self.record, self.outcomes, _smooth(self.record, self.outcomes))

    def jumps(self) -> list[Jump]:
        """The `time` and the RTN `delta_v` of each unplanned manoeuvre that restarted the filter.
        `delta_v` is None if no single impulse explains it.
        """
        if not is_concrete(self):
            raise GeqoeError("jumps works on the host. Call it outside jit, vmap or grad.")
        restarts = np.flatnonzero(np.any(np.asarray(self.outcomes.restart), axis=(1, 2)))
        used = np.flatnonzero(used_steps(self.record, self.outcomes))
        restarts = restarts[restarts > used[0]]  # Before that, it was the first guess that was off.
        means = _smooth(self.record, self.outcomes)[0] if len(restarts) else None
        return [_jump(self, means, used[used < k], k) for k in restarts]


def first_belief(prior: Prior, groups: tuple[Measurements, ...]) -> Belief:
    """What is known before any measurement, with the elements still in the prior's own set."""
    sigmas = [group.bias_sigma for group in groups if group.bias_sigma is not None]
    return Belief(*_first_moments(prior, sigmas), np.zeros((), int), np.zeros(()))  # pyright: ignore[reportArgumentType]


@compiled
def _first_moments(prior: Prior, sigmas: list[Array]) -> tuple[Array, Array]:
    joint = jnp.where(prior.sound, prior.noise.joint(prior.covariance), jnp.nan)
    variances = jnp.concatenate([jnp.zeros(len(joint)), *sigmas]) ** 2
    covariance = jnp.diag(variances).at[: len(joint), : len(joint)].set(joint)
    # Zero, but with the derivative of the prior's mean.
    mean = jnp.pad(prior.mean - stop_gradient(prior.mean), (0, len(variances) - len(prior.mean)))
    return mean, covariance


def used_steps(record: Record, outcomes: Outcome) -> Bool[Array, " K"]:
    """Which steps end in a measurement that was used."""
    return ~outcomes.outlier & (record.owners.array >= 0)


def as_track(record: Record, outcomes: Outcome, smoothed: tuple | None = None) -> Track:
    """The track of these outcomes."""
    xp, view = namespace(record, outcomes), record.links.view
    used, times = used_steps(record, outcomes), record.times.array
    last = len(times) - 1 - xp.argmax(used[::-1])
    ok = (record.reason == 0) & xp.any(used) & xp.all(outcomes.covariance[last].diagonal() >= 0)
    if is_concrete(ok) and not ok:
        raise FitError(
            "The filter could use no measurement, or rounding ruined its covariance. Check the "
            "first guess and its covariance, and the measurements' units and sigmas."
        )
    mean = xp.where(ok, record.references[last] + outcomes.mean[last], np.nan)
    covariance, time = xp.where(ok, outcomes.covariance[last], np.nan), xp.asarray(times)[last]
    found = estimate(
        record.model, record.leaves, record.elements, time, mean, covariance, record.noise
    )
    first = len(record.prior.mean) + len(record.noise.markov)
    groups = with_fitted_biases(record.groups, first, mean, covariance)

    means, covariances = smoothed or outcomes[:2]
    misses, residuals, outliers = view.miss - xp.einsum("kmz,kz->km", view.partials, means), [], []
    for k, group in enumerate(groups):
        steps = np.flatnonzero(record.owners.array == k)
        steps = steps[np.argsort(record.rows.array[steps])]
        residuals.append(misses[steps, : len(group.bias)])
        outliers.append(outcomes.outlier[steps])
    history = (record.references + means)[:, :6], covariances[:, :6, :6], outcomes.distance
    total = xp.where(ok, xp.sum(outcomes.log_likelihood), np.nan)
    return Track(
        *found, groups, tuple(residuals), tuple(outliers), *history, total, ok, record, outcomes
    )


def _smooth(record: Record, outcomes: Outcome) -> tuple[Any, Any]:
    """The mean and the covariance at each step, given every measurement."""
    if len(outcomes.mean) == 1:
        return outcomes[:2]
    xp, earlier, later = namespace(record, outcomes), slice(-2, None, -1), slice(None, 0, -1)
    rows = take(outcomes, earlier), *take((record.links.motion, outcomes.restart), later)
    final = take(outcomes[:2], -1)
    found = scan(kalman.smoother_step, record.noise, final, rows)[1]
    return tuple(xp.concatenate([a[::-1], b[None]]) for a, b in zip(found, final, strict=True))


def _jump(track: Track, smoothed: Any, used: np.ndarray, restart: int) -> Jump:
    """Where the orbit after a restart, carried back, comes closest to the one before it."""
    record, (mean, *_) = track.record, track.outcomes
    motion = record.links.motion
    # The last measurement used may already have been after the manoeuvre, but too soon to tell.
    first = max(used[-2:][0], restart - _LOOK_BACK)
    steps = np.arange(first, restart + 1)
    before, after = [np.asarray(mean[first])], [np.asarray(smoothed[restart])]
    for ahead, behind in zip(steps[1:], steps[:0:-1], strict=True):
        before.append(np.asarray(_transition(record.noise, take(motion, ahead))) @ before[-1])
        before[-1] = before[-1] + motion.offset[ahead]
        F = np.asarray(_transition(record.noise, take(motion, behind)))
        gap = after[0] - motion.offset[behind]
        # Only the elements are carried back: the noise may have faded beyond recovery.
        y = np.linalg.solve(F[:6, :6], gap[:6] - F[:6, 6:] @ gap[6:])
        after.insert(0, np.concatenate([y, gap[6:]]))

    padded = np.minimum(np.arange(_LOOK_BACK + 1), len(steps) - 1)
    times, elements = track.times[steps[padded]], record.references[steps[padded], :6]
    old, new = (
        np.asarray(
            convert(
                record.model,
                times,
                elements + np.array(d)[padded, :6],
                record.elements,
                "cartesian",
            )
        )
        for d in (before, after)
    )
    k = int(np.argmin(np.linalg.norm((new - old)[:, :3], axis=1)))
    (dr, dv), x = np.split(new[k] - old[k], 2), old[k]
    rate = np.linalg.norm(x[3:]) / np.linalg.norm(x[:3])
    delay = -(dr @ dv) / (dv @ dv)
    if max(abs(delay), np.linalg.norm(dr + delay * dv) / np.linalg.norm(dv) / _MEETING) * rate > 1:
        return Jump(float(track.times[used[-1]]), None)
    # Over the delay the axes turn.
    turned = x + delay * np.concatenate([x[3:], -(rate**2) * x[:3]])
    return Jump(float(times[k] + delay), np.asarray(_rtn(turned)) @ dv)


@compiled
def _transition(noise: Noise, motion: kalman.Motion) -> Array:
    return kalman.transition(noise, motion)[0]


@compiled
def _rtn(x: Array) -> Array:
    return local_axes(x, "RTN")
