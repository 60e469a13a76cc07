"""The command's cache of compiled code."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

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
    return stored_in(folder)


def _user_cache() -> Path:
    # The XDG specification has a relative path ignored: it would leave a cache in every folder.
    for variable in ["XDG_CACHE_HOME"] + ["LOCALAPPDATA"] * (sys.platform == "win32"):
        if os.path.isabs(folder := os.environ.get(variable, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
