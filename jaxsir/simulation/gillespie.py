"""The Markov SIR model, by Gillespie's direct method.

With exponential periods the counts are the whole state. The wait for the next event is
exponential with the total rate, `I * (beta * S / N + gamma)`, and the event is an infection
with probability proportional to its term.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.models.sir import SIR
from jaxsir.numerics.loops import get, put
from jaxsir.numerics.random import streams
from jaxsir.simulation.engine import BLOCK, WHO_IS_REMOVED, Outcome
from jaxsir.simulation.tally import Event, Tally


class Rates(NamedTuple):
    """The rates per case: `contact * S` for infection and `contact * threshold` for removal.

    In this form no product feeds a sum. A compiler may fuse such a pair in one program and not
    in another, and a lone run would then round differently from the same run in a batch.
    """

    contact: Array
    threshold: Array
    gamma: Array


class Draw(NamedTuple):
    """The random numbers for one event.

    `pair` is a uniform plus i times an exponential. XLA would compute their hash twice to fill
    two arrays, and only once for one.
    """

    pair: Array
    word: Array | None = None


def rates_of(model: SIR) -> Rates:
    """The rates of a model with exponential periods."""
    contact = lax.optimization_barrier(model.beta.astype(float) * (1 / model.population))
    gamma = lax.optimization_barrier(jnp.asarray(model.period.rate, float))
    return Rates(contact, gamma / contact, gamma)


def uniform_pairs(stream: Array, positions: Array) -> Array:
    """Two uniforms for each event at `positions`, as one complex number."""
    return lax.complex(*streams.uniforms(stream, positions))


def draw_of(pair: Array) -> Draw:
    """The random numbers that a pair of uniforms gives."""
    return Draw(lax.complex(pair.real, streams.to_exponential(pair.imag)))


def next_event(rates: Rates, tally: Tally, draw: Draw) -> Event:
    """One step of the direct method."""
    susceptible = tally.susceptible.astype(float)
    weight = susceptible + rates.threshold
    rate_per_case = jnp.where(jnp.isfinite(rates.threshold), rates.contact * weight, rates.gamma)
    wait = draw.pair.imag / (rate_per_case * tally.infectious.astype(float))
    return Event(tally.clock.after(wait), draw.pair.real * weight < susceptible)


class Roster(NamedTuple):
    """The people who are infectious, but for one change that waits for the next step.

    XLA would copy the list if a step read from it and then wrote to it.
    """

    people: Array
    changed_row: Array
    changed_to: Array


@dataclass
class Gillespie:
    """The direct method as an `Engine`. To name people, it keeps a `Roster`."""

    stream: Array
    model: SIR
    named: bool

    def __post_init__(self) -> None:
        self.rates = rates_of(self.model)

    def begin(self, tally: Tally) -> tuple[Roster | None, Array]:
        first_case = self.model.removed.astype(jnp.int32)
        if not self.named:
            return None, jnp.bool_(True)
        people = first_case + jnp.arange(self.model.population + 1, dtype=jnp.int32)
        return Roster(people, jnp.int32(0), first_case), jnp.bool_(True)

    def draw(self, block: Array) -> tuple[Draw, None, Array]:
        positions = block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
        draws = draw_of(uniform_pairs(self.stream, positions))
        if self.named:
            word, _ = streams.words(streams.substream(self.stream, WHO_IS_REMOVED), positions)
            draws = draws._replace(word=word)
        return draws, None, jnp.bool_(True)

    def propose(self, tally: Tally, hidden: Roster | None, draw: Draw) -> Event:
        return next_event(self.rates, tally, draw)

    def commit(
        self,
        tally: Tally,
        hidden: Roster | None,
        draw: Draw,
        period: None,
        event: Event,
        outcome: Outcome,
    ) -> tuple[Roster | None, Array | None]:
        if hidden is None or draw.word is None:
            return None, None
        people = put(*hidden)
        # By memorylessness, each infectious person is equally likely to be the one removed.
        chosen = streams.high_word(draw.word, tally.infectious.astype(jnp.uint32)).astype(jnp.int32)
        newest, last = self.model.population - tally.susceptible, get(people, tally.infectious - 1)
        row = jnp.where(outcome.removed, chosen, tally.infectious)
        return Roster(people, row, jnp.where(outcome.removed, last, newest)), get(people, chosen)
