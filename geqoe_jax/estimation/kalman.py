"""The linear algebra of the filter and the smoother.

There are Z unknowns: six elements, P leaves of the model, U states of the noise, and B biases.
They are held as departures from a reference. A `Link` is one step, linearised about it, so a
list of links can be filtered again with other noise at no cost in propagation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.noise.process import Cell, Noise

PATIENCE = 3
"""The outliers in a row after which the orbit is taken as wrong, and not the next one."""

_RESTART_MARGIN = 10.0  # A restart's spread, over the miss that caused it.
_LONGEST_COAST = 1000.0  # s, about a radian of a low orbit


class Motion(NamedTuple):
    """From one reference to the next."""

    length: Scalar
    transition: Float[Array, "6 6+P"]
    responses: Float[Array, "2 6 C"]
    offset: Float[Array, " Z"]
    """Where the first reference arrives, less the next."""
    to_elements: Float[Array, "6 6"]
    """∂y/∂x on arrival."""


class View(NamedTuple):
    """A measurement of M numbers, of which those not `present` are padding."""

    miss: Float[Array, " M"]
    """Measured, less computed at the reference."""
    partials: Float[Array, "M Z"]
    sigma: Float[Array, " M"]
    present: Bool[Array, " M"]


class Link(NamedTuple):
    """A step, and the measurement at its end if there is one."""

    motion: Motion
    view: View


class Belief(NamedTuple):
    """What the filter knows."""

    mean: Float[Array, " Z"]
    covariance: Float[Array, "Z Z"]
    strikes: Int[Array, ""]
    """The outliers since the last measurement that was used."""
    idle: Scalar
    """The seconds since then."""


class Outcome(NamedTuple):
    """The estimate after a step, and what became of its measurement."""

    mean: Float[Array, " Z"]
    covariance: Float[Array, "Z Z"]
    distance: Scalar
    log_likelihood: Scalar
    outlier: Bool[Array, ""]
    restart: Float[Array, "6 6"]
    """What a restart added to the covariance of the elements. Usually zero."""


def transition(noise: Noise, motion: Motion) -> tuple[Float[Array, "Z Z"], Cell]:
    """The step's transition matrix, and its noise, with rows for all the unknowns."""
    Z, D = len(motion.offset), motion.transition.shape[1]
    u = D + np.arange(len(noise.markov))
    place = np.eye(Z)[:, np.concatenate([np.arange(6), u])]
    cell = noise.cell(motion.length, motion.responses)
    F = jnp.eye(Z).at[:6, :D].set(motion.transition).at[:, D : D + len(u)].set(place @ cell.from_u)
    return F, cell._replace(inputs=jnp.einsum("zi,ick->zck", place, cell.inputs))


def predict(noise: Noise, belief: Belief, motion: Motion) -> Belief:
    """The belief at the end of a step."""
    F, cell = transition(noise, motion)
    covariance = F @ belief.covariance @ F.T + cell.covariance(noise.variances)
    mean = F @ belief.mean + motion.offset
    return Belief(mean, covariance, belief.strikes, belief.idle + motion.length)


def correct(mean: Array, covariance: Array, view: View) -> tuple[Array, Array, Scalar, Scalar]:
    """The mean and covariance after a measurement, its squared distance, and log det (2π S)."""
    H, miss = view.partials / view.sigma[:, None], (view.miss - view.partials @ mean) / view.sigma
    whiten, log_det = _inverse_root(H @ covariance @ H.T + jnp.eye(len(H)))
    gain = (covariance @ H.T @ whiten.T) @ whiten
    # Joseph's form stays positive when a measurement is far sharper than the prediction.
    kept = jnp.eye(len(mean)) - gain @ H
    covariance = kept @ covariance @ kept.T + gain @ gain.T
    log_det += jnp.sum(jnp.where(view.present, jnp.log(2 * np.pi * view.sigma**2), 0.0))
    return (
        mean + gain @ miss,
        (covariance + covariance.T) / 2,
        jnp.sum((whiten @ miss) ** 2),
        log_det,
    )


def update(belief: Belief, link: Link, gate: Scalar) -> tuple[Belief, Outcome, Array]:
    """The belief after the link's measurement; and the mean that it gives, even if an outlier."""
    view, measured = link.view, jnp.any(link.view.present)
    *moments, square, log_det = correct(belief.mean, belief.covariance, view)
    far = measured & ~(square <= gate**2)
    restarting = far & (belief.strikes >= PATIENCE) & jnp.isfinite(square)

    def restart() -> tuple:
        added = jax.lax.stop_gradient(_restart(belief, link))
        return *correct(belief.mean, belief.covariance.at[:6, :6].add(added), view)[:2], added

    *moments, added = jax.lax.cond(restarting, restart, lambda: (*moments, jnp.zeros((6, 6))))
    outlier = far & ~restarting
    used = measured & ~outlier
    after = Belief(
        jnp.where(used, moments[0], belief.mean),
        jnp.where(used, moments[1], belief.covariance),
        jnp.where(used, 0, belief.strikes + outlier),
        jnp.where(used, 0.0, belief.idle),
    )
    # An outlier costs what a measurement at the gate would, so that it pulls on nothing.
    log_likelihood = -(jnp.where(far, gate**2, square) + log_det) / 2
    distance = jnp.sqrt(jax.lax.stop_gradient(square))
    return after, Outcome(*after[:2], distance, log_likelihood, outlier, added), moments[0]


def filter_step(shared: tuple[Noise, Scalar], belief: Belief, link: Link) -> tuple[Belief, Outcome]:
    """One step of the filter, along a link that is already known."""
    noise, gate = shared
    return update(predict(noise, belief, link.motion), link, gate)[:2]


def smoother_step(noise: Noise, later: tuple, row: tuple[Outcome, Motion, Array]) -> tuple:
    """One step back (Rauch, Tung and Striebel), from the filter's outcome and the next motion."""
    (mean, P, *_), motion, restart = row
    F, cell = transition(noise, motion)
    Q = cell.covariance(noise.variances).at[:6, :6].add(restart)
    ahead = F @ P @ F.T + Q
    # On the scale of correlations, and with room for an unknown that has no variance.
    scale = jnp.sqrt(jnp.where(jnp.diag(ahead) > 0, jnp.diag(ahead), 1.0))[:, None]
    correlation = ahead / scale / scale.T + 1e-15 * jnp.eye(len(P))
    gain = (jnp.linalg.solve(correlation, F @ P / scale) / scale).T
    kept = jnp.eye(len(P)) - gain @ F
    P = kept @ P @ kept.T + gain @ (Q + later[1]) @ gain.T
    smoothed = mean + gain @ (later[0] - F @ mean - motion.offset), (P + P.T) / 2
    return smoothed, smoothed


def _restart(belief: Belief, link: Link) -> Float[Array, "6 6"]:
    """A spread in position and velocity, alike on all axes, that amply covers the miss."""
    view, coast = link.view, jnp.clip(belief.idle, 1.0, _LONGEST_COAST)
    root = link.motion.to_elements * jnp.where(np.arange(6) < 3, coast, 1.0)[None]
    miss = (view.miss - view.partials @ belief.mean) / view.sigma
    seen = jnp.sum((view.partials[:, :6] @ root / view.sigma[:, None]) ** 2)
    return _RESTART_MARGIN**2 * (miss @ miss) / jnp.where(seen > 0, seen, 1.0) * root @ root.T


def _inverse_root(S: Float[Array, "M M"]) -> tuple[Float[Array, "M M"], Scalar]:
    """The inverse of Cholesky's factor, and log det S. For a few rows, this outruns LAPACK."""
    rows, log_det = [], jnp.zeros(())
    for unit in np.eye(len(S)):
        row = unit - sum((w @ S @ unit) * w for w in rows) if rows else jnp.asarray(unit)
        pivot = row @ S @ row
        rows.append(row / jnp.sqrt(pivot))
        log_det += jnp.log(pivot)
    return jnp.stack(rows), log_det
