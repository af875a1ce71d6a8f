"""Reading and writing at a different place in each lane, in forms that suit a native function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.numerics.loops import Tree, get, in_lockstep


def gather(buffer: Array, *index: Array) -> Array:
    """`buffer[index]`. An index out of range reads the last entry."""
    # Unsigned indices take half the work to keep in range.
    places = jnp.stack(jnp.broadcast_arrays(*(each.astype(jnp.uint32) for each in index)), -1)
    axes, rest = tuple(range(len(index))), buffer.shape[len(index) :]
    kept = tuple(range(places.ndim - 1, places.ndim - 1 + len(rest)))
    numbers = lax.GatherDimensionNumbers(kept, axes, axes)
    return lax.gather(buffer, places, numbers, (1,) * len(index) + rest, mode="clip")


def scatter(
    buffers: Tree,
    index: tuple[Array, ...],
    values: Tree,
    unroll: int | bool = False,
    changed: Array | None = None,
) -> Tree:
    """Set `buffer[index]` in place, in each of a pytree. All indices must be in range.

    If few lanes need to be written, say which have `changed`. The rest may be passed over.
    """
    values = jax.tree.map(lambda buffer, value: value.astype(buffer.dtype), buffers, values)
    if in_lockstep():
        return jax.tree.map(lambda buffer, value: buffer.at[index].set(value), buffers, values)
    flat = [each.astype(jnp.uint32).ravel() for each in index]

    # A native function cannot hold XLA's own scatter.
    def write(item: Array, buffers: Tree) -> Tree:
        def into(buffer: Array, value: Array) -> Array:
            rest = buffer.shape[len(index) :]
            place = [get(each, item) for each in flat] + [jnp.uint32(0)] * len(rest)
            entry = get(value.reshape(-1, *rest), item).reshape((1,) * len(index) + rest)
            return lax.dynamic_update_slice(buffer, entry, place, allow_negative_indices=False)

        return jax.tree.map(into, buffers, values)

    if changed is None or changed.size == 1:
        return lax.fori_loop(np.uint32(0), np.uint32(index[0].size), write, buffers, unroll=unroll)
    lanes, ranks = jnp.arange(len(changed), dtype=jnp.uint32), jnp.cumsum(changed, dtype=jnp.uint32)
    # Each lane is listed after the changed ones before it, until a later lane takes its place.
    listed = scatter(lanes, (ranks - changed,), lanes)
    return lax.fori_loop(np.uint32(0), ranks[-1], lambda k, b: write(get(listed, k), b), buffers)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """An array of a run's that is too large to copy into a lane, and is read where it lies."""

    values: Array
    rows: Array | None = None

    @property
    def length(self) -> int:
        """That of the last axis."""
        return self.values.shape[-1]

    def __getitem__(self, index: Any) -> Array:
        """An entry for each lane."""
        assert self.rows is not None
        places = index if isinstance(index, tuple) else (index,)
        if len(self.values) == 1:
            return gather(self.values[0], *places)
        return gather(self.values, self.rows, *places)


def rows_of(tree: Tree, rows: Array) -> Tree:
    """Some rows of every array. One with a single row has it in common with all."""

    def of(leaf: Any) -> Any:
        if not isinstance(leaf, Table):
            return gather(leaf, rows)
        return Table(leaf.values, rows if leaf.rows is None else gather(leaf.rows, rows))

    return jax.tree.map(of, tree, is_leaf=lambda leaf: isinstance(leaf, Table))


def count_while(holds: Callable[[Array], Array], length: int, shape: tuple[int, ...]) -> Array:
    """In each lane, how many of `length` places come before the first at which `holds` fails.

    It searches by halves, so once `holds` fails, it must fail at all later places.
    """
    bits = length.bit_length()

    def halve(bit: Array, count: Array) -> Array:
        more = count + (jnp.int32(2**bits // 2) >> bit)
        return jnp.where((more <= length) & holds(more - 1), more, count)

    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), halve, jnp.zeros(shape, jnp.int32))
