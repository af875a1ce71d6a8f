"""A function of many rows, made to look like a function of one that `vmap` can batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsir.numerics.loops import Tree

OfRows = Callable[[Any, Tree], Tree]


def over_rows(function: OfRows) -> OfRows:
    """`function(inputs, carried) -> carried`, whose arrays all gain a leading axis of rows.

    Every level of `vmap` adds to the rows. An input that none of them maps has a single row.
    """

    def of_one(inputs: Any, carried: Tree) -> Tree:
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (inputs, carried))
        return jax.tree.map(lambda leaf: leaf[0], _batchable(function)(*rows))

    return of_one


def _batchable(function: OfRows) -> OfRows:
    of_rows = custom_vmap(function)

    @of_rows.def_vmap
    def with_more_rows(size: int, is_mapped: list[Any], inputs: Any, carried: Tree) -> Any:
        rows = jax.tree.leaves(carried)[0].shape[jax.tree.leaves(is_mapped[1])[0]]

        def merged(leaf: Array, is_mapped: bool, may_share: bool) -> Array:
            if may_share and not is_mapped and len(leaf) == 1:
                return leaf
            rest = leaf.shape[1 + is_mapped :]
            return jnp.broadcast_to(leaf, (size, rows, *rest)).reshape(size * rows, *rest)

        inputs = jax.tree.map(partial(merged, may_share=True), inputs, is_mapped[0])
        carried = jax.tree.map(partial(merged, may_share=False), carried, is_mapped[1])
        if size * rows:
            carried = of_rows(inputs, carried)
        parted = jax.tree.map(lambda leaf: leaf.reshape(size, rows, *leaf.shape[1:]), carried)
        return parted, jax.tree.map(lambda _: True, parted)

    return of_rows
