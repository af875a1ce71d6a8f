"""What the laws of a Markov outbreak's removal times and of its counts have in common.

The flat prior on the first infection amounts to measuring time from the first removal. So that
is how these laws draw, and their densities sum to 1.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.interop import batches
from jaxsir.likelihood.birth_process import Sizes
from jaxsir.likelihood.marginal import unchecked_log_likelihood
from jaxsir.likelihood.removals import Removals
from jaxsir.numerics.packing import Shape, broadcast, common_shape
from jaxsir.numerics.validation import (
    InputError,
    Requirement,
    as_numbers,
    enforce,
    is_traced,
    non_negative,
    positive,
    whole_number,
)
from jaxsir.simulation.results import Save, Status
from jaxsir.simulation.simulate import simulate

_LARGEST_WHOLE_POPULATION = 10_000
# The likelihood costs in proportion to the rates times the outbreak's length, and one wild step
# in NUTS's warm-up could take hours. Plausible rates keep that product near the number of cases.
_MOST_WORK, _MOST_WORK_PER_CASE = 10_000, 20


class Rates(NamedTuple):
    """One outbreak's parameters. `until` is `inf` if it is observed to its end."""

    population: Any
    beta: Any
    gamma: Any
    until: Any


class Forms(NamedTuple):
    """The sizes of the likelihood for outbreaks that are over, and ongoing; None if none is."""

    over: Sizes | None
    ongoing: Sizes | None


class MarkovLaw(dist.Distribution):
    """The parameters of a batch of Markov outbreaks, each begun by one case."""

    arg_constraints: ClassVar[dict[str, Any]] = {
        "beta": dist.constraints.nonnegative,
        "gamma": dist.constraints.positive,
    }
    pytree_data_fields: tuple[str, ...] = ("population", "beta", "gamma", "until")
    pytree_aux_fields = ("max_infected", "band", "_largest", "_any_over", "_any_ongoing")

    def _set_parameters(self, rates: Rates, max_infected: int | None, band: int | None) -> Shape:
        """Check and keep the parameters, and return their batch shape."""
        self.population, self._largest = batches.populations_of(rates.population)
        self.beta, self.gamma = as_numbers(rates.beta, "beta"), as_numbers(rates.gamma, "gamma")
        self.until = until = as_numbers(np.inf if rates.until is None else rates.until, "until")
        not_early = Requirement(
            until >= 0, until, "until, from the first removal, must be at least 0"
        )
        enforce([non_negative(self.beta, "beta"), positive(self.gamma, "gamma"), not_early])
        self._any_over = is_traced(until) or bool(np.any(until == np.inf))
        self._any_ongoing = is_traced(until) or bool(np.any(until < np.inf))
        self.max_infected = capacity_for(self._largest, max_infected)
        self.band = None if band is None else whole_number(band, "band", 2)
        return common_shape({name: getattr(self, name).shape for name in Rates._fields})

    def _rates(self, batch: Shape) -> Rates:
        return Rates(*(broadcast(getattr(self, name), batch) for name in Rates._fields))

    def _values(self, value: ArrayLike, name: str, maker: str) -> tuple[Any, Shape]:
        """`value` broadcast against the batch, and their common batch shape."""
        values = as_numbers(value, name)
        if values.shape[-1:] != self.event_shape:
            raise InputError(
                f"{name} must have {self.event_shape[0]} entries along the last axis, but have "
                f"shape {values.shape}. jaxsir.interop.{maker} pads them."
            )
        batch = common_shape({"value": values.shape[:-1], "distribution": self.batch_shape})
        return broadcast(values, batch + self.event_shape), batch

    def _within_capacity(self, count: Any) -> list[Requirement]:
        return [
            Requirement(
                count <= self.population, count, "The cases must not exceed the population"
            ),
            Requirement(
                count <= self.max_infected, count, "The cases must not exceed max_infected"
            ),
        ]

    def _forms(self, cases: int, fullest: int | None) -> Forms:
        def sizes(capacity: int) -> Sizes:
            return Sizes(capacity, min(capacity, self.band or capacity), fullest)

        return Forms(
            sizes(cases) if self._any_over else None,
            sizes(self.max_infected) if self._any_ongoing else None,
        )


def capacity_for(largest: int | None, max_infected: int | None) -> int:
    """`max_infected`, which by default is the largest population."""
    if max_infected is not None:
        return whole_number(max_infected, "max_infected", 1)
    if largest is None or largest > _LARGEST_WHOLE_POPULATION:
        raise InputError(
            f"A population that is traced or above {_LARGEST_WHOLE_POPULATION:,} needs "
            "max_infected: the most people who can have been infected by the end of observation."
        )
    return largest


def simulated_removals(
    key: Array, rates: Rates, largest: int, max_infected: int, end: Array
) -> tuple[Array, Array]:
    """Ascending removals from the first up to `end`, then `inf`; and whether the draw has room."""
    period = dist.Exponential(rates.gamma, validate_args=False)
    model = batches.model_within(largest, rates.population, rates.beta, period)
    outbreak = simulate(key, model, save=Save(people=True))
    assert outbreak.people is not None
    began, removed = (jnp.where(each > -jnp.inf, each, jnp.inf) for each in outbreak.people)
    first = removed.min()
    infected = jnp.sum(jnp.isfinite(began) & (began - first <= end))
    times = jnp.sort(jnp.where(removed - first <= end, removed - first, jnp.inf))
    return times, (outbreak.status == Status.FINISHED) & (infected <= max_infected) & (end >= 0)


def log_likelihood(times: Array, resolution: Array | None, rates: Rates, forms: Forms) -> Array:
    """The marginal log likelihood of ascending `times` from 0, or NaN if it would cost too much."""
    width = 0 if resolution is None else resolution
    count, population = jnp.isfinite(times).sum(dtype=jnp.int32), rates.population.astype(float)

    def in_form(sizes: Sizes, end: Array | None) -> Array:
        span = jnp.where(jnp.isfinite(times), times, 0).max() + width if end is None else end
        # With exact times, beta costs little once everyone is infected.
        escaped = jnp.maximum(1 - (count if end is None else sizes.infected) / population, 0)
        work = (rates.beta * (escaped if resolution is None else 1) + rates.gamma) * span
        is_cheap = work <= _MOST_WORK + _MOST_WORK_PER_CASE * count
        beta, gamma = (jnp.where(is_cheap, rate, 1 / (1 + span)) for rate in rates[1:3])
        removals = Removals(times, count, resolution, end)
        return jnp.where(
            is_cheap, unchecked_log_likelihood(removals, population, beta, gamma, sizes), jnp.nan
        )

    over, ongoing = forms
    # Under vmap both branches run, so the end must be finite in either.
    end = jnp.where(jnp.isfinite(rates.until), rates.until, 0).astype(float) + width
    if over is not None and ongoing is not None:
        is_over = rates.until == jnp.inf
        return lax.cond(is_over, lambda: in_form(over, None), lambda: in_form(ongoing, end))
    if ongoing is not None:
        return in_form(ongoing, end)
    assert over is not None
    return in_form(over, None)


def all_met(requirements: list[Requirement], batch: Shape) -> Array:
    """Raise for a requirement that is seen to be broken, and say where the rest are met."""
    enforce(requirements)
    met = jnp.ones(batch, bool)
    for holds, _, _ in requirements:
        met &= jnp.asarray(holds).all(tuple(range(len(batch), jnp.ndim(holds))))
    return met
