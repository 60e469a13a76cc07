"""One orbit, and its transition matrix."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from geqoe_jax.backend.compiled import compiled, each
from geqoe_jax.backend.devices import follows_arrays
from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.elements.charts import CHARTS, with_jacobian
from geqoe_jax.elements.convert import safe_from_state, state_error, to_geqoe
from geqoe_jax.elements.geqoe import State, semi_major_axis
from geqoe_jax.errors import Reason, unknown_name
from geqoe_jax.forces.model import Model, as_times, prepared, within_span
from geqoe_jax.motion.analytic.jacobian import element_jacobian
from geqoe_jax.numerics.inputs import as_floats
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.units import STATE
from geqoe_jax.numerics.vec import Scalar, Vec
from geqoe_jax.propagation.integrator.driver import Integration
from geqoe_jax.propagation.integrator.method import MAX_STEPS, Method, as_method
from geqoe_jax.propagation.orbit_system import CartesianSystem, GeqoeSystem
from geqoe_jax.propagation.results import Orbit, warn_of_failures
from geqoe_jax.propagation.vector_field import EQUATIONS
from geqoe_jax.solvers.picard import Picard

TOLERANCE = 1e-12

_JACOBIANS = {"autodiff": None, "analytic": element_jacobian}


@follows_arrays
def propagate(
    model: Model,
    x0: Any,
    times: Any,
    stm: bool = False,
    *,
    t0: ArrayLike = 0.0,
    tolerance: ArrayLike = TOLERANCE,
    solver: diffrax.AbstractSolver | None = None,
    step: ArrayLike | None = None,
    equations: str = "geqoe",
    jacobian: str = "autodiff",
    max_steps: int = MAX_STEPS,
) -> Orbit:
    """Propagate the state `x0`, at `t0`, to the `times`.

    Every JAX transformation works on it, in any nesting, with respect to `x0`, `t0`, `times` and
    every number in the model.

    Args:
        model: the forces.
        x0: (6,) inertial position and velocity, in km and km/s.
        times: (T,) seconds from the epoch: of either sign, in any order, repeats allowed.
        stm: also integrate the variational equations, under the same error control.
        t0: the time of `x0`, in seconds from the epoch. An impulse at that very time is already
            in `x0`, as it is in every state returned, unless `t0` is zero.
        tolerance: the relative error allowed in a step.
        solver: any diffrax solver. The default is Picard-Chebyshev iteration.
        step: a fixed step in seconds, in place of error control. The paper's is `RK4()` at 60.
        equations: "geqoe", the paper's, or "cartesian", Newton's.
        jacobian: how the GEqOE equations get ∂f/∂y: by "autodiff", or the paper's "analytic".
        max_steps: the most steps on each side of `t0`.

    Returns:
        The orbit. From a failure on the way, such as an impact, `ok` is false and the values are
        NaN, with a warning.

    Raises:
        StateError: if `x0` is not finite, not bound, inside the body, or has i = 180°.
        SpanError: if a time is outside the model's span. Under `jit` or `vmap`, both are
            failures instead.
    """
    options = t0, tolerance, solver, step, equations, jacobian, max_steps
    orbit = propagate_quietly(model, x0, times, stm, *options)
    warn_of_failures(orbit)
    return orbit


def propagate_quietly(model: Model, x0: Any, times: Any, stm: bool, *options: Any) -> Orbit:
    """`propagate`, for a caller that reports failures itself."""
    return _checked(_propagate, model, x0, times, stm, *options)


class Solution(NamedTuple):
    """The integrated variables at T times: the GEqOE, or the Cartesian state and the longitude."""

    t0: Scalar
    times: Float[Array, " T"]
    values: Float[Array, "T n"]
    stm: Float[Array, "T n n"] | None
    to_elements: Float[Array, "6 6"] | None
    """∂y/∂x at the start."""
    reason: Int[Array, " T"]


def solve(model: Model, x0: Any, times: Any, stm: bool, *options: Any) -> Solution:
    """`propagate_quietly`, for a caller that may not need `to_orbit`."""
    return _checked(_solve, model, x0, times, stm, *options)


def _checked(
    integrate: Callable,
    model: Model,
    x0: Any,
    times: Any,
    stm: bool,
    t0: ArrayLike = 0.0,
    tolerance: ArrayLike = TOLERANCE,
    solver: diffrax.AbstractSolver | None = None,
    step: ArrayLike | None = None,
    equations: str = "geqoe",
    jacobian: str = "autodiff",
    max_steps: int = MAX_STEPS,
) -> Any:
    """Check the arguments of `propagate`, and integrate."""
    if equations not in EQUATIONS:
        raise unknown_name("equations", equations, EQUATIONS)
    if jacobian not in _JACOBIANS:
        raise unknown_name("Jacobian", jacobian, _JACOBIANS)
    t0, times = as_times(model, t0, "t0", ()), as_output_times(model, times)
    x0 = as_floats(x0, "x0", (6,), unit=STATE, precious=True)
    method = as_method(Picard, solver, tolerance, step, max_steps)
    check_start(model, x0, t0)
    result, start = integrate(model, t0, x0, times, method, bool(stm), equations, jacobian)
    if is_concrete(start) and int(start):
        raise state_error(model, start, x0)
    return result


def as_output_times(model: Model, times: Any) -> Float[Array, " T"]:
    """The times as a vector. A single one counts as a vector of one."""
    times = as_times(model, times)
    return as_floats(times.reshape(1) if times.ndim == 0 else times, "times", ("T",))


def check_start(model: Model, x0: State, t0: ArrayLike = 0.0) -> None:
    """Raise for a known state that is plainly bad, before anything long is compiled."""
    if not is_concrete(t0, x0, model.mu, model.radius):
        return
    x = np.asarray(x0)
    position, velocity = Vec(*x[:3].tolist()), Vec(*x[3:].tolist())  # Floats are quickest.
    r, H = math.sqrt(position @ position), position.cross(velocity)
    bound = r * (velocity @ velocity) < 2 * float(model.mu)
    if not (bound and H.z > -0.999999 * math.sqrt(H @ H)):
        to_geqoe(model, t0, x)
    if r < float(model.radius):
        raise state_error(model, int(Reason.IMPACT), x)


@compiled
def _solve(
    model: Model,
    t0: Scalar,
    x0: State,
    times: Array,
    method: Method,
    stm: bool,
    equations: str,
    jacobian: str,
) -> tuple[Solution, Array]:
    """The solution, and the `Reason` if the start is bad."""
    model = prepared(model)

    def enter(x: State) -> tuple:
        y, rest = safe_from_state(model, within_span(model, t0), x, "geqoe")
        return y, (y, *rest)

    to_elements, (y0, x0, start) = (jax.jacfwd(enter, has_aux=True) if stm else enter)(x0)
    nu = lax.stop_gradient(y0[0])
    if equations == "geqoe":
        system = GeqoeSystem(model, jnp.stack([nu] + [1.0] * 5), stm, _JACOBIANS[jacobian])
    else:
        a = semi_major_axis(lax.stop_gradient(model.mu), nu)
        system = CartesianSystem(model, jnp.stack([a] * 3 + [a * nu] * 3 + [1.0]), stm)
        y0 = jnp.append(x0, lax.stop_gradient(y0[3]))
    ys, reason = Integration(system, method, t0, system.start(y0), times).run(start)
    return Solution(t0, times, *system.parts(ys), to_elements if stm else None, reason), start


@compiled
def _propagate(model: Model, *arguments: Any) -> tuple[Orbit, Array]:
    """As one program: a second call would add a fifth to the time of a day's orbit."""
    solution, start = _solve(model, *arguments)
    return to_orbit(model, solution), start


@compiled
def to_orbit(model: Model, solution: Solution) -> Orbit:
    """The solution in both sets of variables."""
    model, geqoe = prepared(model), CHARTS["geqoe"]
    t0, times, values, stm, to_elements, reason = solution

    def from_elements(t: Scalar, y: State, Phi: Array | None) -> tuple:
        if Phi is None or to_elements is None:
            return geqoe.to_state(model, t, y), y, None, None
        x, to_state = with_jacobian(geqoe.to_state, model, t, y)
        return x, y, Phi, to_state @ Phi @ to_elements

    def from_cartesian(t: Scalar, values: Array, Phi: Array | None) -> tuple:
        x, longitude = values[:6], values[6]
        y, onwards = with_jacobian(geqoe.from_state, model, t, x)
        y = y.at[3].add(math.tau * lax.stop_gradient(jnp.round((longitude - y[3]) / math.tau)))
        if Phi is None or to_elements is None:
            return x, y, None, None
        return x, y, onwards @ Phi[:6, :6] @ jnp.linalg.inv(to_elements), Phi[:6, :6]

    finish = from_elements if values.shape[1] == 6 else from_cartesian
    results = each(finish, jnp.where(reason == 0, times, 0.0), values, stm)
    finite = jnp.all(jnp.isfinite(results[0] + results[1]), axis=1)
    reason = jnp.where((reason == 0) & ~finite, int(Reason.NOT_FINITE), reason)
    states, elements, Phi, cartesian_Phi = (nan_unless(reason == 0, x) for x in results)
    return Orbit(times, states, elements, Phi, cartesian_Phi, reason, t0)
