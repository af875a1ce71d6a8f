"""Summaries of many Markov runs at once, in vector lanes that are refilled as runs end.

A plain `vmap` keeps every lane busy until the longest run ends, and from one initial case most
runs end at once. Here each lane takes the next waiting run as soon as its own is over. A run's
random numbers depend only on its stream and its event count, so the lane does not matter.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.models.sir import SIR
from jaxsir.numerics.loops import choose, get, in_lockstep
from jaxsir.numerics.native import native
from jaxsir.simulation import tally as tallies
from jaxsir.simulation.gillespie import Draw, Rates, draw_events, next_event, rates_of
from jaxsir.simulation.request import Request, is_valid
from jaxsir.simulation.results import Outbreak
from jaxsir.simulation.tally import Limits, Tally

# Measured on AVX2. Fewer lanes leave the vector units idle, and more spill out of the cache.
CPU_LANES = 256
EVENTS_PER_REFILL = 64


class Runs(NamedTuple):
    """Runs along the last axis."""

    stream: Array
    rates: Rates
    tally: Tally


Carry = tuple[Array, Array, Runs, Tally]


def summaries(stream: Array, model: SIR, request: Request, count: Array) -> Outbreak:
    """Simulate the first `count` of a tile of streams and models. Later rows are meaningless."""
    tile, limits = len(stream), request.limits
    width = tile if in_lockstep() else min(tile, CPU_LANES)
    valid = jax.vmap(is_valid, (0, None))(model, request)
    waiting = Runs(
        stream.T, rates_of(model), tallies.start(model, valid & (jnp.arange(tile) < count))
    )

    def load(rows: Array) -> Runs:
        return jax.tree.map(lambda column: column.take(rows, axis=-1, mode="clip"), waiting)

    def advance_and_refill(carry: Carry) -> Carry:
        rows, next_row, lanes, results = carry
        lanes = lanes._replace(tally=native(partial(_advance, lanes, limits)))
        results = jax.tree.map(
            lambda result, value: result.at[rows].set(
                value, mode="drop", wrap_negative_indices=False
            ),
            results,
            lanes.tally,
        )
        free = ~tallies.running(lanes.tally, limits) & (rows < count)
        claimed = jnp.cumsum(free, dtype=jnp.int32)
        rows = jnp.where(free, next_row + claimed - 1, rows)
        return rows, next_row + claimed[-1], choose(free, load(rows), lanes), results

    rows = jnp.arange(width, dtype=jnp.int32)
    *_, results = lax.while_loop(
        lambda carry: jnp.any(carry[0] < count),
        advance_and_refill,
        (rows, jnp.int32(width), load(rows), waiting.tally),
    )
    return tallies.summarise(results, model.population, limits, valid)


def _advance(lanes: Runs, limits: Limits) -> Tally:
    """Up to `EVENTS_PER_REFILL` more events in every lane."""
    ahead = jnp.arange(EVENTS_PER_REFILL, dtype=jnp.int32)[:, None]
    pairs = draw_events(lanes.stream, lanes.tally.events + ahead).pair

    def step(steps: Array, tally: Tally) -> Tally:
        active = tallies.running(tally, limits)
        event = next_event(lanes.rates, tally, Draw(get(pairs, steps)))
        event = event._replace(clock=choose(active, event.clock, tally.clock))
        return tallies.apply(tally, event, tallies.happens(event, limits, active))

    return lax.fori_loop(0, EVENTS_PER_REFILL, step, lanes.tally)
