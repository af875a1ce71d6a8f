"""The final size of an outbreak, as a NumPyro distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.interop import batches
from jaxsir.likelihood.final_size import capacity_for_size, final_size_log_likelihood, requirements
from jaxsir.models.periods.distributions import check_family
from jaxsir.numerics.packing import Packed, Shape, broadcast, common_shape, pack
from jaxsir.numerics.validation import as_numbers, enforce, is_traced, require_key
from jaxsir.simulation.results import Status
from jaxsir.simulation.simulate import simulate


class FinalSize(dist.Distribution):
    """The number ever infected, the initial cases included, for any infectious period.

    All but `max_size` may have batch axes. A draw is -1 if a traced parameter is impossible.

    Args:
        population, beta, period, initial: As for `jaxsir.SIR`.
        max_size: As for `jaxsir.likelihood.final_size_log_likelihood`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"beta": dist.constraints.nonnegative}
    pytree_data_fields = ("population", "beta", "period", "initial")
    pytree_aux_fields = ("max_size", "_largest")

    def __init__(
        self,
        population: ArrayLike,
        beta: ArrayLike,
        period: dist.Distribution,
        *,
        initial: ArrayLike = 1,
        max_size: int | None = None,
    ) -> None:
        check_family(period)
        self.population, self._largest = batches.populations_of(population)
        self.beta, self.initial = as_numbers(beta, "beta"), as_numbers(initial, "initial")
        self.period, self.max_size = period, max_size
        shapes = {name: getattr(self, name).shape for name in ("population", "beta", "initial")}
        batch = common_shape(shapes | {"period": period.batch_shape})
        enforce(
            requirements(
                self.population, self.beta, pack(period, batch).unpack(batch), self.initial
            )
        )
        super().__init__(batch, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        """The whole numbers from `initial` to `population`."""
        return dist.constraints.integer_interval(self.initial, self.population)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Final sizes, by exact simulation."""
        require_key(key)
        batch, largest = self.shape(sample_shape), batches.simulated_population(self._largest)
        numbers = [broadcast(each, batch) for each in (self.population, self.beta, self.initial)]
        return _draws(jax.random.split(key, batch), *numbers, pack(self.period, batch), largest)

    def log_prob(self, value: ArrayLike) -> Array:
        """The exact log chance of each size."""
        sizes = as_numbers(value, "A final size")
        batch = common_shape({"value": sizes.shape, "distribution": self.batch_shape})
        capacity = capacity_for_size(sizes, self.population, self.max_size)
        counts = [broadcast(each, batch) for each in (sizes, self.population, self.initial)]
        places = None
        if batch and not (is_traced(counts) or np.ndim(self.beta) or self.period.batch_shape):
            # Many households with one beta have few distinct outcomes.
            rows = np.stack(counts, -1).reshape(-1, 3)
            distinct, places = np.unique(rows, axis=0, return_inverse=True)
            counts, places = list(distinct.T), places.reshape(batch)
        shape = counts[0].shape
        values = _log_probs(
            *counts, broadcast(self.beta, shape), pack(self.period, shape), capacity
        )
        return values if places is None else values[places]


@jax.jit(static_argnames="largest")
def _draws(
    keys: Array, populations: Array, betas: Array, initials: Array, periods: Packed, largest: int
) -> Array:
    def draw(key: Array, population: Array, beta: Array, initial: Array, period: Packed) -> Array:
        model = batches.model_within(largest, population, beta, period.unpack(), initial)
        outbreak = simulate(key, model)
        size = outbreak.final_size - (largest - population)
        return jnp.where(outbreak.status == Status.FINISHED, size, -1)

    return batches.for_each(draw, betas.shape, keys, populations, betas, initials, periods)


@jax.jit(static_argnames="capacity")
def _log_probs(
    sizes: Array, populations: Array, initials: Array, betas: Array, periods: Packed, capacity: int
) -> Array:
    def log_prob(size: Array, population: Array, initial: Array, beta: Array, law: Packed) -> Array:
        return final_size_log_likelihood(
            size, population, beta=beta, period=law.unpack(), initial=initial, max_size=capacity
        )

    return batches.for_each(log_prob, sizes.shape, sizes, populations, initials, betas, periods)
