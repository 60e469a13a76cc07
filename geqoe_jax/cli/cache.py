"""The command's cache of compiled code."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

import jax

from geqoe_jax.backend.compiled import stored_in


def compilation_cache() -> contextlib.AbstractContextManager[None]:
    """Keep compiled code in the user's cache folder. Do without, unless it is ours alone."""
    if os.environ.get("GEQOE_NO_CACHE"):
        return contextlib.nullcontext()
    try:
        folder = _user_cache() / "geqoe"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        status = folder.stat()
    except (OSError, RuntimeError):
        return contextlib.nullcontext()
    # What is in it will be run, so nobody else may write there.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return contextlib.nullcontext()
    if jax.default_backend() != "cpu" and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder))
    return stored_in(folder)


def _user_cache() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME"):
        return Path(folder)
    if sys.platform == "win32" and (folder := os.environ.get("LOCALAPPDATA")):
        return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
