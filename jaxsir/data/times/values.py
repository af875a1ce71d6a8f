"""From a column of cells to times, or to counts."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import MISSING, NEVER, Column, as_number, is_number
from jaxsir.data.times import dates
from jaxsir.data.times.spellings import spelling
from jaxsir.numerics.checks import InputError

_COMMA_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_POINT_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")


class Times(NamedTuple):
    """A time for each row: numbers with inf for never, or dates with NaT for never."""

    values: np.ndarray
    zone: datetime.timedelta | None = None
    date_format: str | None = None
    are_weeks: bool = False


def read_times(column: Column, date_format: str | None = None) -> Times:
    """The times in a column, as dates if most of its cells are dates, and otherwise as numbers."""
    cells = [cell for cell in dict.fromkeys(column.cells) if not NEVER.fullmatch(cell)]
    for cell in filter(MISSING.fullmatch, cells):
        raise InputError(
            f'{column.place(column.cells.index(cell))}: the removal time is missing ("{cell}"). '
            "A case with an unknown time cannot be fitted: give its time, or an estimate. "
            "Only Inf marks a person who was never infected."
        )
    if cells and (date_format is not None or _are_dates(cells)):
        return _dates(column, cells, date_format)
    decimal_comma = _uses_decimal_commas(column, cells)
    numbers = {cell: as_number(cell, decimal_comma) for cell in cells}
    for cell in (cell for cell in cells if numbers[cell] is None):
        if spelling(cell):
            raise column.fault(cell, "is a date among numbers. Write every time in one format.")
        if is_number(cell):
            raise column.fault(cell, "has a comma where other rows have points. Use points.")
        raise column.fault(
            cell, "is not a removal time. Write a number such as 2.5, or a date such as 2021-04-03."
        )
    return Times(np.array([numbers.get(cell, np.inf) for cell in column.cells], np.float64))


def _are_dates(cells: list[str]) -> bool:
    """Whether distinct cells are better read as dates than as numbers."""
    sample = cells[:: len(cells) // 200 + 1]
    dated = [spelling(cell) is not None for cell in sample]
    others = [cell for cell, is_date in zip(sample, dated, strict=True) if not is_date]
    return any(dated) and sum(dated) >= sum(map(is_number, others))


def read_counts(column: Column) -> np.ndarray:
    """The numbers in a column of counts. Whether they are whole is checked apart."""
    cells = list(dict.fromkeys(column.cells))
    # Where some counts are written with no decimals, three digits after a mark are thousands.
    has_plain = any(map(str.isdecimal, cells))
    numbers = {}
    for cell in cells:
        if MISSING.fullmatch(cell):
            raise InputError(
                f'{column.place(column.cells.index(cell))}: the count is missing ("{cell}"). '
                "Give the number of cases, or 0 if there were none."
            )
        is_grouped = _COMMA_THOUSANDS.fullmatch(cell)
        if (is_grouped and not has_plain) or (has_plain and _POINT_THOUSANDS.fullmatch(cell)):
            raise column.fault(cell, "could have decimals or thousands. Write only the digits.")
        numbers[cell] = as_number(cell.replace(",", "") if is_grouped else cell, True)
        if numbers[cell] is None:
            raise column.fault(cell, "is not a count. Write a whole number of cases.")
    return np.array([numbers[cell] for cell in column.cells], np.float64)


def _dates(column: Column, cells: list[str], date_format: str | None) -> Times:
    moments = dates.read_dates(column, cells, date_format)
    # Midnights are dates, which a change to summer time must not move by an hour.
    has_times = any(moment.local.time() != datetime.time() for moment in moments.values())
    zone = min(moments.values(), key=lambda moment: moment.local).zone if has_times else None
    values = {cell: moment.in_zone(zone) for cell, moment in moments.items()}
    never = np.datetime64("NaT", "us")
    parts = spelling(cells[0])
    return Times(
        np.array([values.get(cell, never) for cell in column.cells], "M8[us]"),
        zone,
        date_format,
        are_weeks=parts is not None and parts.order == "week",
    )


def _uses_decimal_commas(column: Column, cells: list[str]) -> bool:
    """Whether commas inside times are decimal commas. They may be separating thousands."""
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and all(map(_COMMA_THOUSANDS.fullmatch, with_comma)):
        raise column.fault(
            with_comma[0],
            "has a comma that could mark decimals or thousands. "
            "Write decimals with a point, and thousands with nothing.",
        )
    return bool(with_comma) and not any("." in cell for cell in cells)
