"""The forward pass for counts of removals in intervals.

Time is cut into segments: each interval that has removals, and each run of empty ones. Within a
segment the state is c and the removals so far, a table with a row for each number of removals.
Weights start in row 0, and the row that was observed is kept at the end.

The index case may be infected within the first interval. Its flat prior is a steady inflow to
c = 1, under which the weights before any removal are stationary. So there, row 0 is held.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.likelihood import birth_process
from jaxsir.likelihood.birth_process import Filtered, Flows, Process, Sizes, Window
from jaxsir.likelihood.forward_times import stops_of
from jaxsir.likelihood.removals import Removals
from jaxsir.numerics.loops import in_lockstep


class Segment(NamedTuple):
    """A stretch of time with `seen` removals, after `removed` others. Unused ones are empty."""

    start: Array
    length: Array
    removed: Array
    seen: Array


class Crossing(NamedTuple):
    """How to cross a segment in equal pieces, each a series in `flows` of about `jumps` jumps.

    The table is flat, row after row. Each series overstates its mass by exp(`excess`).
    """

    pieces: Array
    flows: Flows
    jumps: Array
    excess: Array


def interval_ends(times: Array) -> Array:
    """For each case, how many removals there are up to the end of its interval."""
    places = 1 + jnp.arange(len(times), dtype=jnp.int32)
    is_last = times != jnp.append(times[1:], jnp.inf)

    def back(end: Array, case: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(case[1], case[0], end),) * 2

    return lax.scan(back, jnp.int32(0), (places, is_last), reverse=True)[1]


def segments_of(removals: Removals) -> Segment:
    """Two for each case: its interval, if it is the first there, and the gap, if it is the last."""
    times, width = jnp.asarray(removals.times), removals.resolution
    before = jnp.arange(len(times), dtype=float)
    is_first = jnp.isfinite(times) & (times != jnp.append(-jnp.inf, times[:-1]))
    following = jnp.append(stops_of(removals)[0], jnp.inf)[1 : len(times) + 1]
    empty = jnp.where(jnp.isfinite(following), jnp.round((following - times) / width) - 1, 0)
    intervals = Segment(times, width * is_first, before, interval_ends(times) - before)
    gaps = Segment(times + width, width * jnp.maximum(empty, 0), before + 1, 0 * before)
    return Segment(*(jnp.stack(pair, 1).ravel() for pair in zip(intervals, gaps, strict=True)))


def crossing(
    process: Process, window: Window, segment: Segment, sizes: Sizes, most_jumps: Any
) -> Crossing:
    """The crossing of a segment that starts with `window`, in pieces of at most `most_jumps`."""
    assert sizes.fullest is not None
    infected, row = window.infected, jnp.arange(sizes.fullest + 1, dtype=float)[:, None]
    removed, highest = segment.removed + row, jnp.minimum(infected[-1], process.size)
    pace, _ = process.pace(window.lowest, highest, segment.removed)
    # However slow the rates, the series must reach the removals seen, and infections to match.
    jumps = pace * segment.length + 2 * segment.seen
    pieces = jnp.maximum(jnp.ceil(jumps / most_jumps), 1)
    time = segment.length / pieces

    leaving = jnp.where(removed > 0, sum(process.rates(infected, removed)), 0)
    infection = process.rates(infected - 1, removed)[0] * (removed > 0) * (infected > window.lowest)
    removal = process.rates(infected, removed - 1)[1] * (row > 0)
    in_play = (row <= segment.seen) & (infected <= highest)
    rates = {0: pace - leaving, -1: infection, -sizes.band: removal}
    flows = {offset: jnp.where(in_play, rate * time, 0).ravel() for offset, rate in rates.items()}
    return Crossing(pieces, flows, jumps / pieces, pace * time)


def first_table(window: Window, cells: int) -> Array:
    """The table at the start of a segment."""
    return jnp.pad(window.weights, (0, cells - len(window.weights)))


def rows_in_play(segment: Segment) -> Array | None:
    """Most intervals are far from the fullest. In lockstep, the whole table is as quick."""
    return None if in_lockstep() else segment.seen.astype(jnp.int32) + 1


def past_piece(table: Array, across: Crossing, segment: Segment, band: int) -> tuple[Array, Array]:
    """The table a piece later, normalised, and the log of the mass that it kept."""
    table = birth_process.series(table, across.flows, across.jumps, rows_in_play(segment))

    # Row by row, since a native function cannot sum a large array.
    def add_row(row: Array, mass: Array) -> Array:
        return mass + _row(table, row, band).sum()

    mass = lax.fori_loop(0, segment.seen.astype(jnp.int32) + 1, add_row, jnp.zeros(()))
    table, log_mass = birth_process.normalised(table, mass)
    return table, log_mass - across.excess


def _row(table: Array, row: Array, band: int) -> Array:
    first = row.astype(jnp.int32) * band
    return lax.dynamic_slice_in_dim(table, first, band, allow_negative_indices=False)


def forward(process: Process, removals: Removals, sizes: Sizes) -> Filtered:
    """The log likelihood, and the weights at the start of each segment."""
    return across(process, segments_of(removals), removals.count, sizes)


def across(process: Process, segments: Segment, cases: Any, sizes: Sizes) -> Filtered:
    """The same for any segments, which hold so many cases, and of which the first has one."""
    fullest = sizes.fullest or 0

    def cross(window: Window, total: Array, segment: Segment) -> tuple[Any, Window]:
        if sizes.band < sizes.infected:
            least = process.least_infected(segment.removed, cases)
            window = window.centred(sizes.band, window.mean + segment.seen, least, process.size)

        def cross_part(steady: Process, length: Array, carry: tuple[Array, Array]) -> Any:
            part = segment._replace(length=length)
            way = crossing(steady, window, part, sizes, birth_process.longest_piece())
            feasible = (way.pieces <= birth_process.MOST_PIECES) & (part.seen <= fullest)

            def add_piece(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                table, log_mass = past_piece(carry[0], way, part, sizes.band)
                return table, carry[1] + log_mass

            pieces = jnp.where(feasible, way.pieces, 0).astype(jnp.int32)
            table, total = lax.fori_loop(0, pieces, add_piece, carry)
            return table, jnp.where(feasible, total, jnp.nan)

        first = first_table(window, (fullest + 1) * sizes.band), total
        table, total = process.in_steady_parts(segment.start, segment.length, cross_part, first)
        least = process.least_infected(segment.removed + segment.seen, cases)
        alive = window.infected >= least
        kept = jnp.where(alive, _row(table, segment.seen, sizes.band), 0)
        weights, log_mass = birth_process.normalised(kept, kept.sum())
        return (Window(window.lowest, weights), total + log_mass), window

    def step(carry: tuple[Window, Array], segment: Segment) -> tuple[Any, Window]:
        return lax.cond(
            segment.length > 0, lambda: cross(*carry, segment), lambda: (carry, carry[0])
        )

    first = birth_process.before_first_removal(process, sizes)
    (last, total), windows = lax.scan(step, first, segments)
    return Filtered(total, windows, last)


def upper_bound(process: Process, removals: Removals) -> Array:
    """A cheap bound on the log likelihood, from the time for which somebody stayed infectious."""
    width, steps = removals.resolution, jnp.diff(removals.times)
    steps = jnp.where(jnp.isfinite(steps), steps, 0)
    empty, between = jnp.maximum(steps - width, 0).sum(), jnp.maximum(steps.sum() - width, 0)
    return jnp.log(width) - process.gamma * empty + process.log_chance_of_fitting(between)
