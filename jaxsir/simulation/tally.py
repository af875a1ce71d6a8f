"""The counts, clock and running summary of an SIR run.

Everything here works element by element, on one run or on a vector of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.sir import SIR
from jaxsir.simulation.results import Grid, Outbreak, Status


class Clock(NamedTuple):
    """A time, and the part of it lost to rounding (Kahan summation).

    In single precision, a plain clock near 50 ignores the waits of a population of 1e8.
    """

    time: Array
    lost: Array

    def after(self, wait: Array) -> "Clock":
        """The clock `wait` later."""
        step = wait + self.lost
        time = self.time + step
        return Clock(time, step - (time - self.time))


class Limits(NamedTuple):
    """Where to cut a run short. None means no limit, and costs nothing."""

    until: Array | None
    max_events: int | None


class Tally(NamedTuple):
    """The state of a run. The clock of a run that reached its horizon lies beyond it."""

    susceptible: Array
    infectious: Array
    clock: Clock
    peak: Array
    peak_time: Array
    events: Array


class Event(NamedTuple):
    """The next event of a run, which a limit may yet forbid."""

    clock: Clock
    is_infection: Array


def start(model: SIR, valid: Array) -> Tally:
    """The tally at time 0. An invalid run starts with nobody infectious, so it never steps."""
    infectious = jnp.where(valid, model.initial.astype(jnp.int32), 0)
    susceptible = model.population - infectious - model.removed.astype(jnp.int32)
    zero = jnp.zeros_like(model.beta, float)
    events = jnp.zeros_like(infectious)
    return Tally(susceptible, infectious, Clock(zero, zero), infectious, zero, events)


def running(tally: Tally, limits: Limits) -> Array:
    """Whether the run has another event to try."""
    going = tally.infectious > 0
    if limits.until is not None:
        going &= tally.clock.time <= limits.until
    if limits.max_events is not None:
        going &= tally.events < limits.max_events
    return going


def happens(event: Event, limits: Limits, active: ArrayLike) -> Array:
    """Whether `event` falls within the horizon of an active run."""
    return jnp.asarray(
        active if limits.until is None else active & (event.clock.time <= limits.until)
    )


def apply(tally: Tally, event: Event, happened: Array) -> Tally:
    """Move the clock to `event`, and count it if it happened."""
    infected = (happened & event.is_infection).astype(jnp.int32)
    counted = happened.astype(jnp.int32)
    infectious = tally.infectious + 2 * infected - counted
    return Tally(
        susceptible=tally.susceptible - infected,
        infectious=infectious,
        clock=event.clock,
        peak=jnp.maximum(tally.peak, infectious),
        peak_time=jnp.where(infectious > tally.peak, event.clock.time, tally.peak_time),
        events=tally.events + counted,
    )


def summarise(tally: Tally, population: int, limits: Limits, valid: Array) -> Outbreak:
    """The summary of a run that has stopped."""
    time = tally.clock.time
    until = jnp.inf if limits.until is None else limits.until
    status = jnp.where(time > until, Status.HORIZON, Status.MAX_EVENTS)
    status = jnp.where(tally.infectious == 0, Status.FINISHED, status)
    duration = jnp.minimum(time, until)
    status = jnp.where(jnp.isfinite(duration), status, Status.OVERFLOW)
    counts = tally.susceptible, tally.infectious, population - tally.susceptible - tally.infectious
    extinction_time = jnp.where(tally.infectious == 0, duration, jnp.inf)
    return Outbreak(
        final_size=jnp.where(valid, population - tally.susceptible, -1),
        duration=jnp.where(valid, duration, jnp.nan),
        peak=jnp.where(valid, tally.peak, -1),
        peak_time=jnp.where(valid, tally.peak_time, jnp.nan),
        extinction_time=jnp.where(valid, extinction_time, jnp.nan),
        event_count=jnp.where(valid, tally.events, -1),
        status=jnp.where(valid, status, Status.INVALID).astype(jnp.int8),
        final_state=Grid(*(jnp.where(valid, count, -1) for count in counts)),
    )
