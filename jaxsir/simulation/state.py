"""The state of a run, how a step changes it, and how a run ends.

Everything here works element by element, on one run or on a vector of them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsir.models.compartments.jumps import Counts, total_of
from jaxsir.models.compartments.structure import Structure
from jaxsir.numerics.loops import choose
from jaxsir.simulation.results import Outbreak, Status, counts_named

# The status of a run that has not yet stopped.
RUNNING = -1


class Clock(NamedTuple):
    """A time, and the part of it lost to rounding (Kahan summation).

    In single precision, a plain clock near 50 ignores the waits of a population of 1e8.
    """

    time: Array
    lost: Array

    @classmethod
    def at(cls, time: Array) -> "Clock":
        """The clock at exactly this time."""
        return cls(time, jnp.zeros_like(time))

    def after(self, wait: Array) -> "Clock":
        """The clock `wait` later."""
        step = wait + self.lost
        time = self.time + step
        return Clock(time, step - (time - self.time))


class State(NamedTuple):
    """A run so far. `own` holds whatever else its engine must remember."""

    counts: Counts
    clock: Clock
    peak: Array
    peak_time: Array
    extinction_time: Array
    steps: Array
    status: Array
    own: dict[str, Any]


class Limits(NamedTuple):
    """The horizon, which may be infinite, and the most steps."""

    until: Array
    steps: Array


def _total_in(counts: Counts, columns: tuple[int, ...]) -> Array:
    return total_of([counts[column] for column in columns])


def start(structure: Structure, counts: Counts, own: dict[str, Any], valid: Array) -> State:
    """One run's state at time 0."""
    zero = jnp.zeros((), float)
    return State(
        counts=counts,
        clock=Clock.at(zero),
        peak=_total_in(counts, structure.infectious),
        peak_time=zero,
        extinction_time=jnp.where(_total_in(counts, structure.infected) == 0, zero, jnp.inf),
        steps=jnp.int32(0),
        status=jnp.where(valid, RUNNING, Status.INVALID).astype(jnp.int32),
        own=own,
    )


def is_within(clock: Clock, stop: Array) -> Array:
    """Whether the time is finite, and no later than `stop`."""
    return clock.time <= jnp.minimum(stop, jnp.finfo(stop.dtype).max)


def may_step(state: State, limits: Limits) -> Array:
    """Whether the limits allow another step. Within a block, a clock past the horizon halts."""
    has_steps = (state.status == RUNNING) & (state.steps < limits.steps)
    return has_steps & is_within(state.clock, limits.until)


def moved(
    structure: Structure, state: State, counts: Counts, clock: Clock, stepped: Array
) -> State:
    """`state` with new counts and clock. Unless it `stepped`, the counts must be the old ones."""
    infectious = _total_in(counts, structure.infectious)
    is_clear = _total_in(counts, structure.infected) == 0
    return state._replace(
        counts=counts,
        clock=clock,
        peak=jnp.maximum(state.peak, infectious),
        peak_time=jnp.where(infectious > state.peak, clock.time, state.peak_time),
        extinction_time=jnp.minimum(
            state.extinction_time, jnp.where(is_clear, clock.time, jnp.inf)
        ),
        steps=state.steps + stepped.astype(jnp.int32),
    )


def largest_count(dtype: Any) -> int:
    """Past this a count has overflowed. No block of events can leave the integers from here."""
    return int(jnp.iinfo(dtype).max) // 2


def settled(
    structure: Structure, state: State, rate: Array, limits: Limits, stop: Array, has_passed: Array
) -> State:
    """The state after a block, with its status, and with a clock that `has_passed` put at `stop`.

    `rate` is 0 if nothing can ever happen again, and not finite if a rate has failed.
    """
    is_running, (*people, cases) = state.status == RUNNING, state.counts
    clock = choose(has_passed & is_running, Clock.at(stop), state.clock)
    largest = largest_count(cases.dtype)
    overflows = (clock.time == jnp.inf) | (cases > largest) | (cases < 0)
    if structure.can_grow:
        overflows |= total_of([count.astype(float) for count in people]) > largest
    status = jnp.where(state.steps < limits.steps, RUNNING, Status.MAX_EVENTS)
    status = jnp.where(has_passed & (stop >= limits.until), Status.HORIZON, status)
    status = jnp.where(rate == 0, Status.FINISHED, status)
    status = jnp.where(overflows, Status.OVERFLOW, status)
    status = jnp.where(jnp.isfinite(rate), status, Status.INVALID).astype(jnp.int32)
    return state._replace(clock=clock, status=jnp.where(is_running, status, state.status))


def summary(structure: Structure, state: State) -> Outbreak:
    """The summary of a run that has stopped."""
    valid = state.status != Status.INVALID
    *counts, cases = (jnp.where(valid, count, -1) for count in state.counts)
    return Outbreak(
        final_size=cases,
        duration=jnp.where(valid, state.clock.time, jnp.nan),
        peak=jnp.where(valid, state.peak, -1),
        peak_time=jnp.where(valid, state.peak_time, jnp.nan),
        extinction_time=jnp.where(valid, state.extinction_time, jnp.nan),
        event_count=jnp.where(valid, state.steps, -1),
        status=state.status.astype(jnp.int8),
        final_state=counts_named(structure.compartments, counts),
    )
