"""Mending the covariances that conjunction data come with."""

import numpy as np
from jaxtyping import Float

from geqoe_jax.errors import CovarianceError

Matrix = Float[np.ndarray, "6 6"]

_ROUNDING = 1e-9  # An eigenvalue of a correlation matrix that is no further below zero is zero.
_GROSS = 0.05  # One that is further below than this is no matter of rounding.


def is_sound(covariances: Float[np.ndarray, "... 6 6"]) -> np.ndarray:
    """Which need no repair."""
    return ~_lacks_velocity(covariances) & (_least_eigenvalue(covariances) >= -_ROUNDING)


def repaired(state: Float[np.ndarray, " 6"], covariance: Matrix, mu: float) -> tuple[Matrix, str]:
    """A positive semi-definite covariance with velocity terms, and what was done to get it.

    The position block, and so the 2D probability, changes only if it is itself indefinite.
    Raises `CovarianceError` if that is grossly so.
    """
    P, done = covariance.copy(), []
    if (least := _least_eigenvalue(P[:3, :3])) < -_GROSS:
        raise CovarianceError(
            f"The covariance of position is indefinite beyond repair: its correlations have the "
            f"eigenvalue {least:.2g}. Check the order and the units of the entries."
        )
    if least < -_ROUNDING:
        P[:3, :3] = _clipped(P[:3, :3], _sigmas(P[:3, :3]))
        done.append(f"is indefinite in position (eigenvalue {least:.2g}), and was clipped at zero")
    lacking, least = _lacks_velocity(P), _least_eigenvalue(P)
    if lacking or least < -_GROSS:
        # An error along the track is one of timing, and so turns the velocity too.
        r, v = state[:3], state[3:]
        lift = np.vstack([np.eye(3), np.outer(-mu * r / np.linalg.norm(r) ** 3, v / (v @ v))])
        P = lift @ P[:3, :3] @ lift.T
        fault = (
            "no velocity terms"
            if lacking
            else f"impossible velocity terms (eigenvalue {least:.2g})"
        )
        done.append(f"has {fault}, so those of an error in timing were put in")
    elif least < -_ROUNDING:
        # Raise the velocity's variance until it covers the part that the position explains.
        sigmas = _sigmas(P)
        C = P / np.outer(sigmas, sigmas)
        gain = C[3:, :3] @ np.linalg.pinv(C[:3, :3], rcond=1e-13, hermitian=True)
        lift, rest = np.vstack([np.eye(3), gain]), C[3:, 3:] - gain @ C[:3, 3:]
        C = lift @ C[:3, :3] @ lift.T
        C[3:, 3:] += _clipped(rest, np.ones(3))
        mended = C * np.outer(sigmas, sigmas)
        P[3:], P[:, 3:] = mended[3:], mended[:, 3:]
        done.append(f"is indefinite (eigenvalue {least:.2g}), so its velocity terms were raised")
    return (P + P.T) / 2, "; it ".join(done)


def _lacks_velocity(P: np.ndarray) -> np.ndarray | np.bool:
    variances = np.diagonal(P, axis1=-2, axis2=-1)
    return variances[..., :3].any(axis=-1) & ~variances[..., 3:].any(axis=-1)


def _sigmas(P: np.ndarray) -> np.ndarray:
    """With a stand-in for a zero, from the others of its kind."""
    sigmas = np.sqrt(np.abs(np.diagonal(P, axis1=-2, axis2=-1)))
    kinds = sigmas.reshape(*sigmas.shape[:-1], -1, 3)
    largest = kinds.max(axis=-1, keepdims=True)
    return np.maximum(kinds, np.where(largest > 0, 1e-7 * largest, 1e-12)).reshape(sigmas.shape)


def _least_eigenvalue(P: np.ndarray) -> np.ndarray:
    """Of the correlation matrix."""
    sigmas = _sigmas(P)
    return np.linalg.eigvalsh(P / sigmas[..., None] / sigmas[..., None, :])[..., 0]


def _clipped(P: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    scale = np.outer(sigmas, sigmas)
    values, vectors = np.linalg.eigh(P / scale)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * scale
