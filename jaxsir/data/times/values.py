"""From a column of cells to times: numbers, dates, or periods such as weeks."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import (
    COMMA_THOUSANDS,
    MISSING,
    NEVER,
    Column,
    as_number,
    codes_of,
    is_number,
    is_varied,
    plain_numbers,
)
from jaxsir.data.options import PLAIN_NUMBERS, ReadOptions
from jaxsir.data.times.clock import Clock
from jaxsir.data.times.dates import week_start
from jaxsir.data.times.spellings import range_ends, spelling
from jaxsir.data.times.timestamps import DAY, Stamps, read_stamps, shift_to_dates
from jaxsir.numerics.validation import InputError


class Times(NamedTuple):
    """A time for each row: numbers with inf for never, or dates with NaT for never.

    Attributes:
        clock: It has no origin yet.
        days: How many days each row covers, if the rows say so, as weeks and months do.
    """

    values: np.ndarray
    clock: Clock = Clock()
    days: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def only(self, rows: np.ndarray) -> "Times":
        """The times of some rows."""
        days = None if self.days is None else self.days[rows]
        return self._replace(values=self.values[rows], days=days)


def read_times(column: Column, options: ReadOptions, has_counts: bool = False) -> Times:
    """The times in a column, as dates if most of its cells are dates, and otherwise as numbers."""
    is_dated = options.date_format is not None or _are_dates(column.cells)
    is_dated = is_dated and options.date_format != PLAIN_NUMBERS
    levels = column.cells if is_varied(column.cells) else list(dict.fromkeys(column.cells))
    cells, rows = levels, codes_of(column.cells, levels)
    if not is_dated and (numbers := plain_numbers(levels)) is not None:
        return Times(numbers[rows])
    wordy = [cell for cell in levels if not cell[:1].isdigit()]
    for cell in filter(MISSING.fullmatch, wordy):
        raise InputError(
            f'{column.place(column.cells.index(cell))}: the removal time is missing ("{cell}"). '
            "Give its time, or Inf for a person who was never infected. To leave out such cases, "
            'use read_cases with missing="drop".'
        )
    if never := set(filter(NEVER.fullmatch, wordy)):
        is_timed = np.array([cell not in never for cell in levels])
        cells = list(itertools.compress(levels, is_timed))
        rows = np.where(is_timed, np.cumsum(is_timed) - 1, -1)[rows]
    if cells and is_dated:
        return _dates(column, cells, rows, options, has_counts)
    return Times(np.append(_numbers(column, cells), np.inf)[rows])


def _are_dates(cells: list[str]) -> bool:
    """Whether cells are better read as dates than as numbers."""
    some = list(dict.fromkeys(cells[:: len(cells) // 20_000 + 1]))
    some = some if len(some) > 2 else list(dict.fromkeys(cells))
    sample = some[:: len(some) // 200 + 1]
    dated = [spelling(cell) is not None for cell in sample]
    others = [cell for cell, is_date in zip(sample, dated, strict=True) if not is_date]
    return any(dated) and sum(dated) >= sum(map(is_number, others))


def _numbers(column: Column, cells: list[str]) -> np.ndarray:
    decimal_comma = _uses_decimal_commas(column, cells)
    numbers = [as_number(cell, decimal_comma) for cell in cells]
    if None not in numbers:
        return np.array(numbers, np.float64)
    cell = cells[numbers.index(None)]
    if spelling(cell):
        raise column.fault(cell, "is a date among numbers. Write every time in one format.")
    if is_number(cell):
        raise column.fault(cell, "has a comma where other rows have points. Use points.")
    raise column.fault(
        cell, "is not a removal time. Write a number such as 2.5, or a date such as 2021-04-03."
    )


def _uses_decimal_commas(column: Column, cells: list[str]) -> bool:
    """Whether commas inside times are decimal commas. They may be separating thousands."""
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and all(map(COMMA_THOUSANDS.fullmatch, with_comma)):
        raise column.fault(
            with_comma[0],
            "has a comma that could mark decimals or thousands. "
            "Write decimals with a point, and thousands with nothing.",
        )
    return bool(with_comma) and not any("." in cell for cell in cells)


def _dates(
    column: Column, cells: list[str], rows: np.ndarray, options: ReadOptions, has_counts: bool
) -> Times:
    is_range = range_ends(cells[0]) is not None
    stamps = (_ranges if is_range else read_stamps)(
        column, cells, options.strptime if is_range else options.date_format, options.weeks
    )
    dated = np.flatnonzero(rows >= 0)
    stamps = Stamps(*(array[rows[dated]] for array in stamps))
    if len(dated) < len(rows):
        column = column.only(dated)
    shift, warnings = shift_to_dates(column, stamps, options, has_counts)
    zone = None
    if shift is not None:
        local = (stamps.local + shift).astype("M8[D]")
    elif np.isnat(stamps.zones).any():
        local = stamps.local
    else:
        zone = stamps.zones[np.argmin(stamps.local)]
        local = stamps.local + (zone - stamps.zones)
    values, days = np.full(len(rows), "NaT", "M8[us]"), np.zeros(len(rows), np.int64)
    values[dated], days[dated] = local, stamps.days
    weeks = options.weeks
    if not is_range and np.all(stamps.days == 7):
        weeks = weeks or "iso"
        warnings += _week_53_warnings(local, weeks) * has_counts
    clock = Clock(zone=zone, shift=shift, date_format=options.date_format, weeks=weeks)
    return Times(values, clock, days if stamps.days.all() else None, warnings)


def _ranges(column: Column, cells: list[str], date_format: str | None, weeks: str | None) -> Stamps:
    """The start of each range, and its days. The last is included, unless the next range has it."""
    ends = [range_ends(cell) or (cell, cell) for cell in cells]
    halves = [half for pair in ends for half in pair]
    both = Column(halves, lambda index: column.place(column.cells.index(cells[index // 2])))
    stamps = read_stamps(both, halves, date_format, weeks)
    starts, stops = stamps.local[::2], stamps.local[1::2]
    for index in np.flatnonzero(stops < starts).tolist():
        raise column.fault(cells[index], "ends before it starts. Correct it.")
    is_open = np.isin(stops[stops > starts], starts).any()
    is_open &= not np.isin(stops[stops > starts] + DAY, starts).any()
    days = (stops - starts) // DAY + (not is_open)
    order = np.argsort(starts, kind="stable")
    gaps = np.diff(starts[order]) // DAY
    is_same = (gaps == 0) & (np.diff(days[order]) == 0)
    for index in np.flatnonzero((gaps < np.maximum(days[order], 1)[:-1]) & ~is_same).tolist():
        raise column.fault(
            cells[order[index + 1]], f'overlaps "{cells[order[index]]}". Correct either.'
        )
    return Stamps(starts, stamps.zones[::2], stamps.is_bare_date[::2], np.maximum(days, 1))


def _week_53_warnings(starts: np.ndarray, weeks: str) -> tuple[str, ...]:
    """A table made with 52 weeks to every year leaves a hole in the years that have 53."""
    days = np.unique(starts).astype("M8[D]")
    for before in days[:-1][np.diff(days) == 14 * DAY].tolist():
        if (
            before.month == 12
            and (week_start(before.year + 1, 1, weeks).date() - before).days == 14
        ):
            return (
                f"{before.year} has an {weeks.upper()} week 53, which has no row, and so is taken "
                "to have had no cases. Check whose weeks these are: --weeks iso or mmwr.",
            )
    return ()
