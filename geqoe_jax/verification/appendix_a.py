"""The analytic Jacobian against autodiff, block by block, at random states."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.elements.convert import convert
from geqoe_jax.elements.geqoe import State
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.motion.analytic.jacobian import blocks
from geqoe_jax.motion.analytic.symbols import symbols
from geqoe_jax.numerics.inputs import as_count
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.verification.autodiff_blocks import autodiff_blocks

TOLERANCE = 1e-10

# States go through in batches of one size, so any number of them takes one compilation.
_BATCH = 128

_VARIABLES = {
    "y": ("ν", "p1", "p2", "𝓛", "q1", "q2"),
    "a": ("r", "u", "h", "c", "L"),
    "b": ("U_t", "P_r", "P_f", "F_h", "S"),
    "x": ("x", "y", "z", "vx", "vy", "vz"),
    "r": ("x", "y", "z"),
    "U": ("U", "U_x", "U_y", "U_z", "U_t"),
    "P": ("P_x", "P_y", "P_z"),
    "𝔣": tuple(f"𝔣{i}" for i in range(1, 7)),
    "f": tuple(f"f{i}" for i in range(1, 7)),
}
BLOCKS = {
    "𝔣/y": "Appendix A.1",
    "𝔣/a": "Appendix A.2",
    "a/y": "Appendix A.3",
    "𝔣/b": "Appendix A.4",
    "b/x": "Appendix A.5",
    "x/y": "derived here",
    "b/y": "Appendix A.5",
    "U/r": "Appendix C",
    "P/x": "third bodies, thrust",
    "f/y": "the whole Jacobian",
}


class Block(NamedTuple):
    """One matrix, and each entry's largest disagreement relative to the scale of its row."""

    key: str
    errors: Float[np.ndarray, "rows columns"]

    @property
    def name(self) -> str:
        """Such as ∂a/∂y."""
        return "∂" + self.key.replace("/", "/∂")

    @property
    def source(self) -> str:
        """Where its formulas are."""
        return BLOCKS[self.key]

    @property
    def worst(self) -> float:
        """The largest disagreement. It is infinite if either side was not finite."""
        return float(self.errors.max())

    @property
    def wrong(self) -> dict[str, float]:
        """The entries beyond the tolerance, by name."""
        rows, columns = (_VARIABLES[side] for side in self.key.split("/"))
        places = np.argwhere(self.errors > TOLERANCE)
        return {f"∂{rows[i]}/∂{columns[j]}": float(self.errors[i, j]) for i, j in places}


def verify(
    cases: Sequence[tuple[Model, State]], states: int, seed: int, *, as_printed: bool = False
) -> list[Block]:
    """Compare the blocks at this many `states`, shared among the `cases`.

    A case is a model with a finite span, and the Cartesian state about whose orbit to scatter.
    """
    states = as_count(states, "The number of states")
    generator = np.random.default_rng(as_count(seed, "The seed", 0))
    worst = dict.fromkeys(BLOCKS, np.zeros(()))
    for index, (model, x0) in enumerate(cases[:states]):
        share = len(range(index, states, len(cases)))
        for t, y in random_states(model, x0, share, generator):
            t, y = np.resize(t, _BATCH), np.resize(y, (_BATCH, 6))
            by_hand, a, b = _by_hand(model, t, y, np.array(as_printed))
            found = disagreements(by_hand, _by_autodiff(model, t, y, a, b), y, a)
            worst = {key: np.maximum(worst[key], found[key]) for key in BLOCKS}
    return [Block(*item) for item in worst.items()]


def random_states(
    model: Model, x0: State, count: int, generator: np.random.Generator
) -> Iterator[tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n 6"]]]:
    """Batches of times within the span, and of GEqOE about the orbit of `x0`.

    The three angles are uniform. Perigee is up to 5% higher, e up to 10% off and i up to 10°. Of
    every ten states one has e = 0, one i = 0, one both and one e = 0.9, all exactly.
    """
    mu = float(model.mu)
    a0, e0, i0 = np.asarray(convert(Model(mu), 0.0, x0, "cartesian", "keplerian"))[:3]
    for start in range(0, count, _BATCH):
        kind = np.arange(start, min(start + _BATCH, count)) % 10
        n = len(kind)
        e = np.minimum(e0 * generator.uniform(0.9, 1.1, n), 0.95)
        e = np.select([(kind == 1) | (kind == 3), kind == 4], [0.0, 0.9], e)
        i = i0 + np.radians(generator.uniform(-10, 10, n))
        tilt = np.where((kind == 2) | (kind == 3), 0.0, np.tan(i / 2))
        a = a0 * (1 - e0) * generator.uniform(1, 1.05, n) / (1 - e)
        perigee, node, G = generator.uniform(-np.pi, np.pi, (3, n))
        L = perigee + G - e * np.sin(G)  # uniform in the eccentric anomaly, to meet perigee
        p, q = (size * np.stack([np.sin(w), np.cos(w)]) for size, w in [(e, perigee), (tilt, node)])
        t = generator.uniform(float(model.span[0]), float(model.span[1]), n)
        yield t, np.stack([np.sqrt(mu / a**3), *p, L, *q], axis=1)


def disagreements(
    by_hand: dict[str, Array], by_autodiff: dict[str, Array], y: ArrayLike, a: ArrayLike
) -> dict[str, np.ndarray]:
    """For each entry of each block, the largest over the states of |difference| / row's scale.

    Columns are first multiplied by the natural size of their variable, so that a row has one
    unit. Its scale is then its largest entry at that state.
    """
    nu, (r, _, _, c, _, _) = np.asarray(y)[:, 0], np.asarray(a).T
    one, v = np.ones_like(r), c / r
    sizes = {
        "y": [nu, one, one, one, one, one],
        "a": [r, v, c, c, one],
        "b": [v, one, one, one, r],  # for a unit force
        "x": [r, r, r, v, v, v],
        "r": [r, r, r],
    }
    errors = {}
    for key in BLOCKS:
        size = np.stack(sizes[key[-1]], axis=1)[:, None]
        got, expected = np.asarray(by_hand[key]) * size, np.asarray(by_autodiff[key]) * size
        with np.errstate(all="ignore"):
            error = np.abs(got - expected) / np.abs(expected).max(axis=2, keepdims=True)
        error = np.where(np.isnan(error), np.inf, error)
        errors[key] = np.where((got == expected) & np.isfinite(got), 0.0, error).max(axis=0)
    return errors


def hand_blocks(model: Model, t: Scalar, y: State, as_printed: ArrayLike = False) -> tuple:
    """The analytic blocks by name, and the (r, u, h, c, cos L, sin L) and b that they used."""
    s = symbols(model, t, y, as_printed)
    U = s.potential
    forces = {"U/r": jnp.vstack([U.U_r, U.U_rr, U.U_tr]), "P/x": s.force.P_x}
    a = jnp.stack([s.r, s.u, s.h, s.c, s.cos_L, s.sin_L])
    return blocks(s) | forces, a, jnp.stack([s.U_t, s.P_r, s.P_f, s.F_h, s.S])


@eqx.filter_jit
def _by_hand(model: Model, t: ArrayLike, y: ArrayLike, as_printed: ArrayLike) -> tuple:
    return jax.vmap(lambda t, y: hand_blocks(model, t, y, as_printed))(t, y)


@eqx.filter_jit
def _by_autodiff(model: Model, *states: ArrayLike) -> dict[str, Array]:
    model = prepared(model)
    return jax.vmap(lambda *state: autodiff_blocks(model, *state))(*states)
