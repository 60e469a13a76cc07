"""Values that carry a unit or are dates, turned into plain numbers or refused by name.

Neither pandas nor astropy is imported: a value of theirs exists only if its user has loaded them.
"""

import datetime
import functools
import inspect
import operator
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from geqoe_jax.errors import GeqoeError

Unit = str | tuple["Unit", ...]
"""A unit as astropy spells it, with "" for a pure number; or one for each entry of an axis."""

F = TypeVar("F", bound=Callable)

STATE = ("km", "km", "km", "km/s", "km/s", "km/s")

_SECOND = np.timedelta64(1, "s")
_PLAIN_TYPES = {float, int, np.float64}


def in_unit(
    value: Any, name: str, unit: Unit = "", since_epoch: Callable[[Any], Any] | None = None
) -> Any:
    """`value` with every quantity and duration in it as plain numbers in `unit`.

    Plain numbers are taken to be in that unit already, and come back untouched. A date becomes
    `since_epoch(date)`. Raises `GeqoeError` for a wrong dimension, a date that has no place, and
    any other kind of object that has a unit.
    """
    if type(value) in _PLAIN_TYPES or isinstance(value, jax.Array | str):
        return value
    if isinstance(value, list | tuple):
        return _each(value, name, unit, since_epoch)
    if is_date(value):
        if since_epoch is None:
            raise _misplaced_date(value, name, unit)
        return since_epoch(value)
    if is_instance(value, "astropy.time", "TimeDelta"):
        return _duration(value.sec, value, name, unit)
    if is_instance(value, "astropy.table", "Column"):
        _refuse_masked(value, name)
        value = np.asarray(value) if value.unit is None else value.quantity
    if is_instance(value, "pandas.tseries.offsets", "Tick"):
        value = np.timedelta64(value.nanos, "ns")
    if is_instance(value, "astropy.units", "Quantity"):
        return _quantity(value, name, unit)
    if isinstance(value, datetime.timedelta | np.timedelta64) or _kind(value) == "m":
        return _duration(sum(split_duration(value, name)), value, name, unit)
    if (foreign := _unit_of(value)) is not None:
        kind = f"{type(value).__module__.partition('.')[0]} {type(value).__name__}"
        raise GeqoeError(
            f"{name} came as a {kind} in {str(foreign)[:40]!r}, whose units are not converted. "
            f"Give {_wanted(unit)}."
        )
    if _kind(value) == "O":  # Such as a column of a table, which may hold any of the above.
        return in_unit(np.asarray(value).tolist(), name, unit, since_epoch)
    return value


def takes_units(**units: Unit) -> Callable[[F], F]:
    """Put these arguments through `in_unit`, for a function that checks no input of its own."""

    def decorate(function: F) -> F:
        names = list(inspect.signature(function).parameters)

        def plain(name: str, value: Any) -> Any:
            converted = in_unit(value, name, units[name]) if name in units else value
            return value if converted is value else jnp.asarray(np.asarray(converted, float))

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            keywords = {name: plain(name, value) for name, value in keywords.items()}
            return function(*map(plain, names, args), *args[len(names) :], **keywords)

        return cast(F, call)

    return decorate


def products(rows: tuple[str, ...], columns: tuple[str, ...]) -> Unit:
    """The units of a covariance between two vectors, whose only denominator is the second."""
    return tuple(
        tuple(f"{row} {column}".replace("/s", " s-1").strip() for column in columns) for row in rows
    )


STATE_COVARIANCE = products(STATE, STATE)


def split_duration(value: Any, name: str) -> tuple[Any, Any]:
    """The whole seconds of a `timedelta` or `timedelta64`, and the fraction that is left."""
    if isinstance(value, datetime.timedelta):
        if not hasattr(value, "to_timedelta64"):  # Which keeps the nanoseconds of pandas.
            return value.days * 86400 + value.seconds, value.microseconds / 1e6
        value = value.to_timedelta64()  # pyright: ignore[reportAttributeAccessIssue]
    array = np.asarray(value)
    if np.isnat(array).any():
        raise GeqoeError(f"{name} holds NaT, a missing time. Leave it out.")
    if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
        raise GeqoeError(
            f"{name} came as {array.dtype}, which has no fixed length in seconds. "
            "Give it in weeks, days or a shorter unit."
        )
    whole, rest = np.divmod(array, _SECOND)
    return whole, rest / _SECOND


def is_date(value: Any) -> bool:
    """Whether `value` is a date of Python, NumPy, pandas, astropy or ours, or an array of them."""
    return (
        isinstance(value, datetime.date)
        or _kind(value) == "M"
        or is_instance(value, "astropy.time", "Time")
        or is_instance(value, "geqoe_jax.earth.epoch", "Epoch")
    )


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` for a class that need not be installed."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _each(values: list | tuple, name: str, unit: Unit, since_epoch: Callable | None) -> Any:
    if set(map(type, values)) <= _PLAIN_TYPES:
        return values
    # The units of a vector or a matrix belong to the last axes.
    units = [unit] * len(values)
    if isinstance(unit, tuple) and (_depth(values), len(values)) == (_depth(unit), len(unit)):
        units = unit
    plain = [in_unit(item, name, own, since_epoch) for item, own in zip(values, units, strict=True)]
    return values if all(map(operator.is_, plain, values)) else plain


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def _quantity(value: Any, name: str, unit: Unit) -> Any:
    if isinstance(unit, tuple):
        raise GeqoeError(
            f"{name} came as a Quantity in {str(value.unit)!r}, but its entries differ in "
            f"dimension. Give {_wanted(unit)}."
        )
    _refuse_masked(value, name)
    try:
        return np.asarray(value.to_value(unit))
    except (TypeError, ValueError):
        given = f"a Quantity in {str(value.unit)!r}" if str(value.unit) else "a Quantity of no unit"
        raise _wrong_dimension(given, name, unit) from None


def _refuse_masked(value: Any, name: str) -> None:
    if np.any(getattr(value, "mask", False)):
        raise GeqoeError(f"{name} has masked entries. Fill them, or leave them out.")


def _duration(seconds: Any, value: Any, name: str, unit: Unit) -> Any:
    if unit != "s":
        raise _wrong_dimension(f"a duration ({_type(value)})", name, unit)
    return seconds


def _wrong_dimension(given: str, name: str, unit: Unit) -> GeqoeError:
    if not unit:  # A pure number, or one such as a parameter, whose unit only the caller knows.
        remedy = "Give plain numbers: pure ones, or in the units that the library uses for them."
        return GeqoeError(f"{name} came as {given}, but takes no unit. {remedy}")
    return GeqoeError(
        f"{name} came as {given}, which has the wrong dimension. Give {_wanted(unit)}."
    )


def _misplaced_date(value: Any, name: str, unit: Unit) -> GeqoeError:
    remedy = _wanted(unit)
    if unit == "s":
        remedy = "a duration, or seconds from the epoch: Epoch.parse(date) - epoch"
    cause = "but there is no epoch to count it from" if unit == "s" else "which is not a number"
    return GeqoeError(f"{name} came as a date ({_type(value)}), {cause}. Give {remedy}.")


def _unit_of(value: Any) -> Any:
    """The unit of pint, unyt, xarray and their like, which NumPy would silently drop."""
    holders = [value]
    if type(value).__module__.startswith("pandas"):  # Whose labels pass for attributes.
        holders = [getattr(value, "dtype", None)]
    elif type(value).__module__.startswith("xarray"):  # Which may wrap another's quantity.
        holders.append(getattr(value, "data", None))
    for holder in holders:
        for attribute in "unit", "units":
            if (unit := getattr(holder, attribute, None)) is not None:
                return unit
    return None


def _kind(value: Any) -> str | None:
    """NumPy's letter for the type of the entries."""
    if is_instance(value, "pandas", "DataFrame"):
        return "O" if any(dtype.kind not in "fiu" for dtype in value.dtypes) else None
    return getattr(getattr(value, "dtype", None), "kind", None)


def _type(value: Any) -> str:
    return str(value.dtype) if _kind(value) in ("m", "M") else type(value).__name__


def _wanted(unit: Unit) -> str:
    if isinstance(unit, str):
        return (
            f"numbers in {unit}, or an astropy quantity of that kind" if unit else "plain numbers"
        )
    if isinstance(unit[0], tuple):
        return "plain numbers, or nested lists with a quantity for each entry"
    listing = ", ".join(str(each) or "1" for each in unit)
    return f"plain numbers in ({listing}), or a list with a quantity for each entry"
