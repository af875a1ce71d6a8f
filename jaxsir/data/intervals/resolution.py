"""The resolution: that of the records, or one that was asked for and fits them."""

from typing import NamedTuple

import numpy as np

from jaxsir.data.intervals import spacing, uneven
from jaxsir.data.intervals.grid import as_written, is_multiple, rounding_error
from jaxsir.data.intervals.record import Rows
from jaxsir.data.intervals.spacing import FEW_GAPS, WEEK
from jaxsir.data.times.timestamps import DAY
from jaxsir.numerics.validation import InputError

_LONGEST_MONTH = 31.0


class Resolution(NamedTuple):
    """The width of the intervals.

    Attributes:
        width: None if they differ in length.
        recorded: The width in which the rows were recorded, or 0 if they were exact.
        rows: With any that were a day or so out of step put back.
    """

    width: float | None
    recorded: float
    rows: Rows
    warnings: tuple[str, ...] = ()


def choose_resolution(rows: Rows, given: float | None, until: object) -> Resolution:
    """The resolution that was given, or else that of the rows."""
    if rows.days is not None:
        return _stated(rows, rows.days, given, until)
    times = np.unique(as_written(rows.times))
    are_whole = bool(np.all(times == np.floor(times))) and not rows.clock.has_times_of_day
    if are_whole and spacing.is_monthly(rows, times):
        if given is not None and given <= 1:
            return Resolution(given, 1.0, rows, _put_at_start("a month"))
        return _uneven(rows, given, "The rows are a month apart, and months differ in length.")
    if rows.has_counts:
        step = spacing.of_counts(times)
    else:
        step = spacing.of_cases(times, len(rows.times), are_whole)
    if are_whole and step is None and (weekday := spacing.usual_weekday(rows)) is not None:
        return _ragged_weeks(rows, given, weekday)
    if given is None:
        width = step or float(are_whole)
        return Resolution(width, width, rows, _doubts(rows, times, step, width))
    # A few rows may be evenly spaced by chance, which the user's word overrules.
    is_sure = step is not None and (len(times) > FEW_GAPS or not rows.has_counts)
    recorded = step if step and is_sure else float(are_whole)
    if not recorded or (given and is_multiple(np.array(given), recorded, rounding_error(times))):
        return Resolution(given, recorded, rows)
    # The whole numbers of a line list may be exact, but dates and counts cannot be.
    is_rounded = is_sure or rows.has_counts or rows.clock.origin is not None
    if is_rounded and given > (1 if are_whole else recorded):
        raise _would_cut(rows, given, recorded)
    is_split = is_sure and rows.has_counts and (given > 0 or recorded != 1)
    return Resolution(given, recorded, rows, _put_at_start(rows.clock.length(recorded)) * is_split)


def _put_at_start(gap: str) -> tuple[str, ...]:
    return (
        f"The rows are {gap} apart, but the resolution is finer, so each row's cases are all put "
        "at its start. If a row counts the cases up to the next, leave out --resolution.",
    )


def _would_cut(rows: Rows, given: float, recorded: float) -> InputError:
    return InputError(
        f"The times are recorded {rows.clock.length(recorded)} apart, and a resolution of "
        f"{given:.10g} would split some rows, or merge them unevenly. Give a multiple, such as "
        f"--resolution {recorded * max(1, round(given / recorded)):.10g}."
    )


def _uneven(rows: Rows, given: float | None, cause: str) -> Resolution:
    if given is not None:
        cause += f" A resolution of {given:.10g} would merge or split them."
        raise InputError(f"{cause} Leave out --resolution.")
    longest = _LONGEST_MONTH if rows.days is None else float(rows.days.max())
    return Resolution(None, longest, *uneven.from_month_starts(rows))


def _stated(rows: Rows, days: np.ndarray, given: float | None, until: object) -> Resolution:
    """Rows that say how many `days` they cover: weeks, months, or ranges of dates."""
    end = np.inf if until is None else max(rows.clock.read_until(until, None), 0)
    used = np.flatnonzero((rows.times >= 0) & (rows.times <= end))
    times, width = rows.times[used], float(days[used[0]])
    is_working_weeks = 4 < width < 7 and np.all(days[used] == width) and not np.any(times % WEEK)
    if is_working_weeks:
        days, width = np.full_like(days, WEEK), WEEK
    if 28 <= width <= 31 and spacing.months_of(rows, times) is not None:
        return _uneven(rows, given, "The rows are months, which differ in length.")
    for odd in np.flatnonzero((days[used] != width) | (times % width != 0))[:1].tolist():
        cause = f"The range in {rows.place(used[odd])} is out of step with those before it, of "
        return _uneven(rows, given, f"{cause}{rows.clock.length(width)}.")
    if given is not None and max(given, width) > 1 and not (given and given % width == 0):
        raise _would_cut(rows, given, width)
    return Resolution(width if given is None else given, width, rows)


def _doubts(rows: Rows, times: np.ndarray, step: float | None, width: float) -> tuple[str, ...]:
    """What to say of a resolution that the rows gave."""
    if step is not None and not rows.has_counts:
        return (
            f"The times are all multiples of {rows.clock.length(step)} apart, which chance cannot "
            f"explain, so that is the resolution. To confirm it, pass --resolution {step:.10g}.",
        )
    if step not in (None, 1) and len(times) <= FEW_GAPS:
        return (
            f"The resolution of {step:.10g} comes from the spacing of only {len(times)} rows. "
            "Pass --resolution to confirm or change it.",
        )
    gaps = np.diff(times)
    is_lumpy = len(gaps) >= FEW_GAPS and rows.counts.sum() >= 3 * len(times)
    if step is None and is_lumpy and np.mean(gaps == width) < 0.25:
        return (
            f"The cases come in lumps, {gaps.min():.10g} to {rows.clock.length(gaps.max())} apart, "
            "and none is taken to lie between. If each lump holds those since the last, the "
            "period will be wrong: pass a --resolution at least as long as the gaps.",
        )
    # Reports often come daily at first, and weekly later.
    is_sparse = (gaps == WEEK) & (rows.counts[1:] > 1) if rows.has_counts and width == 1 else []
    for at in range(len(is_sparse) - 2):
        if np.all(is_sparse[at : at + 3]):
            return (
                f"From {rows.place(at)} the rows are a week apart, but each is read as a single "
                "day. If they count whole weeks, pass --resolution 7.",
            )
    return ()


def _ragged_weeks(rows: Rows, given: float | None, weekday: float) -> Resolution:
    """Weekly records, of which a few were made a day or so early or late."""
    # A count belongs to the nearest week, and a single case to the week that holds it.
    early = 3 * rows.has_counts
    late = (rows.times - weekday + early) % WEEK - early
    odd = int(np.argmax(late != 0))
    if given is None:
        raise InputError(
            f"{rows.place(odd)}: {rows.clock.show(rows.times[odd], 1)} is out of step with the "
            "other rows, which are a week apart. If each row is of a single day, pass "
            "--resolution 1. For weeks, pass --resolution 7."
        )
    if given <= 1:
        return Resolution(given, 1.0, rows)
    if given % WEEK:
        raise _would_cut(rows, given, WEEK)
    times, clock = rows.times - late, rows.clock
    if clock.origin is not None:
        first = times[rows.counts > 0][0]
        times, clock = times - first, clock._replace(origin=clock.origin + int(first) * DAY)
    said = (
        f"The rows are a week apart, but for {np.count_nonzero(late):,} (first {rows.place(odd)})."
        f" Each is put in {'the nearest week' if early else 'the week that holds it'}."
    )
    return Resolution(
        given, WEEK, rows._replace(times=times, clock=clock), (said,) * bool(late.any())
    )
