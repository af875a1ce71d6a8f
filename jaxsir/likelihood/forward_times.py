"""The forward pass for exact removal times.

Weights over c are multiplied by the removal rate at each removal, and evolved across each gap.
A finished outbreak ends at c = n. An ongoing one crosses one more gap, and sums over c.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsir.likelihood.birth_process import (
    Filtered,
    Process,
    Sizes,
    Window,
    before_first_removal,
    evolve,
)
from jaxsir.likelihood.expected_path import expected_infected
from jaxsir.likelihood.removals import Removals

_USUAL_RISE = 8


def stops_of(removals: Removals) -> tuple[Array, Array]:
    """The times at which the pass stops, padded, and how many: each removal, then any end."""
    if removals.end is None:
        return jnp.asarray(removals.times), removals.count
    is_end = jnp.arange(len(removals.times) + 1) == removals.count
    return jnp.where(is_end, removals.end, jnp.append(removals.times, jnp.inf)), removals.count + 1


def forward(process: Process, removals: Removals, sizes: Sizes) -> Filtered:
    """The log likelihood, and the weights just before each stop."""
    times, stops = stops_of(removals)
    first, is_banded = before_first_removal(process, sizes), sizes.band < sizes.infected
    middles = expected_infected(process, removals, first[0], times, stops) if is_banded else None

    def past_removal(carry: tuple[Window, Array], step: tuple[Any, ...]) -> tuple[Any, Window]:
        window, total = carry
        removed, start, gap, middle = step

        def cross_gap() -> tuple[Window, Array]:
            weights = window.weights * process.rates(window.infected, removed - 1)[1]
            moved = Window(window.lowest, weights)
            least = process.least_infected(removed, removals.count)
            if is_banded:
                moved = moved.centred(sizes.band, _reachable(window, middle), least, process.size)

            def cross(steady: Process, length: Array, carry: tuple[Window, Array]) -> Any:
                weights, log_mass = evolve(steady, carry[0], removed, length, least=least)
                return Window(carry[0].lowest, weights), carry[1] + log_mass

            return process.in_steady_parts(start, gap, cross, (moved, total))

        return lax.cond(removed < stops, cross_gap, lambda: carry), window

    steps = 1 + jnp.arange(len(times), dtype=float), times, jnp.diff(times, append=jnp.inf)
    (last, total), windows = lax.scan(past_removal, first, (*steps, middles))
    if removals.end is None:
        ended = jnp.where(last.infected == removals.count, last.weights, 0).sum()
        total += jnp.log(ended * process.gamma)
    return Filtered(total, windows, last)


def _reachable(window: Window, middle: Array) -> Array:
    """At unlikely rates the smoother may leap past all the weight. Only a leap pays for a mean."""
    half = len(window.weights) / 2
    leaps = middle > window.lowest + half + _USUAL_RISE
    return lax.cond(leaps, lambda: jnp.minimum(middle, window.mean + half / 2), lambda: middle)


def upper_bound(process: Process, removals: Removals) -> Array:
    """A cheap bound on the log likelihood: the greatest hazards times the best survival."""
    removed = 1 + jnp.arange(len(removals.times) - 1, dtype=float)
    awaited = removed < removals.count
    span = jnp.where(awaited, jnp.diff(removals.times), 0).sum()
    hazards = jnp.where(awaited, jnp.log(process.gamma * (process.size - removed)), 0).sum()
    return hazards - process.gamma * span + process.log_chance_of_fitting(span)
