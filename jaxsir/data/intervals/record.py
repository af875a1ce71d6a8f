"""The rows of an outbreak as they were recorded, before they are put on a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsir.data.cells import Column, as_cell, by_index
from jaxsir.data.limits import MOST_CASES, MOST_ROWS
from jaxsir.data.times.clock import DAY, Clock
from jaxsir.data.times.values import Times, read_counts, read_times
from jaxsir.numerics.checks import InputError, Requirement, enforce, is_traced


class Record(NamedTuple):
    """Times, with their counts if they have any, and where they came from.

    With `may_list_everyone`, the rows are the whole population unless another is given.
    """

    times: Times
    counts: np.ndarray | None = None
    place: Callable[[int], str] = by_index
    column: str | None = None
    count_column: str | None = None
    warnings: tuple[str, ...] = ()
    may_list_everyone: bool = False


class Rows(NamedTuple):
    """The rows with a finite time, in order of time, and how many people the others hold."""

    times: np.ndarray
    counts: np.ndarray
    place: Callable[[int], str]
    clock: Clock
    never_infected: int


def from_arrays(removal_times: Any, counts: Any, date_format: str | None = None) -> Record:
    """The record of what was passed to `Cases`."""
    times = _as_array(removal_times, "removal_times")
    if times.dtype.kind in "iuf" and date_format is None:
        if getattr(getattr(removal_times, "index", None), "inferred_type", "").startswith("date"):
            raise InputError(
                "removal_times is a series of numbers indexed by dates. If the numbers are "
                "counts, write Cases(series.index, population, counts=series)."
            )
        rule = "Each removal time must be a number, or inf for someone never infected"
        enforce([Requirement(times > -np.inf, times, rule)])
        read = Times(times)
    else:
        read = read_times(_as_column(times), date_format)
    if counts is None:
        return Record(read)
    counts = _as_array(counts, "counts")
    if len(counts) != len(times):
        raise InputError(
            f"There are {len(times):,} times and {len(counts):,} counts. Give one count a time."
        )
    numbers = counts if counts.dtype.kind in "iuf" else read_counts(_as_column(counts))
    return Record(read, whole_counts(numbers.astype(np.float64), by_index))


def _as_array(values: Any, name: str) -> np.ndarray:
    if is_traced(values):
        raise InputError(f"{name} sets the size of arrays, so it cannot be traced or vmapped.")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Give them, or leave those rows out.")
    # NumPy would turn the local times of a polars series into UTC, and so change their dates.
    is_zoned = getattr(getattr(values, "dtype", None), "time_zone", None)
    try:
        array = np.asarray(values.to_list() if is_zoned else values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers or dates, not {values!r:.60}.") from None
    if array.ndim != 1:
        raise InputError(f"{name} must have one axis, but has shape {array.shape}.")
    if len(array) > MOST_ROWS:
        raise InputError(f"{name} has {len(array):,} rows, and the limit is {MOST_ROWS:,}.")
    if array.dtype.kind == "m":
        raise InputError(f"{name} holds durations. Divide them by a unit, such as one day.")
    return array


def checked_rows(record: Record) -> Rows:
    """The rows as numbers. Dates become days since the first case."""
    values = record.times.values
    counts = np.ones(len(values)) if record.counts is None else record.counts
    is_finite = np.isfinite(values)
    total = counts[is_finite].sum()
    if not total:
        raise InputError("There are no cases: nobody has a removal time, so nothing can be fitted.")
    if total > MOST_CASES:
        passed = int(np.argmax(np.cumsum(counts * is_finite) > MOST_CASES))
        raise InputError(
            f"{record.place(passed)}: the cases pass the limit of {MOST_CASES:,}; there are "
            f"{total:,.15g} in all. Check that these are new cases, or fit a smaller area."
        )
    order = np.flatnonzero(is_finite)[np.argsort(values[is_finite], kind="stable")]
    times, clock = values[order], Clock()
    if times.dtype.kind == "M":
        origin = times[counts[order] > 0][0]
        has_times = bool(np.any(times != times.astype("M8[D]")))
        origin = origin if has_times else origin.astype("M8[D]")
        clock = Clock(origin, has_times, record.times.zone, record.times.date_format)
        times = (times - origin) / DAY
    rows = Rows(
        times,
        counts[order].astype(np.int64),
        lambda index: record.place(int(order[index])),
        clock,
        int(counts[~is_finite].sum()),
    )
    if record.counts is not None:
        _require_distinct_times(rows)
    return rows


def _as_column(array: np.ndarray) -> Column:
    return Column([as_cell(value) for value in array], by_index)


def whole_counts(counts: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    """`counts`, once checked to be numbers of people."""
    faults = {
        "is missing. Give the number of cases, or 0 if there were none": np.isnan(counts),
        "is negative. Take a correction off the row that it corrects": counts < 0,
        "is not a whole number. Give numbers of cases, not rates": counts != np.floor(counts),
        f"is past the limit of {MOST_CASES:,} cases. Correct it": counts > 2**53,
    }
    for problem, is_faulty in faults.items():
        if is_faulty.any():
            index = int(np.argmax(is_faulty))
            raise InputError(f"{place(index)}: the count {counts[index]:.10g} {problem}.")
    return counts


def _require_distinct_times(rows: Rows) -> None:
    for index in np.flatnonzero(rows.times[1:] == rows.times[:-1]).tolist():
        raise InputError(
            f"{rows.place(index + 1)}: {rows.clock.show(rows.times[index], 0)} appears twice, "
            f"here and in {rows.place(index)}. A table of counts has one row for each time: "
            "add the two counts together, or correct the time."
        )
