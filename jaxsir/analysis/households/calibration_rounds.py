"""Simulating a study of households and fitting it again. The quadrature runs on the host."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsir.analysis.calibration.result import QUADRATURE
from jaxsir.analysis.fitted_model import RefitSummary, Round
from jaxsir.analysis.households import posterior
from jaxsir.analysis.households.posterior import NAMES, Counts
from jaxsir.likelihood.households import (
    ALL,
    EACH_CASE,
    INDEX_CASE,
    LARGEST_HOUSEHOLD,
    require_ascertainment,
)
from jaxsir.models.observed.priors import Space
from jaxsir.numerics.validation import InputError, whole_number

_MOST_HOUSEHOLDS, _PRIOR_DRAWS = 1_000_000, 100_000


@dataclass(frozen=True)
class HouseholdStudy:
    """Households of these `sizes`, found and fitted in one way."""

    sizes: np.ndarray
    ascertainment: str
    priors: dict[str, Any]
    draws: int

    @property
    def free(self) -> dict[str, Any]:
        """The priors of the chances that are not held."""
        return {name: each for name, each in self.priors.items() if not isinstance(each, float)}

    def summary(self) -> RefitSummary:
        """As a `Refitter` gives it."""
        words = posterior.in_words(self.priors)
        return RefitSummary(int(self.sizes.sum()), QUADRATURE, words, [*self.free], self.draws, 1)

    def true_values(self, values: Mapping[str, float] | None) -> dict[str, np.ndarray]:
        """For each chance, values from which a round takes one."""
        free: dict[str, Any]
        if values is None:
            free = Space.of(self.free).sample(_PRIOR_DRAWS)
        elif values.keys() != self.free.keys() or not all(0 <= v <= 1 for v in values.values()):
            raise InputError(f"truth needs a chance, from 0 to 1, for {' and '.join(self.free)}.")
        else:
            free = dict(values)
            posterior.priors_of(self.priors | free, self.ascertainment)
        return {name: np.atleast_1d(each) for name, each in (self.priors | free).items()}

    def round(self, rng: np.random.Generator, true_values: dict[str, np.ndarray]) -> Round:
        """One study, and its fit."""
        truth = {name: rng.choice(true_values[name]) for name in NAMES}
        outside, inside = truth.values()
        infected = final_sizes(rng, self.sizes, outside, inside, self.ascertainment)
        table = np.zeros((self.sizes.max() + 1,) * 2)
        np.add.at(table, (self.sizes, infected), 1)
        draws = posterior.drawn(rng, Counts(table, self.ascertainment), self.priors, self.draws)
        return Round(infected.sum(), truth, draws, np.True_)


def study_of(households: Any, ascertainment: str | None, priors: Any, draws: int) -> HouseholdStudy:
    """The study with so many households of each size."""
    if not isinstance(households, Mapping) or not households:
        raise InputError("households needs how many there are of each size, as in {2: 50, 3: 40}.")
    require_ascertainment(ascertainment := ALL if ascertainment is None else ascertainment)
    sizes = np.repeat(
        [whole_number(size, "A household's size", 1, LARGEST_HOUSEHOLD) for size in households],
        [
            whole_number(n, "A count of households", 1, _MOST_HOUSEHOLDS)
            for n in households.values()
        ],
    )
    priors = posterior.priors_of(priors, ascertainment)
    study = HouseholdStudy(sizes, ascertainment, priors, whole_number(draws, "draws", 9, 2**20))
    if not study.free:
        raise InputError("Both chances are held, so there is nothing to calibrate.")
    return study


def final_sizes(
    rng: np.random.Generator, sizes: np.ndarray, outside: float, inside: float, ascertainment: str
) -> np.ndarray:
    """The number infected in each, by chains of binomials, which the likelihood does not use."""
    infected, left = np.zeros_like(sizes), np.arange(len(sizes))
    while len(left):
        size = sizes[left]
        total = new = _from_outside(rng, size, outside, ascertainment)
        while new.any():
            new = rng.binomial(size - total, 1 - inside**new)
            total = total + new
        infected[left] = total
        is_missed = rng.uniform(size=len(left)) * size >= total
        left = left[is_missed & (ascertainment == EACH_CASE)]
    return infected


def _from_outside(
    rng: np.random.Generator, sizes: np.ndarray, escape: float, ascertainment: str
) -> np.ndarray:
    if ascertainment == ALL:
        return rng.binomial(sizes, 1 - escape)
    spared: Any = 0
    if ascertainment != INDEX_CASE and escape > 0:
        # Given a case, the members before the first are geometric, cut off at the size.
        within = rng.uniform(size=len(sizes)) * np.expm1(sizes * np.log(escape))
        spared = np.minimum(np.log1p(within) // np.log(escape), sizes - 1).astype(int)
    return 1 + rng.binomial(sizes - 1 - spared, 1 - escape)
