"""The probability of a collision, as it is returned."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import Reason, warn
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar


class Risk(eqx.Module):
    """The probability of a collision, with the leading axes of a batch. A failed one is NaN.

    Attributes:
        log_probability: its natural logarithm, which stays finite far in the tail.
        time: when a collision is most probable, in seconds from the epoch.
        scale: the factor on the sigmas that "2d-max" took; else one. Below one the probability is
            diluted: better knowledge could raise it.
        overlap: the probability that the objects overlap already when the window opens.
        reason: a `Reason`: zero where `ok`.
    """

    log_probability: Float[Array, " *batch"]
    time: Float[Array, " *batch"]
    scale: Float[Array, " *batch"]
    overlap: Float[Array, " *batch"]
    reason: Int[Array, " *batch"]

    @classmethod
    def of(cls, log: Scalar, time: Scalar, scale: Any, overlap: Any, reason: Array) -> "Risk":
        """NaN if there is a `reason`. An expected number of entries above one counts as one."""
        reason = jnp.where((reason == 0) & jnp.isnan(log), int(Reason.NOT_CONVERGED), reason)
        values = jnp.minimum(log, 0.0), time, jnp.asarray(scale), jnp.asarray(overlap)
        return cls(*nan_unless(reason == 0, values), reason)  # pyright: ignore[reportCallIssue]

    @property
    def probability(self) -> Float[Array, " *batch"]:
        """From 0 to 1. Below 1e-308 it is zero."""
        return jnp.exp(self.log_probability)

    @property
    def ok(self) -> Bool[Array, " *batch"]:
        """Where nothing has failed."""
        return self.reason == 0

    def __repr__(self) -> str:
        if not is_concrete(self) or self.reason is None:
            return eqx.tree_pformat(self)
        with np.printoptions(formatter={"float_kind": "{:.4g}".format}):
            return f"Risk, probability {np.array2string(np.exp(np.asarray(self.log_probability)))}"


def warn_of_overlap(risk: Risk) -> None:
    """Say so if the count of entries misses a noticeable part of the risk."""
    overlap = np.asarray(risk.overlap)
    if np.any(overlap > 0):
        matters = overlap > np.maximum(0.01 * np.exp(np.asarray(risk.log_probability)), 1e-15)
        if matters.any():
            warn(
                f"With probability {overlap[matters].max():.3g} the objects overlap already when "
                "the window opens. The result is the larger of that and the entries in the "
                "window, and the risk is at most their sum. Open the window earlier."
            )
