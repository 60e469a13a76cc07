"""An initial distribution bound to a model: a map from standard normal numbers to orbits.

There are D = 6 + P numbers, for the elements and for P uncertain parameters.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.elements.convert import placeholder_state, safe_to_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model, within_span
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.uncertainty.noise.process import Noise


class Prior(eqx.Module):
    """The joint Gaussian of the elements and the parameters."""

    t0: Scalar
    mean: Float[Array, " D"]
    covariance: Float[Array, "D D"]
    root: Float[Array, "D D"]
    """Lower triangular."""
    sound: Bool[Array, ""]
    """Whether the covariance given was one. If not, zero stands in for it."""
    state: State
    """The Cartesian state at the mean. NaN if the mean is no orbit."""
    jacobian: Float[Array, "6 6"]
    """Of that state, with respect to the elements."""
    varied: Varied
    elements: str = eqx.field(static=True)
    noise: Noise = eqx.field(default_factory=Noise, kw_only=True)

    def point(self, model: Model, offset: Float[Array, " D"]) -> tuple[State, Float[Array, " P"]]:
        """The Cartesian state, NaN if it is no orbit, and the parameters at mean + offset."""
        values = self.mean + offset
        x, reason = safe_to_state(model, within_span(model, self.t0), values[:6], self.elements)
        return nan_unless(reason == 0, x), values[6:]


@compiled
def bind(
    model: Model, t0: Scalar, mean: State, covariance: Array, varied: Varied, elements: str
) -> Prior:
    """The prior with this joint `covariance`. The parameters' mean is what the model holds."""

    def to_state(mean: State) -> tuple[State, State]:
        x, reason = safe_to_state(model, within_span(model, t0), mean, elements)
        return x, nan_unless(reason == 0, x)

    jacobian, state = jax.jacfwd(to_state, has_aux=True)(mean)
    sound = jnp.all(jnp.isfinite(square_root(jax.lax.stop_gradient(covariance))))
    sound &= jnp.all(jnp.isfinite(covariance))
    covariance = jnp.where(sound, covariance, 0.0)
    mean = jnp.concatenate([mean, varied.values(model)])
    root = square_root(covariance)
    return Prior(t0, mean, covariance, root, sound, state, jacobian, varied, elements)


@compiled
def points(
    model: Model, prior: Prior, root: Float[Array, "D D"], z: Float[Array, "n D"]
) -> tuple[Float[Array, "n 6"], Float[Array, "n P"]]:
    """The Cartesian states and the parameters at mean + root z."""
    return jax.vmap(lambda offset: prior.point(model, offset))(z @ root.T)


def linearised(
    model: Model, prior: Prior, offsets: Float[Array, "n D"], root: Float[Array, "D D"]
) -> tuple[Float[Array, "n 6"], Float[Array, "n P"], Float[Array, "n D D"]]:
    """The states and parameters at mean + offset, and how they vary with each column of `root`."""

    def one(offset: Array) -> tuple:
        def point(z: Array) -> tuple[Array, tuple]:
            x, values = prior.point(model, offset + root @ z)
            return jnp.concatenate([x, values]), (x, values)

        columns, (x, values) = jax.jacfwd(point, has_aux=True)(jnp.zeros(len(root)))
        return x, values, columns

    return jax.vmap(one)(offsets)


def alignment(model: Model, prior: Prior) -> Float[Array, "D D"]:
    """An orthogonal Q such that, of the columns of root Q, the first alone changes the energy.

    That column is the one that spreads along the track, and so the one that bends.
    """
    gradient = jax.grad(lambda x: jnp.log(mean_motion(model, x)))(
        or_placeholder(model, prior.state)
    )
    return householder_align(jnp.eye(len(prior.root)), gradient @ prior.jacobian @ prior.root[:6])


def householder_align(
    root: Float[Array, "k D"], direction: Float[Array, " D"]
) -> Float[Array, "k D"]:
    """A root of the same covariance whose first column is ± root @ unit(direction).

    A Householder reflection takes the first axis to the direction.
    """
    first, square = jnp.eye(len(direction))[0], direction @ direction
    unit = jnp.where(square > 0, direction / jnp.sqrt(jnp.where(square > 0, square, 1.0)), first)
    mirror = unit + jnp.where(unit[0] < 0, -1.0, 1.0) * first
    return root - 2 * jnp.outer(root @ mirror, mirror) / (mirror @ mirror)


def mean_motion(model: Model, x: State) -> Scalar:
    """The osculating mean motion of a Cartesian state."""
    energy = x[3:] @ x[3:] / 2 - model.mu / jnp.linalg.norm(x[:3])
    return jnp.abs(2 * energy) ** 1.5 / model.mu


def or_placeholder(model: Model, states: Float[Array, "*n 6"]) -> Float[Array, "*n 6"]:
    """The states, with a placeholder for each that has failed."""
    finite = jnp.all(jnp.isfinite(states), axis=-1, keepdims=True)
    return jnp.where(finite, states, jnp.broadcast_to(placeholder_state(model), states.shape))


def square_root(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor, also of a singular covariance. NaN if P is plainly indefinite."""
    index, variances = jnp.arange(len(P)), jnp.diag(P)

    def column(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = rest[j, j]
        sound = pivot > 1e-15 * variances[j]
        values = jnp.where(
            sound & (index >= j), rest[j] / jnp.sqrt(jnp.where(sound, pivot, 1.0)), 0
        )
        values = nan_unless(pivot >= -1e-3 * variances[j], values)
        return rest - jnp.outer(values, values), values

    return jax.lax.scan(column, P, index)[1].T
