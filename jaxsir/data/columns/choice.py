"""Choosing the column of times and the column of counts.

A column is chosen only when no other can be meant. The costly mistakes are to read a table of
counts as one case a row, and to read the ages in a line list as counts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import MISSING, Column, Duration, Unusable, by_index, listed
from jaxsir.data.columns.date_parts import Parts, is_year, parts_of
from jaxsir.data.columns.series import combined, series_of
from jaxsir.data.options import EXCEL, NO_COUNTS, UNIX, ReadOptions
from jaxsir.data.tables.table import Field, Kind, Table
from jaxsir.data.tables.vocabulary import (
    Meaning,
    calendar_unit,
    is_a_quantity,
    is_attribute,
    mentions_cases,
    names_a_person,
    words,
)
from jaxsir.data.times.dates import formatted
from jaxsir.data.times.values import read_times
from jaxsir.numerics.validation import InputError

_OF_A_PERSON = (Meaning.LABEL, Meaning.PERSONAL)
_TIMING = (Meaning.TIME, Meaning.EVENT)
_OR_A_LINE_LIST = f"or --count-column {NO_COUNTS} if each row is one case"
_MOST_JUDGED = 2_000


class Choice(NamedTuple):
    """The times, and the columns of counts, of which a line list has none."""

    parts: Parts
    counts: list[Field]


def choose_columns(table: Table, options: ReadOptions) -> Choice:
    """The columns that were named, or else the only ones that can be meant."""
    counts = [] if options.count_column is None or options.is_line_list else _named(table, options)
    if options.column is not None:
        times = table.find(options.column, "--column")
    else:
        times = only_times([f for f in table.fields if f not in counts], table, options)
    if times in counts:
        raise InputError(
            f"--column and --count-column are both {times}. "
            "Name the column of times with the first, and the column of counts with the second."
        )
    parts = parts_of(table, times, options)
    if options.count_column is None:
        counts = _only_counts(table, parts, options)
    timed = [f for f in table.fields if f.meaning is Meaning.TIME and f not in parts.fields]
    if options.sum and not (counts or options.is_line_list) and any(f.is_whole for f in timed):
        raise InputError(
            "--sum is for counts, and no column is headed like them. Leave it out if each row is "
            "one case, or name the counts with --count-column NAME."
        )
    if options.cumulative and not counts:
        raise InputError(
            "--cumulative is for counts, and each row here is read as one case. Leave it out, or "
            "name the running total with --count-column NAME."
        )
    return Choice(parts, counts)


def _named(table: Table, options: ReadOptions) -> list[Field]:
    """One column of counts, or several with commas between."""
    try:
        return [table.find(options.count_column, "--count-column")]
    except InputError:
        names = [name.strip() for name in options.count_column.split(",")]
        return list(dict.fromkeys(table.find(name, "--count-column") for name in names))


def only_times(fields: list[Field], table: Table, options: ReadOptions) -> Field:
    """The one of these columns that can hold the times."""
    may_have_counts = options.count_column is None
    if options.year_column is not None:
        year = table.find(options.year_column, "--year-column")
        fields = [field for field in fields if field is not year]
    candidates = _time_candidates([f for f in fields if not is_year(f)], may_have_counts)
    candidates = candidates or _time_candidates(fields, may_have_counts)
    candidates = _finest_parts(table, candidates, options)
    if (numbered := options.date_format) in (EXCEL, UNIX):
        dated = [f for f in candidates if all(_is_recent(cell, numbered) for cell in f.sample)]
        candidates = dated or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(
            f"No column looks like dates or times; there are {listed(table.fields)}. "
            "Add a column of times, or name the one that holds them with --column NAME."
        )
    if len(table.row_numbers) == 1 and len(candidates) > 2 and not candidates[0].heading:
        raise InputError("The times lie along one row. Put each on a row of its own.")
    cure = "Pass --column with the one that holds the removal times"
    if may_have_counts and any(_could_be_counts(field) for field in fields):
        cure += ", and --count-column if another holds the number of cases at each time"
    if len(candidates) == 2 and "end" in words(candidates[1].heading):
        cure += ". If they bound each count's days, join them, as in 2024-03-01 to 2024-03-07"
    raise InputError(f"The times could be in any of the columns {listed(candidates)}. {cure}.")


def _is_recent(cell: str, date_format: str) -> bool:
    """Whether a number is a likely date. Small ones, such as days of the outbreak, are not."""
    moment = formatted(cell, date_format)
    return moment is not None and moment.local.year > (1970 if date_format == UNIX else 1910)


def _finest_parts(table: Table, candidates: list[Field], options: ReadOptions) -> list[Field]:
    """Of a year, a month, a week and a day that make one date, the last stands for them all."""
    parts = {field: parts_of(table, field, options) for field in candidates}

    def is_within(field: Field, other: Field) -> bool:
        units = calendar_unit(field.heading), calendar_unit(other.heading)
        if field in parts[other].fields[1:]:
            return True
        has_year = parts[other].year is not None or options.year is not None
        is_finer = units == ("month", "week") or (units == ("week", "day") and parts[other].month)
        return bool(has_year and is_finer and parts[field].year is parts[other].year)

    return [f for f in candidates if not any(is_within(f, other) for other in candidates)]


def _time_candidates(fields: list[Field], may_have_counts: bool) -> list[Field]:
    usable = [field for field in fields if field.meaning not in _OF_A_PERSON]
    dated = [field for field in usable if field.kind is Kind.DATE]
    numeric = [f for f in usable if f.kind is Kind.NUMBER and not f.meaning.is_amount]
    if dated:
        # A column of dates that is empty or unreadable must not hand its place to another.
        rivals = [f for f in usable if f.kind is not Kind.NUMBER and _is_headed_as_date(f)]
        rivals += [field for field in numeric if field.has_never]
        return [field for field in usable if field in dated or field in rivals]
    timed = [field for field in usable if field.meaning in _TIMING]
    partial = [field for field in usable if field.kind is Kind.PART_OF_DATE]
    if headed := [field for field in timed if field in numeric] or timed or partial:
        return headed + [field for field in numeric if field.has_never and field not in headed]
    if len(numeric) > 1 and numeric[0].is_serial:
        # Rows 1, 2, 3 are labels, unless they could be days with their counts beside them.
        could_be_days = any(map(_could_be_counts, numeric[1:])) and may_have_counts
        return numeric if could_be_days else numeric[1:]
    if not numeric and len(fields) <= 2 and usable and not usable[-1].meaning.is_amount:
        return usable[-1:]  # Reading it will name the first cell that is not a time.
    return numeric


def _is_headed_as_date(field: Field) -> bool:
    return field.meaning is Meaning.EVENT or "date" in words(field.heading)


def _could_be_counts(field: Field) -> bool:
    if field.meaning.is_amount or mentions_cases(field.heading):
        return field.kind is not Kind.DATE and (
            field.kind is Kind.NUMBER or field.meaning is Meaning.CASES
        )
    is_open = field.meaning in (Meaning.UNKNOWN, Meaning.EVENT)
    return is_open and field.kind is Kind.NUMBER and field.is_whole


def _only_counts(table: Table, parts: Parts, options: ReadOptions) -> list[Field]:
    """The counts, or none if the table is surely a line list."""
    times = parts.times
    if times.has_never and not any(field.meaning is Meaning.CASES for field in table.fields):
        return []
    chosen_by = [table.find(condition.column, "--where") for condition in options.where]
    others = [field for field in table.fields if field not in parts.fields]
    _refuse_counts_as_times(times, others)
    if not any(_could_count(field, times, True) or _is_unreadable(field) for field in others):
        return []
    when, is_calendar = combined(parts.fields), _is_calendar(times)

    @cache
    def is_stacked() -> bool:
        """Whether most places, or groups, have one row at most times."""
        labels = [f for f in others if not (f.kind is Kind.NUMBER and _could_count(f, times, True))]
        series = series_of(labels, when)
        return bool(series.fields) and len(when) >= 0.6 * series.size * (when.max() + 1)

    candidates = [
        field
        for field in others
        if _could_count(field, times, True)
        and (_could_count(field, times, is_calendar) or is_stacked())
        and (field not in chosen_by or _is_headed_as_counts(field))
    ]
    if not candidates:
        candidates = [f for f in others if _is_unreadable(f) and (is_calendar or is_stacked())]
    others = [field for field in others if field not in candidates]
    lists_people = any(field.meaning in _OF_A_PERSON for field in others)
    headed = [field for field in candidates if _is_headed_as_counts(field)]
    unexplained = [field for field in candidates if not is_attribute(field.heading)]
    if (options.sum or options.cumulative) and len(unexplained or candidates) == 1:
        return unexplained or candidates
    if len(candidates) == 1 and not lists_people:
        only = candidates[0]
        is_label = only.number == 1 and _is_one_to_n(only)
        is_outcome = only.meaning is Meaning.OUTCOME and (is_calendar or bool(headed))
        if (only.meaning in (Meaning.CASES, Meaning.RUNNING_TOTAL) and not is_label) or is_outcome:
            return candidates
    if not (headed or is_calendar or options.sum or options.cumulative):
        has_ties = when.max() + 1 <= 0.8 * len(when)
        are_exact = times.kind is Kind.NUMBER and not times.is_whole and not has_ties
        # A column of ones gives the same cases either way.
        if all(field.distinct == ["1"] for field in unexplained) and (lists_people or has_ties):
            return []
        # Symptoms are 0 or 1, in rows that no label tells apart.
        is_binary = all(set(field.distinct) <= {"0", "1"} for field in candidates)
        if is_binary and has_ties and not series_of(others, when).fields and len(candidates) > 1:
            return []
        if are_exact or (_lists_people(table, others, when) and not is_stacked()):
            return []
    if not candidates:
        return []
    raise InputError(
        f"This could be a table of counts, with times in column {times}. "
        f"Pass --count-column with {'one of ' * (len(candidates) > 1)}{listed(candidates)}, "
        f"{_OR_A_LINE_LIST}."
    )


def _lists_people(table: Table, fields: list[Field], when: np.ndarray) -> bool:
    """Whether each row is plainly a person. Counts, too, may be split by sex, age or place."""
    rows = len(when)
    if not any(field.heading for field in table.fields):
        return any(field.number == 1 and field.is_serial for field in fields)
    names = (field for field in fields if names_a_person(field.heading))
    if any(not field.has_repeats or len(field.distinct) > 0.7 * rows for field in names):
        return True
    personal = [field for field in fields if field.meaning is Meaning.PERSONAL]
    if any(f.kind is Kind.NUMBER and len(f.distinct) > min(rows / 2, 25) for f in personal):
        return True
    # No table of counts has two rows that agree in everything else.
    return bool(personal) and combined(fields, when).max() + 1 < rows


def _is_headed_as_counts(field: Field) -> bool:
    if field.meaning is Meaning.OUTCOME:
        return bool(np.any(field.numbers > 1))
    return field.meaning.is_amount or mentions_cases(field.heading) or is_a_quantity(field.heading)


def _is_unreadable(field: Field) -> bool:
    """Whether a column may be counts that a workbook failed to calculate."""
    is_open = field.meaning.is_amount or field.meaning is Meaning.UNKNOWN
    return is_open and any(
        isinstance(c, Unusable) or (c.startswith(("#", "Err:")) and not c[1:].isdigit())
        for c in field.sample[:1]
    )


def _is_one_to_n(field: Field) -> bool:
    return len(field.cells) > 2 and field.is_serial and field.numbers.max() == len(field.cells)


def _could_count(field: Field, times: Field, is_regular: bool) -> bool:
    """Whether a column could hold the counts for `times`, even if badly."""
    if field.sample and isinstance(field.sample[0], Duration):
        return False
    said = words(field.heading)
    is_unclaimed = field.meaning is Meaning.UNKNOWN or said == ["number"]
    if field.number < times.number and is_unclaimed and field.kind is Kind.NUMBER:
        # Row numbers may have gaps. A running total, unlike them, has uneven ones throughout.
        is_even = np.mean(np.diff(field.numbers, prepend=0) == 1) > 0.3 or not field.heading
        if field.is_serial and (is_even or not is_regular or _is_one_to_n(field)):
            return False
    if said in (["case"], ["patient"], ["person"]) and field.kind is Kind.NUMBER:
        return field.number > times.number and not field.is_serial
    if _could_be_counts(field):
        return True
    # Averages, and small counts hidden as "<5", do not make a table a line list.
    is_hidden = any(cell[0] == "<" for cell in field.sample)
    return (
        (is_unclaimed or field.meaning.is_amount)
        and is_regular
        and (field.kind is Kind.NUMBER or is_hidden)
    )


def _is_calendar(field: Field) -> bool:
    """Whether a column steps evenly through time, but for a few rows, as in a table of counts."""
    cells = [cell for cell in field.cells[:_MOST_JUDGED] if not MISSING.fullmatch(cell)]
    if len(field.levels) < 0.7 * len(field.cells):
        return False
    try:
        times = read_times(Column(cells, by_index), ReadOptions(date_format=field.date_format))
    except InputError:
        return False
    with np.errstate(all="ignore"):
        gaps = np.diff(np.sort(times.values)).astype(np.float64)
        steps = gaps[gaps > 0]
        is_even = len(steps) > 1 and np.mean(np.isclose(gaps, steps.min())) >= 0.75
    return bool(is_even or (len(steps) > 1 and times.days is not None and gaps.all()))


def _refuse_counts_as_times(times: Field, others: list[Field]) -> None:
    if times.kind is not Kind.NUMBER or times.meaning is Meaning.TIME or not times.is_whole:
        return
    calendars = [f for f in others if f.meaning is Meaning.TIME or f.kind is Kind.DATE]
    has_calendar = len(times.cells) > 4 and any(map(_is_calendar, calendars))
    if times.meaning.is_amount or has_calendar:
        raise InputError(
            f"The column {times} looks like counts, not times. Name it with --count-column and "
            f"the times with --column, {_OR_A_LINE_LIST}."
        )
