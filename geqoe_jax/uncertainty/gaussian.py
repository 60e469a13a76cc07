"""A Gaussian distribution in one element set."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from geqoe_jax.elements.charts import chart
from geqoe_jax.elements.convert import check_elements
from geqoe_jax.errors import CovarianceError, GeqoeError
from geqoe_jax.numerics.inputs import as_count, as_floats, is_concrete

# On the scale of correlations: what rounding can do to a covariance.
_ROUNDING = 1e-9


class Gaussian(eqx.Module):
    """The uncertainty of an orbit at t = 0: a mean and a covariance, in a named element set.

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

    def __init__(self, mean: Any, covariance: Any, elements: str = "cartesian") -> None:
        chart(elements)
        mean = as_floats(mean, "mean", (6,), precious=True)
        if is_concrete(mean):
            check_elements(np.asarray(mean), elements)
        self.mean = jnp.asarray(mean)
        self.covariance = jnp.asarray(as_covariance(covariance, (6, 6)))
        self.elements = elements

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n 6"]:
        """`n` draws, in the distribution's own element set. `convert` makes them Cartesian."""
        return _sample(self.mean, self.covariance, as_key(key), as_count(n, "n"))

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.covariance) != 2:
            return eqx.tree_pformat(self)
        with np.printoptions(precision=6, linewidth=100):
            mean, sigmas = np.asarray(self.mean), np.sqrt(np.abs(np.diag(self.covariance)))
            return f"Gaussian in {self.elements} elements\n  mean    {mean}\n  sigmas  {sigmas}"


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


def square_root(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor, also of a singular covariance. NaN if P is plainly indefinite."""
    index, variances = jnp.arange(len(P)), jnp.diag(P)

    def column(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = rest[j, j]
        sound = pivot > 1e-15 * variances[j]
        values = jnp.where(
            sound & (index >= j), rest[j] / jnp.sqrt(jnp.where(sound, pivot, 1.0)), 0
        )
        values = jnp.where(pivot >= -1e-3 * variances[j], values, jnp.nan)
        return rest - jnp.outer(values, values), values

    return jax.lax.scan(column, P, index)[1].T


@eqx.filter_jit
def _sample(mean: Array, covariance: Array, key: PRNGKeyArray, n: int) -> Array:
    return mean[None] + jax.random.normal(key, (n, len(mean))) @ square_root(covariance).T
