"""A gravity field whose partials are those of its low degrees, as is usual in orbit determination.

The orbit keeps the whole field. The terms left out change a partial by some parts in 10⁵, and
would take most of the time.
"""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from geqoe_jax.backend.tracing import stop_gradient
from geqoe_jax.forces.gravity.harmonics import SphericalHarmonics
from geqoe_jax.forces.model import Model, replace
from geqoe_jax.forces.terms import takes_arrays
from geqoe_jax.numerics.vec import Scalar, Vec

_HIGH_DEGREE, _LOW_DEGREE = 12, 2


def with_low_degree_partials(model: Model) -> Model:
    """The same model, with cheap partials in time and place for any field of high degree."""
    terms = (
        _LowDegreePartials(U)
        if type(U) is SphericalHarmonics and U.field.degree > _HIGH_DEGREE
        else U
        for U in model.potentials
    )
    return replace(model, potentials=tuple(terms))


class _LowDegreePartials(SphericalHarmonics):
    low: SphericalHarmonics

    def __init__(self, whole: SphericalHarmonics) -> None:
        super().__init__(whole.field, whole.rotation)
        self.low = SphericalHarmonics(whole.field.truncated(_LOW_DEGREE), whole.rotation)

    def prepared(self, wide: bool) -> SphericalHarmonics:
        return eqx.tree_at(lambda U: U.low, super().prepared(wide), self.low.prepared(wide))

    def __call__(self, t: Scalar, r: Float[Array, " 3"]) -> Scalar:
        return _grafted(super().__call__(*stop_gradient((t, r))), stop_gradient(self.low)(t, r))

    @takes_arrays
    def partials(self, t: Scalar, r: Vec) -> tuple[Scalar, Vec, Scalar]:
        whole = super().partials(*stop_gradient((t, r)))
        return _grafted(whole, stop_gradient(self.low).partials(t, r))


@jax.custom_jvp
def _grafted(value: Any, donor: Any) -> Any:
    """The `value`, with the derivative of the `donor` added to its own."""
    return value


@_grafted.defjvp
def _grafted_jvp(primals: tuple, tangents: tuple) -> tuple:
    return _grafted(*primals), jax.tree.map(lambda own, given: own + given, *tangents)
