"""Tau-leaping and the diffusion approximation: many events in each step.

Over a step, each transition fires a Poisson number of times or, for the diffusion, a normal
number with the same mean and variance. The diffusion carries each fraction of a firing over to
the next step, so its counts are whole numbers too, and lose nothing at a hundred million.

A step that the user sets holds the rates at its start (Euler). The default step is error
controlled, exact where counts are small, and of second order: its first half reaches the midpoint,
and its second extrapolates the rates from there (Anderson and Koyama 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.compartments.jumps import Counts, Jump, total_of
from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.numerics.loops import buffered_while, choose
from jaxsir.numerics.native import native_while
from jaxsir.numerics.random import streams
from jaxsir.numerics.random.poisson import poissons
from jaxsir.simulation import course as courses
from jaxsir.simulation import firings as firing
from jaxsir.simulation import step_size
from jaxsir.simulation.course import Course
from jaxsir.simulation.direct import Run
from jaxsir.simulation.engine import LEAPS
from jaxsir.simulation.journal import Pages
from jaxsir.simulation.request import Request
from jaxsir.simulation.results import Outbreak, Status
from jaxsir.simulation.tally import Clock

_EXACT_EVENTS_BETWEEN_PLANS = 64
_FIRST_HALF, _SECOND_HALF, _PART_WAY = range(3)


class Progress(NamedTuple):
    """A run's state, whether it goes on, and each transition's fraction of a firing."""

    course: Course
    going: Array
    fractions: Array


class Drawn(NamedTuple):
    """A step so far: its firings, what they left unused, and the fractions left over."""

    firings: Array
    unused: Counts
    fractions: Array


@dataclass
class _Leaps(Run):
    model: CompartmentModel

    def __post_init__(self) -> None:
        super().__post_init__()
        self.changes, self.method = self.model._structure.changes, self.request.method
        self.is_diffusion = self.method.name == "sde"
        self.leap_stream = streams.substream(self.stream, LEAPS)
        self.horizon = jnp.inf if self.until is None else self.until

    def set_step(self, now: Progress, pages: Pages, active: ArrayLike) -> tuple[Progress, Pages]:
        """One step of the length that the user set."""
        course, rates = now.course, self.model._rates(now.course.counts)
        stream = streams.substream(self.leap_stream, course.steps)
        length = 1 / total_of(rates) if self.method.follows_rate else self.method.step.astype(float)
        length = jnp.minimum(length, self._time_left(course))
        going = courses.may_step(self.model, course, total_of(rates), self.until) & active
        drawn = self._fired(stream, _FIRST_HALF, self._nothing(now), rates, length, going)
        return self._ended(stream, course, pages, drawn, None, length, going)

    def plan(self, course: Course) -> tuple[step_size.Plan, Array]:
        """The plan from here, and whether to leap."""
        rates, tolerance = self.model._rates(course.counts), self.method.tolerance.astype(float)
        plan = step_size.plan(course.counts, rates, self.changes, tolerance)
        return plan, plan.is_worthwhile & courses.may_step(
            self.model, course, total_of(rates), self.until
        )

    def leap(self, now: Progress, pages: Pages, active: ArrayLike) -> tuple[Progress, Pages]:
        """One error-controlled step, which ends early at any critical event."""
        course, (plan, _), going = now.course, self.plan(now.course), jnp.asarray(active)
        stream = streams.substream(self.leap_stream, course.steps)
        which, when = streams.uniforms(stream, jnp.int32(0))
        critical_rate, kind = Jump.among(plan.critical, which)
        wait = -jnp.log(when) / critical_rate
        length = jnp.minimum(jnp.minimum(plan.length, self._time_left(course)), wait)

        drawn = self._fired(
            stream, _FIRST_HALF, self._nothing(now), plan.leaping, length / 2, going
        )
        halfway = firing.applied(course.counts, self.changes, drawn.firings)
        midway = self.model._rates(halfway)
        usable = jnp.isfinite(total_of(midway))
        later = [
            jnp.where(is_critical, 0, jnp.maximum(2 * middle - first, 0))
            for is_critical, middle, first in zip(
                plan.is_critical, midway, plan.leaping, strict=True
            )
        ]
        drawn = self._fired(stream, _SECOND_HALF, drawn, later, length / 2, going & usable)
        # A run stops where a rate failed, and the summary finds it there.
        course = course._replace(counts=choose(usable, course.counts, halfway))
        kind = jnp.where(wait <= length, kind, -1)
        return self._ended(stream, course, pages, drawn, kind, length, going & usable)

    def controlled(self, now: Progress, pages: Pages, active: ArrayLike) -> tuple[Progress, Pages]:
        """Leaps for as long as they are worthwhile, then some exact events."""
        now, pages = buffered_while(
            lambda now: self.plan(now.course)[1] & active, self.leap, now, pages
        )
        (course, going), pages = self.events(
            (now.course, jnp.bool_(True)), pages, active, _EXACT_EVENTS_BETWEEN_PLANS
        )
        return Progress(course, going, now.fractions), pages

    def _time_left(self, course: Course) -> Array:
        return self.horizon - course.clock.time

    def _nothing(self, now: Progress) -> Drawn:
        none = jnp.zeros(len(self.changes), int)
        return Drawn(none, now.course.counts, now.fractions)

    def _fired(
        self, stream: Array, part: int, drawn: Drawn, rates: Sequence[Array], time: Array, go: Array
    ) -> Drawn:
        """`drawn`, and the firings of `time` more at these rates."""
        stream, most = streams.substream(stream, part), courses.largest_count()
        rate = jnp.stack(rates)
        # More than this would empty what a transition uses, or else overflow what it makes.
        means = jnp.where(go & (rate > 0), jnp.minimum(rate * time, 1.5 * most), 0)
        fractions = drawn.fractions
        if self.is_diffusion:
            uniforms, _ = streams.uniforms(stream, jnp.arange(len(means), dtype=jnp.int32))
            whole = jnp.floor(means)
            rest = means - whole + jnp.sqrt(means) * streams.to_normal(uniforms) + fractions
            wanted = whole.astype(int) + jnp.round(rest).astype(int)
            fractions = rest - jnp.round(rest)
        else:
            wanted = poissons(stream, means)
        coin = streams.words(stream, jnp.int32(2**31 - 1))[0] & 1 == 1
        firings, unused = firing.limited(
            list(wanted), drawn.unused, self.changes, coin, reversible=self.is_diffusion
        )
        return Drawn(drawn.firings + jnp.stack(firings), unused, fractions)

    def _ended(
        self,
        stream: Array,
        course: Course,
        pages: Pages,
        drawn: Drawn,
        critical: Array | None,
        length: Array,
        going: Array,
    ) -> tuple[Progress, Pages]:
        """The run after a step's firings and any `critical` event, unless they overflow."""
        as_floats = tuple(count.astype(float) for count in course.counts)
        *people, cases = firing.applied(as_floats, self.changes, drawn.firings.astype(float))
        fits = jnp.maximum(total_of(people), cases) <= courses.largest_count()
        fault = jnp.where(going & ~fits, Status.OVERFLOW, course.fault)
        going &= fits

        counts = firing.applied(course.counts, self.changes, drawn.firings)
        if critical is not None:
            after = self.model._after(counts, critical)
            counts = choose(jnp.stack(after).min() >= 0, after, counts)
        at_horizon = Clock(self.horizon + jnp.zeros(()), jnp.zeros(()))
        clock = choose(length < self._time_left(course), course.clock.after(length), at_horizon)

        def counts_at(time: Array) -> Counts:
            share = jnp.clip((time - course.clock.time) / length, 0, 1)
            so_far = firing.part_way(streams.substream(stream, _PART_WAY), drawn.firings, share)
            return firing.applied(course.counts, self.changes, so_far)

        pages = self.journal.fill(pages, clock.time, counts_at, going)
        counts, clock = choose(going, (counts, clock), (course.counts, course.clock))
        course = courses.moved(self.model, course._replace(fault=fault), counts, clock, going)
        return Progress(course, going, drawn.fractions), pages


def run(stream: Array, model: CompartmentModel, request: Request) -> Outbreak:
    """One run, from its stream of random numbers."""
    leaps = _Leaps(stream, model, request)
    (course, valid), pages = leaps.begin()
    first = Progress(course, valid, jnp.zeros(len(leaps.changes)))
    advance = leaps.controlled if request.method.is_controlled else leaps.set_step
    last, pages = native_while(lambda now: now.going, advance, first, pages)
    return leaps.finish(last.course, pages)
