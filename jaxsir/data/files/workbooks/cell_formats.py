"""The text of a workbook's cell, from the number that is stored and the format that shows it."""

import datetime
import enum
import re
from typing import NamedTuple

from jaxsir.data.cells import DateCell, Duration, Unusable, as_cell

# LibreOffice keeps the zeros of uncalculated formulas unless it is told to recalculate.
RECALCULATE = (
    "Open the workbook, recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), "
    "and save it."
)
UNCALCULATED = Unusable("formula with no saved value", RECALCULATE)

_DAY = datetime.timedelta(days=1)
_ZERO, _ZERO_1904 = datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general|boolean')
_ISO_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


class Shows(enum.Enum):
    """What a format makes of a number."""

    NUMBER = enum.auto()
    PERCENT = enum.auto()
    DATE = enum.auto()
    MONTH = enum.auto()
    YEAR = enum.auto()
    TIME = enum.auto()
    DURATION = enum.auto()


# Excel's formats that are known by number alone. Those from 27 to 58 are mostly East Asian dates.
_BUILT_IN = (
    dict.fromkeys([14, 15, 16, 22, *range(27, 37), *range(50, 59)], Shows.DATE)
    | dict.fromkeys([18, 19, 20, 21, 32, 33, 45, 47], Shows.TIME)
    | {9: Shows.PERCENT, 10: Shows.PERCENT, 17: Shows.MONTH, 46: Shows.DURATION}
)


class Style(NamedTuple):
    """What matters in the look of a cell."""

    shows: Shows = Shows.NUMBER
    is_struck: bool = False


class CoarseDate(str):
    """The month or year that a cell shows, and the whole date behind it."""

    stored: DateCell


def format_shows(number: int, code: str | None) -> Shows:
    """What an Excel format shows, given its number and any code that the workbook has for it."""
    if not code:
        return _BUILT_IN.get(number, Shows.NUMBER)
    code = _LITERAL.sub("", code.lower()).split(";")[0]
    signs = {
        r"\[": Shows.DURATION,
        "%": Shows.PERCENT,
        "[0#?].*[a-z]": Shows.NUMBER,
        "d": Shows.DATE,
        "[hs]": Shows.TIME,
        "m": Shows.MONTH,
        "y": Shows.YEAR,
    }
    code = re.sub(r"s[.,]0+", "s", code)
    return next((shows for sign, shows in signs.items() if re.search(sign, code)), Shows.NUMBER)


def number_cell(number: float, shows: Shows, from_1904: bool = False) -> str:
    """A stored number as what it stands for."""
    if shows is Shows.NUMBER:
        return as_cell(number)
    if shows is Shows.PERCENT:
        return f"{number * 100:.15g}%"  # As a bare number, 100% could pass for one case.
    try:
        since = datetime.timedelta(milliseconds=round(number * 86_400_000))
        if shows is Shows.TIME and 0 <= since / _DAY < 1:
            return (_ZERO + since).time().isoformat()
        # Past a year, a time of day is that of a whole date.
        if shows is Shows.DURATION or (shows is Shows.TIME and abs(number) <= 366):
            return Duration(as_cell(since / _DAY))
        # Excel counts a 29 February 1900, so until then programs differ by a day. Such small
        # numbers are more often counts in the wrong format, or references to empty cells.
        if not 0 <= number < 61:
            return _date_cell((_ZERO_1904 if from_1904 else _ZERO) + since, shows)
    except (OverflowError, ValueError):
        pass
    cure = "Change its format or, if it is a date, write that as text."
    return Unusable(f"number {as_cell(number)} formatted as a date", cure)


def iso_cell(text: str, shows: Shows) -> str:
    """A date, time or duration that is stored in ISO 8601, as ods and Strict Open XML do."""
    if duration := _ISO_DURATION.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in duration.groups()[1:])
        days += hours / 24 + minutes / 1440 + seconds / 86_400
        shows = shows if shows is Shows.DURATION else Shows.TIME
        return number_cell(-days if duration[1] else days, shows)
    if clock := re.fullmatch(r"T?(\d+):(\d\d):([\d.]+)Z?", text):
        return iso_cell("PT{}H{}M{}S".format(*clock.groups()), shows)
    try:
        moment = datetime.datetime.fromisoformat(text.removesuffix("Z"))
    except ValueError:
        return as_cell(text)
    if moment.tzinfo is not None or 1900 <= moment.year < 1901:
        return _date_cell(moment, shows)
    shows = Shows.DATE if shows in (Shows.NUMBER, Shows.PERCENT) else shows
    return number_cell((moment - _ZERO) / _DAY, shows)


def _date_cell(moment: datetime.datetime, shows: Shows) -> str:
    cell = DateCell(moment.isoformat().removesuffix("T00:00:00"))
    if shows not in (Shows.MONTH, Shows.YEAR):
        return cell
    coarse = CoarseDate(cell[: 7 if shows is Shows.MONTH else 4])
    coarse.stored = cell
    return coarse
