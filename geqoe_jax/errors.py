"""The exceptions, the warning and the failure codes. Each gives the cause and the remedy."""

import difflib
import enum
import os
import warnings
from collections.abc import Iterable


class GeqoeError(ValueError):
    """Bad input. Every error that the library raises on purpose is one of these."""


class StateError(GeqoeError):
    """A state or a set of elements describes no orbit that the library can follow."""


class CovarianceError(GeqoeError):
    """A matrix is not a covariance, or is singular where a density is needed."""


class SpanError(GeqoeError):
    """A time lies outside the span of a model, or outside the data behind it."""


class FitError(GeqoeError):
    """The measurements give no orbit that can be trusted."""


class FileError(GeqoeError):
    """A file cannot be read or written. Holds its `path`, the `line` if known, and the `cause`."""

    def __init__(self, path: str | os.PathLike[str], line: int | None, cause: str) -> None:
        super().__init__(os.fspath(path), line, cause)
        self.path, self.line, self.cause = os.fspath(path), line, cause

    def __str__(self) -> str:
        where = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{where}: {self.cause}"


class GeqoeWarning(UserWarning):
    """The work goes on, but the result is not quite what was asked for."""


class Reason(enum.IntEnum):
    """Why a result is not `ok`. Under `jit` or `vmap`, and within a cloud, a failure is a value."""

    OK = 0
    NOT_FINITE = 1
    UNBOUND = 2
    RETROGRADE = 3
    DEGENERATE = 4
    IMPACT = 5
    STALLED = 6
    STEP_LIMIT = 7
    OUT_OF_SPAN = 8
    SINGULAR = 9
    NO_PLANE = 10
    NOT_CONVERGED = 11
    COARSE = 12

    @property
    def message(self) -> str:
        """The cause and the remedy, as a sentence."""
        return _MESSAGES[self]


_MESSAGES = {
    Reason.OK: "Nothing failed.",
    Reason.NOT_FINITE: (
        "The state, or a force on it, is NaN or infinite. Check the input and the model's terms."
    ),
    Reason.UNBOUND: (
        "The orbit is unbound: its energy is not negative, so it has no elements. "
        "Give an elliptic orbit, in km and km/s."
    ),
    Reason.RETROGRADE: (
        "The inclination is 180°, where equinoctial elements are singular. "
        "Use a frame in which the orbit is not retrograde and equatorial."
    ),
    Reason.DEGENERATE: (
        "The orbit has no angular momentum (h² or c² is not positive), so it has no elements. "
        "Check that the position and the velocity are neither zero nor parallel."
    ),
    Reason.IMPACT: (
        "The orbit has hit the surface of the central body, or starts inside it. "
        "Check the state (km, from the centre), or ask for earlier times."
    ),
    Reason.STALLED: (
        "The step size shrank to nothing: a force is singular or NaN there, the orbit is "
        "escaping, or the tolerance is too tight. Check the forces, or loosen the tolerance."
    ),
    Reason.STEP_LIMIT: "The integrator ran out of steps. Raise max_steps, or loosen the tolerance.",
    Reason.OUT_OF_SPAN: (
        "The time is NaN or outside the model's span. Build the model with a span that covers it."
    ),
    Reason.SINGULAR: (
        "The element set cannot hold the distribution, which reaches a place where the set is "
        "singular: e = 0 or sin i = 0 for Keplerian elements, and i = 180° for the equinoctial "
        'ones. Use "geqoe" for the first, and "cartesian" for the second.'
    ),
    Reason.NO_PLANE: (
        "The relative speed is zero, so there is no encounter plane and no 2D probability. "
        "Use the curved one."
    ),
    Reason.NOT_CONVERGED: (
        "The search for the most probable collision, or the integral of its rate, did not "
        "converge. The clouds may be too wide for their elements: try a mixture, or a Monte Carlo."
    ),
    Reason.COARSE: (
        "A forecast's times are too few to interpolate. Give it at least 8, and about 64 a "
        "revolution, closer together at perigee: a minute apart serves any Earth orbit."
    ),
}


def warn(message: str) -> None:
    """Issue a `GeqoeWarning`."""
    warnings.warn(message, GeqoeWarning, stacklevel=3)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> GeqoeError:
    """The error for a `name` that is none of the `known` names of this `kind`."""
    known = list(known)
    folded = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    return GeqoeError(f"Unknown {kind} {name!r}: choose one of {', '.join(known)}.{hint}")
