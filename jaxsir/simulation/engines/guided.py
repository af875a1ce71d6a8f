"""The direct method, where it is known how often some transitions must fire before the horizon.

A run that `is_forced` fires each just so often, at uniform times, and leaves the others to chance.
A run that is not goes as usual, and stops if it fires one too often. Either way it keeps the log of
the density of those firings under the model, from which a particle filter makes its weight.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.models.compartments.jumps import Jump, total_of
from jaxsir.numerics.loops import choose
from jaxsir.numerics.native import computed_once
from jaxsir.numerics.random import streams
from jaxsir.simulation.engines.engine import Trace, each_slot, slot_draws
from jaxsir.simulation.engines.gillespie import Compartments
from jaxsir.simulation.results import Status
from jaxsir.simulation.state import Clock, Limits, State, may_step, moved, settled


def next_due(time: Array, until: Array, left: Array, uniform: Array) -> Array:
    """The first of `left` uniform times from now to the horizon, or `inf` if there are none."""
    share = -jnp.expm1(-streams.to_exponential(uniform) / left)
    due = jnp.minimum(time + (until - time) * share, until)
    return jnp.where((left > 0) & (left < jnp.inf), due, jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Guided(Compartments):
    """A run's `own` holds its "log_density", and two entries for each of `kinds`.

    Those are the firings "left", where `inf` leaves them open, and when the next is "due".
    """

    kinds: tuple[int, ...] = field(metadata={"static": True})
    is_forced: Array

    def block(
        self, stream: Array, state: State, limits: Limits, memory: None
    ) -> tuple[State, None, Trace]:
        def step(state: State, _: None, draw: Any) -> tuple[State, None, Array, None]:
            (uniform, exponential), own, time = draw, state.own, state.clock.time
            rates = self.model._rates(state.counts)
            going = may_step(state, limits) & jnp.isfinite(total_of(rates))
            guided = [rates[kind] for kind in self.kinds]
            watched = [
                jnp.where(left < jnp.inf, rate, 0)
                for left, rate in zip(own["left"], guided, strict=True)
            ]
            free = list(rates)
            for each, rate in zip(self.kinds, watched, strict=True):
                free[each] = jnp.where(self.is_forced, rates[each] - rate, rates[each])
            total, kind = Jump.among(free, uniform)
            due = reduce(jnp.minimum, own["due"])
            stop, wait = jnp.minimum(due, limits.until), exponential / total
            is_free = wait < stop - time
            is_due = ~is_free & (due < jnp.inf)
            kind = jnp.where(is_free, kind, -1)
            for each, when in zip(self.kinds, own["due"], strict=True):
                kind = jnp.where(is_due & (when == due), each, kind)
            kind = computed_once(jnp.where(going, kind, -1))

            fired = [kind == each for each in self.kinds]
            factor = _of_fired(fired, guided, 1.0)
            factor = jnp.where(_of_fired(fired, own["left"], 0.0) < jnp.inf, factor, 1)
            left = [n - has_fired for n, has_fired in zip(own["left"], fired, strict=True)]
            is_lost = reduce(jnp.logical_or, [n < 0 for n in left], factor == 0)
            elapsed = jnp.where(going & (stop < jnp.inf), jnp.minimum(wait, stop - time), 0)
            density = own["log_density"] - total_of(watched) * elapsed
            density -= streams.to_exponential(factor)
            # A firing that was due has not used its uniform.
            following = next_due(stop, limits.until, _of_fired(fired, left, 0.0), uniform)
            own = {
                "left": tuple(left),
                "due": tuple(
                    jnp.where(is_due & has_fired, following, when)
                    for has_fired, when in zip(fired, own["due"], strict=True)
                ),
                "log_density": jnp.where(is_lost, -jnp.inf, density),
            }
            later = state.clock.after(wait)
            # What the clock carries over from rounding must not take it past the stop.
            clock = choose(is_free & (later.time < stop), later, Clock.at(stop))
            clock = choose(kind >= 0, clock, state.clock)
            has_ended = going & (is_lost | (kind < 0))
            state = state._replace(
                own=own, status=jnp.where(has_ended, Status.HORIZON, state.status)
            )
            counts = self.after(state.counts, jnp.where(factor == 0, -1, kind))
            return moved(self.structure, state, counts, clock, kind >= 0), None, kind, None

        state, _, trace = each_slot(step, state, None, slot_draws(stream, self.slots))
        # A step sets the status at the horizon, where several firings may still be due at once.
        rate, never = self.rate_to_come(state), jnp.zeros_like(state.status, bool)
        return settled(self.structure, state, rate, limits, limits.until, never), None, trace


def _of_fired(fired: list[Array], values: Any, otherwise: Any) -> Array:
    for has_fired, value in zip(fired, values, strict=True):
        otherwise = jnp.where(has_fired, value, otherwise)
    return otherwise
