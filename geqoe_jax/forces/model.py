"""The model: a central mass, the potentials U built into the elements, and the other forces P."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.epoch import Epoch, as_epoch, seconds_from
from geqoe_jax.errors import GeqoeError, SpanError
from geqoe_jax.forces.terms import AbstractImpulse, AbstractPotential
from geqoe_jax.numerics.inputs import as_floats, as_parameter
from geqoe_jax.numerics.masks import nan_unless
from geqoe_jax.numerics.units import in_unit
from geqoe_jax.numerics.vec import Scalar, Vec, join


class Model(eqx.Module):
    """The perturbed two-body problem, r̈ = -μ r / r³ + P - ∇U (the paper's Eqs. 1 and 2).

    Args:
        mu: the central body's gravitational parameter, in km³/s².
        potentials: potential energies `U(t, r) -> scalar` in km²/s², without the point mass.
            They are built into the elements. The sign is the opposite of geodesy's.
        forces: accelerations `P(t, x) -> (3,)` in km/s², and impulses. They are not built in.
        radius: an orbit that comes below this distance, in km, has hit the surface.
        span: the seconds over which the terms hold, as a signed length or (start, end).
        epoch: the instant t = 0, if the model has a calendar.

    A term is a plain function or an Equinox module. If it jumps at known times, let it list them
    in an attribute `edges`: the integrator then never steps over one.

    Raises:
        GeqoeError: if `mu` is not positive, or a term is not callable.
    """

    mu: Scalar
    potentials: tuple[Any, ...]
    forces: tuple[Any, ...]
    radius: Scalar
    span: Float[Array, " 2"]
    packed_epoch: Float[Array, " 3"] | None

    def __init__(
        self,
        mu: ArrayLike,
        potentials: Iterable[Callable] = (),
        forces: Iterable[Callable | AbstractImpulse] = (),
        *,
        radius: ArrayLike = 0.0,
        span: float | tuple[float, float] | None = None,
        epoch: Epoch | None = None,
    ) -> None:
        self.mu = as_parameter(mu, "mu", unit="km3/s2", above=0)
        self.potentials = _as_terms(potentials, "potentials")
        self.forces = _as_terms(forces, "forces")
        self.radius = as_parameter(radius, "radius", unit="km", least=0)
        epoch = None if epoch is None else as_epoch(epoch)
        ends = (-math.inf, math.inf) if span is None else as_span(span, epoch)
        self.span = jnp.asarray(np.array(ends))
        self.packed_epoch = None if epoch is None else jnp.asarray(epoch.pack())

    @property
    def epoch(self) -> Epoch | None:
        """The instant t = 0, or None if the model has no calendar."""
        return None if self.packed_epoch is None else Epoch.unpack(np.asarray(self.packed_epoch))

    @property
    def edges(self) -> Float[Array, " edges"]:
        """Every time at which a term jumps, in no order: the `breaks` for `write_oem`."""
        times = [term.edges for term in self.potentials + self.forces if hasattr(term, "edges")]
        times = [seconds_from(self.packed_epoch, edges, "edges") for edges in times]
        times += [term.time for term in impulses(self)]
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(t, float)) for t in times)])

    def with_forces(self, *forces: Callable | AbstractImpulse) -> "Model":
        """This model with more forces, after those that it has."""
        return replace(self, forces=self.forces + _as_terms(forces, "forces"))

    def potential(self, t: ArrayLike, r: Float[ArrayLike, " 3"]) -> Scalar:
        """U in km²/s², at `t` seconds and the inertial position `r` in km.

        A time outside the span raises `SpanError` or, if it is traced, gives NaN.
        """
        t, r = as_times(self, t, "t", ()), jnp.asarray(as_floats(r, "r", (3,), unit="km"))
        return if_in_span(lambda t: total_potential(self, t, r), self, t)

    def __repr__(self) -> str:
        if not is_concrete(self) or jax.tree.leaves(self.mu, lambda x: x is None)[0] is None:
            return eqx.tree_pformat(self)
        return _summary(self)


def replace(model: Model, **fields: Any) -> Model:
    """A copy of `model` with other values in some fields."""
    copy = object.__new__(Model)
    for field in dataclasses.fields(Model):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(model, field.name)))
    return copy


def prepared(model: Model, *, wide: bool = False) -> Model:
    """The same model, ready for a loop. See `AbstractPotential.prepared`."""
    ready = [U.prepared(wide) if isinstance(U, AbstractPotential) else U for U in model.potentials]
    return replace(model, potentials=tuple(ready))


def total_potential(model: Model, t: Scalar, r: Float[Array, " 3"]) -> Scalar:
    """U, unchecked."""
    return sum((_evaluate(term, t, r, ()) for term in model.potentials), jnp.zeros(()))


def potential_partials(model: Model, t: Scalar, r: Vec) -> tuple[Scalar, Vec, Scalar]:
    """U, ∇U and ∂U/∂t."""

    def partials(term: Callable) -> tuple[Scalar, Vec, Scalar]:
        if isinstance(term, AbstractPotential):
            return term.partials(t, r)
        value = functools.partial(_evaluate, term, shape=())
        U, (U_t, gradient) = jax.value_and_grad(value, (0, 1))(t, r.array())
        return U, Vec.of(gradient), U_t

    zero = jnp.zeros(())
    parts = [partials(term) for term in model.potentials] or [(zero, Vec(zero, zero, zero), zero)]
    return jax.tree.map(lambda *values: functools.reduce(operator.add, values), *parts)


def other_forces(model: Model, t: Scalar, r: Vec, v: Vec) -> Vec:
    """P, the sum of the accelerations that are not built into the elements."""
    x = join(r, v)
    parts = [Vec.of(_evaluate(term, t, x, (3,))) for term in accelerations(model)]
    return functools.reduce(operator.add, parts or [Vec.of(jnp.zeros(3))])


def accelerations(model: Model) -> list[Callable]:
    """The forces that are not impulses."""
    return [term for term in model.forces if not isinstance(term, AbstractImpulse)]


def switches(model: Model) -> list[Callable]:
    """Functions of (t, x) whose zeros are where a force has a corner, as at a shadow's edge."""
    return [term._switches for term in model.forces if hasattr(term, "_switches")]


def impulses(model: Model) -> list[AbstractImpulse]:
    """The impulses, in the order given."""
    return [term for term in model.forces if isinstance(term, AbstractImpulse)]


def as_span(span: Any, epoch: Any = None) -> tuple[float, float]:
    """A signed length or a pair of times as (start, end), widened to hold t = 0."""
    ends = as_floats(seconds_from(epoch, span, "span"), "span")
    if not is_concrete(ends) or ends.shape not in ((), (2,)) or not np.all(np.isfinite(ends)):
        raise SpanError(f"span must be known, finite seconds or (start, end), but is {span!r}.")
    return min(0.0, float(ends.min())), max(0.0, float(ends.max()))


def in_span(span: Float[Array, " 2"], times: Array) -> Bool[Array, "..."]:
    """Which times are finite and within the span, but for rounding."""
    slack = 1e-6
    return (times >= span[0] - slack) & (times <= span[1] + slack) & (abs(times) < math.inf)


def within_span(model: Model, t: Scalar) -> Scalar:
    """`t`, or the epoch as a placeholder if `t` is outside the model's span."""
    return jnp.where(in_span(model.span, t), t, 0.0)


def if_in_span(function: Callable[[Scalar], Any], model: Model, t: Scalar) -> Any:
    """function(t), or NaN, which no gradient passes through, if `t` is outside the model's span."""
    return nan_unless(in_span(model.span, t), function(within_span(model, t)))


def as_times(model: Model, times: Any, name: str = "times", shape: tuple | None = None) -> Array:
    """Seconds from the model's epoch. Known times must be finite and within its span."""
    if not isinstance(model, Model):
        raise GeqoeError(
            f"model must be a Model, as earth_model makes, not {type(model).__name__}."
        )
    times = as_floats(seconds_from(model.packed_epoch, times, name), name, shape)
    if is_concrete(times, model.span):
        span: Any = np.asarray(model.span)
        for t in times[~in_span(span, times)][:1]:
            if not np.isfinite(t):
                raise SpanError(f"{name} must be finite seconds from the epoch, but holds {t}.")
            raise SpanError(
                f"The time {t:.9g} s is outside the model's span, {span[0]:.9g} to {span[1]:.9g} s."
                " Build the model with a span that covers it."
            )
    return times


class _Function(eqx.Module):
    """A plain function as a pytree with no leaves, so that a model passes through `jax.jit`."""

    function: Callable = eqx.field(static=True)

    def __call__(self, t: Scalar, state: Array) -> Array:
        return self.function(t, state)

    @property
    def edges(self) -> ArrayLike:
        return getattr(self.function, "edges", np.zeros(0))

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


def _as_terms(terms: Any, name: str) -> tuple[Any, ...]:
    def as_term(term: Any) -> Any:
        if not (callable(term) or (name == "forces" and isinstance(term, AbstractImpulse))):
            raise GeqoeError(f"Each of the {name} must be callable, but one is {term!r:.60}.")
        if jax.tree_util.all_leaves([term]):
            return _Function(term)  # pyright: ignore[reportArgumentType]
        for leaf in jax.tree.leaves(term):  # Under `jit`, a quantity would lose its unit.
            if isinstance(leaf, np.ndarray | np.timedelta64):
                in_unit(leaf, f"A number of {type(term).__name__}")
        # A Python float would be a constant of the compiled code.
        return jax.tree.map(
            lambda x: jnp.asarray(np.float64(x)) if isinstance(x, float) else x, term
        )

    return tuple(map(as_term, terms if isinstance(terms, Iterable) else [terms]))


def _evaluate(term: Callable, t: Scalar, state: Array, shape: tuple[int, ...]) -> Array:
    value = jnp.asarray(term(t, state), dtype=float)
    if value.shape != shape:
        wanted = "A force P(t, x) must return shape (3,)" if shape else "U(t, r) must be a scalar"
        raise GeqoeError(f"{wanted}, but {_describe(term)} returned shape {value.shape}.")
    return value


def _describe(term: Any) -> str:
    if isinstance(term, _Function):
        return repr(term)
    return term.describe() if hasattr(term, "describe") else type(term).__name__


def _summary(model: Model) -> str:
    with np.printoptions(precision=12):
        lines = [f"Model, μ = {np.asarray(model.mu)} km³/s²"]
    if np.ndim(model.mu) > 0:
        return lines[0] + ", a batch"
    if model.epoch is not None:
        lines.append(f"  epoch  {model.epoch}")
    if np.all(np.isfinite(model.span)):
        lines.append(f"  span   {float(model.span[0]):.9g} to {float(model.span[1]):.9g} s")
    lines += [f"  in U   {_describe(term)}" for term in model.potentials]
    lines += [f"  in P   {_describe(term)}" for term in model.forces]
    return "\n".join(lines)
