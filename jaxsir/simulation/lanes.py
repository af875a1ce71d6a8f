"""The centre of all simulation: advance runs to a time, in lanes that are refilled as runs stop.

A plain `vmap` would keep every lane busy until the longest run ends, and from one initial case
most runs end at once. Here each lane takes the next waiting run as soon as its own has stopped.
A block's random numbers depend only on the run's stream and how many blocks it has had, so the
lane does not matter. A lone run is the same loop with one lane.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.numerics.batching import over_rows
from jaxsir.numerics.loops import choose, in_lockstep
from jaxsir.numerics.native import computed_once, native
from jaxsir.numerics.random import streams
from jaxsir.numerics.tables import rows_of, scatter
from jaxsir.simulation.engines.engine import CPU_LANES, NEXT_BLOCK, Engine
from jaxsir.simulation.recorder import Record, Recorder
from jaxsir.simulation.results import Status
from jaxsir.simulation.state import RUNNING, Clock, Limits, State

_ACCELERATOR_LANES = 2**16


def advance(
    stream: Array,
    engine: Engine,
    state: State,
    limits: Limits,
    recorder: Recorder | None = None,
    record: Record | None = None,
) -> tuple[State, Record | None]:
    """Take a run from `state` to its limits or its end. Under `vmap`, the runs share lanes.

    A Markov run that stopped at its horizon can go on to a later one, with a fresh stream. The
    queues of a scheduled run are not in its state, so it must start again from its cases' ages.
    """
    state = state._replace(status=jnp.where(state.status == Status.HORIZON, RUNNING, state.status))
    return over_rows(_advance_rows)((stream, engine, limits, recorder), (state, record))


class _Lanes(NamedTuple):
    """Each lane's row, state and blocks so far, and the first row that no lane has taken.

    The next block's stream is carried, or XLA would work it out again for every slot.
    """

    rows: Array
    state: State
    blocks: Array
    stream: Array
    next_row: Array


def _advance_rows(
    inputs: tuple[Array, Engine, Limits, Recorder | None], carried: tuple[State, Record | None]
) -> tuple[State, Record | None]:
    first, record = carried
    total = len(first.steps)
    width = inputs[1].most_lanes(min(total, _ACCELERATOR_LANES if in_lockstep() else CPU_LANES))
    # Stopped runs at the end are padding, and cost nothing.
    count = jnp.max(jnp.where(first.status == RUNNING, jnp.arange(total, dtype=jnp.int32) + 1, 0))

    def is_busy(carry: tuple[Any, ...]) -> Array:
        return jnp.any(carry[0].state.status == RUNNING) | (carry[0].next_row < count)

    def loaded(rows: Array, state: State, blocks: Array, next_row: Array) -> _Lanes:
        stream = streams.substream(rows_of(inputs[0], rows).T, blocks)
        return _Lanes(rows, state, blocks, stream, jnp.minimum(next_row, total))

    def block_and_refill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (rows, before, blocks, stream, next_row), memory, last, record = carry
        engine, limits, recorder = rows_of(inputs[1:], rows)
        state, memory, trace = engine.block(stream, before, limits, memory)
        if recorder is not None:
            span = before.clock.time, state.clock.time
            record = recorder.write(record, rows, engine, trace, span, stream)
        is_free = state.status != RUNNING
        last = scatter(last, (rows,), state, changed=is_free)
        # A lane that finds no run waiting keeps its last.
        claims = jnp.cumsum(is_free, dtype=jnp.int32)
        is_new = is_free & (next_row + claims <= count)
        rows = jnp.where(is_new, next_row + claims - 1, rows)
        state = choose(is_new, rows_of(first, rows), state)
        lanes = loaded(rows, state, jnp.where(is_new, 0, blocks + 1), next_row + claims[-1])
        return lanes, memory, last, record

    def loop(*carry: Any) -> tuple[Any, ...]:
        return lax.while_loop(is_busy, block_and_refill, carry)

    rows = jnp.arange(width, dtype=jnp.int32)
    lanes = loaded(rows, rows_of(first, rows), jnp.zeros(width, jnp.uint32), jnp.int32(width))
    return native(loop, lanes, inputs[1].memory(width), jax.tree.map(jnp.copy, first), record)[2:]


def advance_together(stream: Array, engine: Engine, state: State, limits: Limits) -> State:
    """`advance`, for a row of Markov runs that take few steps, and about equally many.

    That describes a filter's particles from one observation to the next. There, a refill costs more
    than an idle lane, so each tile of lanes goes on until all its runs have stopped. The arrays of
    `engine` and `limits` have an entry for each run, or else no axis. Only the counts, the time,
    the status and `own` are brought up to date.
    """
    total = len(state.status)
    width = total if in_lockstep() else min(total, CPU_LANES)

    def kept(state: State) -> tuple[Any, ...]:
        return state.counts, state.clock.time, state.status, state.own

    def tile(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        # A last tile that overlaps the one before finds those runs stopped.
        first, whole = jnp.minimum(carry[0], total - width), carry[1]

        def part(leaf: Array) -> Array:
            return lax.dynamic_slice_in_dim(leaf, first, width) if jnp.ndim(leaf) else leaf

        own_engine, own_limits, (counts, time, status, own) = jax.tree.map(
            part, (engine, limits, whole)
        )
        own_limits = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, width), own_limits)
        none = jnp.zeros_like(time)
        begun = State(counts, Clock.at(time), counts[0], none, none, 0 * status, status, own)
        lanes = streams.substream(stream, first + jnp.arange(width, dtype=jnp.int32))

        def block(carry: tuple[State, Array]) -> tuple[State, Array]:
            stream = computed_once(streams.substream(carry[1], NEXT_BLOCK))
            return own_engine.block(carry[1], carry[0], own_limits, None)[0], stream

        last, _ = lax.while_loop(lambda c: jnp.any(c[0].status == RUNNING), block, (begun, lanes))
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return carry[0] + width, jax.tree.map(put, whole, kept(last))

    def loop(*carry: Any) -> tuple[Array, Any]:
        return lax.while_loop(lambda carry: carry[0] < total, tile, carry)

    counts, time, status, own = native(loop, jnp.int32(0), jax.tree.map(jnp.copy, kept(state)))[1]
    return state._replace(counts=counts, clock=Clock.at(time), status=status, own=own)
