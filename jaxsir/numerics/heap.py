"""A min-heap in fixed-size arrays, with four children to a parent, which halves its depth.

The columns are the keys, then anything that travels with them. Entries fill rows 1 to `size`,
and the caller keeps `size`. The last row is spare, for masked writes.

XLA copies a whole column if a value is read from it before a write and used after. So a heap
carries its first and last entries, read after its last change, and each loop swaps its entry at
every level instead of placing it once at the end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.numerics.loops import buffered_while, get, put

# Children of later rows would overflow 32 bits, and no heap has that many entries.
_LAST_PARENT = 2**29 - 1

Columns = tuple[Array, ...]
Entry = tuple[Array, ...]
_Cursor = tuple[Array, Entry]


class Heap(NamedTuple):
    """`smallest` and `last` are meaningless while the heap is empty."""

    columns: Columns
    smallest: Entry
    last: Entry


def empty(capacity: int, like: Entry) -> Heap:
    """A heap with room for `capacity` entries with the types of `like`."""
    return Heap(tuple(jnp.zeros(capacity + 2, value.dtype) for value in like), like, like)


def update(heap: Heap, size: Array, entry: Entry, *, push: ArrayLike, pop: ArrayLike) -> Heap:
    """Add `entry` to a heap of `size` entries, or drop its smallest, or do neither."""
    columns = _push(heap.columns, size, entry, push)
    if pop is not False:
        columns = _pop(columns, size, heap.last, pop)
    size = size + jnp.asarray(push, size.dtype) - jnp.asarray(pop, size.dtype)
    return Heap(columns, _read(columns, 1), _read(columns, size))


def _parent(row: Array) -> Array:
    return (row + 2) >> 2


def _read(columns: Columns, row: ArrayLike) -> Entry:
    return tuple(get(column, row) for column in columns)


def _write(columns: Columns, row: ArrayLike, entry: Entry, when: ArrayLike) -> Columns:
    return tuple(
        put(column, row, value, when) for column, value in zip(columns, entry, strict=True)
    )


def _push(columns: Columns, size: Array, entry: Entry, when: ArrayLike) -> Columns:
    def below_larger_parent(cursor: _Cursor) -> Array:
        row, parent = cursor
        return (row > 1) & (parent[0] > entry[0])

    def rise(cursor: _Cursor, columns: Columns, active: ArrayLike) -> tuple[_Cursor, Columns]:
        row, parent = cursor
        columns = _write(_write(columns, row, parent, active), _parent(row), entry, active)
        return (_parent(row), _read(columns, _parent(_parent(row)))), columns

    columns = _write(columns, size + 1, entry, when)
    row = jnp.where(when, size + 1, 0)
    return buffered_while(below_larger_parent, rise, (row, _read(columns, _parent(row))), columns)[
        1
    ]


def _pop(columns: Columns, size: Array, last: Entry, when: ArrayLike) -> Columns:
    remaining = jnp.where(when, size - 1, 0)

    def least_child(columns: Columns, row: Array) -> _Cursor:
        def child(offset: int) -> tuple[Array, Array]:
            place = 4 * jnp.minimum(row, _LAST_PARENT) - 2 + offset
            return place, jnp.where(place <= remaining, get(columns[0], place), jnp.inf)

        def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(b[1] < a[1], b[0], a[0]), jnp.minimum(a[1], b[1])

        place, key = lesser(lesser(child(0), child(1)), lesser(child(2), child(3)))
        return place, (key, *_read(columns[1:], place))

    def above_least_child(cursor: _Cursor) -> Array:
        return cursor[1][0] < last[0]

    def sink(cursor: _Cursor, columns: Columns, active: ArrayLike) -> tuple[_Cursor, Columns]:
        row, child = cursor
        columns = _write(_write(columns, _parent(row), child, active), row, last, active)
        return least_child(columns, row), columns

    columns = _write(columns, 1, last, when)
    return buffered_while(above_least_child, sink, least_child(columns, jnp.int32(1)), columns)[1]
