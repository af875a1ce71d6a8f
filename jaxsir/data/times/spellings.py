"""Taking one written date apart.

General date parsers fill in whatever a cell leaves open. Here it stays open, for the rest of the
column to settle or for the user to be asked.
"""

import datetime
import re
import unicodedata
from typing import NamedTuple

# English, French, Spanish, Portuguese, German, Italian and Dutch, without accents.
_MONTHS = (
    "january janvier enero janeiro januar janner gennaio januari",
    "february fevrier febrero fevereiro februar febbraio februari",
    "march mars marzo marco marz maerz mrz maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juin junio junho juni giugno",
    "july juillet julio julho juli luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october octobre octubre outubro oktober ottobre",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember dicembre",
)
_LONGEST = 80
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|del?)\b")
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d\d?) ?\2 ?(\d{1,4})\.?")
_EAST_ASIAN = re.compile(r"(\d{4}) ?年 ?(\d\d?) ?月 ?(\d\d?) ?日")
_COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_WEEK = r"(?:iso|epi|mmwr)?[ -]?(?:week|wk|w|ew|kw|cw|woche|semaine|semana|sem|se|s)\.?[-_ ]?"
_MONTH, _JOINT = r"(?:month|m)[-_ ]?", r"(?: ?[-_/.,:] ?| of | )?"
_YEAR, _PART = r"(?P<year>[12]\d{3})", r"(?P<part>\d\d?)"
_WITHIN_A_YEAR = {
    re.compile(pattern): order
    for pattern, order in {
        rf"{_YEAR}[- ]?w{_PART}": "iso week",
        rf"{_YEAR}-?w(?P<part>\d\d)-?(?P<day>[1-7])": "weekday",
        rf"{_YEAR}{_JOINT}{_WEEK}{_PART}": "week",
        rf"{_WEEK}{_PART}\b{_JOINT}{_YEAR}": "week",
        rf"{_YEAR}{_JOINT}{_MONTH}{_PART}": "month",
        rf"{_YEAR} ?年 ?{_PART} ?月": "month",
        rf"{_YEAR}[-/](?P<part>\d{{3}})": "day of year",
        rf"{_YEAR}[-/_]{_PART}": "week or month",
        rf"{_PART}[-/]{_YEAR}": "week or month",
    }.items()
}
_NO_YEAR = re.compile(r"\d\d?/\d\d?|\d\d?\.\d\d?\.")
_RANGE_MARK = re.compile(r" (?:to|through|until|bis|au|al?|-) |\.\.|--| ?[-/~] ?")
_WHOLE_DATES = ("ymd", "open", "short", "iso week", "weekday")


class Spelling(NamedTuple):
    """The parts of a date.

    Attributes:
        order: What `fields` are. "ymd" is year, month and day. "open" is the year, then day and
            month in an unknown order. "iso week", "week", "month", "week or month" and "day of
            year" are the year and that number, and "weekday" is a year, a week and its day.
            "short" has a two-digit year, "no year" has none, and "range" is two dates: these
            have no fields.
        layout: The date's `strptime` format, taking an open order as day first.
        fields: The numbers.
        time_of_day: The time since midnight, if one is written.
        zone: The offset from UTC, if one is written.
    """

    order: str
    layout: str
    fields: tuple[int, ...] = ()
    time_of_day: datetime.timedelta | None = None
    zone: datetime.timedelta | None = None

    @property
    def is_whole(self) -> bool:
        """Whether it is a date by itself, and not something that may stand beside one."""
        return self.order in _WHOLE_DATES


def spelling(cell: str) -> Spelling | None:
    """The parts of a cell that is written like a date, whether or not that date exists."""
    if len(cell) > _LONGEST or not any(map(str.isdigit, cell)):
        return None
    text = _WEEKDAY.sub("", _plain(cell))
    clock = _CLOCK.search(text)
    day = _day(text[: clock.start()] if clock else text)
    if day is None:
        return Spelling("range", "") if range_ends(cell) else None
    if clock is None:
        return day
    time_of_day = _time_of_day(clock)
    if time_of_day is None:
        return None
    layout = day.layout + ("T" if clock[0][0] == "t" else " ") + ("%I" if clock["half"] else "%H")
    layout += ":%M" + ":%S" * bool(clock["second"]) + " %p" * bool(clock["half"])
    return day._replace(layout=layout, time_of_day=time_of_day, zone=_zone(clock["zone"]))


def range_ends(cell: str) -> tuple[str, str] | None:
    """The two dates of a range. The first may leave out what it shares, as in "5-11 April 2021"."""
    text = _plain(cell)
    if len(re.findall(r"\d+", text)) < 2:
        return None
    for mark in _RANGE_MARK.finditer(text):
        first, last = text[: mark.start()], text[mark.end() :]
        if _is_day(first) and _is_day(last):
            return first, last
    if short := re.fullmatch(r"([a-z]+\.? )(\d\d?) ?- ?(\d\d?)(,? \d{4})", text):
        month, first, last, year = short.groups()
        return (month + first + year, month + last + year) if _is_day(month + last + year) else None
    if (short := re.fullmatch(r"(.+?) ?(?:-| to ) ?(.*[a-z].*?)(,? \d{4})", text)) is None:
        return None
    first, last, year = short.groups()
    first = re.sub(r"\d+", first, last, count=1) if first.isdigit() else first
    start, end = _day(first + year), _day(last + year)
    if start is None or end is None or not start.order == end.order == "ymd":
        return None
    return f"{first} {start.fields[0] - (start.fields[1] > end.fields[1])}", last + year


def month_named(word: str) -> int | None:
    """The one month that has a name starting with `word`."""
    word = _plain(word).removesuffix(".")
    months = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def _plain(cell: str) -> str:
    if cell.isascii():
        return cell.lower()
    text = unicodedata.normalize("NFKD", re.sub("[\N{EN DASH}\N{EM DASH}]", "-", cell.lower()))
    return "".join(c for c in text if not unicodedata.combining(c))


def _is_day(text: str) -> bool:
    return (day := _day(text)) is not None and day.order in ("ymd", "open", "short")


def _day(text: str) -> Spelling | None:
    if match := _COMPACT.fullmatch(text) or _EAST_ASIAN.fullmatch(text):
        return Spelling("ymd", "%Y%m%d", tuple(map(int, match.groups())))
    for pattern, order in _WITHIN_A_YEAR.items():
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            fields = tuple(int(parts[name]) for name in ("year", "part", "day") if name in parts)
            return Spelling(order, order.removeprefix("iso "), fields)
    if match := _NUMERIC.fullmatch(text):
        first, mark, middle, last = match.groups()
        if len(first) == 4 and len(last) <= 2:
            return Spelling("ymd", f"%Y{mark}%m{mark}%d", (int(first), int(middle), int(last)))
        if len(first) <= 2 and len(last) == 4:
            return Spelling("open", f"%d{mark}%m{mark}%Y", (int(last), int(first), int(middle)))
        if len(first) <= 2 and len(last) == 2:
            return Spelling("short", f"%d{mark}%m{mark}%y")
        return None
    return Spelling("no year", "") if _NO_YEAR.fullmatch(text) else _day_with_month_name(text)


def _day_with_month_name(text: str) -> Spelling | None:
    text = _FILLER.sub(" ", text)
    words, numbers = re.findall(r"[a-z]+", text), re.findall(r"[0-9]+", text)
    if len(words) != 1 or len(numbers) not in (1, 2) or re.search(r"[^a-z0-9 ,./-]", text):
        return None
    month = month_named(words[0])
    if month is None:
        return None
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return Spelling("month", "month", (int(numbers[0]), month))
    layout = text.replace(words[0], "%b" if len(words[0]) == 3 else "%B")
    if len(numbers) == 1:
        return Spelling("no year", re.sub(r"\d+", "%y", layout))
    day, year = sorted(numbers, key=len)
    if len(year) == 2:
        return Spelling("short", re.sub(r"\d+", "%y", re.sub(r"\d+", "%d", layout, count=1)))
    if len(year) == 4 and len(day) <= 2:
        return Spelling("ymd", "%d %B %Y", (int(year), month, int(day)))
    return None


def _time_of_day(clock: re.Match[str]) -> datetime.timedelta | None:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 23) or minute > 59 or second >= 60:
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    return datetime.timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(text: str | None) -> datetime.timedelta | None:
    if text is None:
        return None
    if text.isalpha():
        return datetime.timedelta(0)
    offset = datetime.timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return -offset if text[0] == "-" else offset
