"""What a propagation returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from geqoe_jax.backend.mesh import held_here
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import Reason, warn


class AbstractResult(eqx.Module):
    """Values at times, any of which may have failed. A failed value is NaN."""

    times: eqx.AbstractVar[Float[Array, " T"]]
    reason: eqx.AbstractVar[Int[Array, " T *N"]]
    t0: eqx.AbstractVar[ArrayLike]

    @property
    def ok(self) -> Bool[Array, " T *N"]:
        """Where nothing has failed."""
        return self.reason == 0

    def explain(self) -> str:
        """What failed, from when, and what to do about it. Empty if nothing did."""
        reasons = np.asarray(held_here(self.reason))
        reasons = reasons.reshape(len(self.times), -1 if len(self.times) else 0)
        lines = []
        for code in np.unique(reasons[reasons != 0]):
            failed = reasons == code
            first = min(np.asarray(self.times)[failed.any(axis=1)], key=lambda t: abs(t - self.t0))
            who = f"{failed.any(axis=0).sum()} of {reasons.shape[1]} orbits"
            who = who if self.reason.ndim > 1 else "The orbit"
            lines.append(f"{who} failed by t = {first:.9g} s. {Reason(code).message}")
        return "\n".join(lines)

    def _summary(self, what: str) -> str:
        if not is_concrete(self) or np.ndim(self.times) != 1 or self.reason is None:
            return eqx.tree_pformat(self)
        times = np.asarray(self.times)
        span = f" from {times.min():.9g} to {times.max():.9g} s" if len(times) else ""
        when = f"{times[0]:.9g} s" if len(times) == 1 else f"{len(times)} times{span}"
        return f"{what} at {when}\n{self.explain()}".strip()


class Orbit(AbstractResult):
    """One orbit at T times.

    Attributes:
        times: (T,) seconds from the epoch, as they were asked for.
        states: (T, 6) position and velocity, in km and km/s.
        elements: (T, 6) GEqOE. 𝓛 is continuous, never wrapped.
        stm: (T, 6, 6) the transition matrix ∂y(t)/∂y(t0) of the GEqOE, or None.
        cartesian_stm: (T, 6, 6) ∂x(t)/∂x(t0), or None.
        reason: (T,) a `Reason` for each time: zero where `ok`.
        t0: the time of the start.
    """

    times: Float[Array, " T"]
    states: Float[Array, "T 6"]
    elements: Float[Array, "T 6"]
    stm: Float[Array, "T 6 6"] | None
    cartesian_stm: Float[Array, "T 6 6"] | None
    reason: Int[Array, " T"]
    t0: ArrayLike = 0.0

    def __repr__(self) -> str:
        return self._summary("Orbit" if self.stm is None else "Orbit with its transition matrix")


class Cloud(AbstractResult):
    """N orbits at T times.

    Attributes:
        times: (T,) seconds from the epoch, as they were asked for.
        states: (T, N, 6) positions and velocities, in km and km/s.
        cartesian_stm: (T, N, 6, 6) ∂x(t)/∂x(t0) of each orbit, or None.
        covariances: (T, N, 6, 6) Cartesian covariances of a catalogue, or None.
        reason: (T, N) a `Reason` for each time and orbit: zero where `ok`.
        t0: the time of the start.
    """

    times: Float[Array, " T"]
    states: Float[Array, "T N 6"]
    cartesian_stm: Float[Array, "T N 6 6"] | None
    covariances: Float[Array, "T N 6 6"] | None
    reason: Int[Array, "T N"]
    t0: ArrayLike = 0.0

    def __repr__(self) -> str:
        return self._summary(f"Cloud of {np.shape(self.reason)[-1:]} orbits".translate(_NO_TUPLE))


_NO_TUPLE = str.maketrans("", "", "(,)")


def warn_of_failures(result: AbstractResult) -> None:
    """A known result never holds a NaN in silence."""
    if is_concrete(result.reason, result.times, result.t0) and np.any(np.asarray(result.reason)):
        warn(result.explain())
