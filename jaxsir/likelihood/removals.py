"""What was seen of an outbreak, as arrays that may be padded or traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsir.numerics.validation import (
    InputError,
    Requirement,
    as_numbers,
    enforce,
    is_traced,
    one_number,
    positive,
    whole_number,
)

_LARGEST_WHOLE_POPULATION = 10_000


class Removals(NamedTuple):
    """The recorded removals.

    Attributes:
        times: Ascending, then `inf`. With a resolution, each is the start of its interval.
        count: How many are finite.
        resolution: The width of an interval, or None for exact times.
        end: When observation ended, or None if the outbreak is over.
    """

    times: Any
    count: Any
    resolution: Any = None
    end: Any = None

    @property
    def fullest_interval(self) -> int:
        """The most removals in one interval or, if the times are traced, a bound on that."""
        if is_traced(self.times):
            return len(self.times)
        times = np.asarray(self.times)
        return int(np.unique(times[np.isfinite(times)], return_counts=True)[1].max(initial=1))

    @property
    def is_brief(self) -> bool:
        """Whether the removals might all have come in an instant, for all that the data say."""
        return bool(self.times[self.count - 1] - self.times[0] <= 1.5 * (self.resolution or 0))


def removals_of(times: ArrayLike, resolution: ArrayLike, until: ArrayLike | None) -> Removals:
    """Sort the times, put them on their grid, and leave out those after `until`."""
    values = as_numbers(times, "removal_times").astype(float)
    if values.ndim != 1 or not values.size:
        raise InputError(f"removal_times must be a list of times, but has shape {values.shape}.")
    enforce([Requirement(values > -np.inf, values, "Each removal time must be a number or inf")])
    width = one_number(resolution, "resolution")
    end = None if until is None else one_number(until, "until")
    xp = jnp if is_traced((values, width, end)) else np
    values, width = xp.sort(values), width if is_traced(width) or width else None
    if end is not None:
        holds = (end >= values[0]) & (end < np.inf)
        enforce([Requirement(holds, end, "until must be finite, and not before the first removal")])
    if width is not None:
        enforce([positive(width, "resolution, if not 0,")])
        # A time that rounding has left a hair short of a grid point belongs to it.
        first, slack = values[0], xp.finfo(values.dtype).eps ** 0.5
        slack += 4 * xp.finfo(values.dtype).eps * abs(first) / width
        with np.errstate(invalid="ignore"):
            values = first + width * xp.floor((values - first) / width + slack)
        if end is not None:
            steps = xp.round((end - first) / width)
            on_grid = abs((end - first) / width - steps) <= slack
            enforce([Requirement(on_grid, end, "until must be on the grid of the resolution")])
            end = first + width * steps
    if end is not None:
        values = xp.where(values > end + (0 if width is None else width / 2), np.inf, values)
        end = end if width is None else end + width
    return Removals(values, (values < np.inf).sum(dtype=np.int32), width, end)


def capacity_for_infected(
    removals: Removals, population: ArrayLike, max_infected: int | None
) -> int:
    """How many infected people the arrays must hold."""
    if removals.end is None:
        if max_infected is not None:
            raise InputError("max_infected is for an ongoing outbreak, so it needs until.")
        return len(removals.times)
    if max_infected is not None:
        least = 1 if is_traced(removals.count) else int(removals.count)
        return whole_number(max_infected, "max_infected", max(least, 2))
    if is_traced(population) or np.asarray(population) > _LARGEST_WHOLE_POPULATION:
        raise InputError(
            "An ongoing outbreak in a large or traced population needs max_infected: the most "
            "people who can have been infected so far, those removed included."
        )
    return max(whole_number(np.asarray(population).item(), "population", 1), 2)


def padded(values: ArrayLike, length: int, filler: float = np.inf) -> Array:
    """`values` with more or less padding, to make up `length`."""
    kept = jnp.asarray(values)[:length]
    return jnp.pad(kept, (0, length - len(kept)), constant_values=filler)
