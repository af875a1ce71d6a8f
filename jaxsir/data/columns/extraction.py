"""From a table to the record of an outbreak, with the checks that need the whole table."""

import numpy as np

from jaxsir.data.cells import quoted
from jaxsir.data.columns.choice import Choice, choose_columns
from jaxsir.data.columns.vocabulary import Meaning, words
from jaxsir.data.intervals.record import Record, whole_counts
from jaxsir.data.tables.table import Field, Kind, Table
from jaxsir.data.tables.total_rows import check_totals
from jaxsir.data.times.dates import SERIAL_FORMAT
from jaxsir.data.times.values import Times, read_counts, read_times
from jaxsir.numerics.checks import InputError

# The years 1954 to 2064, as a spreadsheet numbers its days.
_LIKELY_SERIALS = (20_000, 60_000)
_FEWEST_RISING_ROWS = 8
_MOST_IN_A_PERIOD = {"day": 31, "week": 53, "epiweek": 53, "epi week": 53, "month": 12}


def record_of(table: Table, column: str | None, count_column: str | None) -> Record:
    """The times and counts in a table."""
    choice = choose_columns(table, column, count_column)
    times = _times(table, choice.times)
    _refuse_restarting_times(table, choice.times, times)
    is_unnamed_list = len(table.fields) == 1 and not choice.times.heading
    record = Record(times, None, table.place, None if is_unnamed_list else choice.times.name)
    warnings = table.warnings + _serial_number_warnings(choice.times, times)
    if choice.counts is None:
        check_totals(table, choice.times, None, np.isfinite(times.values).sum())
        is_everyone = _is_label_and_time(table, choice)
        warnings += _repeated_label_warnings(table, choice.times, is_everyone)
        warnings += _empty_row_warnings(table)
        return record._replace(warnings=warnings, may_list_everyone=is_everyone)
    counts = whole_counts(read_counts(table.column(choice.counts)), table.place)
    check_totals(table, choice.times, choice.counts, counts.sum())
    warnings += _running_total_warnings(choice.counts, counts[np.argsort(times.values)])
    if {"ending", "ended", "end"} & set(words(choice.times.heading)):
        warnings += (
            f"The times in column {choice.times} are taken as the start of each interval. If "
            "they are its end, the estimates hold, but reported dates are late by the difference.",
        )
    return record._replace(counts=counts, count_column=choice.counts.name, warnings=warnings)


def _times(table: Table, field: Field) -> Times:
    try:
        return read_times(table.column(field), field.date_format)
    except InputError as error:
        if table.doubtful_header and str(error).startswith(f"{table.place(0)}:"):
            raise InputError(f"{error} If this row is the header, pass --column NAME.") from None
        raise


def _is_label_and_time(table: Table, choice: Choice) -> bool:
    """Whether this is the table with a row for each person. A list of cases is not."""
    fields = table.fields
    if len(fields) == 3 and not fields[0].heading and fields[1].heading:
        fields = fields[1:]  # Row numbers, from R or pandas.
    if len(fields) != 2 or fields[1] is not choice.times or choice.times.kind is not Kind.NUMBER:
        return False
    label, said = fields[0], set(words(fields[0].heading))
    if label.heading.isdigit() or not (label.heading or choice.times.heading):
        return True
    names_people = label.meaning is Meaning.LABEL or said == {"name"}
    return names_people and not said & {"case", "caso", "fall", "patient"}


def _repeated_label_warnings(table: Table, times: Field, is_everyone: bool) -> tuple[str, ...]:
    """Where the rows are the population a repeated label is an error, and elsewhere a doubt."""
    if is_everyone:
        labels = table.fields[-2:-1]
    else:
        labels = [f for f in table.fields if f.meaning is Meaning.LABEL and f is not times][:1]
    for label in labels:
        known, first_seen = set(label.distinct), dict[str, int]()
        for index, cell in enumerate(label.cells):
            if cell in known and first_seen.setdefault(cell, index) != index:
                here, there = table.place(index), table.place(first_seen[cell])
                if is_everyone:
                    raise InputError(
                        f"{here}: the label {quoted(cell)} is also in {there}. Each person has "
                        "one row: delete or relabel one of them."
                    )
                return (
                    f"The label {quoted(cell)} is in both {there} and {here}. Each row is counted "
                    "as a case, so delete any that repeats another.",
                )
    return ()


def _empty_row_warnings(table: Table) -> tuple[str, ...]:
    """In a lone column, an empty row looks the same as a case whose time was left blank."""
    empty = table.empty_rows
    is_double_spaced = len(empty) == len(table.row_numbers) - 1 > 1
    if len(table.fields) > 1 or not empty or is_double_spaced:
        return ()
    more = f", as were {len(empty) - 1:,} more" if len(empty) > 1 else ""
    return (
        f"The empty row {empty[0]} was skipped{more}. If it is a case with an unknown time, "
        "give that time, or an estimate.",
    )


def _serial_number_warnings(field: Field, times: Times) -> tuple[str, ...]:
    if times.values.dtype.kind == "M" or not {"date", "onset"} & set(words(field.heading)):
        return ()
    if not np.all((times.values > _LIKELY_SERIALS[0]) & (times.values < _LIKELY_SERIALS[1])):
        return ()
    return (
        f"The column {field} was read as plain numbers, which look like a spreadsheet's day "
        f"numbers. Pass --date-format {SERIAL_FORMAT} to read them as dates.",
    )


def _running_total_warnings(field: Field, counts: np.ndarray) -> tuple[str, ...]:
    rises = np.diff(counts)
    if np.any(rises < 0) or not np.any(rises > 0):
        return ()
    cure = "Give the new cases at each time, by taking each row from the next."
    if field.meaning is Meaning.RUNNING_TOTAL:
        raise InputError(f"The column {field} is a running total. {cure}")
    fewest = 3 if "total" in words(field.heading) else _FEWEST_RISING_ROWS
    if np.count_nonzero(counts) < fewest:
        return ()
    return (f"The counts in column {field} never fall, so they may be a running total. {cure}",)


def _refuse_restarting_times(table: Table, field: Field, times: Times) -> None:
    """Week 1 of one year comes after week 52 of the year before, which its number does not say."""
    most = _MOST_IN_A_PERIOD.get(" ".join(words(field.heading)))
    if most is None or times.values.dtype.kind == "M" or np.any(times.values > most):
        return
    for period in table.fields:
        is_period = words(period.heading) in (["year"], ["month"]) and period is not field
        # A school's year groups are not calendar years.
        if not is_period or (words(period.heading) == ["year"] and not period.numbers[0] > 1000):
            continue
        order = np.lexsort((times.values, period.numbers))
        has_names = np.isnan(period.numbers).any() and len(period.distinct) > 1
        if has_names or np.any(np.diff(times.values[order]) < 0):
            raise InputError(
                f"The times in column {field} start again with each {period}. Give whole dates, "
                "such as 2021-04-03 or 2021-W14, or number the times from the start."
            )
