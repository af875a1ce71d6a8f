"""The saved outputs of a model of counts. Nothing here can affect the run.

Each buffer has a spare last row, which takes the writes of steps that have nothing to record.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.compartments.jumps import Counts
from jaxsir.numerics.loops import buffered_while, get, put
from jaxsir.simulation.course import Course
from jaxsir.simulation.request import Request
from jaxsir.simulation.results import Events, EventType, Outbreak, Status, counts_named


class Pages(NamedTuple):
    """The buffers. `grid` has a row of counts for each of the grid's times passed."""

    times_passed: Array | None
    grid: Array | None
    events: Events | None


@dataclass
class Journal:
    """Fills the `Pages` of one run."""

    request: Request

    def __post_init__(self) -> None:
        if self.request.save.times is not None:
            self.times = jnp.append(self.request.save.times.astype(float), jnp.inf)

    def begin(self, course: Course) -> Pages:
        """Empty buffers."""
        pages = Pages(None, None, None)
        if self.request.save.times is not None:
            pages = Pages(jnp.int32(0), jnp.zeros((len(self.times), len(course.counts)), int), None)
        if self.request.save.events:
            assert self.request.max_events is not None
            rows = self.request.max_events + 1
            blank = jnp.full(rows, jnp.inf, float), jnp.full(rows, EventType.NONE, jnp.int32)
            pages = pages._replace(events=Events(*blank))
        return pages

    def fill(
        self, pages: Pages, end: Array, counts_at: Callable[[Array], Counts], stepped: Array
    ) -> Pages:
        """Write the counts at each of the grid's times before `end`."""
        if pages.times_passed is None or pages.grid is None:
            return pages

        def write(row: Array, grid: Array, active: ArrayLike) -> tuple[Array, Array]:
            return row + 1, put(grid, row, jnp.stack(counts_at(get(self.times, row))), active)

        passed, grid = buffered_while(
            lambda row: stepped & (get(self.times, row) < end),
            write,
            pages.times_passed,
            pages.grid,
        )
        return Pages(passed, grid, pages.events)

    def event(self, pages: Pages, before: Course, time: Array, kind: Array) -> Pages:
        """Record one event, or none if `kind` is -1."""
        pages = self.fill(pages, time, lambda _: before.counts, kind >= 0)
        if pages.events is None:
            return pages
        columns = zip(pages.events, (time, kind), strict=True)
        events = Events(*(put(column, before.steps, new, kind >= 0) for column, new in columns))
        return pages._replace(events=events)

    def finish(self, pages: Pages, course: Course, summary: Outbreak) -> Outbreak:
        """`summary`, with the outputs of a run that stopped at `course`."""
        status, valid = summary.status, summary.status != Status.INVALID
        if pages.events is not None:
            time, kind = (column[:-1] for column in pages.events)
            events = Events(jnp.where(valid, time, jnp.nan), jnp.where(valid, kind, EventType.NONE))
            summary = replace(summary, events=events)
        if pages.times_passed is None or pages.grid is None:
            return summary
        times = self.times[:-1]
        passed = jnp.arange(len(times)) < pages.times_passed
        reached = (status != Status.MAX_EVENTS) & (times <= summary.duration)
        known = (passed | reached | (status == Status.FINISHED)) & valid
        *counts, cases = (
            jnp.where(known, jnp.where(passed, pages.grid[:-1, column], last), -1)
            for column, last in enumerate(course.counts)
        )
        grid = counts_named(summary.final_state._fields, counts)
        return replace(summary, grid=grid, cases_so_far=cases)
