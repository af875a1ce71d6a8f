"""Times that are only part of a date, such as a week with its year in another column.

Each is written out as a whole date, and so is read by the same rules as any other.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import Column, as_number
from jaxsir.data.times import cycles
from jaxsir.data.times.dates import read_dates
from jaxsir.data.times.spellings import month_named
from jaxsir.numerics.validation import InputError

_FORMS = {"week": "W{:02g}", "month": "M{:02g}", "day": "{:03g}"}


class Years(NamedTuple):
    """Where each row's year comes from: a column, or else the first year and the rows' order.

    `may_repeat` is as for `cycles.turns_by_order`.
    """

    column: Column | None
    first: int | None
    may_repeat: bool


class WholeDates(NamedTuple):
    """A column of whole dates, and anything that was assumed to make them."""

    column: Column
    warnings: tuple[str, ...]


def month_number(cell: str) -> float:
    """The number of a month, given by name or by number, or 0 if the cell is neither."""
    return month_named(cell) or as_number(cell) or 0


def within_year(numbers: np.ndarray, months: Column | None) -> tuple[np.ndarray, np.ndarray]:
    """Numbers that are in the order of the year, and each one's month, or else 0."""
    if months is None:
        return numbers, np.zeros(len(numbers))
    known = {cell: month_number(cell) for cell in dict.fromkeys(months.cells)}
    month_numbers = np.array([known[cell] for cell in months.cells])
    # Near enough to the day of the year to put the dates in order.
    return np.floor(30.5 * (month_numbers - 1)) + numbers, month_numbers


def from_numbers(
    column: Column, numbers: np.ndarray, unit: str, months: Column | None, years: Years
) -> WholeDates:
    """The dates of numbered weeks, months or days. Days are of the year, or else of `months`."""
    cycle, (positions, month_numbers) = cycles.OF_UNIT[unit][-1], within_year(numbers, months)
    form = _FORMS[unit] if months is None else "{1:g}-{0:g}"
    pairs, rows = np.unique(numbers + 1j * month_numbers, return_inverse=True)
    cells = np.array([form.format(pair.real, pair.imag) for pair in pairs], object)[rows]
    return _with_years(column._replace(cells=cells.tolist()), positions, cycle, years)


def from_days_and_months(column: Column, date_format: str | None, years: Years) -> WholeDates:
    """The dates of cells such as "3 April". They are first read in a leap year."""

    def in_leap_year(cell: str) -> str:
        mark = "/" if "/" in cell else "" if re.fullmatch(r"[\d.]+", cell) else " "
        return f"{cell}{' ' if date_format else mark}2000"

    leap = column.rewritten(in_leap_year)
    cells = list(dict.fromkeys(leap.cells))
    try:
        moments = read_dates(leap, cells, date_format and f"{date_format} %Y")
    except InputError as error:
        raise InputError(re.sub(r'[/ ]?2000(?=")|[/ ]?%Y', "", str(error))) from None
    local = {cell: moment.local for cell, moment in zip(cells, moments, strict=True)}
    days = np.array([(local[cell] - datetime.datetime(1999, 12, 31)).days for cell in leap.cells])
    endings = leap.rewritten(lambda cell: f"{local[cell]:%m-%d %H:%M:%S}")
    return _with_years(endings, days, cycles.DAYS_OF_YEAR, years)


def _with_years(
    column: Column, positions: np.ndarray, cycle: cycles.Cycle, years: Years
) -> WholeDates:
    warnings: tuple[str, ...] = ()
    if years.column is not None:
        known = {cell: _year(years.column, cell) for cell in dict.fromkeys(years.column.cells)}
        each = np.fromiter(map(known.__getitem__, years.column.cells), np.int64)
    elif years.first is None:
        raise InputError(
            "The days start again with each month, and no column gives the year. "
            "Give that of the first time: --year YYYY."
        )
    else:
        turns = cycles.turns_by_order(positions, cycle, years.may_repeat)
        turns = cycles.turns_by_gap(positions, cycle) if turns is None else turns
        if turns is None:
            turns = np.zeros(len(positions), np.int64)
        else:
            place = column.place(cycles.first_after_restart(positions, turns))
            warnings = (f"The times pass a new year, so that of {place} is in {years.first + 1}.",)
        each = years.first + turns
    cells = np.array(column.cells, object)
    for year in np.unique(each).tolist():
        within = column._replace(cells=cells[each == year].tolist())
        cells[each == year] = within.rewritten(f"{year}-{{}}".format).cells
    return WholeDates(column._replace(cells=cells.tolist()), warnings)


def _year(column: Column, cell: str) -> int:
    year = as_number(cell) or 0
    if year % 1 or not (0 < year < 100 or 1000 < year < 3000):
        raise column.fault(cell, "is not a year. Correct it, or give the first with --year YYYY.")
    return int(year) + 2000 * (year < 100)
