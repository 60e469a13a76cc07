"""What a fit returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import convert
from geqoe_jax.elements.geqoe import State
from geqoe_jax.estimation.arrays import namespace
from geqoe_jax.estimation.measurements import Measurements, changed
from geqoe_jax.forces.leaves import Leaves
from geqoe_jax.forces.model import Model, replace
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.gaussian import Gaussian
from geqoe_jax.uncertainty.noise.process import Noise


class Fit(eqx.Module):
    """An orbit fitted to measurements.

    To predict, call `propagate_uncertainty(fit.model, fit.gaussian, times, t0=fit.time)`.

    Attributes:
        model: the model, with the fitted values in its leaves.
        time: that of the estimate, in seconds from the epoch.
        gaussian: the estimate, with the fitted leaves as its parameters, and with any noise.
        parameters: (P,) the fitted values of those leaves.
        measurements: those that were given, as a tuple, with their fitted biases.
        residuals: for each of them, (n, m) measured less computed.
        outliers: for each of them, (n,) which were set aside.
    """

    model: Model
    time: Scalar
    gaussian: Gaussian
    parameters: Float[Array, " P"]
    measurements: tuple[Measurements, ...]
    residuals: tuple[Float[Array, "n m"], ...]
    outliers: tuple[Bool[Array, " n"], ...]

    @property
    def state(self) -> State:
        """The estimate as a Cartesian state, in km and km/s."""
        return convert(
            self.model, self.time, self.gaussian.mean, self.gaussian.elements, "cartesian"
        )

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.time) != 0:
            return f"{type(self).__name__} of {len(self.measurements)} kinds of measurement"
        lines = [f"{type(self).__name__} in {self.gaussian.elements} elements at {self.time:.9g} s"]
        for group, residuals, outliers in zip(
            self.measurements, self.residuals, self.outliers, strict=True
        ):
            used = np.asarray(residuals)[~np.asarray(outliers)]
            rms = np.sqrt(np.sum(used**2, axis=0) / max(len(used), 1))
            sizes = [
                f"{x:.3g} {u}".strip() for x, u in zip(rms, group.observable.units, strict=True)
            ]
            lines.append(f"  {group}: {np.sum(outliers)} set aside, RMS {', '.join(sizes)}")
        if (covariance := self.gaussian.parameter_covariance) is not None:
            names = self.gaussian.parameters[0][0].where.names(self.model)  # pyright: ignore[reportFunctionMemberAccess]
            rows = zip(names, np.asarray(self.parameters), np.diag(covariance) ** 0.5, strict=True)
            lines += [f"  {name} = {value:.6g} ± {sigma:.2g}" for name, value, sigma in rows]
        return "\n".join(lines + [f"  noise: {s.describe()}" for s in self.gaussian.noise.sources])


class ExpectedNoise(eqx.Module):
    """The acceleration that the estimated states of the noise stand for. It fades with them."""

    noise: Noise
    model: Model
    time: Scalar
    values: Float[Array, " U"]

    def __call__(self, t: Scalar, x: State) -> Float[Array, " 3"]:
        sources = [source for source in self.noise.sources for _ in source._levels]
        fading = [jnp.exp(-jnp.abs(t - self.time) / source.time_constant) for source in sources]
        u = [value * share for value, share in zip(jnp.unstack(self.values), fading, strict=True)]
        return self.noise.acceleration(self.model, t, x, u)

    def describe(self) -> str:
        """One line for a summary."""
        return f"the noise as estimated at {np.asarray(self.time):.9g} s, fading"


def estimate(
    model: Model,
    leaves: Leaves,
    elements: str,
    time: Scalar,
    mean: Float[Array, " Z"],
    covariance: Float[Array, "Z Z"],
    noise: Noise,
) -> tuple[Model, Scalar, Gaussian, Float[Array, " P"]]:
    """The first fields of a `Fit`, from the moments of (elements, leaves, noise, biases)."""
    varied = Varied.of(model, leaves) if leaves.paths else Varied()
    D = 6 + sum(leaf.size for leaf in leaves(model))
    y, values, u = mean[:6], jnp.asarray(mean[6:D]), slice(D, D + len(noise.markov))
    fitted = varied.apply(model, values)
    if len(noise.markov):
        # Earlier estimates are left out of the copy, which would double with each.
        bare = tuple(None if isinstance(P, ExpectedNoise) else P for P in model.forces)
        markov = Noise(tuple(s for s in noise.sources if s.time_constant is not None))
        parts = markov, replace(model, forces=bare), jnp.asarray(time), jnp.asarray(mean[u])
        fitted = fitted.with_forces(ExpectedNoise(*parts))
        known = jnp.asarray(covariance[u, u]), jnp.asarray(covariance[u, :D])
        noise = Noise(noise.sources, *known, noise.steps)
    if chart(elements).average or not all(path.startswith(".forces") for path in leaves.paths):
        # The elements were those of the first model, and the fit has changed their meaning.
        y = convert(model, time, y, elements, "cartesian")
        y = convert(fitted, time, y, "cartesian", elements)
    gaussian = Gaussian(y, covariance[:6, :6], elements)
    if leaves.paths:
        own, cross = covariance[6:D, 6:D], covariance[:6, 6:D]
        gaussian = gaussian.with_parameters(leaves, covariance=own, cross_covariance=cross)
    return fitted, time, changed(gaussian, noise=noise), values


def bias_slices(groups: tuple[Measurements, ...], first: int) -> list[slice]:
    """Where each group's biases are among the unknowns: nowhere, if they are known."""
    ends = first + np.cumsum([0, *(0 if g.bias_sigma is None else len(g.bias) for g in groups)])
    return [slice(int(a), int(b)) for a, b in zip(ends[:-1], ends[1:], strict=True)]  # noqa: RUF007


def with_fitted_biases(
    groups: tuple[Measurements, ...], first: int, mean: Any, covariance: Any
) -> tuple[Measurements, ...]:
    """The groups, with the biases that were estimated. The unknowns count from those given."""
    sigmas = namespace(covariance).abs(covariance.diagonal()) ** 0.5
    return tuple(
        group
        if group.bias_sigma is None
        else changed(group, bias=group.bias + mean[own], bias_sigma=jnp.asarray(sigmas[own]))
        for group, own in zip(groups, bias_slices(groups, first), strict=True)
    )
