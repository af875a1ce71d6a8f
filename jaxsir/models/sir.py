"""The stochastic SIR model with any infectious period."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from jaxsir.models import periods
from jaxsir.numerics.checks import (
    InputError,
    Requirement,
    as_numbers,
    enforce,
    non_negative,
    whole_number,
)
from jaxsir.numerics.packing import Packed, broadcast, pack

# A run has up to two events a person, and they are counted in 32 bits.
LARGEST_POPULATION = 1_000_000_000


@jax.tree_util.register_pytree_node_class
class SIR:
    """An epidemic in a closed, evenly mixing population, and its state at time 0.

    Infections occur at rate `beta * S * I / population`. Each case is infectious for an
    independent draw from `period`, and is then removed.

    Any argument but `population` may be an array or be traced. They are broadcast to one
    `batch_shape`, so that `jax.vmap` can slice the model.

    Args:
        population: Everyone, the initial cases and those already removed too.
        beta: The rate at which a case makes infectious contacts.
        period: A positive NumPyro distribution. `dist.Exponential(gamma)` gives the Markov
            model, and `dist.Delta(length)` a fixed period.
        initial: The number infectious at time 0.
        removed: The number already removed at time 0.
        ages: How long each initial case has been infectious at time 0, along the last axis.
            Entries after the first `initial` are padding. By default all are newly infected.

    Raises:
        ValueError: If a value is impossible. A traced value cannot be seen here, so its run
            gets `Status.INVALID` instead.
    """

    population: int
    beta: Any
    initial: Any
    removed: Any
    ages: Any
    _period: Packed

    def __init__(
        self,
        population: int,
        beta: ArrayLike,
        period: dist.Distribution,
        *,
        initial: ArrayLike = 1,
        removed: ArrayLike = 0,
        ages: ArrayLike | None = None,
    ) -> None:
        self.population = whole_number(population, "population", 1, LARGEST_POPULATION)
        periods.check_family(period)
        given = {"beta": beta, "initial": initial, "removed": removed}
        arrays = {name: as_numbers(value, name) for name, value in given.items()}
        shapes = {name: value.shape for name, value in arrays.items()}
        shapes["period"] = period.batch_shape
        if ages is not None:
            ages = as_numbers(ages, "ages")
            if np.ndim(ages) == 0 or np.shape(ages)[-1] == 0:
                raise InputError("ages must be an array with an entry for each initial case.")
            shapes["ages"] = np.shape(ages)[:-1]
        try:
            batch = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(f"The batch shapes do not broadcast together: {shapes}.") from None

        self.beta, self.initial, self.removed = (broadcast(a, batch) for a in arrays.values())
        self.ages = None if ages is None else broadcast(ages, batch + np.shape(ages)[-1:])
        self._period = pack(period, batch)
        enforce(requirements(self))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the array of models that this holds; `()` for one model."""
        return np.shape(self.beta)

    @property
    def period(self) -> dist.Distribution:
        """The distribution of the infectious period."""
        return self._period.unpack(self.batch_shape)

    @property
    def mean_period(self) -> Any:
        """The mean infectious period."""
        return self.period.mean

    @property
    def r0(self) -> Any:
        """The basic reproduction number, `beta * mean_period`."""
        return self.beta * self.mean_period

    def __repr__(self) -> str:
        return (
            f"SIR(population={self.population}, beta={self.beta}, "
            f"period={self._period.family.__name__}, initial={self.initial})"
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], int]:
        return (self.beta, self._period, self.initial, self.removed, self.ages), self.population

    @classmethod
    def tree_unflatten(cls, population: int, leaves: tuple[Any, ...]) -> "SIR":
        model = cls.__new__(cls)
        model.population = population
        model.beta, model._period, model.initial, model.removed, model.ages = leaves
        return model


def requirements(model: SIR) -> Iterator[Requirement]:
    """What the values in `model` must satisfy."""
    yield non_negative(model.beta, "beta")
    period = model.period
    yield from periods.requirements(period)
    for name, count in (("initial", model.initial), ("removed", model.removed)):
        holds = (count >= 0) & (count <= model.population) & (count == count.round())
        rule = f"a whole number from 0 to the population of {model.population}"
        yield Requirement(holds, count, f"{name} must be {rule}")
    cases = model.initial + model.removed
    message = f"initial + removed must not exceed the population of {model.population}"
    yield Requirement(cases <= model.population, cases, message)
    if model.ages is None:
        return
    slots = model.ages.shape[-1]
    message = f"initial must not exceed the {slots} entries of ages"
    yield Requirement(model.initial <= slots, model.initial, message)
    padding = model.initial[..., None] <= np.arange(slots)
    holds, _, message = non_negative(model.ages, "Each of ages")
    yield Requirement(holds | padding, model.ages, message)
    if type(period) is dist.Delta:
        holds = (model.ages <= period.v[..., None]) | padding
        yield Requirement(holds, model.ages, "Each of ages must be within the fixed period")
