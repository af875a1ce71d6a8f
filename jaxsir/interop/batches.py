"""What the distributions share: checking their populations, and simulating one of a batch."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.models.sir import SIR
from jaxsir.numerics.packing import Shape
from jaxsir.numerics.validation import InputError, Requirement, as_numbers, enforce, is_traced


def populations_of(population: ArrayLike) -> tuple[Any, int | None]:
    """The populations as whole numbers, and the largest, unless they are traced."""
    values = as_numbers(population, "population")
    if is_traced(values):
        return values.astype(int), None
    is_count = (values >= 1) & (values < np.inf) & (values == np.round(values))
    enforce([Requirement(is_count, values, "population must be a whole number, at least 1")])
    return values.astype(int), int(values.max(initial=1))


def for_each(function: Callable[..., Array], batch: Shape, *arguments: Any) -> Array:
    """`function` of each entry in turn. Every array in `arguments` starts with the `batch` axes."""
    if not batch:
        return function(*jax.tree.map(jnp.asarray, arguments))
    flat = jax.tree.map(
        lambda leaf: jnp.reshape(leaf, (math.prod(batch), *leaf.shape[len(batch) :])), arguments
    )
    results = lax.map(lambda each: function(*each), flat)
    return results.reshape(batch + results.shape[1:])


def simulated_population(largest: int | None) -> int:
    """The population in which every outbreak of a batch is simulated."""
    if largest is None:
        raise InputError("population sets the size of a simulation, so sample cannot trace it.")
    return largest


def model_within(
    largest: int, population: Array, beta: Array, period: dist.Distribution, initial: ArrayLike = 1
) -> SIR:
    """The model for `population`, in one of `largest` people whose surplus is already removed."""
    scaled = beta * (largest / population.astype(float))
    return SIR(largest, scaled, period, initial=initial, removed=largest - population)
