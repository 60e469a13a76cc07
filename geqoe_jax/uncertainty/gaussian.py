"""A Gaussian distribution in one element set."""

import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import check_elements
from geqoe_jax.errors import CovarianceError, GeqoeError
from geqoe_jax.forces.model import Model, as_times
from geqoe_jax.forces.selector import Selector
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.inputs import as_count, as_floats, as_parameter
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.units import in_unit, products
from geqoe_jax.uncertainty.noise.process import Noise
from geqoe_jax.uncertainty.noise.sources import AbstractNoise, ManoeuvreNoise
from geqoe_jax.uncertainty.prior import Prior, bind, points, square_root

# On the scale of correlations: what rounding can do to a covariance.
_ROUNDING = 1e-9


class Gaussian(eqx.Module):
    """The uncertainty of an orbit at its start: a mean and a covariance, in a named element set.

    Args:
        mean: (6,) in the units of the set: km and km/s for "cartesian".
        covariance: (6, 6), symmetric and positive semi-definite.
        elements: any set that `convert` knows.

    Raises:
        CovarianceError: if a known covariance is not one.
    """

    mean: Float[Array, " 6"]
    covariance: Float[Array, "6 6"]
    elements: str = eqx.field(static=True)
    parameters: tuple[tuple[Callable, int], ...] = eqx.field(static=True)
    """What picks each uncertain parameter from a model, and how many numbers it has."""
    parameter_covariance: Float[Array, "P P"] | None
    cross_covariance: Float[Array, "6 P"] | None
    noise: Noise = Noise()

    def __init__(self, mean: Any, covariance: Any, elements: str = "cartesian") -> None:
        units = chart(elements).units
        mean = as_floats(mean, "mean", (6,), unit=units, precious=True)
        covariance = in_unit(covariance, "covariance", products(units, units))
        if is_concrete(mean):
            check_elements(np.asarray(mean), elements)
        self.mean = jnp.asarray(mean)
        self.covariance = jnp.asarray(as_covariance(covariance, (6, 6)))
        self.elements = elements
        self.parameters, self.parameter_covariance, self.cross_covariance = (), None, None
        self.noise = Noise()

    def with_parameters(
        self,
        where: Callable[[Model], Any],
        *,
        sigma: Any = None,
        covariance: Any = None,
        cross_covariance: Any = None,
    ) -> "Gaussian":
        """This distribution, with some numbers of the model uncertain too, and constant in time.

        Their mean is what the model holds. Each call adds more, independent of those before.

        Args:
            where: picks leaves of a model, as in `equinox.tree_at`: lambda m: m.forces[-1].area.
                P is their total size.
            sigma: (P,) their standard deviations, in the model's units; or
            covariance: (P, P), in its place.
            cross_covariance: (6, P), between the elements and them. By default, zero.

        Raises:
            CovarianceError: if the joint covariance is known, and is not one.
        """
        if not callable(where):
            raise GeqoeError(
                "where must be a function that picks leaves of the model, such as "
                f"lambda m: m.forces[-1].coefficient, not {where!r:.60}."
            )
        if (sigma is None) == (covariance is None):
            raise GeqoeError("Give the parameters either sigma or covariance.")
        if covariance is None:
            sigma = as_floats(sigma, "sigma")
            sigma = as_floats(sigma.reshape(1) if sigma.ndim == 0 else sigma, "sigma", ("P",))
            as_parameter(sigma, "sigma", sigma.shape, least=0)
            covariance = np.eye(len(sigma)) * sigma[None] ** 2
        size = len(as_floats(covariance, "The parameters' covariance", ("P", "P")))
        own = as_covariance(covariance, (size, size), "parameters' covariance")
        cross = np.zeros((6, size)) if cross_covariance is None else cross_covariance
        cross, before = as_floats(cross, "cross_covariance", (6, size)), _joint(self)
        joint = _block(before, np.eye(len(before), 6) @ cross, own)
        joint = jnp.asarray(as_covariance(joint, joint.shape, "joint covariance"))

        more = copy.copy(self)
        object.__setattr__(more, "parameters", (*self.parameters, (Selector(where), size)))
        object.__setattr__(more, "parameter_covariance", joint[6:, 6:])
        object.__setattr__(more, "cross_covariance", joint[:6, 6:])
        return more

    def with_noise(self, *sources: Any, steps: int | None = None) -> "Gaussian":
        """This distribution, with process noise from its time on. Each call adds more sources.

        Args:
            sources: each a `WhiteNoise`, `MarkovNoise`, `FactorNoise` or `ManoeuvreNoise`.
            steps: the even steps of time in which a forecast or a cloud carries the noise. By
                default at least 16 to a revolution, or 1024 if the orbit or the times are traced.
                With under 6 to a revolution, a forecast fails with `Reason.STEP_LIMIT`.
        """
        for source in sources:
            if not isinstance(source, AbstractNoise | ManoeuvreNoise):
                raise GeqoeError(
                    "Each source must be a WhiteNoise, MarkovNoise, FactorNoise or ManoeuvreNoise, "
                    f"but one is {source!r:.60}."
                )
        old, more = self.noise, copy.copy(self)
        steps = old.steps if steps is None else as_count(steps, "steps")
        noise = Noise(old.sources + sources, old.covariance, old.cross, steps)
        object.__setattr__(more, "noise", noise)
        return more

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n 6"]:
        """`n` draws, in the distribution's own element set. `convert` makes them Cartesian."""
        return _sample(self.mean, self.covariance, as_key(key), as_count(n, "n"))

    def draw(
        self, model: Model, key: PRNGKeyArray, n: int, *, t0: Any = 0.0
    ) -> tuple[Float[Array, "n 6"], Any]:
        """The draws of `sample` as `propagate_cloud` takes them: its samples and its parameters.

        The samples are Cartesian, and NaN if they are no orbit. The parameters are None if none is
        uncertain, and otherwise (where, values), with values of shape (n, P).
        `t0` is the time of the distribution, on which generalized elements depend. Noise is not
        drawn here: `propagate_samples` does that.
        """
        quiet = copy.copy(self)
        object.__setattr__(quiet, "noise", Noise())
        states, values = draw(model, as_prior(model, quiet, t0), as_key(key), as_count(n, "n"))
        if not self.parameters:
            return states, None
        return states, (_all_parameters(self), values)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.covariance) != 2:
            return eqx.tree_pformat(self)
        with np.printoptions(precision=6, linewidth=100):
            mean, sigmas = np.asarray(self.mean), np.sqrt(np.abs(np.diag(self.covariance)))
            text = f"Gaussian in {self.elements} elements\n  mean    {mean}\n  sigmas  {sigmas}"
            if self.parameter_covariance is not None:
                text += f"\n  and of parameters  {np.sqrt(np.diag(self.parameter_covariance))}"
            return text + "".join(f"\n  noise   {s.describe()}" for s in self.noise.sources)


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX random key, of the new or the old kind."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (dtype == np.uint32 and shape == (2,))):
        raise GeqoeError(f"key must be one JAX random key, as jax.random.key(0), not {key!r:.60}.")
    return key


def as_covariance(value: Any, shape: tuple, name: str = "covariance") -> Array:
    """A covariance, or a stack of them. A known one is checked on the scale of its correlations."""
    P = as_floats(value, name, shape)
    if is_concrete(P):
        for bad, cause in _faults(np.asarray(P)):
            if bad.any():
                which = f" at index {np.argwhere(bad)[0, 0]}" if bad.ndim else ""
                raise CovarianceError(f"The {name}{which} is {cause}")
    return (P + P.swapaxes(-1, -2)) / 2


def _faults(P: np.ndarray) -> Any:
    yield ~np.isfinite(P).all(axis=(-1, -2)), "not finite: it holds NaN or infinity."
    variances = np.diagonal(P, axis1=-2, axis2=-1)
    yield (variances < 0).any(axis=-1), "not positive semi-definite: a variance is negative."
    sigmas = np.sqrt(np.where(variances > 0, variances, 1e-100))
    R = P / sigmas[..., None] / sigmas[..., None, :]
    yield (
        np.abs(R - R.swapaxes(-1, -2)).max(axis=(-1, -2)) > _ROUNDING,
        "not symmetric. Fill both triangles; if it is off by rounding, pass (P + P.T) / 2.",
    )
    shifted = R + _ROUNDING * np.eye(R.shape[-1])
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(R)[..., 0]
        yield (
            least < -_ROUNDING,
            f"not positive semi-definite: its correlations have the eigenvalue {least.min():.3g}. "
            "Check the order and the units of the entries.",
        )


def as_prior(model: Model, initial: Any, t0: Any = 0.0) -> Prior:
    """The initial distribution, which must be a `Gaussian`, bound to the model at `t0`."""
    t0 = as_times(model, t0, "t0", ())
    if not isinstance(initial, Gaussian):
        raise GeqoeError(f"initial must be a Gaussian(mean, covariance), not {initial!r:.60}.")
    varied, joint = Varied(), _joint(initial)
    if initial.parameters:
        varied = Varied.of(model, _all_parameters(initial))
    for where, size in initial.parameters:
        if (found := len(Varied.of(model, where).values(model))) != size:
            raise GeqoeError(
                f"An uncertain parameter picks {found} numbers of the model, but was given the "
                f"spread of {size}. Give one sigma for each number."
            )
    for source in initial.noise.sources:
        if isinstance(source, ManoeuvreNoise):
            more, blocks = source._as_parameters(model)
            if set(more.places) & set(varied.places):
                raise GeqoeError("A manoeuvre has two kinds of error. Give each only one.")
            varied, joint = Varied(varied.places + more.places), block_diag(joint, *blocks)
    prior = copy.copy(bind(model, t0, initial.mean, joint, varied, initial.elements))
    object.__setattr__(prior, "noise", initial.noise.bound(model))
    return prior


def draw(model: Model, prior: Prior, key: PRNGKeyArray, n: int) -> tuple[Array, Array]:
    """`n` Cartesian states, NaN for any that is no orbit, and their parameters."""
    states, values = points(model, prior, prior.root, draw_normals(key, n, len(prior.root) - 6))
    return nan_unless(prior.sound, states), values


def _all_parameters(initial: Gaussian) -> Selector:
    selectors = [where for where, _ in initial.parameters]
    return Selector(lambda model: [where(model) for where in selectors])


def _joint(initial: Gaussian) -> Float[Array, "D D"]:
    if initial.cross_covariance is None or initial.parameter_covariance is None:
        return initial.covariance
    return _block(initial.covariance, initial.cross_covariance, initial.parameter_covariance)


def _block(first: Any, cross: Any, second: Any) -> Any:
    xp = np if is_concrete(first, cross, second) else jnp
    first, cross, second = map(xp.asarray, (first, cross, second))
    return xp.block([[first, cross], [cross.T, second]])  # pyright: ignore[reportArgumentType]


@compiled
def draw_normals(key: PRNGKeyArray, n: int, parameters: int) -> Float[Array, "n D"]:
    """A key draws the same states with and without parameters."""
    more = jax.random.normal(jax.random.fold_in(key, 1), (n, parameters))
    return jnp.concatenate([jax.random.normal(key, (n, 6)), more], axis=1)


@compiled
def _sample(mean: Array, covariance: Array, key: PRNGKeyArray, n: int) -> Array:
    return mean[None] + draw_normals(key, n, 0) @ square_root(covariance).T
