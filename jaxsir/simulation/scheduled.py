"""Any other period: each removal is scheduled when its case is infected.

Infections still occur at rate `beta * S * I / N`, which is constant between events. So draw an
exponential wait at that rate. If it ends before the earliest scheduled removal, it is an
infection. Otherwise the removal comes first and the wait is discarded, which memorylessness
allows. With a fixed period, removals are due in order of infection and a queue holds them. Any
other period needs a heap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.periods import distributions as periods
from jaxsir.models.sir import SIR
from jaxsir.numerics import heap
from jaxsir.numerics.heap import Heap
from jaxsir.numerics.loops import choose, get, put
from jaxsir.numerics.native import native_while
from jaxsir.numerics.random import streams
from jaxsir.simulation.engine import BLOCK, INITIAL_PERIODS, PERIODS, Outcome
from jaxsir.simulation.tally import Clock, Event, Tally

Progress = tuple[Array, Array]
# Periods cost more than all the other draws, and only half of all events use one.
_PERIODS_PER_BLOCK = BLOCK // 2


def next_event(model: SIR, tally: Tally, due: Array, exponential: Array) -> Event:
    """An infection after an exponential wait, unless the removal at `due` comes first."""
    contact = model.beta.astype(float) * (1 / model.population)
    wait = exponential / (
        contact * tally.susceptible.astype(float) * tally.infectious.astype(float)
    )
    is_infection = wait + tally.clock.lost < due - tally.clock.time
    removal = Clock(due, jnp.zeros_like(due))
    return Event(choose(is_infection, tally.clock.after(wait), removal), is_infection)


class Queue(NamedTuple):
    """Each person's removal time, and the next that is due."""

    due: Array
    next_due: Array


@dataclass
class FixedPeriods:
    """An `Engine` whose hidden state is a queue of removal times."""

    stream: Array
    model: SIR
    named: bool

    def __post_init__(self) -> None:
        self.length = jnp.asarray(self.model.period.v, float)

    def begin(self, tally: Tally) -> tuple[Queue, Array]:
        return Queue(jnp.full(self.model.population + 1, self.length), self.length), jnp.bool_(True)

    def draw(self, block: Array) -> tuple[Array, None, Array]:
        return streams.exponentials(self.stream, block, BLOCK), None, jnp.bool_(True)

    def propose(self, tally: Tally, hidden: Queue, draw: Array) -> Event:
        return next_event(self.model, tally, hidden.next_due, draw)

    def commit(
        self, tally: Tally, hidden: Queue, draw: Array, period: None, event: Event, outcome: Outcome
    ) -> tuple[Queue, Array]:
        newest = self.model.population - tally.susceptible
        oldest = newest - tally.infectious
        due = put(hidden.due, newest, event.clock.time + self.length, outcome.infected)
        return Queue(due, get(due, oldest + outcome.removed.astype(jnp.int32))), oldest


@dataclass
class AnyPeriods:
    """An `Engine` whose hidden state is a heap of removal times, and of people if named."""

    stream: Array
    model: SIR
    named: bool

    def _entry(self, due: Array, person: Array) -> tuple[Array, ...]:
        return (due, person) if self.named else (due,)

    def _periods(self, purpose: int, block: Array) -> Array:
        stream = streams.substream(streams.substream(self.stream, purpose), block)
        return periods.draw(stream, self.model.period, _PERIODS_PER_BLOCK)

    def _schedule(self, queue: Heap, first: Array, end: Array, due: Array) -> Heap:
        """Add initial cases `first` to `end - 1`, whose removal times start `due`."""
        removed = self.model.removed.astype(jnp.int32)

        def add(case: Array, queue: Heap, active: ArrayLike) -> tuple[Array, Heap]:
            entry = self._entry(get(due, case - first), removed + case)
            return case + 1, heap.update(queue, case, entry, push=active, pop=False)

        return native_while(lambda case: case < end, add, first, queue)[1]

    def begin(self, tally: Tally) -> tuple[Heap, Array]:
        queue = heap.empty(self.model.population, self._entry(tally.clock.time, tally.infectious))
        if self.model.ages is not None:
            in_use = jnp.arange(len(self.model.ages)) < tally.infectious
            ages = jnp.where(in_use, self.model.ages.astype(float), 0)
            stream = streams.substream(self.stream, INITIAL_PERIODS)
            due = periods.draw_remaining(stream, self.model.period, ages)
            valid = jnp.all(periods.are_usable(due) | ~in_use)
            return self._schedule(queue, jnp.int32(0), tally.infectious, due), valid

        def add_block(progress: Progress, queue: Heap, active: ArrayLike) -> tuple[Progress, Heap]:
            block, valid = progress
            due, first = self._periods(INITIAL_PERIODS, block), block * _PERIODS_PER_BLOCK
            end = jnp.where(active, jnp.minimum(first + _PERIODS_PER_BLOCK, tally.infectious), 0)
            return (block + 1, valid & periods.are_usable(due).all()), self._schedule(
                queue, first, end, due
            )

        (_, valid), queue = native_while(
            lambda progress: progress[0] * _PERIODS_PER_BLOCK < tally.infectious,
            add_block,
            (jnp.int32(0), jnp.bool_(True)),
            queue,
        )
        return queue, valid

    def draw(self, block: Array) -> tuple[Array, Array, Array]:
        lengths = self._periods(PERIODS, block)
        return (
            streams.exponentials(self.stream, block, BLOCK),
            lengths,
            periods.are_usable(lengths).all(),
        )

    def propose(self, tally: Tally, hidden: Heap, draw: Array) -> Event:
        return next_event(self.model, tally, hidden.smallest[0], draw)

    def commit(
        self, tally: Tally, hidden: Heap, draw: Array, period: Array, event: Event, outcome: Outcome
    ) -> tuple[Heap, Array | None]:
        person = hidden.smallest[1] if self.named else None
        entry = self._entry(event.clock.time + period, self.model.population - tally.susceptible)
        infected, removed = outcome
        return heap.update(hidden, tally.infectious, entry, push=infected, pop=removed), person
