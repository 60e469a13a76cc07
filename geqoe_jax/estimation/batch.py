"""The batch fit: weighted least squares, by Gauss and Newton's method."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import linalg, stats

from geqoe_jax.backend.compiled import compiled
from geqoe_jax.backend.tracing import at_top_level
from geqoe_jax.elements.charts import chart, with_jacobian
from geqoe_jax.elements.convert import safe_to_state
from geqoe_jax.errors import FitError, GeqoeError, warn
from geqoe_jax.estimation.filter import GATE, as_gate
from geqoe_jax.estimation.low_degree import with_low_degree_partials
from geqoe_jax.estimation.measurements import as_groups
from geqoe_jax.estimation.result import Fit, bias_slices, estimate, with_fitted_biases
from geqoe_jax.forces.leaves import Leaves
from geqoe_jax.forces.model import Model, prepared
from geqoe_jax.forces.varied import Varied
from geqoe_jax.numerics.inputs import as_count
from geqoe_jax.propagation.orbit import TOLERANCE, check_start
from geqoe_jax.uncertainty.gaussian import Gaussian, as_prior
from geqoe_jax.uncertainty.noise.process import Noise
from geqoe_jax.uncertainty.prior import Prior
from geqoe_jax.uncertainty.sensitivity import with_partials

_SETTLED = 1e-3  # The last step, squared, in standard deviations.
_SINGULAR = 1e-10  # The least singular value of the partials, with unit columns.
_POOR, _FAILED = 3.0, 100.0  # RMS of the residuals over their sigmas
_FEWEST_IN_ARC, _HALVINGS, _REWEIGHTINGS = 12, 12, 20
_REMEDY = "Check the first guess, the model, and the measurements' units and sigmas."


def batch_fit(
    model: Model,
    initial: Any,
    measurements: Any,
    elements: str = "geqoe",
    *,
    parameters: Any = None,
    t0: ArrayLike = 0.0,
    gate: ArrayLike = GATE,
    max_iterations: int = 30,
    tolerance: ArrayLike = TOLERANCE,
) -> Fit:
    """Fit the orbit at `t0`, leaves of the model, and biases, to all the measurements at once.

    A rough guess will do: the arc grows from a part of a revolution, under a robust loss. The
    covariance is the formal one, which takes the model as exact. Add noise to it to predict.

    Args:
        model: the forces, with a first guess in each leaf that is fitted.
        initial: a Cartesian state, as a mere guess; or a `Gaussian`, as prior knowledge, whose
            uncertain parameters are fitted too.
        measurements: a `Measurements`, or a list of them, on either side of `t0`.
        elements: the set in which to solve, and of the result. See `convert`.
        parameters: picks leaves to fit with no prior, as in `Gaussian.with_parameters`.
        gate: a measurement further than this many standard deviations is set aside: of its own,
            or of its group's scatter if that is larger. With `inf`, every one is used.
        max_iterations: the most steps on any one arc.
        tolerance: the relative error allowed in a step of the integration.

    Raises:
        FitError: if the measurements are too few, leave an unknown undetermined, or cannot be
            fitted. Residuals well above their sigmas get a warning.
    """
    if not at_top_level():
        raise GeqoeError("batch_fit iterates on the host. Under jit or vmap, use kalman_filter.")
    problem = _Problem(model, initial, measurements, elements, parameters, t0, tolerance)
    gate, limit = float(as_gate(gate)), as_count(max_iterations, "max_iterations")
    z = np.zeros(len(problem.names))
    for reach in problem.arcs():
        z = _approach(problem, z, reach, limit)
    z, point, used, root = _settle(problem, z, gate, limit)

    rows, count = used[problem.measurement], len(problem.measurement)
    spare = max(rows.sum() - np.sum(~problem.informed), 1)
    rms = math.sqrt(np.sum(point.misses[:count][rows] ** 2) / spare)
    cause = f"The residuals are {rms:.3g} times their sigmas"
    if rms > _FAILED or used.mean() < 2 / 3:
        raise FitError(f"{cause}, with {np.sum(~used)} set aside: the fit has failed. {_REMEDY}")
    if rms > _POOR:
        warn(f"{cause}, so the covariance is too small. Raise the sigmas, or improve the model.")

    mean, root = problem.start + problem.basis @ z, problem.basis @ root
    groups, covariance = problem.groups, root @ root.T
    found = estimate(model, problem.leaves, elements, problem.t0, mean, covariance, Noise())  # pyright: ignore
    misses = np.split(point.misses[:count], np.cumsum([g.sigma.size for g in groups])[:-1])
    residuals = [
        r.reshape(g.sigma.shape) * np.asarray(g.sigma) for r, g in zip(misses, groups, strict=True)
    ]
    outliers = np.split(~used, np.cumsum([len(group.times) for group in groups])[:-1])
    groups = with_fitted_biases(groups, problem.size, mean, covariance)
    return Fit(*found, groups, tuple(residuals), tuple(outliers))  # pyright: ignore[reportArgumentType]


class _Point(NamedTuple):
    """Misses over their sigmas and their partials: the measurements' rows, and then the prior's."""

    misses: np.ndarray
    partials: np.ndarray


class _Problem:
    """(Elements, leaves, biases) = start + basis z. Where `informed`, z is standard normal."""

    def __init__(
        self,
        model: Model,
        initial: Any,
        measurements: Any,
        elements: str,
        free: Any,
        t0: Any,
        tolerance: Any,
    ) -> None:
        chart(elements)
        self.groups, self.model = as_groups(model, measurements), with_low_degree_partials(model)
        informed = isinstance(initial, Gaussian)
        prior = as_prior(self.model, initial if informed else Gaussian(initial, np.eye(6)), t0)
        if prior.noise.sources:
            raise GeqoeError(
                "A batch fit carries no process noise. Use kalman_filter, or add the noise to the "
                "fit's Gaussian afterwards."
            )
        check_start(model, prior.state, prior.t0)
        self.t0, self.elements, self.tolerance = (
            np.asarray(prior.t0),
            elements,
            jnp.asarray(tolerance),
        )
        more = () if free is None else Varied.of(self.model, free).places
        if set(more) & set(prior.varied.places):
            raise GeqoeError("A leaf is both a parameter of the Gaussian and free. Name it once.")
        self.varied = Varied(prior.varied.places + more)
        self.leaves = Leaves.of(self.model, self.varied)

        y, root = map(np.asarray, _entered(self.model, prior, elements))
        values = np.asarray(self.varied.values(self.model))
        self.size, unknown = 6 + len(values), [g for g in self.groups if g.bias_sigma is not None]
        sigmas = [np.full(self.size - len(root), np.inf), *(g.bias_sigma for g in unknown)]
        sigmas = np.concatenate(sigmas)
        self.informed = np.concatenate([np.full(len(root), informed), np.isfinite(sigmas)])
        blocks = root if informed else np.eye(6), np.diag(np.where(np.isinf(sigmas), 1.0, sigmas))
        self.basis = linalg.block_diag(*blocks)
        self.start = np.pad(np.concatenate([y, values]), (0, len(self.basis) - self.size))  # pyright: ignore
        self.names = ["the orbit"] * 6 + self.leaves.names(model)
        for group in unknown:
            source = f" from {group.source}" * bool(group.source)
            self.names += [f"the bias in {name}{source}" for name in group.observable.names]

        self.times = np.concatenate([group.times for group in self.groups])
        self.sizes = np.concatenate([np.full(len(g.times), len(g.bias)) for g in self.groups])
        self.measurement = np.repeat(np.arange(len(self.times)), self.sizes)
        if (count := len(self.measurement)) < (needed := np.sum(~self.informed)):
            raise FitError(
                f"There are {count} measured numbers for {needed} unknowns. Give more "
                "measurements, or a Gaussian as prior knowledge."
            )
        x = np.asarray(prior.state)
        self.radian = np.linalg.norm(x[:3]) / np.linalg.norm(x[3:])

    def arcs(self) -> list[float]:
        """How far from t0 each arc reaches. The last is whole."""
        gaps = np.abs(self.times - self.t0)
        reaches = gaps.min() + self.radian * 4.0 ** np.arange(16)
        counts, firsts = np.unique(
            [self.sizes[gaps <= r].sum() for r in reaches], return_index=True
        )
        partial = (counts >= _FEWEST_IN_ARC) & (counts < self.sizes.sum())
        return [*reaches[firsts[partial]], math.inf]

    def at(self, z: np.ndarray, reach: float = math.inf) -> _Point | None:
        """The problem at z, blank beyond the `reach`. None if there is no orbit over that arc."""
        values, within = self.start + self.basis @ z, np.abs(self.times - self.t0) <= reach
        times = np.where(within, self.times, self.times[within][0])
        start = self.t0, values[: self.size], times, self.tolerance
        states, partials = map(np.asarray, _orbit(self.model, self.varied, self.elements, *start))  # pyright: ignore
        misses, rows, first = [], [], 0
        for group, own in zip(self.groups, bias_slices(self.groups, self.size), strict=True):
            (n, m), sigma = group.sigma.shape, np.asarray(group.sigma)
            biased = np.eye(m, len(z), own.start) * (own.stop > own.start)
            measured = np.asarray(group.values) - np.asarray(group.bias) - biased @ values
            mine = slice(first, first := first + n)
            data = group.times, states[mine], group.context, measured
            miss, slope = map(np.asarray, _views(group.observable, *data))
            slope = np.pad(slope @ partials[mine], ((0, 0), (0, 0), (0, len(z) - self.size)))
            misses.append((miss / sigma).ravel())
            rows.append(((slope + biased) / sigma[..., None]).reshape(n * m, -1))
        keep = within[self.measurement]
        misses = np.concatenate([np.where(keep, np.concatenate(misses), 0), -z[self.informed]])
        rows = np.where(keep[:, None], np.concatenate(rows) @ self.basis, 0)
        point = _Point(misses, np.concatenate([rows, np.eye(len(z))[self.informed]]))
        return point if np.isfinite(misses).all() and np.isfinite(rows).all() else None


def _approach(problem: _Problem, z: np.ndarray, reach: float, limit: int) -> np.ndarray:
    """Near the least Σ √(1 + miss²) on an arc: outliers pull on that no harder for being far."""
    if (point := problem.at(z, reach)) is None:
        raise FitError(f"The orbit of the first guess fails within the measurements. {_REMEDY}")
    # A short arc is for the orbit alone.
    moving = np.arange(len(z)) < (len(z) if math.isinf(reach) else 6)
    for _ in range(limit):
        A, step, cost = point.partials * moving, np.zeros(len(z)), np.hypot(1, point.misses).sum()
        for _ in range(_REWEIGHTINGS):
            weights = np.hypot(1, point.misses - A @ step) ** -0.5
            step = _solve(A * weights[:, None], point.misses * weights)
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = problem.at(z + share * step, reach)
            if trial is not None and np.hypot(1, trial.misses).sum() < cost:
                z, point = z + share * step, trial
                break
        if np.hypot(1, point.misses).sum() > 0.995 * cost:
            break
    return z


def _settle(problem: _Problem, z: np.ndarray, gate: float, limit: int) -> tuple:
    """Least squares without the outliers: z, its point, which are used, and its root."""
    used, count = None, len(problem.measurement)
    for _ in range(limit):
        if (point := problem.at(z)) is None:
            break
        before, used = used, _within_gate(problem, point.misses[:count], gate)
        rows = np.append(used[problem.measurement], np.ones(len(point.misses) - count, bool))
        A, misses = point.partials[rows], point.misses[rows]
        root, step = _covariance_root(A, problem.names), _solve(A, misses)
        small = np.sum((A @ step) ** 2) < _SETTLED * max(1, np.mean(misses**2))
        if small and np.array_equal(before, used):  # pyright: ignore[reportArgumentType]
            return z, point, used, root
        z = z + step
    raise FitError(f"The fit does not converge in {limit} iterations. {_REMEDY}")


def _within_gate(problem: _Problem, misses: np.ndarray, gate: float) -> np.ndarray:
    distances = np.sqrt(np.bincount(problem.measurement, misses**2))
    each = np.split(distances, np.cumsum([len(group.times) for group in problem.groups])[:-1])
    usual = [stats.chi.median(len(group.bias)) for group in problem.groups]
    pairs = zip(each, usual, strict=True)
    return np.concatenate([d <= gate * max(1, np.median(d) / median) for d, median in pairs])


def _unit_columns(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(A, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    return A / lengths, lengths


def _solve(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    A, lengths = _unit_columns(A)
    return np.linalg.lstsq(A, b, rcond=_SINGULAR)[0] / lengths


def _covariance_root(A: np.ndarray, names: list[str]) -> np.ndarray:
    A, lengths = _unit_columns(A)
    A = np.pad(A, ((0, max(len(names) - len(A), 0)), (0, 0)))
    _, sizes, axes = np.linalg.svd(A, full_matrices=False)
    if np.any(free := sizes <= _SINGULAR * sizes[0]):
        shares = np.linalg.norm(axes[free], axis=0)
        which = dict.fromkeys(
            name for name, share in zip(names, shares, strict=True) if share > 0.1
        )
        raise FitError(
            f"The measurements cannot determine {' and '.join(which)}. Fit fewer unknowns, give "
            "them a prior with a Gaussian, or add measurements of another kind or time."
        )
    return axes.T / sizes / lengths[:, None]


@compiled
def _entered(model: Model, prior: Prior, elements: str) -> tuple[Array, Array]:
    """The prior's mean in the `elements`, and its root."""
    y, jacobian = with_jacobian(chart(elements).from_state, model, prior.t0, prior.state)
    return y, prior.root.at[:6].set(jacobian @ prior.jacobian @ prior.root[:6])


@compiled
def _orbit(
    model: Model,
    varied: Varied,
    elements: str,
    t0: Array,
    values: Array,
    times: Array,
    tolerance: Any,
) -> tuple[Array, Array]:
    """The states, and their partials in the elements and the leaves."""

    def to_state(y: Array) -> tuple[Array, Array]:
        x, reason = safe_to_state(prepared(model), t0, y, elements)
        return x, jnp.where(reason == 0, x, jnp.nan)

    jacobian, x0 = jax.jacfwd(to_state, has_aux=True)(values[:6])
    orbit, partials = with_partials(model, varied, t0, x0, values[6:], times, tolerance)
    return orbit.states, partials.at[..., :6].set(partials[..., :6] @ jacobian[None])


@compiled
def _views(observable: Any, *rows: Any) -> tuple[Array, Array]:
    return jax.vmap(observable.linearised)(*rows)
