"""Reading a column of dates, in which each row may settle what another leaves open."""

import calendar
import datetime
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import Column, DateCell, as_number, quoted
from jaxsir.data.times.spellings import Spelling, spelling
from jaxsir.numerics.checks import InputError

SERIAL_FORMAT = "excel"
# Excel counts a 29 February 1900 that never was, so its numbers hold from the day after.
_SERIAL_ZERO, _SERIAL_RANGE = datetime.datetime(1899, 12, 30), (61, 2_958_466)
_ISO = "such as 2021-04-03"


class Moment(NamedTuple):
    """A date and time as the local clock showed it."""

    local: datetime.datetime
    zone: datetime.timedelta | None = None
    is_bare_date: bool = False

    def in_zone(self, zone: datetime.timedelta | None) -> np.datetime64:
        """The time on the clock of `zone`, where both zones are known."""
        shift = datetime.timedelta(0) if zone is None or self.zone is None else zone - self.zone
        return np.datetime64(self.local, "us") + np.timedelta64(shift, "us")


def read_dates(column: Column, cells: list[str], date_format: str | None) -> dict[str, Moment]:
    """The moment that each of `cells`, the column's distinct dates, stands for."""
    if date_format is not None and not all(isinstance(cell, DateCell) for cell in cells):
        return {cell: _by_format(column, cell, date_format) for cell in cells}
    spellings = {cell: _complete_spelling(column, cell) for cell in cells}
    _require_one_format(column, spellings)
    month_first = _is_month_first(column, spellings)
    return {cell: _moment(column, cell, parts, month_first) for cell, parts in spellings.items()}


def check_format(date_format: object) -> None:
    """Raise unless `date_format` can spell a whole date."""
    if date_format is None or date_format == SERIAL_FORMAT:
        return
    needs = ("%[YyG]", "%[mbBjUWV]", "%[djuwaA]")
    if not isinstance(date_format, str) or not all(re.search(n, date_format) for n in needs):
        raise InputError(
            f"--date-format is {date_format!r:.60}, but must give the day, month and year, as "
            f'%d/%m/%Y does, or be "{SERIAL_FORMAT}" for the day numbers of a spreadsheet.'
        )


def formatted(cell: str, date_format: str) -> Moment | None:
    """The moment that a cell spells in the user's format, if it is in that format."""
    if date_format == SERIAL_FORMAT:
        days = as_number(cell, decimal_comma=True)
        if days is None or not _SERIAL_RANGE[0] <= days < _SERIAL_RANGE[1] - 1:
            return None
        since = datetime.timedelta(seconds=round(days * 86_400))
        return Moment(_SERIAL_ZERO + since, None, days.is_integer())
    try:
        parsed = datetime.datetime.strptime(cell, " ".join(date_format.split()))
    except (ValueError, re.error):
        return None
    is_bare_date = not re.search("%[HI]", date_format)
    return Moment(parsed.replace(tzinfo=None), parsed.utcoffset(), is_bare_date)


def _by_format(column: Column, cell: str, date_format: str) -> Moment:
    moment = formatted(cell, date_format)
    if moment is not None:
        return moment
    if isinstance(cell, DateCell):
        raise column.fault(
            cell,
            "is a date cell among dates that are not. A spreadsheet that converts only some "
            "dates often swaps their day and month. Check them, and write them all in one way.",
        )
    raise column.fault(cell, f"is not a date in the --date-format {date_format}. Correct either.")


def _complete_spelling(column: Column, cell: str) -> Spelling:
    parts = spelling(cell)
    if parts is None:
        raise column.fault(cell, f"is not a date. Write one, {_ISO}, or pass --date-format.")
    if parts.order == "partial":
        raise column.fault(cell, f"lacks its year or its day. Write whole dates, {_ISO}.")
    if parts.order == "short":
        formats = dict.fromkeys([parts.layout, _swap_day_and_month(parts.layout)])
        raise column.fault(
            cell,
            "has a two-digit year. Write years in full, or pass --date-format, "
            f"such as {' or '.join(map(_for_the_shell, formats))}.",
        )
    return parts


def _require_one_format(column: Column, spellings: dict[str, Spelling]) -> None:
    has_times = any(parts.time_of_day for parts in spellings.values())

    def style(cell: str, parts: Spelling) -> tuple[object, ...]:
        is_timed = has_times and (parts.time_of_day is not None or isinstance(cell, DateCell))
        return re.split("[ T]%[HI]", parts.layout)[0], is_timed, parts.zone is None

    styles = {cell: style(cell, parts) for cell, parts in spellings.items()}
    usual = Counter(styles.values()).most_common(1)[0][0]
    example = next(cell for cell in styles if styles[cell] == usual)
    for cell, its_style in styles.items():
        if its_style != usual:
            raise column.fault(
                cell,
                f"is not written like {_cited(column, example)}, so the date formats are mixed. "
                f"Write every date in one format, {_ISO}.",
            )


def _is_month_first(column: Column, spellings: dict[str, Spelling]) -> bool:
    pairs = {cell: parts.fields[1:] for cell, parts in spellings.items() if parts.order == "open"}
    for cell, pair in pairs.items():
        if not (1 <= min(pair) <= 12 and max(pair) <= 31):
            raise _no_such_date(column, cell)
    day_first = [cell for cell, (first, _) in pairs.items() if first > 12]
    month_first = [cell for cell, (_, second) in pairs.items() if second > 12]
    if day_first and month_first:
        odd, usual = sorted([month_first, day_first], key=len)
        raise column.fault(
            odd[0],
            f"has its day and month the other way round from {_cited(column, usual[0])}, so the "
            f"date formats are mixed. Write every date in one format, {_ISO}.",
        )
    for cell, (first, second) in pairs.items():
        if not (day_first or month_first or first == second):
            layout = spellings[cell].layout
            raise column.fault(
                cell,
                f"could be {first} {calendar.month_name[second]} or "
                f"{second} {calendar.month_name[first]}. Pass --date-format "
                f"{_for_the_shell(layout)} or {_for_the_shell(_swap_day_and_month(layout))}.",
            )
    return bool(month_first)


def _moment(column: Column, cell: str, parts: Spelling, month_first: bool) -> Moment:
    try:
        if parts.order == "week":
            midnight = datetime.datetime.fromisocalendar(parts.fields[0], parts.fields[1], 1)
        else:
            year, month, day = parts.fields
            if parts.order == "open" and not month_first:
                month, day = day, month
            midnight = datetime.datetime(year, month, day)
        local = midnight + (parts.time_of_day or datetime.timedelta(0))
    except (ValueError, OverflowError):
        raise _no_such_date(column, cell) from None
    return Moment(local, parts.zone, parts.time_of_day is None)


def _no_such_date(column: Column, cell: str) -> InputError:
    return column.fault(cell, "is not a date in the calendar. Correct it.")


def _cited(column: Column, cell: str) -> str:
    return f"{quoted(cell)} ({column.place(column.cells.index(cell))})"


def _swap_day_and_month(layout: str) -> str:
    return re.sub(r"%d(.)%m", r"%m\1%d", layout)


def _for_the_shell(layout: str) -> str:
    return f'"{layout}"' if " " in layout else layout
