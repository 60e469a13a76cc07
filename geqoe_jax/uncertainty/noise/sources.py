"""The sources of process noise: what a model's forces leave out, as random accelerations."""

import abc
import copy
import operator
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.errors import GeqoeError
from geqoe_jax.forces.atmosphere.drag import Drag
from geqoe_jax.forces.leaves import Leaves
from geqoe_jax.forces.manoeuvres import Burn, Impulse
from geqoe_jax.forces.model import Model, impulses, replace
from geqoe_jax.forces.selector import Selector
from geqoe_jax.forces.varied import Varied
from geqoe_jax.motion.newton import total_acceleration
from geqoe_jax.numerics.inputs import as_floats, as_parameter
from geqoe_jax.numerics.vec import Scalar, Vec


class AbstractNoise(eqx.Module):
    """A sum of independent scalar processes, its *channels*, each times a known acceleration."""

    sigma: eqx.AbstractVar[Array]
    time_constant: eqx.AbstractVar[Scalar | None]

    @abc.abstractmethod
    def _directions(self, model: Model, t: Scalar, r: Vec, v: Vec) -> list[Vec]:
        """The acceleration for a unit of each channel."""

    @property
    def _levels(self) -> list[int]:
        """For each channel, which entry of `sigma` it has."""
        return list(range(self.sigma.size))

    def _bound(self, model: Model) -> Self:
        """This source, with whatever it needs from the model."""
        return self

    @abc.abstractmethod
    def describe(self) -> str:
        """One line for a summary."""


class WhiteNoise(AbstractNoise):
    """White acceleration along R, T and N. In a time t it spreads the velocity by `sigma` √t.

    Args:
        sigma: the root of the spectral density, in km/s^1.5: one number, or one for each axis.
    """

    sigma: Float[Array, " 3"]
    time_constant: None

    def __init__(self, sigma: Any) -> None:
        self.sigma, self.time_constant = _for_each_axis(sigma, "km/s(3/2)"), None

    def _directions(self, model: Model, t: Scalar, r: Vec, v: Vec) -> list[Vec]:
        return _rtn(r, v)

    def describe(self) -> str:
        return f"white acceleration, RTN {_in_metres(self.sigma)} m/s^1.5"


class MarkovNoise(AbstractNoise):
    """First-order Gauss-Markov acceleration along R, T and N.

    Args:
        sigma: its standard deviation in km/s²: one number, or one for each axis.
        time_constant: the seconds in which its correlation falls by e.
        per_revolution: make it a cos L + b sin L on each axis, where L is the true longitude, and
            a and b are two such processes. Errors in the eccentricity and the plane then grow in
            proportion to time, as those from sunlight and tides do.
    """

    sigma: Float[Array, " 3"]
    time_constant: Scalar
    per_revolution: bool = eqx.field(static=True)

    def __init__(
        self, sigma: Any, time_constant: ArrayLike, *, per_revolution: bool = False
    ) -> None:
        self.sigma = _for_each_axis(sigma, "km/s2")
        self.time_constant = as_parameter(time_constant, "time_constant", unit="s", above=0)
        self.per_revolution = bool(per_revolution)

    @property
    def _levels(self) -> list[int]:
        return [0, 1, 2] * (1 + self.per_revolution)

    def _directions(self, model: Model, t: Scalar, r: Vec, v: Vec) -> list[Vec]:
        R, T, N = axes = _rtn(r, v)
        if not self.per_revolution:
            return axes
        # The equinoctial axis from which L is counted.
        origin = Vec(1 - N.x * N.x / (1 + N.z), -N.x * N.y / (1 + N.z), -N.x)
        return [axis * wave for wave in (R @ origin, -(T @ origin)) for axis in axes]

    def describe(self) -> str:
        kind = "once-a-revolution" if self.per_revolution else "Gauss-Markov"
        return f"{kind} acceleration, RTN {_in_metres(self.sigma)} m/s², {_lasting(self)}"


class FactorNoise(AbstractNoise):
    """A factor 1 + u on the density, or on any leaves of the model, where u is Gauss-Markov.

    It acts to first order in u, which is exact for a density, a coefficient or a thrust.

    Args:
        sigma: the standard deviation of u: 0.1 is ten per cent.
        time_constant: the seconds in which its correlation falls by e.
        where: picks the leaves that share the factor, as in `Gaussian.with_parameters`. By
            default it is on the density of the model's `Drag`.
    """

    sigma: Scalar
    time_constant: Scalar
    where: Callable | None = eqx.field(static=True)
    reference: Float[Array, " n"] | None
    """The values of which u is a share. By default, those that the model holds."""

    def __init__(
        self,
        sigma: ArrayLike,
        time_constant: ArrayLike,
        where: Callable[[Model], Any] | None = None,
    ) -> None:
        self.sigma = as_parameter(sigma, "sigma", least=0)
        self.time_constant = as_parameter(time_constant, "time_constant", unit="s", above=0)
        self.where, self.reference = _as_selector(where), None

    def _bound(self, model: Model) -> Self:
        if self.where is None and not _drag_coefficients(model):
            raise GeqoeError(
                "There is noise on the density, but the model has no Drag. Add drag, or give "
                "FactorNoise the leaves to act on, with where=."
            )
        varied = Varied.of(model, self.where or _drag_coefficients)
        leaves, bound = Leaves.of(model, varied), copy.copy(self)
        if any(a is b for a in leaves(model) for b in jax.tree.leaves(impulses(model))):
            raise GeqoeError("An impulse has no time in which to vary. Use ManoeuvreNoise.")
        object.__setattr__(bound, "where", leaves)
        if self.reference is None:
            object.__setattr__(bound, "reference", varied.values(model))
        return bound

    def _directions(self, model: Model, t: Scalar, r: Vec, v: Vec) -> list[Vec]:
        assert self.where is not None
        varied = Varied.of(model, self.where)

        def affected(values: Array) -> Vec:
            new = varied.apply(model, values)
            U, P = _changed(model.potentials, new.potentials), _changed(model.forces, new.forces)
            return total_acceleration(replace(new, potentials=U, forces=P), t, r, v)

        return [jax.jvp(affected, (varied.values(model),), (self.reference,))[1]]

    def describe(self) -> str:
        paths = getattr(self.where, "paths", None)
        named = " and ".join(f"model{path}" for path in paths) if paths else "leaves of the model"
        what = "the density" if self.where is None else named
        return f"factor on {what}, {100 * float(self.sigma):.3g}%, {_lasting(self)}"


class ManoeuvreNoise(eqx.Module):
    """Errors in the size and the pointing of manoeuvres, independent from one to the next.

    They are constant through a burn, and so every method of forecast carries them.

    Args:
        size: the standard deviation of the size, as a share of it.
        pointing: that of the direction about each of two axes, in radians.
        where: picks the `delta_v` or `acceleration` of some manoeuvres. By default, of every
            `Impulse` and `Burn`.
    """

    size: Scalar
    pointing: Scalar
    where: Callable | None = eqx.field(static=True)

    def __init__(
        self, size: ArrayLike, pointing: ArrayLike, where: Callable[[Model], Any] | None = None
    ) -> None:
        self.size = as_parameter(size, "size", least=0)
        self.pointing = as_parameter(pointing, "pointing", unit="rad", least=0)
        self.where = _as_selector(where)

    def _as_parameters(self, model: Model) -> tuple[Varied, list[Float[Array, "3 3"]]]:
        """The uncertain leaves, and the covariance of each: the proportional terms of Gates."""
        if self.where is None and not _manoeuvre_vectors(model):
            raise GeqoeError(
                "There are errors of manoeuvres, but the model has no Impulse or Burn. Drop them."
            )
        varied = Varied.of(model, self.where or _manoeuvre_vectors)
        vectors = Leaves.of(model, varied)(model)
        if any(vector.shape != (3,) for vector in vectors):
            raise GeqoeError("ManoeuvreNoise must pick vectors: lambda m: m.forces[-1].delta_v.")
        along = [jnp.outer(vector, vector) for vector in vectors]
        return varied, [
            self.size**2 * A + self.pointing**2 * (jnp.trace(A) * jnp.eye(3) - A) for A in along
        ]

    def describe(self) -> str:
        """One line for a summary."""
        size, pointing = 100 * float(self.size), np.degrees(float(self.pointing))
        return f"manoeuvres, {size:.3g}% in size and {pointing:.3g} degrees in pointing"


def _rtn(r: Vec, v: Vec) -> list[Vec]:
    R, N = r.unit(), r.cross(v).unit()
    return [R, N.cross(R), N]


def _changed(old: tuple, new: tuple) -> tuple:
    """The terms that have a new leaf."""
    return tuple(
        after
        for before, after in zip(old, new, strict=True)
        if not all(map(operator.is_, jax.tree.leaves(before), jax.tree.leaves(after)))
    )


def _drag_coefficients(model: Model) -> list:
    return [term.coefficient for term in model.forces if isinstance(term, Drag)]


def _manoeuvre_vectors(model: Model) -> list:
    terms = [term for term in model.forces if isinstance(term, Impulse | Burn)]
    return [term.delta_v if isinstance(term, Impulse) else term.acceleration for term in terms]


def _as_selector(where: Any) -> Selector | None:
    if where is not None and not callable(where):
        raise GeqoeError(
            "where must be a function that picks leaves of the model, such as "
            f"lambda m: m.forces[-1].area, not {where!r:.60}."
        )
    return None if where is None else Selector(where)


def _for_each_axis(sigma: Any, unit: str) -> Float[Array, " 3"]:
    sigma = as_floats(sigma, "sigma", unit=unit)
    return as_parameter(sigma * np.ones(3) if sigma.ndim == 0 else sigma, "sigma", (3,), least=0)


def _in_metres(sigma: Array) -> str:
    return " ".join(f"{1e3 * value:.2g}" for value in np.asarray(sigma))


def _lasting(source: Any) -> str:
    return f"over {float(source.time_constant) / 3600:.3g} h"
