"""Compiled programs kept on disk, found again without tracing.

JAX's own cache is keyed by the traced program, and tracing ours takes longer than running them.
This one is keyed by the function's name, the structure of its arguments and the source of the
package. That is sound only if no code from outside the package is involved, as in the command.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import re
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

_MOST_BYTES = 2**29
_DIGEST = hashlib.sha256().digest_size


class Store:
    """A folder of programs. An entry that is damaged, or cannot be written, costs a compilation."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.loaded, self.context = folder, {}, _context()
        # Lowering a factorisation links LAPACK, which a loaded program takes for granted.
        jax.jit(jnp.linalg.qr).lower(np.eye(2))

    def call(self, function: Callable, args: tuple, options: Callable[[], dict]) -> Any:
        """function(*args), compiled with options(). Every leaf of its result must be an array."""
        leaves, structure = jax.tree.flatten(args)
        arrays, static = eqx.partition(leaves, eqx.is_array)
        shapes = [
            x if a is None else (a.shape, str(a.dtype)) for a, x in zip(arrays, static, strict=True)
        ]
        signature = (function, structure, *shapes)
        if signature not in self.loaded:

            def flat(arrays: list) -> Any:
                return function(*structure.unflatten(eqx.combine(arrays, static)))

            text = re.sub(r" at 0x\w+", "", f"{function.__module__} {signature} {self.context}")
            path = self.folder / (hashlib.sha256(text.encode()).hexdigest() + ".program")
            named = "<lambda>" not in text and "<locals>" not in text
            if (program := _load(path) if named else None) is None:
                program = jax.jit(flat).lower(arrays).compile(options())
                if named:
                    _save(path, program)
            self.loaded[signature] = program
        return self.loaded[signature](arrays)


def _load(path: Path) -> Any:
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            code, inputs, skeleton = pickle.loads(content[_DIGEST:])
            program = serialize_executable.deserialize_and_load(
                code, inputs, jax.tree.structure(skeleton), execution_devices=jax.devices()[:1]
            )
            path.touch()
            return program
    return None


def _save(path: Path, program: Any) -> None:
    with contextlib.suppress(Exception):
        code, inputs, outputs = serialize_executable.serialize(program)
        # The structure of an Equinox module holds a sentinel that does not survive pickling.
        content = pickle.dumps((code, inputs, outputs.unflatten([0] * outputs.num_leaves)))
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        os.replace(draft.name, path)
        trim(path.parent)


def trim(folder: Path) -> None:
    """Delete the oldest files until the folder is within its limit, whoever wrote them."""
    with contextlib.suppress(OSError):
        total = 0
        files = [entry for entry in folder.rglob("*") if entry.is_file()]
        for entry in sorted(files, key=lambda file: -file.stat().st_mtime):
            if (total := total + entry.stat().st_size) > _MOST_BYTES:
                entry.unlink()


def _context() -> str:
    """A digest of all else that a program depends on: source, libraries, processor and flags."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox")]
    try:
        processor = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[0]
    except (OSError, IndexError):
        processor = platform.node()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    digest.update(repr((versions, platform.python_version(), processor, settings)).encode())
    return digest.hexdigest()
