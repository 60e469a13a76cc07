"""The command's cache of compiled code."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """Keep compiled code in the user's cache folder. Without a writable one, do without."""
    if os.environ.get("GEQOE_NO_CACHE") or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = _user_cache() / "geqoe"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # A damaged entry, or a full disk, only costs a compilation.
    warnings.filterwarnings(
        "ignore", message="Error (reading|writing) persistent compilation cache"
    )


def _user_cache() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME"):
        return Path(folder)
    if sys.platform == "win32" and (folder := os.environ.get("LOCALAPPDATA")):
        return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
