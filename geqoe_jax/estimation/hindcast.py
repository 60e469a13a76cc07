"""Scaling a filter's covariance by how well it predicted its own later measurements.

A likelihood is taught mostly by the next few hours. Errors that are bounded, as those of gravity
are, look there like a random walk, and so its covariances days ahead can be too wide.
"""

import numpy as np

from geqoe_jax.estimation import kalman
from geqoe_jax.estimation.arrays import scan, take
from geqoe_jax.estimation.learning import rescaled
from geqoe_jax.estimation.track import Track, as_track, used_steps

_STARTS = 16
_LEAST, _MOST = 0.5, 3.0


def calibrated(track: Track, horizon: float) -> Track:
    """The track with one factor on every sigma, for predictions `horizon` seconds ahead.

    It is the geometric mean, over the components measured, of the RMS of error over sigma. The
    track must have one group of measurements. If it is too short to tell, it stays as it is.
    """
    times, record, outcomes = track.times, track.record, track.outcomes
    if times[-1] - times[0] < 2.5 * horizon:
        return track
    starts = np.linspace(times[0] + horizon, times[-1] - horizon, _STARTS)
    squares = [_squares(track, k, horizon) for k in np.searchsorted(times, starts)]
    if len(squares := [row for row in squares if row is not None]) < _STARTS / 4:
        return track
    factor = np.clip(np.exp(np.mean(np.log(np.mean(squares, axis=0))) / 2), _LEAST, _MOST)
    # A common factor changes no gain, and so no estimate.
    factors = np.full(len(record.noise.levels) + record.links.view.miss.shape[1], factor)
    wider = {name: factor**2 * getattr(outcomes, name) for name in ("covariance", "restart")}
    return as_track(rescaled(record, factors), outcomes._replace(**wider))


def _squares(track: Track, start: int, horizon: float) -> np.ndarray | None:
    """The mean square of error over sigma, late in a prediction from this step, if it is fair."""
    record, outcomes, ahead = track.record, track.outcomes, track.times - track.times[start]
    steps = np.arange(start + 1, np.searchsorted(ahead, horizon, "right"))
    judged = (ahead[steps] > horizon / 2) & used_steps(record, outcomes)[steps]
    if not judged.any() or np.any(outcomes.restart[steps]) or outcomes.outlier[start]:
        return None
    motion, view = take(record.links, steps)
    blind = kalman.View(0 * view.miss, 0 * view.partials, view.sigma, view.present & False)
    belief = kalman.Belief(*take(outcomes[:2], start), np.zeros((), int), np.zeros(()))  # pyright: ignore
    found = scan(
        kalman.filter_step, (record.noise, record.gate), belief, kalman.Link(motion, blind)
    )[1]
    errors = view.miss - np.einsum("kmz,kz->km", view.partials, found.mean)
    variances = np.einsum("kmy,kyz,kmz->km", view.partials, found.covariance, view.partials)
    return np.mean((errors**2 / (variances + view.sigma**2))[judged], axis=0)
