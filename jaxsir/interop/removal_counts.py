"""The removals of a Markov outbreak, counted in intervals, as a NumPyro distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.interop import batches, markov
from jaxsir.interop.markov import Forms, MarkovLaw, Rates
from jaxsir.numerics.packing import Shape, broadcast, common_shape
from jaxsir.numerics.validation import (
    Requirement,
    as_numbers,
    enforce,
    is_traced,
    positive,
    require_key,
    whole_number,
)


class RemovalCounts(MarkovLaw):
    """The removals in each interval of an outbreak with exponential periods, begun by one case.

    A value is `intervals` counts, starting with the first interval that has a removal. That
    removal falls at a uniform point of its interval. `as_counts` makes a value from data.

    Args:
        population, beta, gamma: The model. They may have batch axes, as may `resolution` and
            `until`.
        intervals: The length of a value. An outbreak that is observed for longer is drawn as -1.
        resolution: The width of an interval.
        until: The start of the last interval observed, where the first starts at 0. Later
            counts are 0. With None or `inf`, the outbreak is observed until it is over.
        max_infected, band: As for `RemovalTimes`. An outbreak that infects more is drawn as -1.

    Example:
        >>> law = RemovalCounts(3, beta=3.0, gamma=2.0, intervals=2, resolution=7)
        >>> round(float(jnp.exp(law.log_prob([1, 0]))), 4)  # no other case
        0.5
    """

    support = dist.constraints.independent(dist.constraints.nonnegative_integer, 1)
    pytree_data_fields = ("resolution",)

    def __init__(
        self,
        population: ArrayLike,
        beta: ArrayLike,
        gamma: ArrayLike,
        *,
        intervals: int,
        resolution: ArrayLike = 1,
        until: ArrayLike | None = None,
        max_infected: int | None = None,
        band: int | None = None,
    ) -> None:
        batch = self._set_parameters(Rates(population, beta, gamma, until), max_infected, band)
        self.resolution = as_numbers(resolution, "resolution")
        batch = common_shape({"resolution": self.resolution.shape, "others": batch})
        intervals = whole_number(intervals, "intervals", 1)
        super().__init__(batch, (intervals,), validate_args=False)
        enforce([positive(self.resolution, "resolution")])
        enforce(self._grid_requirements(batch))

    def _grid_requirements(self, batch: Shape) -> list[Requirement]:
        until, width = broadcast(self.until, batch), broadcast(self.resolution, batch)
        xp = jnp if is_traced((until, width)) else np
        last = xp.where(until == np.inf, 0, until) / width
        on_grid = (abs(last - xp.round(last)) <= 1e-6 * (1 + last)) & (width > 0)
        in_reach = xp.round(last) < self.event_shape[0]
        return [
            Requirement(on_grid, until, "until must be a multiple of the resolution"),
            Requirement(in_reach, until, "until must be the start of one of the intervals"),
        ]

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Counts, by exact simulation."""
        require_key(key)
        batch, largest = (
            sample_shape + self.batch_shape,
            batches.simulated_population(self._largest),
        )
        keys, widths = jax.random.split(key, batch), broadcast(self.resolution, batch)
        sizes = largest, self.max_infected, self.event_shape[0]
        valid = markov.all_met(self._grid_requirements(batch), batch)
        return jnp.where(valid[..., None], _draws(keys, widths, self._rates(batch), *sizes), -1)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log chance of the counts, with all infection and removal times summed out."""
        counts, batch = self._values(value, "The counts", "as_counts")
        rates, widths = self._rates(batch), broadcast(self.resolution, batch)
        first, total = counts[..., 0], counts.sum(-1)
        places = broadcast(np.arange(counts.shape[-1]), counts.shape)
        is_observed = (counts == 0) | (places < (rates.until / widths)[..., None] + 0.5)
        is_count = (counts >= 0) & (counts == counts.round())
        requirements = [
            Requirement(is_count, counts, "Each count must be a whole number, at least 0"),
            Requirement(first > 0, first, "The first count must be at least 1 (see as_counts)"),
            Requirement(is_observed, counts, "Each count after until must be 0"),
            *self._within_capacity(total),
            *self._grid_requirements(batch),
        ]
        possible = markov.all_met(requirements, batch)
        cases, fullest = (
            self.max_infected if is_traced(counts) else int(each.max(initial=1))
            for each in (total, counts)
        )
        return _log_probs(counts, possible, widths, rates, cases, self._forms(cases, fullest))


@jax.jit(static_argnames=("largest", "max_infected", "intervals"))
def _draws(
    keys: Array, widths: Array, rates: Rates, largest: int, max_infected: int, intervals: int
) -> Array:
    def draw(key: Array, width: Array, rates: Rates) -> Array:
        outbreak_key, phase_key = jax.random.split(key)
        phase, last = jax.random.uniform(phase_key), jnp.round(rates.until / width)
        end = (last + 1 - phase) * width
        times, has_capacity = markov.simulated_removals(
            outbreak_key, rates, largest, max_infected, end
        )
        # Rounding must not carry a removal past the last interval observed.
        places = jnp.where(jnp.isfinite(times), jnp.minimum(times / width + phase, last), jnp.inf)
        before = jnp.searchsorted(places, jnp.arange(intervals + 1, dtype=float))
        has_capacity &= before[-1] == jnp.isfinite(times).sum()
        return jnp.where(has_capacity, jnp.diff(before), -1)

    return batches.for_each(draw, widths.shape, keys, widths, rates)


@jax.jit(static_argnames=("cases", "forms"))
def _log_probs(
    counts: Array, possible: Array, widths: Array, rates: Rates, cases: int, forms: Forms
) -> Array:
    def log_prob(counts: Array, width: Array, rates: Rates) -> Array:
        places = jnp.searchsorted(jnp.cumsum(counts), jnp.arange(cases), side="right")
        times = jnp.where(places < len(counts), width * places.astype(float), jnp.inf)
        # The likelihood is integrated over the phase, and a chance is its average.
        return markov.log_likelihood(times, width, rates, forms) - jnp.log(width)

    one_case = jnp.where(jnp.arange(counts.shape[-1]) == 0, 1, 0)
    usable = jnp.where(possible[..., None], counts.astype(int), one_case)
    values = batches.for_each(log_prob, possible.shape, usable, widths.astype(float), rates)
    return jnp.where(possible, values, -jnp.inf)
