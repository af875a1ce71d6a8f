"""How beta changes during an outbreak: at known dates, at one unknown date, or by a random walk."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

DATES, ESTIMATE, WALK = "dates", "estimate", "walk"
CHANGE_TIME, CHANGE_SD = "change_time_1", "change_sd"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Course:
    """When beta changes. By how much is among a model's parameters.

    Attributes:
        times: Since the first case: those of the changes, or those that an unknown one may have.
        origin: The time of the first case, on the clock of `change_time_1`.
    """

    times: Any
    origin: Any
    kind: str = field(metadata={"static": True})

    @property
    def factor_names(self) -> list[str]:
        """One for each change. Those of a walk are standard normal steps."""
        count = 1 if self.kind == ESTIMATE else len(self.times)
        return [f"{'step' if self.kind == WALK else 'change'}_{k + 1}" for k in range(count)]

    def elapsed(self, change_time: Any) -> Any:
        """Since the first case, and a hair more, lest rounding put it an interval early."""
        return change_time - self.origin + 1e-4 * self.times[0]

    def changes(self, known: Mapping[str, Any]) -> tuple[Array, list[Array]]:
        """The times of the changes, and what each multiplies beta by."""
        times, factors = jnp.asarray(self.times, float), [known[n] for n in self.factor_names]
        if self.kind == WALK:
            factors = [jnp.exp(known[CHANGE_SD] * step) for step in factors]
        if self.kind == ESTIMATE:
            has_come = times <= self.elapsed(known[CHANGE_TIME])
            times = jnp.where(has_come, times, times[0]).max(keepdims=True)
        return times, factors

    def factor_at(self, known: Mapping[str, Any], time: Array) -> Any:
        """All the changes up to a time, together."""
        total: Any = 1.0
        for when, factor in zip(*self.changes(known), strict=True):
            total = total * jnp.where(when <= time, factor, 1)
        return total
