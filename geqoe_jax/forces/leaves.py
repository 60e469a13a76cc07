"""Leaves of a model by name, so that a choice of them outlives a change to the model."""

import dataclasses
from typing import Any

import jax

from geqoe_jax.forces.model import Model
from geqoe_jax.forces.varied import Varied


@dataclasses.dataclass(frozen=True)
class Leaves:
    """A function where(model) that picks by paths such as ".forces[2].coefficient".

    Unlike lambdas, equal choices are equal, and so share compiled code.
    """

    paths: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, varied: Varied) -> "Leaves":
        """Those that vary."""
        paths = list(_by_path(model))
        return cls(tuple(paths[place] for place in varied.places))

    def __call__(self, model: Any) -> list:
        leaves = _by_path(model)
        return [leaves[path] for path in self.paths]

    def names(self, model: Model) -> list[str]:
        """A name for each number."""
        return [
            f"model{path}" + (f"[{i}]" if leaf.ndim else "")
            for path, leaf in zip(self.paths, self(model), strict=True)
            for i in range(leaf.size)
        ]


def _by_path(model: Any) -> dict[str, Any]:
    pairs = jax.tree_util.tree_leaves_with_path(model)
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs}
