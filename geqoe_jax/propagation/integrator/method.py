"""How to integrate: the solver and its step control, as the caller chose them."""

import operator
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, ArrayLike

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import GeqoeError
from geqoe_jax.numerics.inputs import as_count, as_floats, as_parameter
from geqoe_jax.numerics.vec import Scalar
from geqoe_jax.solvers.multistep import Multistep
from geqoe_jax.solvers.picard import Picard

MAX_STEPS = 1_000_000
_TOLERANCES = 1e-15, 1e-2
_LOOSEST_ITERATION = 1e-9  # What an unfinished iteration leaves is biased, and adds up.


class Method(eqx.Module):
    """A solver, with either a tolerance or a fixed step."""

    solver: diffrax.AbstractSolver
    tolerance: Scalar
    step: Scalar | None
    max_steps: ArrayLike

    @property
    def dense(self) -> bool:
        """Whether the solver's interpolation is as accurate as its steps."""
        return isinstance(self.solver, Picard | Multistep)


def as_method(
    default: type[Picard | Multistep], solver: Any, tolerance: Any, step: Any, max_steps: Any
) -> Method:
    """Check the options that every propagation takes."""
    tolerance = as_floats(tolerance, "tolerance", ())  # It stays on the host, which is quicker.
    if is_concrete(tolerance) and not _TOLERANCES[0] <= float(tolerance) <= _TOLERANCES[1]:
        raise GeqoeError(
            f"tolerance is a relative error a step, from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}, "
            f"but is {float(tolerance):g}."
        )
    xp = np if is_concrete(tolerance) else jnp
    iteration = xp.asarray(xp.minimum(tolerance, _LOOSEST_ITERATION))
    step = None if step is None else as_parameter(step, "step", unit="s", above=0)
    solver = default(iteration) if solver is None else _as_solver(solver, step, tolerance)
    return Method(solver, tolerance, step, np.array(as_count(max_steps, "max_steps"), np.int64))


def _as_solver(solver: Any, step: Array | None, tolerance: Array) -> diffrax.AbstractSolver:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise GeqoeError(f"solver must be a diffrax solver, such as Dopri8(), not {solver!r:.60}.")
    name = type(solver).__name__
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise GeqoeError(f"{name} needs an equation in several terms. Choose a plain ODE solver.")
    if step is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise GeqoeError(f"{name} has no error estimate. Give it a fixed step, such as step=60.")
    return _completed(solver, tolerance)


def _completed(solver: Any, tolerance: Array) -> diffrax.AbstractSolver:
    """The solver with the settings that `diffeqsolve` would give it."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _completed(solver.solver, tolerance))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = eqx.tree_at(
            lambda s: s.root_finder, solver, _root_finder(solver.root_finder, tolerance)
        )
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # Of diffrax's loops over the stages, only this one is differentiable in both modes.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    return solver


def _root_finder(given: Any, tolerance: Any) -> Any:
    """The caller's root finder, with any tolerance that it leaves to the step controller."""
    default = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)()
    if eqx.tree_equal(given, default) is True:  # A chord converges too slowly for our tolerances.
        return optimistix.Newton(rtol=tolerance, atol=tolerance)
    for name, value in ("rtol", tolerance), ("atol", tolerance), ("norm", optimistix.max_norm):
        if getattr(given, name, None) is default.rtol:
            given = eqx.tree_at(operator.attrgetter(name), given, value)
    return given
