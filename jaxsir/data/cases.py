"""The data of one outbreak."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxsir.numerics.checks import InputError, Requirement, as_numbers, enforce, whole_number


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Cases:
    """The removal times of an outbreak that is over.

    Args:
        removal_times: One time for each case, in any order. `inf` marks a person who was never
            infected; with any of those, the array lists the whole population.
        population: Everyone, the cases too. It may be left out if the array lists everyone
            with `inf`.
        resolution: How finely the times were recorded. Only 0, for exact times, is supported.

    Attributes:
        removal_times: The cases' times, ascending.

    Raises:
        ValueError: If there are no cases, more cases than people, or a time is missing.
    """

    removal_times: np.ndarray
    population: int
    resolution: float

    def __init__(
        self,
        removal_times: ArrayLike,
        population: int | None = None,
        *,
        resolution: float | None = None,
    ) -> None:
        times = np.asarray(as_numbers(removal_times, "removal_times"), np.float64)
        if times.ndim != 1:
            raise InputError(f"removal_times must have one axis, but has shape {times.shape}.")
        rule = "Each removal time must be a number, or inf for someone never infected"
        enforce([Requirement(times > -np.inf, times, rule)])
        removals = np.sort(times[np.isfinite(times)])
        removals.flags.writeable = False
        if not len(removals):
            raise InputError(
                "There are no cases: nobody has a removal time, so nothing can be fitted."
            )
        if resolution is not None and resolution != 0:
            raise InputError(
                f"The resolution is {resolution}, but only exact times are supported. "
                "Pass --resolution 0 to treat the times as exact."
            )
        object.__setattr__(self, "removal_times", removals)
        object.__setattr__(self, "population", _population(population, len(removals), len(times)))
        object.__setattr__(self, "resolution", 0.0)

    @property
    def count(self) -> int:
        """The number of cases."""
        return len(self.removal_times)

    def __repr__(self) -> str:
        first, last = self.removal_times[[0, -1]]
        return (
            f"{self.count:,} case{'s' * (self.count != 1)} among {self.population:,} people, "
            f"removed from time {first:.10g} to {last:.10g}, at resolution 0 (exact times)"
        )


def _population(given: int | None, cases: int, listed: int) -> int:
    lists_everyone = listed > cases
    if given is None:
        if lists_everyone:
            return listed
        raise InputError(
            "The population is needed, since only the cases are listed. "
            "Pass --population N (in Python, population=N), counting the cases too."
        )
    population = whole_number(given, "population", 1, 2**53)
    if cases > population:
        raise InputError(
            f"There are more cases ({cases:,}) than people (a population of {population:,}). "
            "The population counts everyone, the cases too."
        )
    if lists_everyone and population != listed:
        raise InputError(
            f"The population is given as {population:,}, but the data list {listed:,} people, "
            "with Inf for those never infected. Leave the population out, or correct the data."
        )
    return population
