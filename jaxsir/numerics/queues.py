"""A queue in each lane that gives its least entry first.

An entry is a key, then anything that travels with it. The caller holds a column for each of
those, with a row for each lane, whose place 0 takes the writes of a lane with nothing to do.

XLA copies a whole column if a value is read from it before a write and used after. So a queue
carries what its next change will need, read after its last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.numerics.loops import choose
from jaxsir.numerics.native import computed_once
from jaxsir.numerics.tables import scatter

# Children of later places would overflow 32 bits, and no heap has that many entries.
_LAST_PARENT = 2**29 - 1

_CHILDREN = 4

Columns = tuple[Array, ...]
Entry = tuple[Array, ...]


class Queue(NamedTuple):
    """How many entries it has, how many it has lost, and those at its two ends."""

    size: Array
    popped: Array
    front: Entry
    back: Entry


def empty(like: Entry) -> Queue:
    """One queue, for entries with the types of `like`."""
    return Queue(jnp.int32(0), jnp.int32(0), like, like)


def columns(lanes: int, capacity: int, like: Entry) -> Columns:
    """Room for `capacity` pushes in each lane."""
    return tuple(jnp.zeros(lanes * (capacity + 1 + _CHILDREN), value.dtype) for value in like)


def first(queue: Queue) -> Entry:
    """The least entry. Its key is infinite if there is none."""
    return jnp.where(queue.size > 0, queue.front[0], jnp.inf), *queue.front[1:]


def _index(columns: Columns, place: Array) -> Array:
    """Lanes lie end to end. One unsigned index takes the least work to keep in range."""
    starts = np.arange(len(place), dtype=np.uint32) * (len(columns[0]) // len(place))
    return computed_once(place.astype(jnp.uint32) + starts)


def _read(columns: Columns, place: Array, width: int | None = None) -> Entry:
    """The entry at each lane's `place`, or a row of entries from there."""
    numbers = lax.GatherDimensionNumbers((1,) if width else (), () if width else (0,), (0,))
    return tuple(
        lax.gather(column, _index(columns, place)[:, None], numbers, (width or 1,), mode="clip")
        for column in columns
    )


def _write(columns: Columns, place: Array, entry: Entry) -> Columns:
    return scatter(columns, (_index(columns, place),), entry, unroll=True)


def update_in_order(
    queue: Queue, columns: Columns, entry: Entry, push: Array, pop: Array
) -> tuple[Queue, Columns]:
    """Add `entry`, or drop the least, or do neither, where keys are added in ascending order."""
    columns = _write(columns, jnp.where(push, queue.popped + queue.size + 1, 0), entry)
    popped = queue.popped + pop
    return Queue(queue.size + push - pop, popped, _read(columns, popped + 1), queue.back), columns


def update_heap(
    queue: Queue, columns: Columns, entry: Entry, push: Array, pop: Array
) -> tuple[Queue, Columns]:
    """The same for keys in any order, in a heap with four children to a parent.

    A new entry rises from the back, or the back one sinks from the front. All lanes move a level
    at once and nothing branches, for a wrongly predicted branch costs more than a level does.
    """
    size = computed_once(queue.size + push - pop)
    push, pop = size > queue.size, size < queue.size
    entry = choose(push, entry, queue.back)
    # The last child to look at. A rising entry looks only at its parent.
    last = computed_once(jnp.where(push, -1, size))

    def looked_on(columns: Columns, place: Array) -> tuple[Array, Array, Entry]:
        """`place`, where the moving entry goes next or else 0, and the entry for `place`."""
        child = first_child(place)
        start = jnp.where(last < 0, (place + 2) >> 2, jnp.clip(child, 0, last))
        (key, *others), best = computed_once(_read(columns[:1], start, _CHILDREN)[0].T), start
        for step, other in enumerate(others, 1):
            is_less = (start + step <= last) & (other < key)
            best, key = choose(is_less, (start + step, other), (best, key))
        moves = may_move(place) & jnp.where(last < 0, key > entry[0], key < entry[0])
        best = jnp.where(moves, best, 0)
        return place, best, choose(moves, (key, *_read(columns[1:], best)), entry)

    def first_child(place: Array) -> Array:
        return _CHILDREN * jnp.minimum(place, _LAST_PARENT) - 2

    def may_move(place: Array) -> Array:
        return jnp.where(last < 0, place > 1, (place > 0) & (first_child(place) <= last))

    def move(carry: tuple[Columns, tuple[Array, Array, Entry]]) -> tuple:
        columns, (place, onward, placed) = carry
        columns = _write(columns, place, placed)
        return columns, looked_on(columns, onward)

    cursor = looked_on(columns, computed_once(jnp.where(push, size, pop.astype(jnp.int32))))
    # The entry's last move needs no look, if it is to the front or to a place with no children.
    columns, (place, onward, placed) = lax.while_loop(
        lambda c: may_move(c[1][1]).any(), move, (columns, cursor)
    )
    columns = _write(_write(columns, place, placed), onward, entry)
    front, back = _read(columns, jnp.ones_like(size)), _read(columns, size)
    return Queue(size, queue.popped, front, back), columns
