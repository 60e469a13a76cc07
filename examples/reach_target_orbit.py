"""Find the thrust profile that reaches a higher, more inclined orbit with the least effort.

Effort is ∫|P|² dt, to which the propellant of an engine of fixed power is proportional. Run it
with `python examples/reach_target_orbit.py`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import geqoe_jax as gq

MU = 398600.4415  # km³/s²
START = np.array([7000.0, 0.0, np.radians(51.6), 0.0, 0.0, 0.0])  # a, e, i, Ω, ω, M
TARGET = np.array([7020.0, 0.0, np.radians(51.7), 0.0, 0.0, 0.0])
DURATION = 17_500.0  # s: three revolutions
TERMS = 16


class Profile(eqx.Module):
    """Radial, along-track and cross-track thrust in km/s², each a cosine series in time.

    The terms are orthonormal, so the effort is DURATION times the sum of the squared coefficients.
    """

    coefficients: Float[Array, "3 TERMS"]

    def rtn(self, t: Array | float) -> Float[Array, " 3"]:
        """The three components at `t` seconds."""
        k = np.arange(TERMS)
        return self.coefficients @ (np.where(k, 2**0.5, 1) * jnp.cos(np.pi * k * t / DURATION))

    def __call__(self, t: Array, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The inertial acceleration: what a model asks of a force."""
        radial, normal = (u / jnp.linalg.norm(u) for u in (x[:3], jnp.cross(x[:3], x[3:])))
        return self.rtn(t) @ jnp.stack([radial, jnp.cross(normal, radial), normal])


def miss(coefficients: Float[Array, " 3*TERMS"]) -> Float[Array, " 5"]:
    """The final (ν / target ν, p1, p2, q1, q2), less the target's. The phase is free."""
    model = gq.Model(MU, forces=[Profile(coefficients.reshape(3, TERMS))])
    final = gq.propagate(model, gq.from_keplerian(MU, START), [DURATION]).elements[0]
    target = gq.convert(model, DURATION, TARGET, "keplerian", "geqoe")
    return jnp.delete(final - target, 3).at[0].divide(target[0])


def solve() -> Profile:
    """From no thrust, take the least coefficients that cancel the linearised miss; repeat."""
    jacobian_and_miss = jax.jit(jax.jacfwd(lambda c: (miss(c),) * 2, has_aux=True))
    coefficients = np.zeros(3 * TERMS)
    for iteration in range(20):
        jacobian, error = map(np.asarray, jacobian_and_miss(coefficients))
        print(f"iteration {iteration}: the elements miss by {np.abs(error).max():.1e}")
        if np.abs(error).max() < 1e-11:
            return Profile(jnp.asarray(coefficients.reshape(3, TERMS)))
        coefficients = np.linalg.lstsq(jacobian, jacobian @ coefficients - error)[0]
    raise RuntimeError("The profile did not converge. Try a nearer target, or a longer duration.")


def main() -> Profile:
    """Solve, and compare with the theory of small changes to a circular orbit."""
    profile = solve()
    print(f"\n{'minutes':>8}{'radial':>10}{'along':>10}{'across':>10}   (mm/s²)")
    for t in np.linspace(0.0, DURATION, 13):
        print(f"{t / 60:8.0f}" + "".join(f"{1e6 * part:10.3f}" for part in profile.rtn(t)))

    # The best thrust is then constant along the track, and across it a cosine about the node.
    before, after = np.sqrt(MU / START[0]), np.sqrt(MU / TARGET[0])
    theory = ((before - after) ** 2 + 2 * before * after * (TARGET[2] - START[2]) ** 2) / DURATION
    effort = DURATION * np.sum(np.square(profile.coefficients))
    print(f"\nEffort: {1e6 * effort:.5f} m²/s³. In theory: {1e6 * theory:.5f} m²/s³.")
    return profile


if __name__ == "__main__":
    main()
