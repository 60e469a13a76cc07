"""A gravity field's potential, gradient and Hessian by the Cunningham-Métris method.

With lengths in reference radii, the normalised outer harmonics are Vnm = P̄nm exp(imλ) / rⁿ⁺¹.
Cunningham's recurrences give them from x, y and z, with no singularity at the poles. A partial of
one is a sum of harmonics of the next degree, so a partial of a series Re Σ Knm Vnm is another such
series. As Métris does, we differentiate the coefficients, and sum every series over the same Vnm.

Nothing here is shared with `forces.solid`, so that each is a check on the other.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from geqoe_jax.backend.fusion import fence
from geqoe_jax.forces.gravity.field import GravityField
from geqoe_jax.numerics.vec import Scalar


def body_fixed_partials(
    field: GravityField, r: Float[Array, " 3"]
) -> tuple[Scalar, Float[Array, " 3"], Float[Array, "3 3"]]:
    """U, ∂U/∂r and ∂²U/∂r² at the body-fixed position `r`, in km and s."""
    degree, order = np.indices(field.C.shape)
    K = jnp.where(degree > 0, lax.complex(field.C, jnp.where(order > 0, -field.S, 0.0)), 0.0)
    K = fence(jnp.pad(K, ((0, 2), (0, 2)))[None])
    first = _differentiate(K)
    sums = _sum(jnp.concatenate([K, first, _differentiate(first)]), r / field.radius)
    sums = fence(-field.mu * sums / field.radius ** np.repeat([1, 2, 3], [1, 3, 9]))
    return sums[0], sums[1:4], sums[4:].reshape(3, 3)


def _differentiate(K: Complex[Array, "series n m"]) -> Complex[Array, "3*series n m"]:
    """The coefficients of ∂/∂x, ∂/∂y and ∂/∂z of each series, whose last n and m must be empty.

    Before normalisation, (∂x + i ∂y) Vnm = -V[n+1, m+1], ∂z Vnm = -(n-m+1) V[n+1, m], and
    (∂x - i ∂y) Vnm = (n-m+1) (n-m+2) V[n+1, m-1].
    """
    n, m = np.indices(K.shape[1:], dtype=float)[:, None]
    common = (m <= n) * (2 * n + 1) / (2 * n + 3)
    up = np.sqrt(common * (n + m + 1) * (n + m + 2) * np.where(m == 0, 2, 1)) / 2
    down = np.sqrt(common * (n - m + 1) * (n - m + 2) * np.where(m == 1, 2, 1)) / 2
    level = np.sqrt(common * (n - m + 1) * (n + m + 1))

    def moved(factor: np.ndarray, orders: int) -> Array:
        return lax.pad(K * factor, 0j, [(0, 0, 0), (1, -1, 0), (orders, -orders, 0)])

    above, below = moved(up, 1), moved(down, -1)
    partials = jnp.concatenate([below - above, 1j * (below + above), -moved(level, 0)])
    # Vn0 is real, so the imaginary part of its coefficient is no part of the series.
    return fence(jnp.where(m == 0, partials.real, partials))


def _sum(K: Complex[Array, "series n m"], r: Float[Array, " 3"]) -> Float[Array, " series"]:
    """Re Σ Knm Vnm for each series: a loop over the degree, with the orders as a vector."""
    n, m = np.indices(K.shape[1:], dtype=float)[:, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        a = np.where(m < n, np.sqrt((2 * n + 1) * (2 * n - 1) / ((n - m) * (n + m))), 0)
        b = (2 * n + 1) * (n + m - 1) * (n - m - 1) / ((2 * n - 3) * (n - m) * (n + m))
        b = np.where(m < n - 1, np.sqrt(b), 0)
    sectoral = (m == n) * np.sqrt((2 * n + 1) / np.where(n == 1, 1, 2 * n))
    inverse_square = 1 / jnp.sum(r * r)
    x, y, z = r * inverse_square

    def next_degree(carry: tuple, row: tuple) -> tuple:
        (older, old, sums), ((a, b, sectoral), K) = carry, row
        V = a * z * old - b * inverse_square * older
        V += sectoral * lax.complex(x, y) * lax.pad(old, 0j, [(1, -1, 0)])
        return (old, V, sums + jnp.sum((K * V[None]).real, axis=1)), None

    V0 = jnp.where(m[0] == 0, jnp.sqrt(inverse_square), 0j)
    rows = np.stack([a, b, sectoral], axis=1), jnp.moveaxis(K, 1, 0)[1:]
    return lax.scan(next_degree, (jnp.zeros_like(V0), V0, jnp.zeros(len(K))), rows)[0][2]
