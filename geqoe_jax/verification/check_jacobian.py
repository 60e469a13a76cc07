"""A checker for hand-written Jacobians.

Each entry is judged against its own size, not its row's, so that a tiny one cannot hide. What
keeps that from raising false alarms is a measurement of the rounding noise in both sides.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.errors import GeqoeError, unknown_name
from geqoe_jax.numerics.inputs import as_floats, as_parameter
from geqoe_jax.verification.finite_differences import EPSILON, Estimate, differentiate
from geqoe_jax.verification.report import JacobianReport, WrongEntry

_METHODS = ("auto", "autodiff", "differences")

# Factors that are no coincidence, even at a single point. So are their inverses and opposites.
_USUAL_FACTORS = np.array(
    [1.5, 2, 3, 4, 6, 10, 60, 100, 1e3, 3600, 86400, 1e6, 1e9, math.pi, math.tau, 180 / math.pi]
)


def check_jacobian(
    function: Callable,
    jacobian: Callable,
    points: Any,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    rtol: float = 1e-8,
    method: str = "auto",
) -> JacobianReport:
    """Find the wrong entries of a hand-written Jacobian.

    Args:
        function: maps n numbers to m numbers, or to a scalar. In JAX or in plain NumPy.
        jacobian: maps the same n numbers to the (m, n) matrix of partials. In either, too.
        points: where to check, of shape (N, n), or (n,) for a single point.
        inputs: n names for the columns.
        outputs: m names for the rows.
        rtol: the error allowed in an entry, relative to that entry, on top of rounding noise.
        method: the reference. "auto" is "autodiff" if JAX can differentiate `function`, and
            otherwise "differences", which calls it some 80 n times a point.

    Returns:
        A report that prints the faults, and holds them as `ok`, `wrong` and `transposed`.

    Raises:
        GeqoeError: if a shape or the number of names is wrong, or `function` is not finite at a
            point. An exception from either function at one of the points passes through.
    """
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    rtol = float(as_parameter(rtol, "rtol", least=0))
    points = _as_points(points)
    values = _on_host(function, "function", points[0])
    by_hand = _on_host(jacobian, "jacobian", points[0])
    m, n = _output_size(values, points), points.shape[1]
    rows, columns = _as_names(outputs, "outputs", "f", m), _as_names(inputs, "inputs", "x", n)
    by_hand, transposed = _as_matrix(by_hand, points[0], m, n)
    given = np.array([by_hand(x) for x in points])
    if not np.array_equal(given[0], by_hand(points[0]), equal_nan=True):
        raise GeqoeError(
            "jacobian gave two different results at one point. Look for an entry that is never "
            "set, or for state that is kept between calls."
        )

    autodiff = None if method == "differences" else _autodiff(function, points[0], m, method)
    reference = _reference(lambda x: values(x).reshape(m), autodiff, points)
    found = _compare(given, by_hand, reference, autodiff, points, rtol)
    if m == n and found.wrong.any():
        other = _compare(given.mT, lambda x: by_hand(x).T, reference, autodiff, points, rtol)
        if transposed := bool(3 * other.wrong.any(0).sum() <= found.wrong.any(0).sum()):
            found = other

    faulty = found.wrong.any(axis=0)
    unresolved = np.argwhere(~faulty & ~found.confirmed.any(axis=0))
    return JacobianReport(
        wrong=tuple(_entry(found, i, j, rows[i], columns[j]) for i, j in np.argwhere(faulty)),
        transposed=transposed,
        unresolved=tuple((rows[i], columns[j]) for i, j in unresolved),
        method="differences" if autodiff is None else "autodiff",
        shape=(m, n),
        points=points,
    )


class _Comparison(NamedTuple):
    """Arrays over points, outputs and inputs. `slack` is the difference that is allowed."""

    given: np.ndarray
    expected: np.ndarray
    slack: np.ndarray
    wrong: np.ndarray
    confirmed: np.ndarray


def _reference(values: Callable, autodiff: Callable | None, points: np.ndarray) -> Estimate:
    """The true Jacobian at every point. Differences stand in where autodiff is not finite."""
    sizes, estimates = np.abs(points).max(axis=0), []
    for x in points:
        exact = np.nan if autodiff is None else autodiff(x)
        known = np.isfinite(exact)
        estimate = Estimate(*np.broadcast_arrays(exact, 0.0, 0.0, np.inf))
        if not np.all(known):
            rough = differentiate(_or_nan(values, values(x).shape), x, sizes)
            estimate = [np.where(known, *pair) for pair in zip(estimate, rough, strict=True)]
        estimates.append(estimate)
    reference = Estimate(*np.moveaxis(np.array(estimates), 1, 0))
    if np.all(np.isinf(reference.error)):
        raise GeqoeError(
            "function has no finite derivative at any of the points. "
            "Give points inside its domain, not on the edge."
        )
    return reference


@np.errstate(all="ignore")
def _compare(
    given: np.ndarray,
    by_hand: Callable,
    reference: Estimate,
    autodiff: Callable | None,
    points: np.ndarray,
    rtol: float,
) -> _Comparison:
    expected, error, rival, rival_error = reference
    gap, size = np.abs(given - expected), np.abs(expected)

    slack = rtol * size + error + np.where((given == 0) | (expected == 0), _dust(size, points), 0)
    for k in np.flatnonzero((gap > slack).any(axis=(1, 2))):
        for side in filter(None, (by_hand, autodiff)):
            slack[k] += _noise(side, points[k], size[k])

    excused = (np.abs(given - rival) <= rival_error + rtol * np.abs(rival)) & (
        rival_error < gap / 10
    )
    agrees = np.isfinite(error) & (gap <= slack)
    wrong = np.isfinite(error) & ~agrees & ~excused
    confirmed = agrees & ((error <= 1e-2 * size) | np.all(given == 0, axis=0))
    return _Comparison(given, expected, slack, wrong, confirmed)


def _dust(size: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What one side may hold where the other is exactly zero, given the `size` of each entry.

    That is the rounding of the row's largest entry, both as it stands and with the columns in
    units of their inputs; or of this entry at the other points; or next to nothing at all.
    """
    units = np.abs(points).max(axis=0)
    units = np.where(units > 0, units, 1.0)
    row = np.minimum(size.max(2, keepdims=True), (size * units).max(2, keepdims=True) / units)
    return EPSILON * (16 * row + size.max(axis=0) + EPSILON * size.max())


def _noise(matrix: Callable, x: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A bound on the rounding in each entry of `matrix(x)`, from fourth differences around x.

    A smooth error leaves none. Slight moves show entries that cancel to nothing. Larger ones show
    the digits lost in such as 1 - cos x, but real curvature too, so they excuse only a little.
    """
    centre, nearby = matrix(x), _or_nan(matrix, size.shape)
    moves = x * np.random.default_rng(0).uniform(-1, 1, (8, len(x)))

    def scatter(scale: float) -> np.ndarray:
        near, far = (
            np.array([nearby(x + d) + nearby(x - d) for d in k * scale * moves]) for k in (1, 2)
        )
        bends = np.abs(far - 4 * near + 6 * centre)
        return 2 * np.max(bends, axis=0, where=np.isfinite(bends), initial=0.0)

    lost = np.minimum(scatter(1e-7), 1e-2 * size) + np.minimum(scatter(1e-4), 1e-4 * size)
    return scatter(1e-11) + lost


@np.errstate(all="ignore")
def _entry(found: _Comparison, i: int, j: int, output: str, input: str) -> WrongEntry:
    """Describe a wrong entry, and look for one cause that explains it at every point."""
    given, expected, slack, wrong, _ = (array[:, i, j] for array in found)
    nonzero = np.abs(expected) > slack
    errors = np.abs(given - expected) / np.abs(np.where(nonzero, expected, given))
    errors = np.where(np.isfinite(given), np.nan_to_num(errors, nan=1.0, posinf=1.0), np.inf)
    # Among equal errors, as of a flipped sign, show the clearest.
    clarity = np.where(nonzero, np.abs(expected) / slack, 0.0)
    worst = int(np.lexsort((clarity, np.where(wrong, errors, -1.0).astype(np.float32)))[-1])

    def explains(factor: float) -> bool:
        misfit = np.abs(given - factor * expected)
        return not np.any(misfit > 2 * max(1.0, abs(factor)) * slack + 8 * EPSILON * np.abs(given))

    kind, factor = "value", None
    if not np.isfinite(given[worst]):
        kind = "not finite"
    elif np.all(given == 0):
        kind = "missing"
    elif not nonzero.any():
        kind = "spurious"
    elif explains(-1.0):
        kind, factor = "sign", -1.0
    else:
        usual = np.outer([1, -1], [_USUAL_FACTORS, 1 / _USUAL_FACTORS]).ravel()
        ratio = (given / expected)[np.argmax(clarity)]
        factors = [usual[np.argmin(np.abs(usual / ratio - 1))]]
        # Any single wrong value is some multiple of the right one.
        if np.ptp(expected[nonzero]) > 100 * slack[nonzero].max():
            factors.append(ratio)
        if factor := next((float(f) for f in factors if explains(f)), None):
            kind = "factor"
    return WrongEntry(
        *(output, input, (int(i), int(j)), kind, factor),
        *(float(given[worst]), float(expected[worst]), float(errors[worst])),
        *(worst, tuple(np.flatnonzero(wrong).tolist())),
    )


def _autodiff(function: Callable, x: np.ndarray, m: int, method: str) -> Callable | None:
    """The Jacobian of `function` by the first mode of JAX that works on it, if any does."""

    def flat(x: jax.Array) -> jax.Array:
        return jnp.asarray(function(x)).reshape(m)

    failure = None
    # A custom rule may allow only reverse mode, and Python's `if` forbids compilation.
    for mode in (jax.jit(jax.jacfwd(flat)), jax.jit(jax.jacrev(flat)), jax.jacfwd(flat)):
        try:
            mode(jnp.asarray(x))
            return lambda x, mode=mode: np.array(mode(jnp.asarray(x)), float)
        except Exception as error:
            failure = failure or error
    if method == "autodiff":
        raise GeqoeError(
            f"JAX cannot differentiate function ({type(failure).__name__}). "
            "Write it with jax.numpy, or use method='differences'."
        ) from failure
    return None


def _on_host(function: Callable, name: str, x: np.ndarray) -> Callable:
    """`function` from NumPy to NumPy. It sees copies, so it may write to what it takes or gives."""
    if not callable(function):
        raise GeqoeError(f"{name} must be a function of one point, but is {function!r:.60}.")
    copy: Callable = np.array
    try:
        function(copy(x))
    except AttributeError:  # such as `x.at`
        copy = jnp.array
    return lambda x: np.array(as_floats(function(copy(x)), f"The result of {name}"))


def _or_nan(function: Callable, shape: tuple[int, ...]) -> Callable:
    """`function` for points of our own choice, which may lie outside its domain."""

    def guarded(x: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return function(x).reshape(shape)
        except Exception:
            return np.full(shape, np.nan)

    return guarded


def _as_points(points: Any) -> np.ndarray:
    if not is_concrete(points):
        raise GeqoeError("points must be known numbers: call check_jacobian outside jit or vmap.")
    array = np.asarray(as_floats(points, "points"))
    if array.ndim > 2 or array.size == 0:
        raise GeqoeError(
            f"points must have shape (N, n) or (n,), not empty, but has {array.shape}."
        )
    array = np.atleast_2d(array)
    for k in np.flatnonzero(~np.isfinite(array).all(axis=1))[:1]:
        raise GeqoeError(f"points must be finite, but point {k} is {array[k]}.")
    return array


def _output_size(values: Callable, points: np.ndarray) -> int:
    results = [values(x) for x in points]
    for k, result in enumerate(results):
        if result.squeeze().ndim > 1 or result.size == 0 or result.shape != results[0].shape:
            raise GeqoeError(
                f"function must return a scalar or a vector of one length, but at point {k} it "
                f"returned shape {result.shape}. Flatten its result."
            )
        if not np.all(np.isfinite(result)):
            raise GeqoeError(
                f"function is not finite at point {k}, {points[k]}: it returned {result}. "
                "Give points inside its domain."
            )
    return results[0].size


def _as_names(names: Any, what: str, letter: str, count: int) -> list[str]:
    if names is None:
        return [f"{letter}{i}" for i in range(count)]
    listed = names.replace(",", " ").split() if isinstance(names, str) else names
    if not np.iterable(listed) or len(listed := [str(name) for name in listed]) != count:
        raise GeqoeError(f"{what} must hold {count} names, one for each, but is {names!r:.80}.")
    return listed


def _as_matrix(by_hand: Callable, x: np.ndarray, m: int, n: int) -> tuple[Callable, bool]:
    """`by_hand` with results of shape (m, n), and whether they had to be transposed for that."""
    transposed = m != n and by_hand(x).shape == (n, m)

    def matrix(x: np.ndarray) -> np.ndarray:
        J = by_hand(x).T if transposed else by_hand(x)
        if J.shape != (m, n) and not (J.ndim < 2 and min(m, n) == 1 and J.size == m * n):
            raise GeqoeError(
                f"jacobian must return shape ({m}, {n}), a row for each output and a column for "
                f"each input, but returned shape {J.shape}."
            )
        return J.reshape(m, n)

    return matrix, transposed
