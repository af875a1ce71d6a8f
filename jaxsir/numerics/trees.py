"""Indexing and joining pytrees of arrays."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def pick(tree: Any, index: Any) -> Any:
    """Index every array in `tree`."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(trees: Sequence[Any], axis: int) -> Any:
    """Concatenate pytrees, array by array."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)
