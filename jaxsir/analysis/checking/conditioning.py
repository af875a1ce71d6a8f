"""Finding, at bounded cost, one replicate of a wanted size for each posterior draw.

Each draw is simulated until it gives such an outbreak. To try each once and keep the hits would
be quicker, but would favour the draws that hit most often, and so use the final size twice. A
draw that never hits is left out, and counted.

A pilot, on keys of its own, finds how many replicates the budget will buy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsir.analysis.fitted_model import Replicator, Trials
from jaxsir.numerics.trees import join, pick
from jaxsir.numerics.validation import InputError

# With fewer, no two-sided p-value could fall below 0.01.
FEWEST_REPLICATES = 200
ANY_SIZE = 2**31
_ENOUGH_REPLICATES = 500
_PILOT_SHARE, _PILOT_HITS = 0.1, 200
_OVERRUN = 2
# A draw is given up after this many times the attempts that the average draw needs.
_PATIENCE = 100
# Fewer runs than this in a round would need another program compiled.
_SMALLEST_ROUND, _LARGEST_ROUND = 256, 2**20


class TooCostlyError(InputError):
    """Too few replicates of the wanted size can be found within the budget."""


class TooRareError(TooCostlyError):
    """The cause is the size that was wanted, and not the cost of each run."""


class Sizes(NamedTuple):
    """A range of the number of cases, with both its ends."""

    least: int
    most: int

    def hold(self, trials: Trials) -> np.ndarray:
        """Which trials are of such a size."""
        return (trials.size >= self.least) & (trials.size <= self.most)

    def __str__(self) -> str:
        if self.most == ANY_SIZE:
            return f"{self.least:,} cases or more" if self.least else "any size"
        if self.least == self.most:
            return f"exactly {self.least:,} case{'s' * (self.least != 1)}"
        return f"{self.least:,} to {self.most:,} cases"


@dataclass(frozen=True)
class Selection:
    """The replicates behind some checks. It prints in words.

    Attributes:
        replicates: Their number.
        least_cases, most_cases: The sizes that they were allowed.
        draws_left_out: The draws that gave no outbreak of such a size in `attempts` tries.
    """

    replicates: int
    least_cases: int
    most_cases: int
    draws_left_out: int
    attempts: int

    def __str__(self) -> str:
        return f"{self.replicates:,} outbreaks of {Sizes(self.least_cases, self.most_cases)}"


def select(
    replicator: Replicator, choices: Sequence[Sizes], budget: float
) -> tuple[Trials, Selection]:
    """Replicates for the first of these ever wider sizes that gives enough of them."""
    pilot = _pilot(replicator, choices, _PILOT_SHARE * budget)
    cost = replicator.cost_of_sizes(pilot.events.mean())
    for sizes in choices:
        count = min(replicator.count, _affordable(replicator, pilot, sizes, budget))
        if count >= min(replicator.count, _ENOUGH_REPLICATES):
            break
    if count < FEWEST_REPLICATES:
        raise _too_costly(pilot, sizes)
    rate = sizes.hold(pilot).mean()
    smallest_round = _SMALLEST_ROUND if _SMALLEST_ROUND * cost < budget / 50 else 1

    pending, found, tried, spent = np.arange(count), [], 0, 0.0
    while len(pending) and tried < _PATIENCE / rate and spent < _OVERRUN * budget:
        attempts = max(0.5 / rate, tried / 2, smallest_round / len(pending))
        attempts = math.ceil(min(attempts, _LARGEST_ROUND / len(pending)))
        trials = replicator.trials(pending, attempts, sizes.most)
        hits = sizes.hold(trials).reshape(len(pending), attempts)
        has_hit = hits.any(1)
        found.append(pick(trials, np.flatnonzero(has_hit) * attempts + hits.argmax(1)[has_hit]))
        pending, tried = pending[~has_hit], tried + attempts
        spent += replicator.cost_of_sizes(trials.events).sum()
    if len(pending) > count / 2:
        raise TooRareError(
            f"Of {count:,} draws, {len(pending):,} gave no outbreak of {sizes} in {tried:,} "
            "attempts, so the rest would not stand for the posterior."
        )
    return join(found, 0), Selection(count - len(pending), *sizes, len(pending), tried)


def _pilot(replicator: Replicator, choices: Sequence[Sizes], budget: float) -> Trials:
    most, rounds = choices[-1].most, []
    wanted = int(np.clip(budget / replicator.cost_of_sizes(2 * most), 8, 4_096))
    while True:
        draws = np.arange(min(wanted, replicator.count))
        rounds.append(replicator.trials(draws, wanted // len(draws), most))
        pilot = join(rounds, 0)
        runs, cost = len(pilot.size), replicator.cost_of_sizes(pilot.events.mean())
        wanted = int(min(4 * runs, budget / cost - runs, _LARGEST_ROUND))
        if choices[0].hold(pilot).sum() >= _PILOT_HITS or wanted < runs / 4:
            return pilot


def _affordable(replicator: Replicator, pilot: Trials, sizes: Sizes, budget: float) -> int:
    hits = sizes.hold(pilot)
    if not hits.any():
        return 0
    # When hits are rare, the draws that hit least often take most of the work.
    attempts = (3 - 2 * hits.mean()) / hits.mean()
    search = attempts * replicator.cost_of_sizes(pilot.events.mean())
    return int(budget / (search + replicator.cost_of_times(pilot.events[hits].mean())))


def _too_costly(pilot: Trials, sizes: Sizes) -> TooCostlyError:
    hits, runs = int(sizes.hold(pilot).sum()), len(pilot.size)
    if hits > runs / 10:
        return TooCostlyError(
            f"Outbreaks this large are too slow to simulate {FEWEST_REPLICATES} times."
        )
    return TooRareError(
        f"Only {hits:,} of {runs:,} simulated outbreaks had {sizes}, which is too rare to find "
        f"{FEWEST_REPLICATES} of them in the time allowed."
    )
