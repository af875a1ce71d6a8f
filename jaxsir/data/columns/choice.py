"""Choosing the column of times and the column of counts.

A column is chosen only when no other can be meant. The costly mistakes are to read a table of
counts as one case a row, and to read the ages in a line list as counts.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import quoted
from jaxsir.data.columns.vocabulary import Meaning, mentions_cases, words
from jaxsir.data.tables.table import Field, Kind, Table
from jaxsir.data.times.values import read_times
from jaxsir.numerics.checks import InputError

NO_COUNTS = "none"
_COUNTING = (Meaning.CASES, Meaning.OUTCOME, Meaning.RUNNING_TOTAL)
_OF_A_PERSON = (Meaning.LABEL, Meaning.PERSONAL)
_TIMING = (Meaning.TIME, Meaning.EVENT)
_OR_A_LINE_LIST = f"or --count-column {NO_COUNTS} if each row is one case"
_MOST_LISTED = 12


class Choice(NamedTuple):
    """The times, and the counts unless the table is a line list."""

    times: Field
    counts: Field | None


def choose_columns(table: Table, column: str | None, count_column: str | None) -> Choice:
    """The columns that were named, or else the only ones that can be meant."""
    is_line_list = count_column is not None and count_column.casefold() == NO_COUNTS
    counts = None
    if count_column is not None and not is_line_list:
        counts = find_field(table, count_column, "--count-column")
    if column is not None:
        times = find_field(table, column, "--column")
    else:
        others = [field for field in table.fields if field is not counts]
        times = _only_times(others, table, may_have_counts=count_column is None)
    if times is counts:
        raise InputError(
            f"--column and --count-column are both {times}. "
            "Name the column of times with the first, and the column of counts with the second."
        )
    return Choice(times, _only_counts(table, times) if count_column is None else counts)


def find_field(table: Table, name: str, flag: str) -> Field:
    """The column with a heading, in any letter case, or else with a number, counting from 1."""
    for matches in (
        [field for field in table.fields if field.heading == name != ""],
        [field for field in table.fields if _key(field.heading) == _key(name) != ""],
        [field for field in table.fields if str(field.number) == name],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            numbers = " or ".join(str(field.number) for field in matches)
            raise InputError(
                f"Several columns are headed {quoted(name)}. Pass {flag} with a number: {numbers}."
            )
    raise InputError(
        f"There is no column {quoted(name)}. Pass {flag} with one of {_listed(table.fields)}."
    )


def _key(heading: str) -> str:
    return "".join(words(heading))


def _listed(fields: list[Field]) -> str:
    more = f" and {len(fields) - _MOST_LISTED:,} more" if len(fields) > _MOST_LISTED else ""
    return ", ".join(map(str, fields[:_MOST_LISTED])) + more


def _only_times(fields: list[Field], table: Table, *, may_have_counts: bool) -> Field:
    candidates = _time_candidates(fields, may_have_counts)
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(
            f"No column looks like dates or times; there are {_listed(table.fields)}. "
            "Add a column of times, or name the one that holds them with --column."
        )
    if len(table.row_numbers) == 1 and len(candidates) > 2 and not candidates[0].heading:
        raise InputError("The times lie along one row. Put each on a row of its own.")
    cure = "Pass --column with the one that holds the removal times"
    if may_have_counts and any(_could_be_counts(field) for field in fields):
        cure += ", and --count-column if another holds the number of cases at each time"
    raise InputError(f"The times could be in any of the columns {_listed(candidates)}. {cure}.")


def _time_candidates(fields: list[Field], may_have_counts: bool) -> list[Field]:
    usable = [field for field in fields if field.meaning not in _OF_A_PERSON]
    dated = [field for field in usable if field.kind is Kind.DATE]
    numeric = [f for f in usable if f.kind is Kind.NUMBER and f.meaning not in _COUNTING]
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
    if not numeric and len(fields) <= 2 and usable and usable[-1].meaning not in _COUNTING:
        return usable[-1:]  # Reading it will name the first cell that is not a time.
    return numeric


def _is_headed_as_date(field: Field) -> bool:
    return field.meaning is Meaning.EVENT or "date" in words(field.heading)


def _could_be_counts(field: Field) -> bool:
    if field.meaning in _COUNTING or mentions_cases(field.heading):
        return field.kind is not Kind.DATE and (
            field.kind is Kind.NUMBER or field.meaning is Meaning.CASES
        )
    is_open = field.meaning in (Meaning.UNKNOWN, Meaning.EVENT)
    return is_open and field.kind is Kind.NUMBER and field.is_whole


def _only_counts(table: Table, times: Field) -> Field | None:
    """The counts, or None if the table is surely a line list."""
    if times.has_never:
        return None
    others = [field for field in table.fields if field is not times]
    _refuse_counts_as_times(times, others)
    candidates = [field for field in others if _could_count(field, times)]
    if not candidates:
        return None
    lists_people = any(f.meaning in _OF_A_PERSON for f in others if f not in candidates)
    repeats = Counter(times.cells)
    only = candidates[0] if len(candidates) == 1 and not lists_people else None
    if only and only.meaning is Meaning.CASES and not (only.number == 1 and _is_one_to_n(only)):
        return only
    if only and only.meaning is Meaning.OUTCOME and _is_calendar(times):
        return only
    if not any(_is_headed_as_counts(field) for field in candidates) and not _is_calendar(times):
        # Counts split by place repeat every time equally often. Cases tie at random.
        has_ties = len(repeats) <= 0.8 * len(times.cells) and len(set(repeats.values())) > 1
        are_exact = times.kind is Kind.NUMBER and not times.is_whole
        if lists_people or has_ties or are_exact:
            return None
    raise InputError(
        f"This could be a table of counts, with times in column {times}. "
        f"Pass --count-column with {'one of ' * (len(candidates) > 1)}{_listed(candidates)}, "
        f"{_OR_A_LINE_LIST}."
    )


def _is_headed_as_counts(field: Field) -> bool:
    if field.meaning is Meaning.OUTCOME:
        return bool(np.any(field.numbers > 1))
    return field.meaning in _COUNTING or mentions_cases(field.heading)


def _is_one_to_n(field: Field) -> bool:
    return len(field.cells) > 2 and field.is_serial and field.numbers.max() == len(field.cells)


def _could_count(field: Field, times: Field) -> bool:
    """Whether a column could hold the counts for `times`, even if badly."""
    said = words(field.heading)
    is_unclaimed = field.meaning is Meaning.UNKNOWN or said == ["number"]
    if field.number < times.number and is_unclaimed and field.is_serial:
        return False
    if said == ["case"] and field.kind is Kind.NUMBER:
        return field.number > times.number and not field.is_serial
    if _could_be_counts(field):
        return True
    # Averages, and small counts hidden as "<5", do not make a table a line list.
    has_amounts = field.kind is Kind.NUMBER or any(cell[0] == "<" for cell in field.distinct)
    return is_unclaimed and has_amounts and _is_calendar(times)


def _is_calendar(field: Field) -> bool:
    """Whether a column steps evenly through time, but for a few rows, as in a table of counts."""
    try:
        values = read_times(Table([field], [0] * len(field.cells)).column(field), field.date_format)
    except InputError:
        return False
    with np.errstate(all="ignore"):
        gaps = np.diff(np.sort(values.values)).astype(np.float64)
        steps = gaps[gaps > 0]
        return len(steps) > 1 and np.mean(np.isclose(gaps, steps.min())) >= 0.75


def _refuse_counts_as_times(times: Field, others: list[Field]) -> None:
    if times.kind is not Kind.NUMBER or times.meaning is Meaning.TIME or not times.is_whole:
        return
    calendars = [f for f in others if f.meaning is Meaning.TIME or f.kind is Kind.DATE]
    has_calendar = len(times.cells) > 4 and any(map(_is_calendar, calendars))
    if times.meaning in _COUNTING or has_calendar:
        raise InputError(
            f"The column {times} looks like counts, not times. Name it with --count-column and "
            f"the times with --column, {_OR_A_LINE_LIST}."
        )
