"""The classical Runge-Kutta method."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

_NODES, _WEIGHTS = np.array([0.0, 0.5, 0.5, 1.0]), np.array([1.0, 2.0, 2.0, 1.0]) / 6


class RK4(diffrax.AbstractSolver):
    """The classical Runge-Kutta method, which the paper uses. It needs a fixed `step`.

    It has no error estimate, and so is not one of diffrax's Runge-Kutta solvers, which all do.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k  # pyright: ignore[reportAssignmentType]

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        def stage(k: Any, node: Any) -> tuple:
            y = jax.tree.map(lambda y0, k: y0 + node * k, y0, k)
            return (terms.vf_prod(t0 + node * (t1 - t0), y, args, terms.contr(t0, t1)),) * 2

        k = jax.lax.scan(stage, jax.tree.map(jnp.zeros_like, y0), _NODES)[1]
        y1 = jax.tree.map(lambda y0, k: y0 + jnp.tensordot(_WEIGHTS, k, 1), y0, k)
        return y1, None, {"y0": y0, "y1": y1, "k": k}, None, diffrax.RESULTS.successful
