"""Any Markov model, exactly, by Gillespie's direct method.

The wait for the next event is exponential with the total rate, and each transition is that event
with probability in proportion to its own rate. Waits have no memory, so where the rates step, a
run stops and draws again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.models.compartments.jumps import Counts, Jump, total_of
from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.compartments.structure import Structure
from jaxsir.numerics.loops import choose
from jaxsir.numerics.native import computed_once
from jaxsir.numerics.tables import Table, count_while
from jaxsir.simulation.engines.engine import SLOTS, Engine, Trace, each_slot, slot_draws
from jaxsir.simulation.engines.transmission import Transmission, unfused
from jaxsir.simulation.state import Limits, State, is_within, may_step, moved, settled

# From the counts and a uniform.
Jumps = Callable[[Counts, Array], Jump]


@dataclass(frozen=True)
class Gillespie(Engine):
    """The direct method. Each kind of model says how it jumps."""

    structure: Structure = field(metadata={"static": True})
    slots: int = field(default=SLOTS, kw_only=True, metadata={"static": True})

    def jumps(self, time: Array, until: Array) -> tuple[Jumps, Array]:
        """How the model jumps from `time` on, and when that changes, or else `until`."""
        raise NotImplementedError

    def after(self, counts: Counts, kind: Array) -> Counts:
        """The counts after an event of this kind, or of none if it is -1."""
        return self.structure.after(counts, kind)

    def block(
        self, stream: Array, state: State, limits: Limits, memory: None
    ) -> tuple[State, None, Trace]:
        jump, stop = self.jumps(state.clock.time, limits.until)

        def step(state: State, _: None, draw: Any) -> tuple[State, None, Array, None]:
            uniform, exponential = draw
            rate, kind = jump(state.counts, uniform)
            going = may_step(state, limits._replace(until=stop)) & (rate > 0) & (rate < jnp.inf)
            # The sign of the wait says whether there is one, which saves an array of flags.
            wait = exponential / jnp.where(going, rate, -1)
            clock = choose(wait >= 0, state.clock.after(wait), state.clock)
            kind = computed_once(jnp.where((wait >= 0) & is_within(clock, stop), kind, -1))
            counts = self.after(state.counts, kind)
            return moved(self.structure, state, counts, clock, kind >= 0), None, kind, None

        state, _, trace = each_slot(step, state, None, slot_draws(stream, self.slots), unroll=2)
        rate, has_passed = (
            jump(state.counts, jnp.zeros_like(stop)).rate,
            ~is_within(state.clock, stop),
        )
        return settled(self.structure, state, rate, limits, stop, has_passed), None, trace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExponentialStages(Gillespie):
    """SIR or SEIR. `leaving` is the rate of removal for each case, and then any rate of onset."""

    transmission: Transmission
    leaving: tuple[Array, ...]

    def jumps(self, time: Array, until: Array) -> tuple[Jumps, Array]:
        transmission, stop = self.transmission.at(time, until)

        def jump(counts: Counts, uniform: Array) -> Jump:
            stages = zip(self.leaving, counts[-3:0:-1], strict=True)
            leaving = [unfused(rate * count.astype(float)) for rate, count in stages]
            return Jump.among([transmission.rate(counts), *leaving], uniform)

        return jump, stop


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compartments(Gillespie):
    """A compartment model whose rates do not depend on the time."""

    model: CompartmentModel

    def jumps(self, time: Array, until: Array) -> tuple[Jumps, Array]:
        return lambda counts, uniform: Jump.among(self.model._rates(counts), uniform), until

    def rate_to_come(self, state: State) -> Array:
        """0 if nothing can ever happen again, and not finite if a rate has failed."""
        return total_of(self.model._rates(state.counts))

    def settled_at(self, state: State, limits: Limits) -> State:
        """`settled`, for a run that steps to its horizon and not past it."""
        rate, has_reached = self.rate_to_come(state), state.clock.time >= limits.until
        return settled(self.structure, state, rate, limits, limits.until, has_reached)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chain(Gillespie):
    """A finite chain, from the running totals along each row of its rates."""

    totals: Table

    def jumps(self, time: Array, until: Array) -> tuple[Jumps, Array]:
        def jump(counts: Counts, uniform: Array) -> Jump:
            last = self.totals.length - 1
            rate = self.totals[counts[0], jnp.full_like(counts[0], last)]

            def is_passed(state: Any) -> Array:
                return self.totals[counts[0], state] <= uniform * rate

            return Jump(rate, count_while(is_passed, last, rate.shape))

        return jump, until

    def after(self, counts: Counts, kind: Array) -> Counts:
        state = jnp.where(kind < 0, counts[0], kind)
        return state, counts[1] + jnp.maximum(state - counts[0], 0)
