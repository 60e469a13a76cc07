"""What every method is asked, and the steps that they share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from geqoe_jax.forces.model import Model
from geqoe_jax.propagation import cloud
from geqoe_jax.propagation.integrator.method import MAX_STEPS, as_method
from geqoe_jax.propagation.orbit import propagate_quietly
from geqoe_jax.propagation.results import Cloud, Orbit
from geqoe_jax.solvers.multistep import Multistep
from geqoe_jax.uncertainty.prior import Prior, or_placeholder


class Request(NamedTuple):
    """Checked arguments of `propagate_uncertainty`, for one or more element sets."""

    model: Model
    prior: Prior
    times: Float[Array, " T"]
    elements: tuple[str, ...]
    tolerance: Any
    components: int | None
    max_components: int

    def nominal(self) -> Orbit:
        """The orbit of the mean. It raises if the mean is known, and bad."""
        prior = self.prior
        return propagate_quietly(
            self.model, prior.state, self.times, False, prior.t0, self.tolerance
        )

    def carry(self, states: Array, values: Array, times: Array, stm: bool) -> Cloud:
        """Orbits side by side, each with its own parameters."""
        method = as_method(Multistep, None, self.tolerance, None, MAX_STEPS)
        job = cloud.Job(self.model, method, self.prior.t0, times, self.prior.varied, stm)
        return cloud.run(job, states, values)


def with_placeholders(model: Model, orbit: Orbit) -> tuple[Array, Array, Array]:
    """The times, states and continuous 𝓛 of an orbit, with placeholders where it has failed."""
    times, L = (jnp.where(orbit.ok, part, 0.0) for part in (orbit.times, orbit.elements[:, 3]))
    return times, or_placeholder(model, orbit.states), L
