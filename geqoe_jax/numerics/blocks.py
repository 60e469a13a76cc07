"""Many rows as blocks of one size, whose working memory stays in a processor's cache."""

from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")

BLOCK = 256


def in_blocks(rows: T) -> T:
    """Each array with its first axis split into blocks. The last row repeats, to fill the last."""

    def split(x: np.ndarray) -> np.ndarray:
        picks = np.minimum(np.arange(len(x) + -len(x) % BLOCK), len(x) - 1)
        return x[picks.reshape(-1, BLOCK)]

    return jax.tree.map(split, rows)


def out_of_blocks(blocks: T, count: int) -> T:
    """The first `count` rows of each array of blocks."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], blocks)
