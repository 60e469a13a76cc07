"""Orbit uncertainty propagation in generalized equinoctial orbital elements.

Importing the package turns JAX's 64-bit mode on. The public names are listed in `__init__.pyi`.
Each is loaded when it is first used, so that the command can answer `--help` without loading JAX.
"""

import os
import sys
import types

import lazy_loader

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Package(types.ModuleType):
    """Python binds a subpackage here when it is loaded, which would hide the function `realism`."""

    def __setattr__(self, name: str, value: object) -> None:
        if not (name == "realism" and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
