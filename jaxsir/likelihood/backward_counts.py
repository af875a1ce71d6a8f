"""A path of the birth process through counts in intervals, drawn from its law given the rates.

Each piece of a segment is a series whose j-th term holds the paths of j jumps, some of which
go nowhere. So from the state at the end of a piece, draw j, then undo one jump at a time by the
terms before. The jumps fall at sorted uniform times.

Pieces are undone last first, but their tables can only be computed first to last. So the table
at piece p is kept in the row for p's lowest set bit, which bounds the memory, and P pieces cost
P log P.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.likelihood import birth_process, forward_counts
from jaxsir.likelihood.birth_process import Filtered, Path, Process, Sizes, Window
from jaxsir.likelihood.forward_counts import Crossing, Segment
from jaxsir.likelihood.removals import Removals
from jaxsir.numerics.loops import buffered_while, get, put
from jaxsir.numerics.random import streams
from jaxsir.numerics.random.choices import index_by_weight

# A piece of at most this many jumps needs fewer than this many terms.
_MOST_JUMPS, _MOST_TERMS = 64, 128
_CHECKPOINTS = 22


class Work(NamedTuple):
    """The buffers: the path so far, the terms of one piece, and tables at earlier pieces."""

    path: Path
    terms: Array
    checkpoints: Array


def path(
    stream: Array,
    process: Process,
    removals: Removals,
    filtered: Filtered,
    total: Array,
    sizes: Sizes,
) -> Path:
    """A path that ends with `total` infected."""
    segments = forward_counts.segments_of(removals)
    return through(stream, process, segments, filtered, total, sizes, len(removals.times))


def through(
    stream: Array,
    process: Process,
    segments: Segment,
    filtered: Filtered,
    total: Array,
    sizes: Sizes,
    most_removals: int,
) -> Path:
    """The same through any segments, within each of which beta must be steady."""
    assert sizes.fullest is not None
    cells, rows = (sizes.fullest + 1) * sizes.band, most_removals + 1
    blank = Work(
        Path(jnp.zeros(sizes.infected + 1), jnp.full(rows, jnp.inf), jnp.zeros(rows, jnp.int32)),
        jnp.zeros((_MOST_TERMS, cells)),
        jnp.zeros((_CHECKPOINTS + 1, cells)),
    )

    def last_used(index: Array) -> Array:
        unused = lambda index: (index >= 0) & (get(segments.length, index) == 0)  # noqa: E731
        return lax.while_loop(unused, lambda index: index - 1, index)

    def undo(place: tuple[Array, Array], work: Work, active: ArrayLike) -> tuple[Any, Work]:
        index, infected = place
        segment, window = jax.tree.map(lambda a: get(a, index), (segments, filtered.windows))
        steady = process
        if process.changes is not None:
            steady = process._replace(beta=process.changes.at(segment.start))
        across = forward_counts.crossing(steady, window, segment, sizes, _MOST_JUMPS)
        across = across._replace(pieces=jnp.where(active, across.pieces, 0))
        own = streams.substream(stream, index)
        infected, work = _undo_segment(own, segment, window, across, infected, work)
        return (last_used(index - 1), infected), work

    first = last_used(jnp.int32(len(segments.length) - 1)), total
    found = buffered_while(lambda place: place[0] >= 0, undo, first, blank)[1].path
    return Path(found.infection_times, found.removal_times[:-1], found.infected[:-1])


def _undo_segment(
    stream: Array, segment: Segment, window: Window, across: Crossing, infected: Array, work: Work
) -> tuple[Array, Work]:
    """Write the segment's events, given c at its end. Returns c at its start."""
    band, pieces = len(window.weights), across.pieces.astype(jnp.int32)
    lowest, time = window.lowest.astype(jnp.int32), segment.length / across.pieces

    def advance(piece: Array, checkpoints: Array, active: ArrayLike) -> tuple[Array, Array]:
        table, _ = forward_counts.past_piece(
            get(checkpoints, _row_for(piece)), across, segment, band
        )
        return piece + 1, put(checkpoints, _row_for(piece + 1), table, active)

    def record(path: Path, cell: Array, offset: Array, when: Array, active: ArrayLike) -> Path:
        """Write the jump that reached `cell` from `offset` away."""
        infected, rank = lowest + cell % band, segment.removed.astype(jnp.int32) + cell // band - 1
        is_removal = active & (offset == -band)
        return Path(
            put(path.infection_times, infected - 1, when, active & (offset == -1)),
            put(path.removal_times, rank, when, is_removal),
            put(path.infected, rank, infected, is_removal),
        )

    def undo_piece(place: tuple[Array, Array], work: Work, active: ArrayLike) -> tuple[Any, Work]:
        piece, cell = place
        known = jnp.where(piece == pieces - 1, 0, piece & (piece + 1))
        _, checkpoints = buffered_while(
            lambda reached: (reached < piece) & active, advance, known, work.checkpoints
        )
        terms, last = _terms(
            get(checkpoints, _row_for(piece)),
            across,
            work.terms,
            forward_counts.rows_in_play(segment),
        )
        own = streams.substream(stream, piece)
        column = jnp.where(jnp.arange(_MOST_TERMS) <= last, get(terms.T, cell), 0)
        jumps = index_by_weight(column, last, streams.uniforms(own, jnp.int32(0))[0])

        def undo_jump(walk: tuple[Array, ...], path: Path, going: ArrayLike) -> tuple[Any, Path]:
            jump, cell, share = walk
            which, spacing = streams.uniforms(own, jump)
            share *= spacing ** (1 / jump.astype(float))
            offset = _source(terms, jump - 1, across, cell, which)
            path = record(path, cell, offset, segment.start + (piece + share) * time, going)
            return (jump - 1, cell + offset, share), path

        (_, cell, _), path = buffered_while(
            lambda walk: (walk[0] > 0) & active, undo_jump, (jumps, cell, jnp.ones(())), work.path
        )
        return (piece - 1, cell), Work(path, terms, checkpoints)

    start = put(
        work.checkpoints,
        _row_for(jnp.int32(0)),
        forward_counts.first_table(window, len(across.flows[0])),
    )
    end = segment.seen.astype(jnp.int32) * band + infected - lowest
    (_, cell), work = buffered_while(
        lambda place: place[0] >= 0, undo_piece, (pieces - 1, end), work._replace(checkpoints=start)
    )
    return lowest + cell, work


def _row_for(piece: Array) -> Array:
    """The place of the lowest set bit. Piece 0 has a row of its own."""
    return jnp.sum((piece & -piece) - 1 >> jnp.arange(_CHECKPOINTS - 1) & 1, dtype=jnp.int32)


def _terms(table: Array, across: Crossing, terms: Array, rows: Any) -> tuple[Array, Array]:
    """Fill in the terms of the series, and say which is the last."""
    last, margin = (
        birth_process.terms_for(across.jumps).astype(jnp.int32),
        max(map(abs, across.flows)),
    )

    def add(term: Array, source: Array, target: Array, terms: Array) -> tuple[Array, Array]:
        def fill(first: Any, size: int, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
            values = birth_process.flowed(source, across.flows, first, size)
            values *= 1 / term.astype(float)
            target = birth_process.written(buffers[0], values, first + margin)
            values = birth_process.stretch(target, first + margin, size)[None]
            place = term, jnp.asarray(first, term.dtype)
            return target, lax.dynamic_update_slice(
                buffers[1], values, place, allow_negative_indices=False
            )

        return birth_process.by_rows(fill, (target, terms), len(table), margin, rows)

    # Two at a time, since to swap the buffers would copy them.
    def add_two(pair: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        even, odd, terms = carry
        odd, terms = add(2 * pair + 1, even, odd, terms)
        even, terms = add(2 * pair + 2, odd, even, terms)
        return even, odd, terms

    padded = jnp.pad(table, margin)
    first = padded, jnp.zeros_like(padded), put(terms, 0, table)
    return lax.fori_loop(jnp.int32(0), last // 2, add_two, first)[2], last


def _source(terms: Array, term: Array, across: Crossing, cell: Array, uniform: Array) -> Array:
    """The offset of the cell from which a jump came, by the weights of the term before it."""

    def weight(offset: int) -> Array:
        before = lax.dynamic_slice(
            terms, (term, cell + offset), (1, 1), allow_negative_indices=False
        )
        return get(across.flows[offset], cell) * before[0, 0]

    removal = min(across.flows)
    stayed, infected, removed = weight(0), weight(-1), weight(removal)
    level = uniform * (stayed + infected + removed)
    return jnp.where(level < removed, removal, -(level < removed + infected).astype(jnp.int32))
