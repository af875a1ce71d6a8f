"""From a column of counts, however it is kept, to the new cases of each row."""

from dataclasses import replace

import numpy as np

from jaxsir.data.cells import read_counts
from jaxsir.data.columns import running_totals
from jaxsir.data.columns.date_parts import Parts
from jaxsir.data.columns.double_counting import check_sum
from jaxsir.data.columns.running_totals import NewCases
from jaxsir.data.columns.series import repeated_row_warnings, repeated_time, series_of
from jaxsir.data.intervals.record import whole_counts
from jaxsir.data.options import ReadOptions
from jaxsir.data.tables.table import Field, Kind, Table
from jaxsir.data.tables.vocabulary import Meaning, folded, says_prevalence, says_running
from jaxsir.data.times.timestamps import DAY
from jaxsir.data.times.values import Times
from jaxsir.numerics.validation import InputError
from jaxsir.numerics.wording import counted


def new_cases(
    table: Table, parts: Parts, field: Field, times: Times, options: ReadOptions
) -> NewCases:
    """The count of each row, or NaN for one that says nothing."""
    counts = read_counts(table.column(field))
    distinct, when = np.unique(times.values, return_inverse=True)
    # Rows that count those never infected share no time.
    never = np.flatnonzero(~np.isfinite(times.values))
    when[never] += np.arange(len(never))
    others = (each for each in table.fields if each not in (*parts.fields, field))
    labels = [_spelled_alike(each) for each in others if _could_label(each)]
    series = series_of(labels, when)
    warnings: tuple[str, ...] = ()
    if when.max() + 1 < len(when):
        check_sum(table, labels, when, counts, options)
        if not options.sum:
            raise repeated_time(table, parts.times, when, series)
        if options.cumulative and not series.fields:
            raise InputError(
                "Several running totals share a time, and no column says which series each is "
                "in. Add such a column, or keep one series with --where COLUMN=VALUE."
            )
        warnings += repeated_row_warnings(table, counts) if labels else ()
    order = np.lexsort([when, series.codes])
    in_order = np.split(order, np.flatnonzero(np.diff(series.codes[order])) + 1)
    if options.cumulative:
        for row in never[:1].tolist():
            raise InputError(f"{table.place(row)}: a running total needs a finite time. Delete it.")
        whole_counts(np.nan_to_num(counts), table.place)
        _refuse_yearly_totals(table, counts, in_order, times)
        steps = _steps(distinct)[when]
        found = running_totals.differenced(field, counts, in_order, steps, table.place, options)
    else:
        if options.cumulative is None:
            # A place that misses a day makes the sum of totals fall, so one is judged alone too.
            largest = counts[max(in_order, key=lambda rows: np.nansum(counts[rows]))]
            each = [np.bincount(when, counts), *([largest] if series.fields else [])]
            is_said = says_running(" ".join([table.title, *table.constants]))
            is_ongoing = options.until is not None
            warnings += max(running_totals.doubts(field, c, is_said, is_ongoing) for c in each)
        found = _as_they_are(table, field, counts, when, in_order, options)
    return found._replace(warnings=warnings + found.warnings)


def _could_label(field: Field) -> bool:
    is_measured = field.meaning.is_amount or field.meaning is Meaning.TIME
    return field.kind is Kind.TEXT or not is_measured


def _spelled_alike(field: Field) -> Field:
    """Labels that differ only in case, accents or a closing stop, each as it first appears."""
    if field.kind is not Kind.TEXT or not field.has_repeats:
        return field
    first: dict[str, str] = {}
    forms = {cell: first.setdefault(folded(cell).rstrip("."), cell) for cell in field.levels}
    return replace(field, cells=[forms[cell] for cell in field.cells])


def _refuse_yearly_totals(
    table: Table, totals: np.ndarray, series: list[np.ndarray], times: Times
) -> None:
    """A total for the year to date falls each January, and to backfill it would lose cases."""
    if times.values.dtype.kind != "M":
        return
    # The middle of a week is in its year.
    years = (times.values + (3 if times.clock.weeks else 0) * DAY).astype("M8[Y]")
    for rows in series:
        restarts = (np.diff(years[rows]).astype(int) > 0) & (
            totals[rows][1:] < 0.8 * totals[rows][:-1]
        )
        for row in rows[1:][restarts].tolist():
            raise InputError(
                f"{table.place(row)}: the running total starts again with the new year. Add the "
                "old year's last total to the later ones, or take one year with --where."
            )


def _steps(distinct: np.ndarray) -> np.ndarray:
    """A number for each distinct time, which rises by 2 where a row is left out before it."""
    with np.errstate(all="ignore"):
        gaps = np.diff(distinct).astype(np.float64)
        return np.cumsum([0, *np.where(gaps > 1.5 * gaps.min(initial=np.inf), 2, 1)])


def _as_they_are(
    table: Table,
    field: Field,
    counts: np.ndarray,
    when: np.ndarray,
    series: list[np.ndarray],
    options: ReadOptions,
) -> NewCases:
    """Counts of new cases, once any blanks and corrections among them are dealt with."""
    warnings: tuple[str, ...] = ()
    # Rows that are yet to be filled in do no harm, if observation ends before them.
    may_be_later = options.until is not None and options.blanks == "refuse"
    is_later = may_be_later & (when > when[~np.isnan(counts)].max(initial=-1))
    counts = np.where(is_later, 0, counts)
    if blanks := np.flatnonzero(np.isnan(counts)).tolist():
        if options.blanks == "refuse":
            more = f", as are {len(blanks) - 1:,} more" if len(blanks) > 1 else ""
            raise InputError(
                f'{table.place(blanks[0])}: the count is missing ("{field.cells[blanks[0]]}")'
                f"{more}. If nobody counted, pass --blanks unrecorded. If there were no cases, "
                "pass --blanks zero."
            )
        counts = np.nan_to_num(counts)
        meaning = "no cases" if options.blanks == "zero" else "times when nobody counted"
        warnings += (f"{counted(len(blanks), 'blank count')} stood for {meaning}.",)
    for row in np.flatnonzero(counts < 0)[:1].tolist():
        if options.falls == "refuse":
            raise InputError(
                f"{table.place(row)}: the count {counts[row]:.10g} is negative. If it withdraws "
                "earlier cases, take it off the latest of them with --falls backfill."
            )
        whole_counts(np.abs(counts), table.place)
        counts, lowered, _ = running_totals.backfilled(counts, series, table.place)
        warnings += lowered
    if says_prevalence(field.heading):
        warnings += (
            f"The column {field} seems to count those who are ill at each time. It is read as "
            "new cases, which counts each person once for every row in which they are ill.",
        )
    counts = np.where(is_later, np.nan, whole_counts(counts, table.place))
    return NewCases(counts, warnings, tuple(blanks) if options.blanks == "unrecorded" else ())
