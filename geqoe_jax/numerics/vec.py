"""A 3-vector held as three scalars.

Under `vmap`, code written with it becomes plain element-wise work on arrays of samples, which
vectorises. The same code on arrays of shape (3,) puts the components innermost, and does not.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Scalar = Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vec:
    """Three components, with the arithmetic of a vector. `@` is the dot product."""

    x: Array
    y: Array
    z: Array

    __array_ufunc__ = None

    @classmethod
    def of(cls, array: Array, start: int = 0) -> "Vec":
        """Three entries of `array` along its first axis, from `start` on."""
        return cls(*jnp.unstack(jnp.asarray(array))[start : start + 3])

    def __add__(self, other: "Vec") -> "Vec":
        return Vec(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vec") -> "Vec":
        return Vec(self.x - other.x, self.y - other.y, self.z - other.z)

    def __neg__(self) -> "Vec":
        return Vec(-self.x, -self.y, -self.z)

    def __mul__(self, k: ArrayLike) -> "Vec":
        return Vec(self.x * k, self.y * k, self.z * k)

    __rmul__ = __mul__

    def __truediv__(self, k: ArrayLike) -> "Vec":
        return self * (1 / k)

    def __matmul__(self, other: "Vec") -> Array:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vec") -> "Vec":
        """The cross product."""
        return Vec(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def norm(self) -> Array:
        """The length."""
        return jnp.sqrt(self @ self)

    def unit(self) -> "Vec":
        """The direction."""
        return self / self.norm()

    def array(self) -> Float[Array, "3 ..."]:
        """The components, stacked."""
        return jnp.stack([self.x, self.y, self.z])


def split(x: Float[Array, "6 ..."]) -> tuple[Vec, Vec]:
    """The position and the velocity of a state."""
    return Vec.of(x), Vec.of(x, 3)


def join(r: Vec, v: Vec) -> Float[Array, "6 ..."]:
    """The state with position `r` and velocity `v`."""
    return jnp.stack([r.x, r.y, r.z, v.x, v.y, v.z])


def rows(matrix: Float[Array, "3 3"]) -> tuple[Vec, Vec, Vec]:
    """The rows of a matrix."""
    return Vec.of(matrix[0]), Vec.of(matrix[1]), Vec.of(matrix[2])


def to_axes(axes: tuple[Vec, Vec, Vec], v: Vec) -> Vec:
    """The components of `v` along three orthonormal `axes`."""
    return Vec(axes[0] @ v, axes[1] @ v, axes[2] @ v)


def from_axes(axes: tuple[Vec, Vec, Vec], v: Vec) -> Vec:
    """The vector whose components along three `axes` are `v`."""
    return axes[0] * v.x + axes[1] * v.y + axes[2] * v.z
