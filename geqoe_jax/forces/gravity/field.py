"""The coefficients of a gravity field, and the fields that come with the package."""

import functools
from importlib import resources
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import GeqoeError, unknown_name
from geqoe_jax.numerics.inputs import as_count, as_floats, as_parameter

TIDE_SYSTEMS = ("zero_tide", "tide_free", "mean_tide", "unknown")

# GM (km³/s²), radius (km) and tide system. The coefficients are in data/, under the same name.
_CONSTANTS = {
    "GGM05C": (398600.4415, 6378.1363, "zero_tide"),
    "EGM2008": (398600.4415, 6378.1363, "tide_free"),
}
BUNDLED = tuple(_CONSTANTS)


class GravityField(eqx.Module):
    """A body's gravity field in spherical harmonics, in the frame that turns with the body.

    `mu` is in km³/s² and `radius` in km. `C` and `S` are fully normalised, of shape
    (degree + 1, order + 1), and indexed [n, m]. `C[0, 0]` is ignored: the potential never includes
    the point mass. `tide_system` is "zero_tide", "tide_free", "mean_tide" or "unknown".

    The numbers may be traced. Raises `GeqoeError` for wrong shapes, and for concrete values that
    are not finite, a `mu` or `radius` that is not positive, or a coefficient with m > n.
    """

    mu: Float[Array, ""]
    radius: Float[Array, ""]
    C: Float[Array, "degrees orders"]
    S: Float[Array, "degrees orders"]
    name: str = eqx.field(static=True)
    tide_system: str = eqx.field(static=True)

    def __init__(
        self,
        mu: Any,
        radius: Any,
        C: Any,
        S: Any,
        name: str = "custom",
        tide_system: str = "unknown",
    ) -> None:
        if tide_system not in TIDE_SYSTEMS:
            raise unknown_name("tide system", tide_system, TIDE_SYSTEMS)
        self.mu = as_parameter(mu, "mu", unit="km3/s2", above=0.0)
        self.radius = as_parameter(radius, "radius", unit="km", above=0.0)
        self.C, self.S = _coefficients(C, "C"), _coefficients(S, "S")
        if self.C.shape != self.S.shape:
            raise GeqoeError(f"C and S must have one shape, got {self.C.shape} and {self.S.shape}.")
        self.name, self.tide_system = str(name), tide_system

    @property
    def degree(self) -> int:
        """The highest degree n."""
        return self.C.shape[-2] - 1

    @property
    def order(self) -> int:
        """The highest order m."""
        return self.C.shape[-1] - 1

    def truncated(self, degree: int, order: int | None = None) -> "GravityField":
        """The field up to `degree` and `order`, by default every order that the degree has.

        Raises `GeqoeError` for a degree or an order beyond the field's.
        """
        degree = as_count(degree, "degree", 0)
        if degree > self.degree:
            raise GeqoeError(
                f"Degree {degree} is beyond the field {self.name}, which ends at degree "
                f"{self.degree}. Lower it, or use a larger field: EGM2008 is built in to degree "
                "120, and an ICGEM file gives any other."
            )
        highest = min(degree, self.order)
        order = highest if order is None else as_count(order, "order", 0)
        if order > highest:
            raise GeqoeError(
                f"Order {order} is beyond the field {self.name}, which at degree {degree} ends at "
                f"order {highest}."
            )
        # NumPy cuts concrete arrays, which spares a compilation for each size.
        C, S = (as_floats(c, "C and S")[: degree + 1, : order + 1] for c in (self.C, self.S))
        return GravityField(self.mu, self.radius, C, S, self.name, self.tide_system)

    def __repr__(self) -> str:
        size = f"degree={self.degree}, order={self.order}, " if np.ndim(self.C) >= 2 else ""
        return f"GravityField({self.name!r}, {size}tide_system={self.tide_system!r})"


def bundled_field(name: str) -> GravityField:
    """GGM05C to degree 8 or EGM2008 to degree 120. Raises `GeqoeError` for any other name."""
    key = str(name).strip().upper()
    if key not in _CONSTANTS:
        raise unknown_name("gravity field", name, BUNDLED)
    mu, radius, tide_system = _CONSTANTS[key]
    C, S = _load(key)
    return GravityField(mu, radius, C, S, key, tide_system)


@functools.cache
def _load(name: str) -> np.ndarray:
    with (resources.files("geqoe_jax.forces.gravity") / "data" / f"{name}.txt").open("rb") as file:
        rows = np.loadtxt(file)
    n, m = rows[:, :2].astype(int).T
    coefficients = np.zeros((2, n.max() + 1, n.max() + 1))
    coefficients[0, 0, 0] = 1.0
    coefficients[:, n, m] = rows[:, 2:].T
    return coefficients


def _coefficients(value: Any, what: str) -> Array:
    array = as_floats(value, what)
    if array.ndim != 2 or not 0 < array.shape[1] <= array.shape[0]:
        raise GeqoeError(
            f"{what} must have shape (degree + 1, order + 1), with the order at most the degree, "
            f"got {array.shape}."
        )
    if is_concrete(array) and (np.abs(np.triu(array, 1)) > 0).any():
        raise GeqoeError(f"{what} has terms of order above their degree. Index it as {what}[n, m].")
    return as_parameter(array, what, array.shape)
