"""The exact removal times of a Markov outbreak, as a NumPyro distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.interop import batches, markov
from jaxsir.interop.markov import Forms, MarkovLaw, Rates
from jaxsir.likelihood.removals import padded
from jaxsir.numerics.packing import Shape
from jaxsir.numerics.validation import Requirement, is_traced, require_key


class RemovalTimes(MarkovLaw):
    """The removal times of an outbreak with exponential periods, begun by one case.

    A value is `max_infected` numbers: the times from the first removal, ascending from 0, and
    then `inf`. `as_times` makes one from data.

    Args:
        population, beta, gamma: The model. They may have batch axes, as may `until`.
        until: How long after the first removal observation ends. With None or `inf`, the
            outbreak is observed until it is over.
        max_infected: The most who can be infected by then; by default, the largest population.
            An outbreak that infects more is drawn as NaN, and has no part in `log_prob`.
        band: As for `jaxsir.likelihood.marginal_log_likelihood`.

    Example:
        >>> law = RemovalTimes(3, beta=3.0, gamma=2.0)
        >>> round(float(jnp.exp(law.log_prob([0, np.inf, np.inf]))), 4)  # no other case
        0.5
    """

    support = dist.constraints.independent(dist.constraints.nonnegative, 1)

    def __init__(
        self,
        population: ArrayLike,
        beta: ArrayLike,
        gamma: ArrayLike,
        *,
        until: ArrayLike | None = None,
        max_infected: int | None = None,
        band: int | None = None,
    ) -> None:
        batch = self._set_parameters(Rates(population, beta, gamma, until), max_infected, band)
        super().__init__(batch, (self.max_infected,), validate_args=False)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Removal times, by exact simulation."""
        require_key(key)
        batch, largest = (
            sample_shape + self.batch_shape,
            batches.simulated_population(self._largest),
        )
        return _draws(jax.random.split(key, batch), self._rates(batch), largest, self.max_infected)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density of the times, with the infection times summed out."""
        times, batch = self._values(value, "The removal times", "as_times")
        rates, is_case = self._rates(batch), times < np.inf
        first, later, count = times[..., 0], times[..., 1:], is_case.sum(-1)
        is_observed = ~is_case | (times <= rates.until[..., None])
        requirements = [
            Requirement(first == 0, first, "The first removal time must be 0 (see as_times)"),
            Requirement(later >= times[..., :-1], later, "Each time must be at least the last"),
            Requirement(is_observed, times, "Each removal time must be at most until"),
            *self._within_capacity(count),
        ]
        possible = markov.all_met(requirements, batch)
        cases = self.max_infected if is_traced(times) else int(count.max(initial=1))
        return _log_probs(times[..., :cases], possible, rates, self._forms(cases, None))


@jax.jit(static_argnames=("largest", "max_infected"))
def _draws(keys: Array, rates: Rates, largest: int, max_infected: int) -> Array:
    def draw(key: Array, rates: Rates) -> Array:
        times, has_capacity = markov.simulated_removals(
            key, rates, largest, max_infected, rates.until
        )
        return jnp.where(has_capacity, padded(times, max_infected), jnp.nan)

    return batches.for_each(draw, rates.beta.shape, keys, rates)


@jax.jit(static_argnames="forms")
def _log_probs(times: Array, possible: Array, rates: Rates, forms: Forms) -> Array:
    def log_prob(times: Array, rates: Rates) -> Array:
        return markov.log_likelihood(times, None, rates, forms)

    one_case = jnp.where(jnp.arange(times.shape[-1]) == 0, 0.0, jnp.inf)
    usable = jnp.where(possible[..., None], times.astype(float), one_case)
    values = batches.for_each(log_prob, possible.shape, usable, rates)
    return jnp.where(possible, values, jnp.where(jnp.isnan(times).any(-1), jnp.nan, -jnp.inf))
