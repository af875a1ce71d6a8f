"""Dates that pass for numbers, such as 202114 for a week. Their differences are not times."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import Column, as_cell, as_number
from jaxsir.data.options import EXCEL, OR_PLAIN_NUMBERS, UNIX, ReadOptions
from jaxsir.data.times.cycles import OF_UNIT, fits
from jaxsir.data.times.dates import formatted

# The years 1954 to 2064 as a spreadsheet numbers its days, and 1990 to 2040 in Unix seconds.
_LIKELY_SERIALS, _LIKELY_SECONDS = (20_000, 60_000), (6.3e8, 2.2e9)
_YEAR_AND_PART = r"(1[89]\d\d|20\d\d)(?:(\d\d\d?)|[.,](\d\d?))"
_SHORT_YEAR_AND_PART = r"|(\d\d)(\d\d)"
_FORMS = {"day": "{}-{:03}", "week": "{}-W{:02}", "month": "{}-M{:02}"}
_RUN_TOGETHER = {
    6: ("%y%m%d", "%d%m%y", "%m%d%y"),
    8: ("%d%m%Y", "%m%d%Y"),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}


class Decoded(NamedTuple):
    """A column, and the format in which to read it if that does not show."""

    column: Column
    date_format: str | None = None
    warnings: tuple[str, ...] = ()


def decoded(
    column: Column,
    numbers: np.ndarray,
    unit: str | None,
    is_dated: bool,
    options: ReadOptions,
    has_counts: bool,
) -> Decoded | None:
    """The dates that some numbers stand for, if they must be read as dates to be right.

    `unit` and `is_dated` are what the heading says.
    """
    distinct = np.unique(numbers)
    if is_dated and len(distinct) > 2 and distinct[-1] <= 3112:
        _refuse_days_and_months(column, distinct)
    if distinct[0] < 1000 or len(distinct) < 2:
        return None
    if within_year := _within_years(column, unit, options.weeks is not None):
        return within_year
    if np.any(distinct % 1):
        return None
    is_counted_in = options.resolution is not None or as_number(as_cell(options.until)) is not None
    seconds = _as_unix_seconds(distinct)
    if seconds is not None and not (np.any(np.diff(seconds) % 3600) or has_counts or is_counted_in):
        return Decoded(
            column, UNIX, (f"The times are read as Unix timestamps. {OR_PLAIN_NUMBERS}",)
        )
    if is_dated or len(distinct) > 4:
        _refuse_dates_run_together(column, distinct)
    return None


def format_warnings(numbers: np.ndarray, name: str) -> tuple[str, ...]:
    """A hint for numbers, headed as dates, that keep their spacing but are not shown as dates."""
    if np.all((numbers > _LIKELY_SERIALS[0]) & (numbers < _LIKELY_SERIALS[1])):
        kind, date_format = "a spreadsheet's day numbers", EXCEL
    elif _as_unix_seconds(numbers) is not None:
        kind, date_format = "Unix timestamps", UNIX
    else:
        return ()
    return (
        f"The column {name} was read as plain numbers, which look like {kind}. "
        f"To read them as dates, pass --date-format {date_format}.",
    )


def _as_unix_seconds(numbers: np.ndarray) -> np.ndarray | None:
    for seconds in (numbers / 1000**power for power in range(4)):
        if np.all((seconds > _LIKELY_SECONDS[0]) & (seconds < _LIKELY_SECONDS[1])):
            return seconds
    return None


def _within_years(column: Column, unit: str | None, says_weeks: bool) -> Decoded | None:
    """Such as 202114, 2021.14, 2114 or 2021095. Within one year, whole ones serve as they are."""
    cells, is_named = list(dict.fromkeys(column.cells)), unit in ("week", "month")
    pattern = re.compile(_YEAR_AND_PART + _SHORT_YEAR_AND_PART * is_named)
    matches = list(itertools.takewhile(bool, map(pattern.fullmatch, cells)))
    pairs = [[part for part in match.groups() if part] for match in matches if match]
    if len(pairs) < len(cells):
        return None
    if has_point := not cells[0].isdecimal():
        pairs = _with_lost_zeros(column, cells, pairs, is_named)
    years, parts = np.array(pairs, int).T
    years += 2000 * (years < 100)
    if len(pairs[0][1]) == 3:
        unit = "day"
    elif unit not in ("week", "month"):
        unit = "week" if parts.max() > 12 else "month"
    cycle = OF_UNIT[unit][-1]
    late, early = parts[years == years.min()].max(), parts[years == years.max()].min()
    crosses = np.ptp(years) and len(cells) > 2 and late - early > cycle.longest / 2
    if has_point and not is_named:
        # Years with decimals end in any two digits, and weeks in one number after another.
        crosses = crosses and np.median(np.diff(np.unique(parts))) == 1
    is_meant = says_weeks or crosses or (is_named and (has_point or np.ptp(years)))
    if not (is_meant and fits(parts, cycle)):
        return None
    dates = dict(zip(cells, map(_FORMS[unit].format, years, parts), strict=True))
    said = f"Times such as {cells[0]} are read as a year and a {unit}. {OR_PLAIN_NUMBERS}"
    return Decoded(column.rewritten(dates.__getitem__), None, () if is_named else (said,))


def _with_lost_zeros(
    column: Column, cells: list[str], pairs: list[list[str]], is_named: bool
) -> list[list[str]]:
    """As a number, 2021.10 is saved as 2021.1. That is the tenth only if the first is 2021.01."""
    parts = [part for _, part in pairs]
    short = [part for part in parts if len(part) == 1]
    if not is_named or any(part[0] == "0" for part in parts):
        return [[year, part.ljust(2, "0")] for year, part in pairs]
    is_literal = len(short) == len(parts) or any(part[1:] == "0" for part in parts)
    if (
        short
        and not is_literal
        and any(str(int(part) * 10 + step) in parts for part in short for step in (-1, 1))
    ):
        raise column.fault(
            cells[parts.index(short[0])],
            "may have lost a closing zero. Write the year and the week apart, as in 2021-W10.",
        )
    return pairs


def _refuse_days_and_months(column: Column, distinct: np.ndarray) -> None:
    """Such as 28.03 and 01.04, or 0328 and 0401."""
    cells = list(dict.fromkeys(column.cells))[:400]
    if all(re.fullmatch(r"\d\d?\.\d\d", cell) for cell in cells):
        layouts = ["%d.%m"]
    else:
        jumps = np.diff(distinct).max() > 60 and distinct[0] > 100
        layouts = ["%m%d", "%d%m"] * bool(jumps and all(map(str.isdecimal, cells)))
    if layouts := [each for each in layouts if all(formatted(cell, each) for cell in cells)]:
        raise column.fault(
            cells[0],
            f"looks like a day and a month. {OR_PLAIN_NUMBERS} If they are dates, pass "
            f"--date-format {' or '.join(layouts)}, with --year YYYY.",
        )


def clock_warnings(numbers: np.ndarray, name: str) -> tuple[str, ...]:
    """A doubt about numbers, headed as times, that look like 0930 and 2215."""
    minutes, is_within = numbers % 100, 1_000 <= numbers.max() <= 2_400 and numbers.min() >= 0
    if not is_within or len(np.unique(numbers)) < 4 or np.any((minutes % 5 > 0) | (minutes > 55)):
        return ()
    return (
        f"The column {name} was read as plain numbers, which look like hours and minutes. If so, "
        f"the gaps are wrong: write whole times, such as 2021-04-03 22:30. {OR_PLAIN_NUMBERS}",
    )


def _refuse_dates_run_together(column: Column, distinct: np.ndarray) -> None:
    """Such as 210430 and 210501, which are a day apart and not 71."""
    digits = len(f"{distinct[-1]:.0f}")
    digits += digits % 2
    sample = [*distinct[:: len(distinct) // 500 + 1], distinct[-1]]
    spans = {}
    for layout in _RUN_TOGETHER.get(digits, ()):
        dates = [m.local for n in sample if (m := formatted(f"{n:0{digits}.0f}", layout))]
        if len(dates) == len(sample):
            spans[layout] = (max(dates) - min(dates)).days + 1
    layouts = sorted(
        (each for each in spans if spans[each] < min(np.ptp(distinct), 5_000)),
        key=spans.__getitem__,
    )
    if layouts:
        raise column.fault(
            column.cells[0],
            f"looks like a date with no marks in it. {OR_PLAIN_NUMBERS} If they are dates, pass "
            f"--date-format {' or '.join(layouts)}.",
        )
