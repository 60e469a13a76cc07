"""The classical Runge-Kutta method."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import numpy as np


class RK4(diffrax.AbstractERK):
    """The classical Runge-Kutta method, which the paper uses. It needs a fixed `step`."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
        b_sol=np.array([1.0, 2.0, 2.0, 1.0]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls: ClassVar[Callable] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k  # pyright: ignore[reportAssignmentType]

    def order(self, terms: Any) -> int:
        return 4
