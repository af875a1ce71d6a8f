"""Any Markov model, exactly, by Gillespie's direct method.

The wait for the next event is exponential with the total rate, and each transition is that event
with probability in proportion to its own rate.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.numerics.loops import choose, get
from jaxsir.numerics.native import native, native_while
from jaxsir.simulation import course as courses
from jaxsir.simulation import lanes
from jaxsir.simulation.course import Course, Markov
from jaxsir.simulation.engine import BLOCK
from jaxsir.simulation.gillespie import draw_of, uniform_pairs
from jaxsir.simulation.journal import Journal, Pages
from jaxsir.simulation.request import Request, event_budget, is_valid
from jaxsir.simulation.results import Outbreak

# A run's state, and whether its last step took place.
Progress = tuple[Course, Array]


def step(model: Markov, course: Course, pair: Array, until: Array | None) -> tuple[Course, Array]:
    """The run after one event, and that event's kind. A run that has stopped stays, with -1."""
    rate, kind = model._jump(course.counts, pair.real)
    going = courses.may_step(model, course, rate, until)
    clock = choose(going, course.clock.after(pair.imag / rate), course.clock)
    happens = going & (clock.time < jnp.inf if until is None else clock.time <= until)
    kind = jnp.where(happens, kind, -1)
    return courses.moved(model, course, model._after(course.counts, kind), clock, kind >= 0), kind


@dataclass
class Run:
    """One run of a Markov model, and the parts of its loop that every method shares."""

    stream: Array
    model: Markov
    request: Request

    def __post_init__(self) -> None:
        self.until, self.journal = self.request.limits.until, Journal(self.request)

    def begin(self) -> tuple[Progress, Pages]:
        """The state and the buffers at time 0."""
        budget, valid = event_budget(self.model, self.request), is_valid(self.model, self.request)
        course = courses.start(self.model, self.model._start(), budget, valid)
        return (course, valid), self.journal.begin(course)

    def events(
        self, progress: Progress, pages: Pages, active: ArrayLike, most: int = BLOCK
    ) -> tuple[Progress, Pages]:
        """Up to `most` events, one by one."""
        first = progress[0].steps
        pairs = draw_of(uniform_pairs(self.stream, first + jnp.arange(most, dtype=jnp.int32))).pair

        def one(progress: Progress, pages: Pages, active: ArrayLike) -> tuple[Progress, Pages]:
            before = progress[0]
            course, kind = step(self.model, before, get(pairs, before.steps - first), self.until)
            pages = self.journal.event(
                pages, before, course.clock.time, jnp.where(active, kind, -1)
            )
            return (course, kind >= 0), pages

        def proceed(progress: Progress) -> Array:
            return progress[1] & (progress[0].steps - first < most) & active

        return native_while(proceed, one, progress, pages)

    def finish(self, course: Course, pages: Pages) -> Outbreak:
        """The result of a run that has stopped."""
        return self.journal.finish(pages, course, _summary(self.model, course, self.until))


def _summary(model: Markov, course: Course, until: Array | None) -> Outbreak:
    rate = model._jump(course.counts, jnp.zeros_like(course.peak_time)).rate
    summary = courses.summarise(model, course, rate, until)
    if not isinstance(model, CompartmentModel):
        return summary
    rates = jnp.stack(model._rates(course.counts))
    worst = jnp.where(jnp.isnan(rates), jnp.inf, rates).argmax(0)
    culprit = jnp.where(jnp.isfinite(rate) | (course.fault != 0), -1, worst).astype(jnp.int32)
    return replace(summary, _culprit=culprit, _transitions=model.transitions)


def run(stream: Array, model: Markov, request: Request) -> Outbreak:
    """One run, from its stream of random numbers."""
    one = Run(stream, model, request)
    (course, _), pages = native_while(lambda progress: progress[1], one.events, *one.begin())
    return one.finish(course, pages)


def summaries(stream: Array, model: CompartmentModel, request: Request, count: Array) -> Outbreak:
    """The first `count` of a tile of runs, in vector lanes. Later rows are meaningless."""
    until = request.limits.until
    valid = jax.vmap(is_valid, (0, None))(model, request) & (jnp.arange(len(stream)) < count)
    first = courses.start(model, model._start(), event_budget(model, request), valid)

    def advance(inputs: tuple[Array, CompartmentModel], course: Course) -> tuple[Course, Array]:
        after = native(partial(_in_every_lane, *inputs, course, until))
        return after, after.steps - course.steps == lanes.EVENTS_PER_REFILL

    return _summary(model, lanes.refilled(advance, (stream.T, model), first, count), until)


def _in_every_lane(
    stream: Array, model: CompartmentModel, course: Course, until: Array | None
) -> Course:
    ahead = jnp.arange(lanes.EVENTS_PER_REFILL, dtype=jnp.int32)[:, None]
    pairs = uniform_pairs(stream, course.steps + ahead)

    def one(row: Array, course: Course) -> Course:
        return step(model, course, draw_of(get(pairs, row)).pair, until)[0]

    return lax.fori_loop(0, lanes.EVENTS_PER_REFILL, one, course)
