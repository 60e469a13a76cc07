"""The exceptions and the warning. Every message gives the cause and the remedy."""

import difflib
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
