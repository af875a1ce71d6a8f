"""The state of a run of any model of counts, and its summary.

Everything here works element by element, on one run or on a vector of them.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxsir.models.compartments.jumps import Counts, total_of
from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.markov_chain import MarkovChain
from jaxsir.models.seir import SEIR
from jaxsir.simulation.results import Outbreak, Status, counts_named
from jaxsir.simulation.tally import Clock

Markov: TypeAlias = CompartmentModel | MarkovChain
Counted: TypeAlias = Markov | SEIR


class Course(NamedTuple):
    """The state of a run. `fault` is a `Status` that stops it, or 0."""

    counts: Counts
    clock: Clock
    peak: Array
    peak_time: Array
    extinction_time: Array
    steps: Array
    budget: Array
    fault: Array


def largest_count() -> int:
    """Past this a count has overflowed. No one step can take it out of the integers from here."""
    return int(jnp.iinfo(jnp.zeros((), int).dtype).max) // 2


def _in(counts: Counts, columns: tuple[int, ...]) -> Array:
    return total_of([counts[column] for column in columns])


def start(model: Counted, counts: Counts, budget: Array, valid: Array) -> Course:
    """The state at time 0."""
    zero, structure = jnp.zeros_like(counts[0], float), model._structure
    return Course(
        counts=counts,
        clock=Clock(zero, zero),
        peak=_in(counts, structure.infectious),
        peak_time=zero,
        extinction_time=jnp.where(_in(counts, structure.infected) == 0, zero, jnp.inf),
        steps=jnp.zeros_like(zero, jnp.int32),
        budget=jnp.broadcast_to(budget, zero.shape).astype(jnp.int32),
        fault=jnp.where(valid, 0, Status.INVALID).astype(jnp.int32),
    )


def overflows(model: Counted, counts: Counts) -> Array:
    """Whether a count is too large to go on. If the total cannot grow, only the cases can be."""
    largest = jnp.iinfo(counts[-1].dtype).max // 2
    is_over = counts[-1] > largest
    if model._structure.can_grow:
        is_over |= total_of([count.astype(float) for count in counts[:-1]]) > largest
    return is_over


def may_step(model: Counted, course: Course, rate: Array, until: Array | None) -> Array:
    """Whether a run with this total rate has another step to try."""
    going = (rate > 0) & (rate < jnp.inf) & (course.steps < course.budget) & (course.fault == 0)
    going &= course.clock.time < (jnp.inf if until is None else until)
    return going & ~overflows(model, course.counts)


def moved(model: Counted, course: Course, counts: Counts, clock: Clock, stepped: Array) -> Course:
    """`course` with new counts and clock. Unless it `stepped`, the counts must be the old ones."""
    infectious = _in(counts, model._structure.infectious)
    dies_out = (_in(counts, model._structure.infected) == 0) & (course.extinction_time == jnp.inf)
    return course._replace(
        counts=counts,
        clock=clock,
        peak=jnp.maximum(course.peak, infectious),
        peak_time=jnp.where(infectious > course.peak, clock.time, course.peak_time),
        extinction_time=jnp.where(dies_out, clock.time, course.extinction_time),
        steps=course.steps + stepped.astype(jnp.int32),
    )


def summarise(model: Counted, course: Course, rate: Array, until: Array | None) -> Outbreak:
    """The summary of a run that has stopped, with this total rate."""
    time, horizon = course.clock.time, jnp.inf if until is None else until
    duration = jnp.minimum(time, horizon)
    status = jnp.where(time >= horizon, Status.HORIZON, Status.MAX_EVENTS)
    status = jnp.where(rate == 0, Status.FINISHED, status)
    is_too_large = overflows(model, course.counts) | ~jnp.isfinite(duration)
    status = jnp.where(is_too_large, Status.OVERFLOW, status)
    status = jnp.where(jnp.isfinite(rate), status, Status.INVALID)
    status = jnp.where(course.fault == 0, status, course.fault)
    valid = status != Status.INVALID
    *counts, cases = (jnp.where(valid, count, -1) for count in course.counts)
    return Outbreak(
        final_size=cases,
        duration=jnp.where(valid, duration, jnp.nan),
        peak=jnp.where(valid, course.peak, -1),
        peak_time=jnp.where(valid, course.peak_time, jnp.nan),
        extinction_time=jnp.where(valid, course.extinction_time, jnp.nan),
        event_count=jnp.where(valid, course.steps, -1),
        status=status.astype(jnp.int8),
        final_state=counts_named(model._structure.compartments, counts),
    )
