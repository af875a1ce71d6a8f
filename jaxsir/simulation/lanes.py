"""Summaries of many Markov runs at once, in vector lanes that are refilled as runs end.

A plain `vmap` keeps every lane busy until the longest run ends, and from one initial case most
runs end at once. Here each lane takes the next waiting run as soon as its own is over. A run's
random numbers depend only on its stream and its event count, so the lane does not matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.models.sir import SIR
from jaxsir.numerics.loops import choose, get, in_lockstep
from jaxsir.numerics.native import native
from jaxsir.simulation import tally as tallies
from jaxsir.simulation.gillespie import Rates, draw_of, next_event, rates_of, uniform_pairs
from jaxsir.simulation.request import Request, is_valid
from jaxsir.simulation.results import Outbreak
from jaxsir.simulation.tally import Limits, Tally

# Measured on AVX2. Fewer lanes leave the vector units idle, and more spill out of the cache.
CPU_LANES = 256
EVENTS_PER_REFILL = 64


Inputs = TypeVar("Inputs")
State = TypeVar("State")


def refilled(
    advance: Callable[[Inputs, State], tuple[State, Array]],
    inputs: Inputs,
    first: State,
    count: Array,
) -> State:
    """The last states of the first `count` of some runs, which lie along the last axis.

    `advance` takes every lane some events further, and says which are still running.
    """
    tile = jax.tree.leaves(first)[0].shape[-1]
    width = tile if in_lockstep() else min(tile, CPU_LANES)

    def load(rows: Array) -> tuple[Inputs, State]:
        return jax.tree.map(lambda each: each.take(rows, axis=-1, mode="clip"), (inputs, first))

    def advance_and_refill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rows, next_row, (own, state), results = carry
        state, running = advance(own, state)
        results = jax.tree.map(
            lambda result, value: result.at[rows].set(
                value, mode="drop", wrap_negative_indices=False
            ),
            results,
            state,
        )
        free = ~running & (rows < count)
        claimed = jnp.cumsum(free, dtype=jnp.int32)
        rows = jnp.where(free, next_row + claimed - 1, rows)
        return rows, next_row + claimed[-1], choose(free, load(rows), (own, state)), results

    rows = jnp.arange(width, dtype=jnp.int32)
    return lax.while_loop(
        lambda carry: jnp.any(carry[0] < count),
        advance_and_refill,
        (rows, jnp.int32(width), load(rows), first),
    )[-1]


def summaries(stream: Array, model: SIR, request: Request, count: Array) -> Outbreak:
    """Simulate the first `count` of a tile of streams and models. Later rows are meaningless."""
    limits, valid = request.limits, jax.vmap(is_valid, (0, None))(model, request)
    first = tallies.start(model, valid & (jnp.arange(len(stream)) < count))

    def advance(inputs: tuple[Array, Rates], tally: Tally) -> tuple[Tally, Array]:
        tally = native(partial(_advance, *inputs, tally, limits))
        return tally, tallies.running(tally, limits)

    results = refilled(advance, (stream.T, rates_of(model)), first, count)
    return tallies.summarise(results, model.population, limits, valid)


def _advance(stream: Array, rates: Rates, first: Tally, limits: Limits) -> Tally:
    """Up to `EVENTS_PER_REFILL` more events in every lane."""
    ahead = jnp.arange(EVENTS_PER_REFILL, dtype=jnp.int32)[:, None]
    pairs = uniform_pairs(stream, first.events + ahead)

    def step(steps: Array, tally: Tally) -> Tally:
        active = tallies.running(tally, limits)
        # The log is taken here, where it overlaps with the wait's division.
        event = next_event(rates, tally, draw_of(get(pairs, steps)))
        event = event._replace(clock=choose(active, event.clock, tally.clock))
        return tallies.apply(tally, event, tallies.happens(event, limits, active))

    return lax.fori_loop(0, EVENTS_PER_REFILL, step, first)
