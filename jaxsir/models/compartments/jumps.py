"""What the exact simulator asks of a Markov model: the total rate, and which jump comes next."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# A count for each compartment, then the cases so far.
Counts = tuple[Array, ...]


def total_of(values: Sequence[Any]) -> Any:
    """A sum, in order, with no zero to start from."""
    return sum(values[1:], values[0])


class Jump(NamedTuple):
    """`rate` is the total. It is NaN if any rate was negative."""

    rate: Array
    kind: Array

    @classmethod
    def among(cls, rates: Sequence[Array], uniform: Array) -> "Jump":
        """One of these in proportion to its rate, and never one whose rate is 0."""
        *passed, total = itertools.accumulate(rates)
        level, first = uniform * total, jnp.zeros_like(total, jnp.int32)
        return cls(total, sum(((each <= level).astype(jnp.int32) for each in passed), first))
