"""The saved outputs, written event by event. Nothing here can affect the outbreak.

Each buffer has a spare last row, which takes the writes of steps that have nothing to record.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.sir import SIR
from jaxsir.numerics.loops import buffered_while, get, put
from jaxsir.simulation.engine import Outcome
from jaxsir.simulation.results import Events, EventType, Grid, Outbreak, People, Save, Status
from jaxsir.simulation.tally import Event, Tally

Counts = tuple[Array, Array]


class Record(NamedTuple):
    """The buffers. `counts` holds the susceptible and the infectious at the grid times passed."""

    times_passed: Array | None
    counts: Counts | None
    events: Events | None
    people: People | None


@dataclass
class Recorder:
    """Fills the `Record` of one run."""

    model: SIR
    save: Save
    most_events: int

    def __post_init__(self) -> None:
        if self.save.times is not None:
            self.times = jnp.append(self.save.times.astype(float), jnp.inf)

    def begin(self, tally: Tally) -> Record:
        """Empty buffers, but for the people infected before time 0."""
        times_passed, counts, events = None, None, None
        if self.save.times is not None:
            times_passed = jnp.int32(0)
            counts = (jnp.zeros_like(self.times, jnp.int32), jnp.zeros_like(self.times, jnp.int32))
        if self.save.events:
            rows = self.most_events + 1
            events = Events(
                jnp.full(rows, jnp.inf, float), jnp.full(rows, EventType.NONE, jnp.int8)
            )
        people = self._people_at_start(tally) if self.save.people else None
        return Record(times_passed, counts, events, people)

    def _people_at_start(self, tally: Tally) -> People:
        case = jnp.arange(self.model.population + 1) - self.model.removed.astype(jnp.int32)
        never = jnp.where(case < 0, -jnp.inf, jnp.inf).astype(float)
        ages = self.model.ages
        infected = 0.0 if ages is None else 0.0 - ages.astype(float).take(case, mode="clip")
        return People(jnp.where((case >= 0) & (case < tally.infectious), infected, never), never)

    def write(
        self, record: Record, tally: Tally, event: Event, outcome: Outcome, person: Array | None
    ) -> Record:
        """Record a step from `tally`. If it was a removal, it removed `person`."""
        times_passed, counts, events, people = record
        time, happened = event.clock.time, outcome.infected | outcome.removed
        if times_passed is not None and counts is not None:

            def fill(row: Array, counts: Counts, active: ArrayLike) -> tuple[Array, Counts]:
                susceptible = put(counts[0], row, tally.susceptible, active)
                return row + 1, (susceptible, put(counts[1], row, tally.infectious, active))

            times_passed, counts = buffered_while(
                lambda row: happened & (get(self.times, row) < time), fill, times_passed, counts
            )
        if events is not None:
            kind = jnp.where(event.is_infection, EventType.INFECTION, EventType.REMOVAL)
            events = Events(
                put(events.time, tally.events, time, happened),
                put(events.type, tally.events, kind, happened),
            )
        if people is not None and person is not None:
            newest = self.model.population - tally.susceptible
            people = People(
                put(people.infection_time, newest, time, outcome.infected),
                put(people.removal_time, person, time, outcome.removed),
            )
        return Record(times_passed, counts, events, people)

    def finish(
        self, record: Record, tally: Tally, summary: Outbreak
    ) -> tuple[Grid | None, Events | None, People | None]:
        """The outputs of a run that stopped at `tally`."""
        valid = summary.status != Status.INVALID

        def trim(buffer: Array) -> Array:
            blank = jnp.nan if jnp.issubdtype(buffer.dtype, jnp.floating) else EventType.NONE
            return jnp.where(valid, buffer[:-1], jnp.asarray(blank, buffer.dtype))

        events, people = jax.tree.map(trim, (record.events, record.people))
        return self._grid(record, tally, summary), events, people

    def _grid(self, record: Record, tally: Tally, summary: Outbreak) -> Grid | None:
        if record.times_passed is None or record.counts is None:
            return None
        times = self.times[:-1]
        passed = jnp.arange(len(times)) < record.times_passed
        susceptible = jnp.where(passed, record.counts[0][:-1], tally.susceptible)
        infectious = jnp.where(passed, record.counts[1][:-1], tally.infectious)
        within_horizon = (summary.status == Status.HORIZON) & (times <= summary.duration)
        known = passed | within_horizon | (summary.status == Status.FINISHED)
        known &= summary.status != Status.INVALID
        counts = susceptible, infectious, self.model.population - susceptible - infectious
        return Grid(*(jnp.where(known, count, -1) for count in counts))
