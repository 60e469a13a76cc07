"""What `check_jacobian` finds, as data and as text."""

import dataclasses

import numpy as np
from jaxtyping import Float

_MOST_SHOWN = 40


@dataclasses.dataclass(frozen=True)
class WrongEntry:
    """One wrong entry of a Jacobian, at the point where it is worst.

    Attributes:
        output, input: the names of its row and its column.
        index: (row, column).
        kind: "sign", "factor", "missing" (it is always zero), "spurious" (it should be),
            "not finite", or "value" for any other error.
        factor: given / expected, if the kind is "sign" or "factor".
        given, expected: the two values at the worst point.
        error: their difference, relative to the expected value, or to the given if that is zero.
        point: the index of the worst point.
        points: the indices of all the points at which it is wrong.
    """

    output: str
    input: str
    index: tuple[int, int]
    kind: str
    factor: float | None
    given: float
    expected: float
    error: float
    point: int
    points: tuple[int, ...]

    @property
    def name(self) -> str:
        """Such as d(x)/d(r)."""
        return f"d({self.output})/d({self.input})"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class JacobianReport:
    """The result of `check_jacobian`. It is true if `ok`, and prints as a list of the faults.

    Attributes:
        wrong: the wrong entries. If the matrix is `transposed`, those still wrong once that is
            undone.
        transposed: whether the rows and the columns are swapped.
        unresolved: the (output, input) names of entries that could be neither faulted nor
            confirmed to 1% at any point.
        method: the reference, "autodiff" or "differences".
        shape: (outputs, inputs).
        points: where it was checked.
    """

    wrong: tuple[WrongEntry, ...]
    transposed: bool
    unresolved: tuple[tuple[str, str], ...]
    method: str
    shape: tuple[int, int]
    points: Float[np.ndarray, "N n"]

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not (self.wrong or self.transposed)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        (m, n), count = self.shape, len(self.points)
        basis = f"against {self.method} at {count} point{'s' * (count != 1)}"
        lines = [f"The {m} x {n} Jacobian is {'right' if self.ok else 'WRONG'}, {basis}."]
        if self.transposed:
            rest = "Once that is undone:" if self.wrong else "Nothing else is wrong."
            lines.append(f"It is transposed: rows must be outputs, and columns inputs. {rest}")
        for entry in self.wrong[:_MOST_SHOWN]:
            where = ", ".join(f"{value:.6g}" for value in self.points[entry.point, :8])
            lines += [
                f"  {entry.name} {list(entry.index)}: {_diagnosis(entry)}, "
                f"at {len(entry.points)} of {count} points",
                f"      given {entry.given:.10g}, expected {entry.expected:.10g} "
                f"at point {entry.point} = ({where}{', ...' * (n > 8)})",
            ]
        if len(self.wrong) > _MOST_SHOWN:
            lines.append(f"  and {len(self.wrong) - _MOST_SHOWN} more, in `wrong`")
        if self.unresolved:
            names = ", ".join(f"d({row})/d({column})" for row, column in self.unresolved[:10])
            more = ", ..." * (len(self.unresolved) > 10)
            lines.append(f"Not resolved at these points, so not confirmed: {names}{more}")
        return "\n".join(lines)


def _diagnosis(entry: WrongEntry) -> str:
    if entry.kind == "factor":
        return f"off by a constant factor of {entry.factor:.9g}"
    return {
        "sign": "the sign is flipped",
        "missing": "zero, but should not be",
        "spurious": "should be zero",
        "not finite": "not finite",
        "value": f"relative error up to {entry.error:.2g}",
    }[entry.kind]
