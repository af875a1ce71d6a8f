"""Tau-leaping, the binomial step and the diffusion approximation: many events in each step.

A step that the user sets holds the rates at its start (Euler). The default step is error
controlled, exact where counts are small, and of second order: its first half reaches the midpoint,
and its second extrapolates the rates from there (Anderson and Koyama 2012). Any step ends early
where a rate steps in time.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.models.compartments.intervals import Interval
from jaxsir.models.compartments.jumps import Counts, Jump, total_of
from jaxsir.models.compartments.structure import Structure
from jaxsir.models.compartments.windows import steady_until
from jaxsir.numerics.loops import choose
from jaxsir.numerics.native import computed_once
from jaxsir.numerics.random import streams
from jaxsir.simulation.engines import firings, step_size
from jaxsir.simulation.engines.engine import LEAPS, Engine, Trace
from jaxsir.simulation.engines.firings import Drawn
from jaxsir.simulation.engines.gillespie import Compartments
from jaxsir.simulation.methods import USUAL_TOLERANCE, Method
from jaxsir.simulation.results import Status
from jaxsir.simulation.state import RUNNING, Clock, Limits, State, largest_count, may_step, moved

_LEAPS_IN_BLOCK = 8
_FIRST_HALF, _SECOND_HALF = range(2)
# Beyond the substreams that a whole step takes, one for each transition.
_PART_WAY = 2**20


class _Leap(NamedTuple):
    """What the recorder needs to fill in a leap."""

    start: Array
    firings: tuple[Array, ...]
    stream: tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Leaps(Engine):
    """A block is a few leaps. Where the next is not worthwhile, a block of `exact` follows."""

    structure: Structure = field(metadata={"static": True})
    exact: Compartments
    method: Method

    def own(self) -> dict[str, Any]:
        return self.exact.own() | {"fractions": (jnp.zeros(()),) * len(self.structure.changes)}

    def block(
        self, stream: Array, state: State, limits: Limits, memory: None
    ) -> tuple[State, None, Trace]:
        of_leaps = computed_once(streams.substream(stream, LEAPS))

        def slot(state: State, place: Array) -> tuple[State, Trace]:
            own = computed_once(streams.substream(of_leaps, place))
            plan, end, going = self._plan(state, limits)
            none = jnp.zeros((len(plan.leaping), *going.shape), int)
            after, fired = lax.cond(
                going.any(), lambda: self._leap(own, state, plan, end, going), lambda: (state, none)
            )
            leap = _Leap(state.clock.time, tuple(fired), tuple(streams.substream(own, _PART_WAY)))
            kind = jnp.full_like(state.steps, -1)
            return after, Trace(state.counts, state.steps, after.clock.time, kind, leap)

        state, trace = lax.scan(slot, state, jnp.arange(_LEAPS_IN_BLOCK, dtype=jnp.uint32))
        state = self.exact.settled_at(state, limits)
        if not self.method.is_controlled:
            return state, None, trace

        is_exact = (state.status == RUNNING) & ~self._plan(state, limits)[2]
        # The exact engine leaves a run alone if it has stopped.
        paused = state._replace(
            status=jnp.where(is_exact, RUNNING, Status.HORIZON).astype(jnp.int32)
        )
        after, _, events = self.exact.block(stream, paused, limits, None)
        blank = jax.tree.map(lambda leaf: jnp.zeros(events.time.shape, leaf.dtype), trace.detail)
        both = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), trace, events._replace(detail=blank)
        )
        return choose(is_exact, after, state), None, both

    def counts_at(self, time: Array, slot: Trace) -> Counts:
        start, fired, stream = slot.detail
        share = jnp.where(time > start, jnp.minimum((time - start) / (slot.time - start), 1), 0)
        so_far = firings.part_way(jnp.stack(stream), jnp.stack(fired), share)
        return firings.applied(slot.counts, self.structure.changes, so_far)

    def _plan(self, state: State, limits: Limits) -> tuple[step_size.Plan, Array, Array]:
        """The next leap, a time that it must not pass, and whether to take it."""
        method, counts, time = self.method, state.counts, state.clock.time
        rates, to_come = self.exact.model._rates(counts, time), self.exact.rate_to_come(state)
        going = (
            may_step(state, limits) & (time < limits.until) & (to_come > 0) & (to_come < jnp.inf)
        )
        if method.is_controlled:
            share = method.tolerance.astype(float)
            people = counts[: -1 - self.structure.tallies]
            plan = step_size.plan(people, rates, self.structure.changes, share)
        else:
            length = 1 / total_of(rates) if method.follows_rate else method.step.astype(float)
            share, plan = USUAL_TOLERANCE, step_size.Plan([], rates, [], length)
        end = limits.until
        if self.structure.is_timed:
            reach = jnp.where(going, jnp.minimum(time + plan.length, end), time)
            tolerance = share if method.step is None else None
            steady = steady_until(self.exact.model, counts, Interval(time, reach), tolerance)
            end = jnp.where(steady < reach, steady, end)
            plan = plan._replace(length=jnp.minimum(plan.length, end - time))
        return plan, end, going & plan.is_worthwhile if method.is_controlled else going

    def _leap(
        self, stream: Array, state: State, plan: step_size.Plan, end: Array, going: Array
    ) -> tuple[State, Array]:
        """One step, and its firings. An error-controlled one ends early at any critical event."""
        changes, (time, _), own = self.structure.changes, state.clock, state.own
        length, critical, status = jnp.minimum(plan.length, end - time), None, state.status
        none = jnp.zeros((len(changes), *time.shape), int)
        drawn = Drawn(none, state.counts, jnp.stack(own["fractions"]))

        def fired(drawn: Drawn, stream: Array, rates: list[Array], span: Array) -> Drawn:
            means = [jnp.where(going & (rate > 0), rate * span, 0) for rate in rates]
            return firings.more(computed_once(stream), self.method.name, changes, drawn, means)

        if not self.method.is_controlled:
            drawn = fired(drawn, stream, plan.leaping, length)
        else:
            which, when = streams.uniforms(stream, jnp.int32(0))
            rate, kind = Jump.among(plan.critical, which)
            wait = jnp.where(rate > 0, streams.to_exponential(when) / rate, jnp.inf)
            critical, length = jnp.where(wait <= length, kind, -1), jnp.minimum(length, wait)
            drawn = fired(drawn, streams.substream(stream, _FIRST_HALF), plan.leaping, length / 2)
            halfway = (
                firings.applied(state.counts, changes, drawn.firings),
                Clock.at(time + length / 2),
            )
            midway = self.exact.model._rates(halfway[0], halfway[1].time)
            # A run stops where a rate failed, so that the rate can be named.
            fails = going & ~jnp.isfinite(total_of(midway))
            state = choose(fails, state._replace(counts=halfway[0], clock=halfway[1]), state)
            status, going = jnp.where(fails, Status.INVALID, status), going & ~fails
            pairs = zip(plan.is_critical, midway, plan.leaping, strict=True)
            later = [
                jnp.where(is_critical, 0, 2 * middle - first)
                for is_critical, middle, first in pairs
            ]
            drawn = fired(drawn, streams.substream(stream, _SECOND_HALF), later, length / 2)

        as_floats = tuple(count.astype(float) for count in state.counts)
        *people, cases = firings.applied(as_floats, changes, drawn.firings.astype(float))
        fits = computed_once(jnp.maximum(total_of(people), cases)) <= largest_count(none.dtype)
        status, going = jnp.where(going & ~fits, Status.OVERFLOW, status), going & fits
        counts = firings.applied(state.counts, changes, drawn.firings)
        if critical is not None:
            after = self.structure.after(counts, critical)
            counts = choose(jnp.stack(after).min(0) >= 0, after, counts)
        clock = choose(length < end - time, state.clock.after(length), Clock.at(end))
        own = own | {"fractions": tuple(drawn.fractions)}
        if self.structure.is_timed:
            has_fired = (drawn.firings != 0).any(0) | (False if critical is None else critical >= 0)
            own["last_event"] = jnp.where(has_fired, clock.time, own["last_event"])
        counts, clock, own = choose(
            going, (counts, clock, own), (state.counts, state.clock, state.own)
        )
        state = state._replace(status=status.astype(jnp.int32), own=own)
        return moved(self.structure, state, counts, clock, going), jnp.where(
            going, drawn.firings, 0
        )
