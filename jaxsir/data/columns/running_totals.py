"""Running totals: telling them from new cases, and turning them into new cases."""

import bisect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsir.data.columns.selection import where
from jaxsir.data.options import ReadOptions
from jaxsir.data.tables.table import Field
from jaxsir.data.tables.vocabulary import Meaning, says_total
from jaxsir.numerics.validation import InputError
from jaxsir.numerics.wording import counted

_CURE = "If they are new cases, pass --no-cumulative. If they are running totals, --cumulative."


class NewCases(NamedTuple):
    """A count for each row, NaN after the last that is known, and what was done to get them."""

    counts: np.ndarray
    warnings: tuple[str, ...]
    unrecorded: tuple[int, ...] = ()


def doubts(field: Field, counts: np.ndarray, is_said: bool, is_ongoing: bool) -> tuple[str, ...]:
    """Raise if counts, in order of time, are running totals, and warn if they may be.

    An outbreak that is still growing rises too, so rising alone earns only a warning. `is_said` is
    whether the title or a label says "cumulative".
    """
    if field.meaning is Meaning.RUNNING_TOTAL:
        raise InputError(f"The counts in column {field} are headed as a running total. {_CURE}")
    counts, known = counts[~np.isnan(counts)], counts[counts > 0]
    if (is_said or says_total(field.full_heading)) and len(known) > 1 and _keeps_rising(known):
        raise InputError(f"The counts in column {field} look like a running total. {_CURE}")
    if len(np.unique(known)) < 3 or not _keeps_rising(counts):
        return ()
    levels_off = _levels_off(known)
    if levels_off and not is_ongoing:
        raise InputError(
            f"The counts in column {field} rise and level off, like a running total. {_CURE}"
        )
    if not levels_off and len(known) < (8 if is_ongoing else 5):
        return ()
    unfinished = "" if is_ongoing else ", or of an outbreak that goes on, which needs --until"
    return (
        f"The counts in column {field} hardly ever fall, so they may be a running total"
        f"{unfinished}. {_CURE}",
    )


def array_warnings(times: np.ndarray, counts: np.ndarray) -> tuple[str, ...]:
    """What `Cases`, which has no headings and no flags, says of a running total."""
    in_order = counts[np.argsort(times)]
    if not (_levels_off(in_order[in_order > 0]) and _keeps_rising(in_order)):
        return ()
    return (
        "The counts rise and level off, like a running total, and are read as new cases. For a "
        "running total, use read_cases with cumulative=True.",
    )


def differenced(
    field: Field,
    totals: np.ndarray,
    series: list[np.ndarray],
    steps: np.ndarray,
    place: Callable[[int], str],
    options: ReadOptions,
) -> NewCases:
    """The new cases in running totals.

    Each of `series` is rows in order of time. `steps` numbers the intervals of the rows.
    """
    counts, lowered = np.zeros(len(totals)), np.zeros(len(totals))
    series = [rows for each in series if len(rows := each[~np.isnan(totals[each])])]
    for rows in series:
        settled = _settled(totals[rows])
        if np.any(settled != totals[rows]):
            _check_fall(field, totals[rows], rows, place, options)
        counts[rows], lowered[rows] = np.diff(settled, prepend=0), totals[rows] - settled
    warnings = (*_on_lowering(lowered, place), *_on_gaps(counts, series, steps, place))
    counts[steps > steps[~np.isnan(totals)].max(initial=-1)] = np.nan
    return NewCases(counts, warnings)


def backfilled(
    counts: np.ndarray, series: list[np.ndarray], place: Callable[[int], str]
) -> NewCases:
    """New cases, with each negative count taken off the latest before it."""
    counts, lowered = counts.copy(), np.zeros(len(counts))
    for rows in series:
        totals = np.cumsum(counts[rows])
        if totals.min() < 0:
            raise InputError(
                f"{place(rows[np.argmin(totals)])}: the count takes away more cases than there "
                "have been. Correct it."
            )
        settled = _settled(totals)
        counts[rows], lowered[rows] = np.diff(settled, prepend=0), totals - settled
    return NewCases(counts, tuple(_on_lowering(lowered, place)))


def _settled(totals: np.ndarray) -> np.ndarray:
    """Each total, lowered to the least of those after it."""
    return np.minimum.accumulate(totals[::-1])[::-1]


def _keeps_rising(counts: np.ndarray) -> bool:
    """Whether counts end near their highest, and fall little or seldom. Zeros may be blanks."""
    known = counts[counts > 0]
    ends_high = counts[-1] >= 0.7 * np.quantile(known, 0.9, method="lower")
    if not ends_high or len(known) < 0.7 * len(np.trim_zeros(counts)):
        return False
    longest_rise: list[float] = []
    for count in known.tolist():
        place = bisect.bisect_right(longest_rise, count)
        longest_rise[place : place + 1] = [count]
    fallen = -np.minimum(np.diff(known), 0).sum()
    return len(longest_rise) >= 0.85 * len(known) or fallen <= 0.2 * known[-1]


def _levels_off(known: np.ndarray) -> bool:
    """Whether the last quarter of rising counts adds little. New cases are never so steady."""
    tail = known[-1 - max(2, len(known) // 4) :]
    rises = len(known) > 5 and known[-1] >= max(10, 2 * known[0])
    return bool(rises and np.ptp(tail) <= 0.15 * known[-1])


def _check_fall(
    field: Field,
    totals: np.ndarray,
    rows: np.ndarray,
    place: Callable[[int], str],
    options: ReadOptions,
) -> None:
    """Raise unless lowering the earlier totals is both wanted and able to give the truth."""
    at = int(np.argmax(np.diff(totals) < 0)) + 1
    fall = f"{place(rows[at])}: the running total falls from {totals[at - 1]:,.15g} to "
    fall += f"{totals[at]:,.15g}."
    known = totals[totals > 0]
    # One total that is far too high is a slip, and so is left out of this judgement.
    usual = np.quantile(known, 0.75, method="lower")
    if known.max() > 4 and known[-1] < min(known.max() / 2, usual):
        raise InputError(
            f"{fall} The counts end far below their highest, as new cases do. "
            "Leave out --cumulative."
        )
    for hole in np.flatnonzero((totals == 0) & (np.maximum.accumulate(totals) > 2)).tolist():
        raise InputError(
            f"{place(rows[hole])}: the running total falls to 0, which may stand for a blank. "
            f"To pass over such rows, add {where(field, ['0'], '!=')}."
        )
    if options.falls == "refuse":
        raise InputError(
            f"{fall} Correct it if it is mistyped. If cases were withdrawn, lower the earlier "
            "totals to match with --falls backfill."
        )


def _on_lowering(lowered: np.ndarray, place: Callable[[int], str]) -> Iterator[str]:
    if rows := int(np.count_nonzero(lowered)):
        yield (
            f"The total falls, so {counted(rows, 'earlier total')} had to be lowered, by "
            f"{'up to ' * (rows > 1)}{counted(lowered.max(), 'case')} "
            f"({place(int(np.argmax(lowered)))})."
        )


def _on_gaps(
    counts: np.ndarray, series: list[np.ndarray], steps: np.ndarray, place: Callable[[int], str]
) -> Iterator[str]:
    """What the totals leave unknown: between their rows, after the last, and before the first."""
    after_gaps = [row for rows in series for row in rows[1:][np.diff(steps[rows]) > 1].tolist()]
    if bunched := [row for row in after_gaps if counts[row]]:
        yield (
            f"The running total has {counted(len(bunched), 'gap')} in which it grew. Those "
            f"{counted(counts[bunched].sum(), 'case')} are counted where it is next given (first "
            f"in {place(min(bunched))}), though some may be earlier. A larger --resolution makes "
            "that matter less."
        )
    ends = [steps[rows[-1]] for rows in series if counts[rows].any()]
    if early := sum(end < max(ends) for end in ends):
        yield (
            f"The totals of {early:,} of the series stop before the others', and are taken to "
            "have stayed the same. If one was renamed instead, its cases are counted twice."
        )
    first, *later = np.trim_zeros(np.bincount(steps, counts)).tolist() or [0]
    if first >= 10 and first > max(later, default=first):
        yield (
            f"The first total, {first:,.15g}, is taken as one interval's cases, and is more than "
            "any later interval adds. If it holds earlier cases, the fit will be wrong."
        )
