"""Taking a row of particles over a span of time, by any method."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.likelihood.particles import guidance
from jaxsir.models.compartments.jumps import Counts, total_of
from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.observed import laws
from jaxsir.models.observed.model import ObservedModel
from jaxsir.numerics.native import computed_once
from jaxsir.numerics.random import streams
from jaxsir.simulation.engines.engine import Engine
from jaxsir.simulation.engines.gillespie import Compartments
from jaxsir.simulation.engines.guided import Guided, next_due
from jaxsir.simulation.engines.leaps import Leaps
from jaxsir.simulation.engines.thinning import Thinning
from jaxsir.simulation.engines.tilted import Tilted
from jaxsir.simulation.lanes import advance_together
from jaxsir.simulation.methods import Method
from jaxsir.simulation.results import Status
from jaxsir.simulation.state import RUNNING, Clock, Limits, State

# Measured. A tile's last block is half wasted, and a guided row has fewer events than most.
_SLOTS, _GUIDED_SLOTS = 16, 4
# For one particle in one row. A run without end would otherwise hold up its whole filter.
_MOST_STEPS = 2**25
_DUE, _FORCED, _ADVANCE, _LEAD = range(4)


class Moved(NamedTuple):
    """Particles after a span. Each one's `status` is 0 unless it failed."""

    counts: Counts
    status: Array
    log_weights: Array
    time: Array


def step_within(step: Any, length: Any) -> Any:
    """The step that cuts a span into the fewest equal parts, none longer than `step`."""
    parts = jnp.maximum(jnp.ceil(length / step * (1 - 1e-4)), 1)
    return jnp.where(length > 0, length / parts, step)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Swarm:
    """A model and its method. Each of `known` has one value, or one for each particle.

    A particle that takes more than any `most_steps` in one part of a row has weight 0.
    """

    model: ObservedModel
    method: Method
    known: dict[str, Array]
    size: int = field(metadata={"static": True})
    most_steps: Array | None = None

    def first(self) -> tuple[Counts, Array]:
        """The initial counts, with the tallies and the cases so far, and whether they can be."""
        counts = self.model._counts(self.known)
        is_whole = [(each >= 0) & (each == each.round()) for each in counts.values()]
        is_possible = jnp.stack(jnp.broadcast_arrays(*is_whole)).all(0)
        is_possible &= total_of([each.astype(float) for each in counts.values()]) <= 2**30
        started = self.model._tallied(self.known, counts)._start()
        return tuple(self.each(jnp.where(is_possible, n, 0)) for n in started), self.each(
            is_possible
        )

    def each(self, value: Any) -> Array:
        """`value`, for every particle."""
        return jnp.broadcast_to(value, self.size)

    def cleared(self, counts: Counts, where: Any = True) -> Counts:
        """With the tallies back at 0."""
        people = len(self.model.compartments)
        tallies = (jnp.where(where, 0, tally) for tally in counts[people:-1])
        return (*counts[:people], *tallies, counts[-1])

    def over_laws(self, function: Any, counts: Counts, time: Array, *more: Array) -> Any:
        """`function(laws, *more)` for each particle, since a user's law is written for one."""

        def one(known: dict[str, Array], counts: Counts, *more: Array) -> Any:
            return function(self.model._laws(known, counts, time), *more)

        axes = {name: 0 if jnp.ndim(value) else None for name, value in self.known.items()}
        return jax.vmap(one, (axes, *[0] * (1 + len(more))))(self.known, counts, *more)

    def log_densities(self, counts: Counts, time: Array, seen: Array) -> list[Array]:
        """Of each column's value, given each particle."""

        def each_column(columns: list[Any]) -> list[Array]:
            filled = jnp.nan_to_num(seen)
            return [laws.log_density(law, filled[place]) for place, law in enumerate(columns)]

        densities = enumerate(self.over_laws(each_column, counts, time))
        return [jnp.where(jnp.isnan(seen[place]), 0, each) for place, each in densities]

    def drawn(self, key: Array, counts: Counts, time: Array) -> Array:
        """What might be seen of each particle, with axes (particle, column)."""

        def each_column(columns: list[Any], key: Array) -> Array:
            return jnp.stack(list(map(laws.draw, jax.random.split(key, len(columns)), columns)))

        return self.over_laws(each_column, counts, time, jax.random.split(key, self.size))

    def rates(self, counts: Counts, time: Any) -> list[Array]:
        """Each transition's, for every particle."""
        return self._simulated()._rates(counts, time)

    def freely(
        self, stream: Array, counts: Counts, start: Array, length: Array, going: Any
    ) -> Moved:
        """Simulate those that are `going`, with no regard to the data."""
        model = self._simulated()
        structure, method = model._structure, self.method
        engine: Engine = (Thinning if structure.is_timed else Compartments)(
            structure, model, slots=_SLOTS
        )
        if method.name != "exact":
            if method.step is not None:
                # A hair more, so that rounding leaves no sliver at the end.
                method = Method(method.name, step=step_within(method.step, length) * (1 + 1e-6))
            engine = Leaps(structure, engine, method)  # type: ignore[arg-type]
        start = start if structure.is_timed else jnp.zeros(())
        return self._advanced(stream, engine, counts, engine.own(), start, start + length, going)[0]

    def towards(
        self, stream: Array, counts: Counts, seen: Array, length: Array, going: Any, is_pinned: bool
    ) -> Moved:
        """Simulate, with the firings that `seen` calls for. See `guidance`."""
        if is_pinned:
            return self._part(stream, counts, seen, length, going, jnp.array(False), is_pinned)
        last = length * computed_once(guidance.forced_share(*self._guide(counts, seen), length))

        def part(number: Array, before: Moved) -> Moved:
            is_lead, going = number == 0, before.log_weights > -jnp.inf
            own = jnp.where(is_lead, streams.substream(stream, _LEAD), stream)
            span = jnp.where(is_lead, length - last, last)
            moved = self._part(own, before.counts, seen, span, going, is_lead, is_pinned)
            return moved._replace(status=jnp.maximum(before.status, moved.status))

        weights, zeros = self.each(jnp.where(going, 0.0, -jnp.inf)), jnp.zeros(self.size)
        first = Moved(counts, zeros.astype(jnp.int32), weights, zeros)
        return lax.fori_loop(jnp.int32(~jnp.any(last < length)), jnp.int32(2), part, first)

    def _guide(self, counts: Counts, seen: Array) -> tuple[Any, Counts, list[Array], Any]:
        """What `guidance` judges by: the form, counts of at least 1, their rates, the firings."""
        form, filled = self.model._form, tuple(jnp.maximum(count, 1) for count in counts)
        firings = guidance.required(form, self.model._named(self.known, counts, 0.0), seen)
        return form, filled, self.rates(filled, None), firings

    def _part(
        self,
        stream: Array,
        counts: Counts,
        seen: Array,
        length: Array,
        going: Any,
        is_lead: Array,
        is_pinned: bool,
    ) -> Moved:
        """The last part of a row or, with none forced, that which leads up to it."""
        form, filled, rates, firings = self._guide(counts, seen)
        lanes = jnp.arange(self.size, dtype=jnp.int32)
        # Resampling orders the particles, so which are free must be left to chance.
        turn = streams.words(streams.substream(stream, _FORCED), jnp.int32(0))[0]
        is_mixed = guidance.is_worthwhile(form, filled, rates, firings, length) & ~is_lead
        is_forced = is_mixed & ((lanes.astype(jnp.uint32) + turn) % guidance.FREE_EVERY > 0)
        is_forced |= is_pinned
        due = []
        for place, left in enumerate(firings):
            uniform, _ = streams.uniforms(
                streams.substream(stream, _DUE), place * self.size + lanes
            )
            uniform = computed_once(uniform)
            first = next_due(length if is_pinned else 0 * length, length, left, uniform)
            due.append(jnp.where(is_forced, first, jnp.inf))
        going &= jnp.stack(firings).min(0) >= 0
        kinds = tuple(guidance.deductions(form))
        moved, own = self._guided(stream, kinds, counts, firings, due, is_forced, length, going)
        is_met = (moved.log_weights == 0) & jnp.stack(
            [(n == 0) | (n == jnp.inf) | (is_lead & (n > 0)) for n in own["left"]]
        ).all(0)
        weights = own["log_density"]
        if not is_pinned:
            weights = jnp.where(is_mixed, guidance.log_weight(weights, firings, length), 0)
        return moved._replace(log_weights=jnp.where(is_met, weights, -jnp.inf))

    def tilted(
        self, stream: Array, counts: Counts, factors: list[Array], length: Array, going: Any
    ) -> Moved:
        """Simulate exactly with each rate multiplied by a factor, and weigh so as to undo that."""
        model, factors = self._simulated(), list(map(computed_once, factors))
        logs = tuple(computed_once(jnp.log(factor)) for factor in factors)
        engine = Tilted(model._structure, model, tuple(factors), logs, slots=_SLOTS)
        moved, own = self._advanced(stream, engine, counts, engine.own(), 0 * length, length, going)
        return moved._replace(log_weights=moved.log_weights + own["log_weight"])

    def until_fired(
        self, stream: Array, counts: Counts, kind: int, most: Array, length: Any, going: Array
    ) -> Moved:
        """Simulate exactly, but stop once a transition has fired more than `most` times."""
        never, free = [jnp.inf], jnp.zeros((), bool)
        return self._guided(stream, (kind,), counts, [most], never, free, length, going)[0]

    def _guided(
        self,
        stream: Array,
        kinds: tuple[int, ...],
        counts: Counts,
        left: Any,
        due: Any,
        is_forced: Array,
        length: Array,
        going: Array,
    ) -> tuple[Moved, dict[str, Any]]:
        model = self._simulated()
        engine = Guided(model._structure, model, kinds, is_forced, slots=_GUIDED_SLOTS)
        own = {"left": tuple(left), "due": tuple(due), "log_density": 0.0}
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), own)
        return self._advanced(stream, engine, counts, own, jnp.zeros(()), length, going)

    def _simulated(self) -> CompartmentModel:
        return self.model._tallied(self.known, {})

    def _advanced(
        self,
        stream: Array,
        engine: Engine,
        counts: Counts,
        own: dict[str, Any],
        start: Array,
        until: Array,
        going: Any,
    ) -> tuple[Moved, dict[str, Any]]:
        time = self.each(start)
        status = self.each(jnp.where(going, RUNNING, Status.HORIZON)).astype(jnp.int32)
        own = jax.tree.map(self.each, own)
        state = State(counts, Clock.at(time), counts[0], time, time, status, status, own)
        most = _MOST_STEPS if self.most_steps is None else jnp.minimum(self.most_steps, _MOST_STEPS)
        limits = Limits(jnp.asarray(until, float), jnp.asarray(most, jnp.int32))
        state = advance_together(streams.substream(stream, _ADVANCE), engine, state, limits)
        failure = jnp.where(state.status == Status.HORIZON, 0, state.status)
        if self.most_steps is not None:
            has_run_away = failure == Status.MAX_EVENTS
            going, failure = going & ~has_run_away, jnp.where(has_run_away, 0, failure)
        weights = self.each(jnp.where(going, 0.0, -jnp.inf))
        return Moved(state.counts, failure, weights, state.clock.time), state.own
