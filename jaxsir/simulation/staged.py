"""SEIR with any periods: each onset and removal is scheduled when its stage begins.

As in `scheduled`, an infection happens if an exponential wait ends before the earliest time in a
heap. An entry's tag is twice the person's number, plus 1 if it is for a removal.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.periods import distributions as periods
from jaxsir.models.seir import SEIR
from jaxsir.numerics import heap
from jaxsir.numerics.heap import Heap
from jaxsir.numerics.loops import choose, get, put
from jaxsir.numerics.native import native_while
from jaxsir.numerics.random import streams
from jaxsir.simulation import course as courses
from jaxsir.simulation.course import Course
from jaxsir.simulation.engine import BLOCK, INITIAL_LATENTS, INITIAL_PERIODS, LATENTS, PERIODS
from jaxsir.simulation.journal import Journal, Pages
from jaxsir.simulation.request import Request, event_budget, is_valid
from jaxsir.simulation.results import EventType, Outbreak, StagedPeople, Status
from jaxsir.simulation.tally import Clock

# What each kind of event does to the susceptible, exposed, infectious, removed and cases.
_CHANGES = {
    EventType.INFECTION: (-1, 1, 0, 0, 1),
    EventType.REMOVAL: (0, 0, -1, 1, 0),
    EventType.ONSET: (0, -1, 1, 0, 0),
}


class Buffers(NamedTuple):
    """The schedule, and what is saved."""

    schedule: Heap
    pages: Pages
    people: StagedPeople | None


@dataclass
class _Run:
    stream: Array
    model: SEIR
    request: Request

    def __post_init__(self) -> None:
        self.until, self.journal = self.request.limits.until, Journal(self.request)

    def begin(self) -> tuple[Course, Buffers]:
        model, valid = self.model, is_valid(self.model, self.request)
        exposed, infectious, removed = (
            jnp.where(valid, count, 0).astype(jnp.int32)
            for count in (model.exposed, model.initial, model.removed)
        )
        cases = exposed + infectious + removed
        schedule = heap.empty(model.population, (jnp.zeros(()), jnp.int32(0)))
        stages = (
            (INITIAL_PERIODS, model.period, model.ages, 0, infectious, 2 * removed + 1),
            (INITIAL_LATENTS, model.latent, model.exposed_ages, infectious, exposed, 2 * removed),
        )
        for stage in stages:
            schedule, usable = self._scheduled(schedule, *stage)
            valid &= usable
        counts = model.population - cases, exposed, infectious, removed, cases
        course = courses.start(model, counts, event_budget(model, self.request), valid)
        people = self._people(course) if self.request.save.people else None
        return course, Buffers(schedule, self.journal.begin(course), people)

    def _lengths(self, purpose: int, law: dist.Distribution, block: Array) -> Array:
        stream = streams.substream(streams.substream(self.stream, purpose), block)
        return periods.draw(stream, law, BLOCK)

    def _scheduled(
        self,
        schedule: Heap,
        purpose: int,
        law: dist.Distribution,
        ages: Any,
        before: Any,
        count: Array,
        tag: Array,
    ) -> tuple[Heap, Array]:
        """Add the ends of the stage for `count` people, after `before` others."""
        size = BLOCK if ages is None else len(ages)

        def add_block(progress: tuple[Array, Array], schedule: Heap, active: ArrayLike) -> Any:
            first, in_use = progress[0], progress[0] + jnp.arange(size) < count
            if ages is None:
                due = self._lengths(purpose, law, first // BLOCK)
            else:
                stream = streams.substream(self.stream, purpose)
                due = periods.draw_remaining(stream, law, jnp.where(in_use, ages.astype(float), 0))

            def add(case: Array, schedule: Heap, active: ArrayLike) -> tuple[Array, Heap]:
                entry = get(due, case - first), tag + 2 * (before + case)
                return case + 1, heap.update(schedule, before + case, entry, push=active, pop=False)

            end = jnp.where(active, jnp.minimum(first + size, count), 0)
            _, schedule = native_while(lambda case: case < end, add, first, schedule)
            return (first + size, progress[1] & (periods.are_usable(due) | ~in_use).all()), schedule

        start = jnp.int32(0), jnp.bool_(True)
        (_, usable), schedule = native_while(lambda at: at[0] < count, add_block, start, schedule)
        return schedule, usable

    def _people(self, course: Course) -> StagedPeople:
        _, exposed, infectious, removed, _ = course.counts
        case = jnp.arange(self.model.population + 1) - removed

        def began(ages: Any, place: Array, count: Array) -> Array:
            time = 0.0 if ages is None else 0.0 - ages.astype(float).take(place, mode="clip")
            return jnp.where(place < 0, -jnp.inf, jnp.where(place < count, time, jnp.inf))

        return StagedPeople(
            began(self.model.exposed_ages, case - infectious, exposed).astype(float),
            began(self.model.ages, case, infectious).astype(float),
            jnp.where(case < 0, -jnp.inf, jnp.inf).astype(float),
        )

    def is_running(self, course: Course) -> Array:
        return courses.may_step(self.model, course, _infected(course).astype(float), self.until)

    def block(self, course: Course, buffers: Buffers, active: ArrayLike) -> tuple[Course, Buffers]:
        block = course.steps // BLOCK
        latents = self._lengths(LATENTS, self.model.latent, block)
        lengths = self._lengths(PERIODS, self.model.period, block)
        usable = (periods.are_usable(latents) & periods.are_usable(lengths)).all()
        course = course._replace(fault=jnp.where(usable, course.fault, Status.INVALID))
        draws = streams.exponentials(self.stream, block, BLOCK), latents, lengths

        def one(course: Course, buffers: Buffers, active: ArrayLike) -> tuple[Course, Buffers]:
            draw = (get(column, course.steps & (BLOCK - 1)) for column in draws)
            return self._step(course, buffers, active, *draw)

        def proceed(course: Course) -> Array:
            return self.is_running(course) & (course.steps // BLOCK == block) & active

        return native_while(proceed, one, course, buffers)

    def _step(
        self, course: Course, buffers: Buffers, active: ArrayLike, *draw: Array
    ) -> tuple[Course, Buffers]:
        (exponential, latent, period), (due, tag) = draw, buffers.schedule.smallest
        susceptible, _, infectious, _, cases = course.counts
        contact = self.model.beta.astype(float) * (1 / self.model.population)
        wait = exponential / (contact * susceptible.astype(float) * infectious.astype(float))
        is_infection = wait + course.clock.lost < due - course.clock.time
        clock = choose(is_infection, course.clock.after(wait), Clock(due, jnp.zeros_like(due)))
        happens = jnp.asarray(active if self.until is None else active & (clock.time <= self.until))
        kind = jnp.where(tag & 1 == 1, EventType.REMOVAL, EventType.ONSET)
        kind = jnp.where(happens, jnp.where(is_infection, EventType.INFECTION, kind), -1)

        person, ends_stage = jnp.where(is_infection, cases, tag >> 1), happens & ~is_infection
        entry = clock.time + jnp.where(is_infection, latent, period), 2 * person + ~is_infection
        size, begins_stage = _infected(course), happens & (kind != EventType.REMOVAL)
        schedule = heap.update(buffers.schedule, size, entry, push=False, pop=ends_stage)
        schedule = heap.update(schedule, size - ends_stage, entry, push=begins_stage, pop=False)
        people = buffers.people
        if people is not None:
            kinds = EventType.INFECTION, EventType.ONSET, EventType.REMOVAL
            columns = zip(people, kinds, strict=True)
            people = StagedPeople(*(put(c, person, clock.time, kind == k) for c, k in columns))
        counts = tuple(
            sum((by[column] * (kind == k) for k, by in _CHANGES.items() if by[column]), count)
            for column, count in enumerate(course.counts)
        )
        pages = self.journal.event(buffers.pages, course, clock.time, kind)
        course = courses.moved(self.model, course, counts, clock, happens)
        return course, Buffers(schedule, pages, people)


def _infected(course: Course) -> Array:
    return course.counts[1] + course.counts[2]


def run(stream: Array, model: SEIR, request: Request) -> Outbreak:
    """One run, from its stream of random numbers."""
    one = _Run(stream, model, request)
    course, buffers = native_while(one.is_running, one.block, *one.begin())
    summary = courses.summarise(model, course, _infected(course).astype(float), one.until)
    if buffers.people is not None:
        valid = summary.status != Status.INVALID
        people = StagedPeople(*(jnp.where(valid, times[:-1], jnp.nan) for times in buffers.people))
        summary = replace(summary, people=people)
    return one.journal.finish(buffers.pages, course, summary)
