"""NASA's model of a message: each object is Gaussian in its elements at one time, and then follows
two-body motion."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.conjunction.methods.encounter import AbstractPair
from geqoe_jax.elements.charts import with_jacobian
from geqoe_jax.elements.convert import safe_from_state, safe_to_state
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model
from geqoe_jax.numerics.small_matrices import product
from geqoe_jax.numerics.vec import Scalar

_HALF_TURN = np.array([1.0, -1.0, -1.0] * 2)  # about the x axis


def prograde(x: State) -> State:
    """Signs that turn the frame over if the orbit is retrograde, and so avoid i = 180°."""
    return jnp.where(x[0] * x[4] < x[1] * x[3], _HALF_TURN, 1.0)


class TwoBodyPair(AbstractPair):
    """Each object's elements are taken in its own frame: the inertial one, times its `signs`."""

    model: Model
    time: Scalar
    means: Float[Array, "2 6"]
    covariances: Float[Array, "2 6 6"]
    signs: Float[Array, "2 6"]
    elements: str = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, t: Scalar, states: Array, covariances: Array, elements: str
    ) -> tuple["TwoBodyPair", Array]:
        """The pair, mapped linearly from Cartesian form; and a `Reason` if one has no elements."""

        def one(x: State, P: Array) -> tuple:
            # A potential is tied to its frame, which then cannot be turned.
            signs = jnp.ones(6) if model.potentials else prograde(x)

            def enter(x: State) -> tuple:
                y, (_, reason) = safe_from_state(model, t, signs * x, _chart_name(elements))
                return y, (y, reason)

            jacobian, (y, reason) = jax.jacfwd(enter, has_aux=True)(x)
            if elements == "cartesian":
                return signs * x, P * jnp.outer(signs, signs), signs, reason
            return y, product(jacobian, P, jacobian.T), signs, reason

        *parts, reasons = jax.vmap(one)(states, covariances)
        return cls(model, t, *parts, elements), reasons.max()  # pyright: ignore[reportCallIssue]

    def linearised(self, t: Scalar, offsets: Float[Array, "2 6"]) -> tuple[Array, Array, Array]:
        def one(y: State, signs: State) -> tuple[State, Array]:
            x, jacobian = with_jacobian(self._state, self.model, t, y)
            return signs * x, signs[:, None] * jacobian

        return *jax.vmap(one)(self.means + offsets, self.signs), self.covariances

    def _state(self, model: Model, t: Scalar, y: State) -> State:
        if self.elements != "aeqoe":
            x = safe_to_state(model, self.time, y, self.elements)[0]
            y = safe_from_state(model, self.time, x, "aeqoe")[0]
        flown = y + np.eye(6)[3] * (y[0] * (t - self.time))
        return safe_to_state(model, t, flown, "aeqoe")[0]


def _chart_name(elements: str) -> str:
    """Even a Cartesian Gaussian needs a bound orbit, for its motion."""
    return "aeqoe" if elements == "cartesian" else elements
