"""Impulsive and finite manoeuvres. The integrator stops at each of their edges."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from geqoe_jax.backend.tracing import is_concrete
from geqoe_jax.earth.local import canonical_local, is_local, local_axes
from geqoe_jax.errors import GeqoeError, unknown_name
from geqoe_jax.forces.terms import AbstractImpulse
from geqoe_jax.numerics.inputs import as_parameter
from geqoe_jax.numerics.units import STATE, takes_units
from geqoe_jax.numerics.vec import Scalar

_INERTIAL = ("GCRF", "ICRF", "INERTIAL")


class Impulse(AbstractImpulse):
    """An instant change of velocity. The state at its `time` is the one after it.

    Args:
        time: seconds from the epoch. One before the epoch is undone on the way back.
        delta_v: (3,) in km/s.
        frame: the axes of `delta_v`: "GCRF", or "RTN", "TNW", "NTW" or "VNC" just before it.
        propellant: the mass spent, in kg. Drag and radiation pressure act on what is left.
    """

    time: Scalar
    delta_v: Float[Array, " 3"]
    frame: str = eqx.field(static=True)
    propellant: Scalar

    def __init__(
        self, time: ArrayLike, delta_v: Any, frame: str = "GCRF", *, propellant: ArrayLike = 0.0
    ) -> None:
        self.time = as_parameter(time, "time", unit="s")
        self.delta_v = as_parameter(delta_v, "delta_v", (3,), unit="km/s")
        self.frame = _as_frame(frame)
        self.propellant = as_parameter(propellant, "propellant", unit="kg", least=0)

    @takes_units(t="s")
    def spent(self, t: Scalar) -> Scalar:
        """The propellant burnt by `t` seconds, in kg."""
        return jnp.where(t >= self.time, self.propellant, 0.0)

    @takes_units(x=STATE)
    def kick(self, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        return _inertial(self.delta_v, self.frame, x)

    def describe(self) -> str:
        """One line for a summary."""
        size = 1e3 * np.linalg.norm(self.delta_v)
        spent = f", spending {np.asarray(self.propellant):.6g} kg" if self.propellant else ""
        return f"impulse of {size:.6g} m/s in {self.frame} at {np.asarray(self.time):.9g} s{spent}"


class Burn(eqx.Module):
    """A constant thrust for a time. As the mass falls, the acceleration grows.

    Args:
        start: seconds from the epoch.
        duration: seconds.
        acceleration: (3,) at ignition, in km/s².
        frame: its axes: "GCRF", or "RTN", "TNW", "NTW" or "VNC", which follow the orbit.
        mass: at ignition, in kg. It matters only with a `mass_flow`.
        mass_flow: the propellant spent, in kg/s.
    """

    start: Scalar
    duration: Scalar
    acceleration: Float[Array, " 3"]
    frame: str = eqx.field(static=True)
    mass: Scalar
    mass_flow: Scalar

    def __init__(
        self,
        start: ArrayLike,
        duration: ArrayLike,
        acceleration: Any,
        frame: str = "GCRF",
        *,
        mass: ArrayLike | None = None,
        mass_flow: ArrayLike = 0.0,
    ) -> None:
        self.start = as_parameter(start, "start", unit="s")
        self.duration = as_parameter(duration, "duration", unit="s", above=0)
        self.acceleration = as_parameter(acceleration, "acceleration", (3,), unit="km/s2")
        self.frame = _as_frame(frame)
        self.mass = as_parameter(1.0 if mass is None else mass, "mass", unit="kg", above=0)
        self.mass_flow = as_parameter(mass_flow, "mass_flow", unit="kg/s", least=0)
        if is_concrete(self.mass, self.mass_flow, self.duration):
            spent = float(self.mass_flow) * float(self.duration)
            if spent and mass is None:
                raise GeqoeError("A burn with a mass_flow needs the mass at ignition, in kg.")
            if spent >= float(self.mass):
                raise GeqoeError(
                    f"The burn spends {spent:.6g} kg, but the mass is {float(self.mass):.6g} kg. "
                    "Shorten it, or lower mass_flow, which is in kg/s."
                )

    @property
    def edges(self) -> Float[Array, " 2"]:
        """Ignition and cut-off."""
        return jnp.stack([self.start, self.start + self.duration])

    @takes_units(t="s")
    def spent(self, t: Scalar) -> Scalar:
        """The propellant burnt by `t` seconds, in kg."""
        return self.mass_flow * jnp.clip(t - self.start, 0.0, self.duration)

    @takes_units(t="s", x=STATE)
    def __call__(self, t: Scalar, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
        """The acceleration in km/s², at `t` seconds and the inertial state `x`."""
        on = (t >= self.start) & (t < self.start + self.duration)
        gain = jnp.where(on, self.mass / (self.mass - self.spent(t)), 0.0)
        return _inertial(gain * self.acceleration, self.frame, x)

    def describe(self) -> str:
        """One line for a summary."""
        size, (start, end) = 1e3 * np.linalg.norm(self.acceleration), np.asarray(self.edges)
        flow = f", spending {np.asarray(self.mass_flow):.6g} kg/s" if self.mass_flow else ""
        return f"burn of {size:.6g} m/s² in {self.frame} from {start:.9g} to {end:.9g} s{flow}"


def _as_frame(name: str) -> str:
    if is_local(name):
        return canonical_local(name)
    if str(name).strip().upper() in _INERTIAL:
        return "GCRF"
    raise unknown_name("manoeuvre frame", name, ["GCRF", "RTN", "TNW", "NTW", "VNC"])


def _inertial(vector: Float[Array, " 3"], frame: str, x: Float[Array, " 6"]) -> Float[Array, " 3"]:
    return vector if frame == "GCRF" else jnp.sum(vector[:, None] * local_axes(x, frame), axis=0)
