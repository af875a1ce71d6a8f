"""How long a leap may be (Cao, Gillespie and Petzold 2006).

A transition is critical if it changes a count that is small, and it then fires once at a time.
Over a leap of the others, no count's mean change or standard deviation may pass a share of it.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsir.models.compartments.jumps import Counts, total_of
from jaxsir.simulation.engines.firings import Changes

_CRITICAL_FIRINGS = 10
# A rate function does not declare its order, so each is taken to be that of an infection.
_ORDER = 2
# A leap costs about as much as this many exact events.
_FEWEST_EVENTS = 20


class Plan(NamedTuple):
    """Each rate, either among those that leap or among the critical, and the longest leap."""

    is_critical: list[Array]
    leaping: list[Array]
    critical: list[Array]
    length: Array

    @property
    def is_worthwhile(self) -> Array:
        """Whether a leap would hold enough events to beat simulating them exactly."""
        expected = jnp.minimum(self.length, 1 / total_of(self.critical))
        return total_of(self.leaping) * expected >= _FEWEST_EVENTS


def plan(people: Counts, rates: Sequence[Array], changes: Changes, tolerance: Array) -> Plan:
    """The plan for the next leap, from the counts that are no tallies."""
    is_critical = [
        reduce(
            jnp.logical_or,
            (n < _CRITICAL_FIRINGS * abs(by) for n, by in zip(people, change, strict=False) if by),
        )
        for change in changes
    ]
    leaping = [jnp.where(flag, 0, rate) for flag, rate in zip(is_critical, rates, strict=True)]
    critical = [jnp.where(flag, rate, 0) for flag, rate in zip(is_critical, rates, strict=True)]
    pace = jnp.zeros(())
    for count, column in zip(people, zip(*changes, strict=True), strict=False):
        flows = [(float(by), rate) for by, rate in zip(column, leaping, strict=True) if by]
        size = jnp.maximum(count.astype(float), 1)
        allowed = jnp.maximum(tolerance / _ORDER * size, 1)
        drift: Any = sum(by * rate for by, rate in flows)
        variance = sum(by**2 * rate for by, rate in flows)
        # Near a balance the drift vanishes, and those two alone would allow an unstable step.
        turnover = sum(-by * rate for by, rate in flows if by < 0) / (jnp.sqrt(tolerance) * size)
        pace = reduce(jnp.maximum, (abs(drift) / allowed, variance / allowed**2, turnover), pace)
    return Plan(is_critical, leaping, critical, 1 / pace)
