"""The function that picks a model's uncertain parameters, in a form that survives pickling."""

import dataclasses
import dis
import importlib
import io
import marshal
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

from geqoe_jax.errors import GeqoeError


@dataclasses.dataclass(frozen=True)
class Selector:
    """A function where(model).

    It is nearly always a lambda, which `pickle` refuses because it stores a function by name.
    Here its code is stored, and so only the same version of Python can load it.
    """

    where: Callable

    def __call__(self, model: Any) -> Any:
        return self.where(model)

    def __reduce__(self) -> tuple:
        stream = io.BytesIO()
        try:
            _CodePickler(stream).dump(self.where)
        except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
            raise GeqoeError(
                f"A function that picks parameters uses something that cannot be pickled: {error}. "
                "Let it use only the model and plain values: lambda m: m.forces[-1].area."
            ) from None
        return _load, (sys.implementation.cache_tag, stream.getvalue())


class _CodePickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.ModuleType):
            return importlib.import_module, (obj.__name__,)
        if not isinstance(obj, types.FunctionType) or _is_importable(obj):
            return NotImplemented
        used = {n: obj.__globals__[n] for n in _names(obj.__code__) if n in obj.__globals__}
        enclosed = [cell.cell_contents for cell in obj.__closure__ or ()]
        code = marshal.dumps(obj.__code__)
        return _function, (code, used, enclosed, obj.__defaults__, obj.__kwdefaults__)


def _is_importable(function: types.FunctionType) -> bool:
    """Whether another process finds it by name. It would not in a notebook's `__main__`."""
    found: Any = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function and function.__module__ != "__main__"


def _names(code: types.CodeType) -> Iterator[str]:
    """The global names that the code reads, also within its comprehensions and lambdas."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _function(
    code: bytes, used: dict, enclosed: list, defaults: tuple | None, keywords: dict | None
) -> Callable:
    cells = tuple(types.CellType(value) for value in enclosed)
    function = types.FunctionType(marshal.loads(code), used, None, defaults, cells)
    function.__kwdefaults__ = keywords
    return function


def _load(version: str, content: bytes) -> Selector:
    if version != sys.implementation.cache_tag:
        raise GeqoeError(
            f"These uncertain parameters were pickled by {version}, and only that Python can load "
            "them. Call with_parameters again here."
        )
    return Selector(pickle.loads(content))
