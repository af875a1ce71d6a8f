"""Numbers that start again, as weeks do each year, where no column says which year it is."""

from typing import NamedTuple

import numpy as np

from jaxsir.data.options import OR_PLAIN_NUMBERS
from jaxsir.data.times.values import Times
from jaxsir.numerics.validation import InputError


class Cycle(NamedTuple):
    """Numbers from 1 that end between `shortest` and `longest`.

    `slack` is how many may be missing where they start again.
    """

    name: str
    shortest: int
    longest: int
    slack: int


WEEKS, MONTHS = Cycle("week", 52, 53, 13), Cycle("month", 12, 12, 3)
DAYS_OF_YEAR, DAYS_OF_MONTH = Cycle("day", 365, 366, 60), Cycle("day", 28, 31, 0)
OF_UNIT = {"week": [WEEKS], "month": [MONTHS], "day": [DAYS_OF_MONTH, DAYS_OF_YEAR]}
# Where nothing names the unit, only numbers that run right up to the end are taken to restart.
_OF_ANY_UNIT = [cycle._replace(slack=0) for each in OF_UNIT.values() for cycle in each]


def counted_on(times: Times, unit: str | None, may_repeat: bool = False) -> Times:
    """Numbers that start again part of the way through, as they would be had they not."""
    numbers = times.values
    for cycle in (cycle for cycle in OF_UNIT.get(unit or "", _OF_ANY_UNIT) if fits(numbers, cycle)):
        is_counts = may_repeat and unit is not None
        # Rows of counts are in order, so there a few days with no row are no reason for doubt.
        lenient = cycle._replace(slack=max(cycle.slack, 4 * is_counts))
        turns = turns_by_order(numbers, lenient, is_counts)
        if turns is not None:
            return _unwound(times, turns, cycle)
        if unit is None or turns_by_gap(numbers, cycle) is None or len(np.unique(numbers)) < 3:
            continue
        doubt = f"The times lie at both ends of the {cycle.name}s of a"
        if cycle is DAYS_OF_MONTH:
            cure = "If the low ones came last, add a column of months."
            return times._replace(warnings=(f"{doubt} month, and are read as they are. {cure}",))
        raise InputError(
            f"{doubt} year, so the low ones may have come last. {OR_PLAIN_NUMBERS} If they run "
            "over a new year, give the year of the first time: --year YYYY."
        )
    return times


def fits(numbers: np.ndarray, cycle: Cycle) -> bool:
    """Whether all these could be numbers of the cycle."""
    is_within = (numbers >= 1) & (numbers <= cycle.longest)
    return bool(len(numbers) and is_within.all() and not np.any(numbers % 1))


def turns_by_order(numbers: np.ndarray, cycle: Cycle, may_repeat: bool) -> np.ndarray | None:
    """How often the cycle has started again by each row, if the order of the rows shows it.

    Rows may run backwards, or through the same times for each of several places. With
    `may_repeat`, a number that comes again is instead taken to be a whole cycle later.
    """
    if may_repeat and (turns := _turns_in_sequence(numbers, cycle)) is not None:
        return turns
    distinct, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    order = np.argsort(first)
    turns = _turns_in_sequence(distinct[order], cycle)
    if turns is None or turns.max() > 1:
        return None
    if distinct[order][turns == 1].max() > distinct[order][turns == 0].min():
        return None
    # A later place may have times before the first place's, which would seem most of a cycle on.
    has_places = np.count_nonzero(np.diff(numbers)) >= len(distinct)
    leaps = np.abs(np.diff(distinct[order]))[np.diff(turns) == 0]
    if has_places and np.any(leaps > cycle.shortest / 2):
        return None
    return turns[np.argsort(order)][inverse]


def turns_by_gap(numbers: np.ndarray, cycle: Cycle) -> np.ndarray | None:
    """1 for the low numbers, if the numbers lie at both ends of the cycle and far from between."""
    distinct = np.unique(numbers)
    gaps = np.diff(distinct)
    across = distinct[0] + max(cycle.shortest - distinct[-1], 0)
    if not len(gaps) or gaps.max() <= cycle.shortest / 2 or across > cycle.slack + 1:
        return None
    return (numbers <= distinct[np.argmax(gaps)]).astype(np.int64)


def first_after_restart(numbers: np.ndarray, turns: np.ndarray) -> int:
    """The row of the earliest time in the second cycle."""
    later = np.flatnonzero(turns == 1)
    return int(later[np.argmin(numbers[later])])


def _unwound(times: Times, turns: np.ndarray, cycle: Cycle) -> Times:
    numbers = times.values
    lengths = [numbers[turns == turn].max(initial=cycle.shortest) for turn in range(turns.max())]
    number = numbers[first_after_restart(numbers, turns)]
    warning = (
        f"The times start again, as {cycle.name}s do, so {number:g} is taken to come after "
        f"{lengths[0]:g}, and is called {number + lengths[0]:g}. {OR_PLAIN_NUMBERS}"
    )
    clock = times.clock._replace(cycle=(numbers[turns == 0].min(), lengths[0]))
    return Times(numbers + np.cumsum([0, *lengths])[turns], clock, None, (warning,))


def _turns_in_sequence(numbers: np.ndarray, cycle: Cycle) -> np.ndarray | None:
    steps = np.diff(numbers)
    if np.all(steps >= 0) or np.all(steps <= 0):
        return None
    for forward in (numbers, numbers[::-1]):
        steps = np.diff(forward)
        restarts = steps < 0
        across = forward[1:] + np.maximum(cycle.shortest - forward[:-1], 0)
        is_close = across <= max(min(steps.max(), cycle.shortest // 4), cycle.slack + 1)
        if np.all((steps[restarts] < -cycle.shortest / 2) & is_close[restarts]):
            turns = np.cumsum(np.append(0, restarts))
            return turns if forward is numbers else turns[::-1]
    return None
