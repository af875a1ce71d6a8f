"""Reading a column of dates, in which each row may settle what another leaves open."""

import calendar
import contextlib
import datetime
import re
from collections import Counter
from typing import NamedTuple

from jaxsir.data.cells import Column, DateCell, as_number, flag, quoted
from jaxsir.data.options import EXCEL, UNIX
from jaxsir.data.times.spellings import Spelling, spelling
from jaxsir.numerics.validation import InputError

# Excel counts a 29 February 1900 that never was, so its numbers hold from the day after.
_EXCEL_ZERO, _EXCEL_RANGE = datetime.datetime(1899, 12, 30), (61, 2_958_466)
_UNIX_ZERO, _MOST_UNIX_SECONDS = datetime.datetime(1970, 1, 1), 1e11
_ISO = "such as 2021-04-03"
_DAY = datetime.timedelta(1)


class Moment(NamedTuple):
    """A date and time as the local clock showed it. A week or a month also has its `days`."""

    local: datetime.datetime
    zone: datetime.timedelta | None = None
    is_bare_date: bool = False
    days: int = 0


def read_dates(
    column: Column, cells: list[str], date_format: str | None = None, weeks: str | None = None
) -> list[Moment]:
    """The moment that each of `cells`, the column's distinct dates, stands for.

    `weeks` is whose weeks they are, if anything says that they are weeks.
    """
    if date_format is None or all(isinstance(cell, DateCell) for cell in cells):
        return _by_spelling(column, cells, weeks)
    moments = [formatted(cell, date_format) for cell in cells]
    others = [cell for cell, moment in zip(cells, moments, strict=True) if moment is None]
    # A spreadsheet converts just those dates that it can read with day and month swapped.
    others_fields = [parts.fields for cell in others if (parts := spelling(cell))]
    could_swap = all(len(fields) == 3 and fields[2] <= 12 for fields in others_fields)
    is_half_converted = (
        could_swap and len(others) > 1 and all(m.local.day > 12 for m in moments if m)
    )
    for cell in others:
        if isinstance(cell, DateCell) or (is_half_converted and any(moments) and spelling(cell)):
            raise column.fault(
                cell,
                "was converted, and other dates were not. A spreadsheet that converts only some "
                "dates often swaps their day and month. Check them, and write them all in one way.",
            )
        if not any(moments) or (parts := spelling(cell)) is None or parts.order != "ymd":
            raise column.fault(
                cell, f"is not a date in the format {date_format}. Correct it, or --date-format."
            )
    clear = iter(_by_spelling(column, others, weeks) if others else [])
    return [moment or next(clear) for moment in moments]


def formatted(cell: str, date_format: str) -> Moment | None:
    """The moment that a cell spells in the user's format, if it is in that format."""
    if date_format in (EXCEL, UNIX):
        number = as_number(cell, decimal_comma=True)
        return None if number is None else _from_number(number, date_format)
    date_format = " ".join(date_format.split())
    if cell.isdecimal() and re.fullmatch("(%[dmyY]){2,3}", date_format):
        # A spreadsheet drops a leading zero, and `strptime` would then take 1 1 21 for 11 2 1.
        cell = cell.zfill(len(date_format) + 2 * ("%Y" in date_format))
    if not re.search("%[YyG]", date_format):
        cell, date_format = f"{cell} 2000", f"{date_format} %Y"
    try:
        parsed = datetime.datetime.strptime(cell, date_format)
    except (ValueError, re.error):
        return None
    is_month = not re.search("%[djuwaA]", date_format)
    days = calendar.monthrange(parsed.year, parsed.month)[1] * is_month
    is_bare_date = not re.search("%[HIX]", date_format)
    return Moment(parsed.replace(tzinfo=None), parsed.utcoffset(), is_bare_date, days)


def _from_number(number: float, date_format: str) -> Moment | None:
    if date_format == EXCEL:
        if not _EXCEL_RANGE[0] <= number < _EXCEL_RANGE[1] - 1:
            return None
        since = datetime.timedelta(seconds=round(number * 86_400))
        return Moment(_EXCEL_ZERO + since, None, number.is_integer())
    # Each finer unit starts where the coarser one has passed the year 5000.
    for seconds in (number / 1000**power for power in range(4)):
        if 0 <= seconds < _MOST_UNIX_SECONDS:
            return Moment(_UNIX_ZERO + datetime.timedelta(seconds=seconds), datetime.timedelta(0))
    return None


def week_start(year: int, week: int, weeks: str | None) -> datetime.datetime:
    """Week 1 is the one that holds 4 January. ISO weeks start on Monday, MMWR weeks on Sunday."""

    def first(year: int) -> datetime.datetime:
        fourth = datetime.datetime(year, 1, 4)
        return fourth - _DAY * ((fourth.weekday() + (weeks == "mmwr")) % 7)

    start = first(year) + _DAY * 7 * (week - 1)
    if week < 1 or start >= first(year + 1):
        raise ValueError(f"{year} has no week {week}")
    return start


def _by_spelling(column: Column, cells: list[str], weeks: str | None) -> list[Moment]:
    spellings = {cell: _complete_spelling(column, cell) for cell in cells}
    unnamed = {cell: parts for cell, parts in spellings.items() if parts.order == "week or month"}
    order = "week" if weeks or any(parts.fields[1] > 12 for parts in unnamed.values()) else "month"
    spellings |= {
        cell: parts._replace(order=order, layout=order) for cell, parts in unnamed.items()
    }
    _require_one_format(column, spellings)
    month_first = _is_month_first(column, spellings)
    return [_moment(column, cell, spellings[cell], month_first, weeks) for cell in cells]


def _complete_spelling(column: Column, cell: str) -> Spelling:
    parts = spelling(cell)
    if parts is None or parts.order == "range":
        raise column.fault(cell, f"is not a date. Write one, {_ISO}, or pass --date-format.")
    if parts.order == "no year":
        as_month = f"If it is a month and year, pass {_format_flag(parts.layout)}. Otherwise g"
        cure = (as_month if parts.layout else "G") + "ive the year of the first case: --year YYYY."
        raise column.fault(cell, f"lacks its year. {cure}")
    if parts.order == "short":
        raise column.fault(
            cell, f"has a two-digit year. Pass {_either_order(column, cell, parts)}."
        )
    return parts


def _either_order(column: Column, cell: str, parts: Spelling) -> str:
    """The formats that a cell could have, less any that another row rules out."""
    layouts = list(dict.fromkeys([parts.layout, re.sub(r"%d(.)%m", r"%m\1%d", parts.layout)]))
    if parts.order == "short":
        layouts.append(re.sub(r"%d(.)%m(.)%y", r"%y\1%m\2%d", parts.layout))
    sample = [cell, *list(dict.fromkeys(column.cells))[:2_000]]
    read = {
        layout: {m.local for other in sample if (m := formatted(other, layout))}
        for layout in layouts
    }
    most = max(map(len, read.values()))
    layouts = [layout for layout, dates in read.items() if len(dates) == most]
    # The reading with the shortest span is the likeliest, and is named first.
    if most and parts.order == "short":
        layouts.sort(key=lambda layout: max(read[layout]) - min(read[layout]))
    first, *others = map(_format_flag, layouts)
    return " or ".join([first, *(other.removeprefix("--date-format ") for other in others)])


def _format_flag(layout: str) -> str:
    return flag("--date-format", layout)


def _require_one_format(column: Column, spellings: dict[str, Spelling]) -> None:
    def style(parts: Spelling) -> tuple[str, bool]:
        day = "" if parts.order == "ymd" else re.split("[ T]%[HI]", parts.layout)[0]
        return day, parts.zone is None

    styles = {cell: style(parts) for cell, parts in spellings.items()}
    usual = Counter(styles.values()).most_common(1)[0][0]
    example = next(cell for cell in styles if styles[cell] == usual)
    for cell in (cell for cell in styles if styles[cell] != usual):
        cure = f"Write every date in one format, {_ISO}."
        clear, doubtful = sorted([cell, example], key=lambda each: spellings[each].order == "open")
        is_curable = not isinstance(clear, DateCell) and spellings[clear].order == "ymd"
        if is_curable and spellings[doubtful].order == "open":
            cure = f"Check them, then pass {_either_order(column, doubtful, spellings[doubtful])}."
        raise column.fault(
            cell,
            f"is not written like {_cited(column, example)}, so the date formats are mixed. {cure}",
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
            formats = _either_order(column, cell, spellings[cell])
            raise column.fault(
                cell,
                f"could be {first} {calendar.month_name[second]} or {second} "
                f"{calendar.month_name[first]}. Pass {formats}.",
            )
    return bool(month_first)


def _moment(
    column: Column, cell: str, parts: Spelling, month_first: bool, weeks: str | None
) -> Moment:
    try:
        midnight, days = _start_and_days(parts, month_first, weeks)
        local = midnight + (parts.time_of_day or datetime.timedelta(0))
    except (ValueError, OverflowError):
        if parts.layout != "week":
            raise _no_such_date(column, cell) from None
        own, other = ("MMWR", "iso") if weeks == "mmwr" else ("ISO", "mmwr")
        cure = "Correct it. Early January may belong to the last week of the year before."
        with contextlib.suppress(ValueError):
            week_start(parts.fields[0], parts.fields[1], other)
            cure = f"If these are {other.upper()} weeks, pass --weeks {other}."
        raise column.fault(cell, f"is not a week in the {own} calendar. {cure}") from None
    return Moment(local, parts.zone, parts.time_of_day is None, days)


def _start_and_days(
    parts: Spelling, month_first: bool, weeks: str | None
) -> tuple[datetime.datetime, int]:
    year, part, *rest = parts.fields
    match parts.order:
        case "iso week" | "week":
            return week_start(year, part, weeks), 7
        case "weekday":
            return week_start(year, part, weeks) + _DAY * (rest[0] - 1), 0
        case "month":
            return datetime.datetime(year, part, 1), calendar.monthrange(year, part)[1]
        case "day of year":
            if not 1 <= part <= 365 + calendar.isleap(year):
                raise ValueError(f"{year} has no day {part}")
            return datetime.datetime(year, 1, 1) + _DAY * (part - 1), 0
        case "open" if not month_first:
            return datetime.datetime(year, rest[0], part), 0
    return datetime.datetime(year, part, rest[0]), 0


def _no_such_date(column: Column, cell: str) -> InputError:
    return column.fault(cell, "is not a date in the calendar. Correct it.")


def _cited(column: Column, cell: str) -> str:
    return f"{quoted(cell)} ({column.place(column.cells.index(cell))})"
