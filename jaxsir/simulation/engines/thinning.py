"""A compartment model whose rates depend on the time, exactly, by thinning (Ogata 1981).

Over a window, candidates come at a constant rate that bounds the true total. Each is an event with
the chance of the true rate over the bound. The window doubles when it holds no candidate, and
halves at a rejection, so it finds the scale on which the rates change.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.models.compartments.jumps import Jump, total_of
from jaxsir.models.compartments.windows import next_after
from jaxsir.numerics.loops import choose
from jaxsir.simulation.engines.engine import Trace, each_slot, slot_draws
from jaxsir.simulation.engines.gillespie import Compartments
from jaxsir.simulation.results import Status
from jaxsir.simulation.state import RUNNING, Clock, Limits, State, may_step, moved

# A run gives up after so many windows and candidates in a row with no event.
_MOST_IDLE = 2**22


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Thinning(Compartments):
    """A run remembers its window's length, the time of its last event, and its slots since."""

    def own(self) -> dict[str, Any]:
        return {"reach": jnp.ones(()), "last_event": jnp.zeros(()), "idle": jnp.int32(0)}

    def rate_to_come(self, state: State) -> Array:
        counts, time = state.counts, state.clock.time
        later = total_of(self.model._highest(counts, time, jnp.full_like(time, jnp.inf)))
        return total_of(self.model._rates(counts, time)) + (later != 0)

    def block(
        self, stream: Array, state: State, limits: Limits, memory: None
    ) -> tuple[State, None, Trace]:
        def step(state: State, _: None, draw: Any) -> tuple[State, None, Array, None]:
            (time, lost), own, (uniform, exponential) = state.clock, state.own, draw
            going = may_step(state, limits) & (time < limits.until)
            nearest = next_after(time)
            end = jnp.minimum(jnp.maximum(time + own["reach"], nearest), limits.until)
            bound = total_of(self.model._highest(state.counts, time, end))
            is_bounded, wait = jnp.isfinite(bound), exponential / bound
            is_candidate = (bound > 0) & (wait + lost < end - time)
            clock = choose(is_candidate, state.clock.after(wait), Clock.at(end))
            clock = choose(going & is_bounded, clock, state.clock)

            rates = self.model._rates(state.counts, clock.time)
            total = total_of(rates)
            fails = going & (clock.time < jnp.inf) & ~jnp.isfinite(total)
            fails |= going & ~is_bounded & (end <= nearest)
            happens = going & ~fails & is_bounded & is_candidate & (uniform * bound < total)
            # Given that, the uniform is spread evenly below the true rate.
            kind = Jump.among(rates, jnp.minimum(uniform * bound / total, _below_one(total))).kind
            kind = jnp.where(happens, kind, -1)

            factor = jnp.where(is_candidate | ~is_bounded, 0.5, 2.0)
            reach = jnp.minimum(factor * (end - time), jnp.finfo(time.dtype).max)
            own = own | {
                "reach": jnp.where(going & ~happens, reach, own["reach"]),
                "last_event": jnp.where(happens, clock.time, own["last_event"]),
                "idle": jnp.where(happens, 0, own["idle"] + going),
            }
            state = state._replace(own=own, status=jnp.where(fails, Status.INVALID, state.status))
            counts = self.after(state.counts, kind)
            return moved(self.structure, state, counts, clock, happens), None, kind, None

        # A slot looks at the rates only where it ends.
        is_sound = jnp.isfinite(total_of(self.model._rates(state.counts, state.clock.time)))
        fails = (state.status == RUNNING) & ~is_sound
        state = state._replace(status=jnp.where(fails, Status.INVALID, state.status))
        state, _, trace = each_slot(step, state, None, slot_draws(stream, self.slots))
        return self.settled_at(state, limits), None, trace

    def settled_at(self, state: State, limits: Limits) -> State:
        limits = limits._replace(steps=jnp.where(state.own["idle"] < _MOST_IDLE, limits.steps, 0))
        state = super().settled_at(state, limits)
        is_over = state.status == Status.FINISHED
        return state._replace(clock=choose(is_over, Clock.at(state.own["last_event"]), state.clock))


def _below_one(like: Array) -> float:
    return 1 - float(jnp.finfo(like.dtype).epsneg)
