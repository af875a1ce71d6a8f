"""Dates with a time of day: reading a million of them quickly, and seeing when it means nothing."""

import contextlib
import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from jaxsir.data.cells import Column, DateCell, codes_of
from jaxsir.data.options import EXCEL, ReadOptions
from jaxsir.data.times.dates import read_dates

DAY, HOUR = np.timedelta64(1, "D"), np.timedelta64(1, "h")
MONTH = np.timedelta64(1, "M")
_CLOCK = re.compile(
    r"(?:[ :]|T(?<=\dT))((?:[01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d+)?)?)(?![\d:,])", re.ASCII
)
_ALL_ISO = re.compile(r"(?:[12]\d{3}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,6})?\n)++", re.ASCII)
_HALF_DAY = re.compile(r"\0 ?[ap]\.?m", re.IGNORECASE)
_NO_SHIFT = np.timedelta64(0, "us")
_FEWEST_ALIKE = 3
# The time zones east of Greenwich have their midnight from this hour in UTC.
_EARLIEST_MIDNIGHT = 13 * HOUR


class Stamps(NamedTuple):
    """For each cell: the local time, its offset from UTC or NaT, and as `Moment` has them."""

    local: np.ndarray
    zones: np.ndarray
    is_bare_date: np.ndarray
    days: np.ndarray


def read_stamps(
    column: Column, cells: list[str], date_format: str | None, weeks: str | None
) -> Stamps:
    """`read_dates`, as arrays. Of cells that differ only in their clock, just one is parsed."""
    text = "\n".join(cells)
    if date_format is None and _ALL_ISO.fullmatch(text + "\n"):
        # A date that is not in the calendar goes on, to be refused by its row.
        with contextlib.suppress(ValueError):
            local, none = np.array(cells, "M8[us]"), np.zeros(len(cells), int)
            return Stamps(local, np.full(len(cells), "NaT", "m8[us]"), none > 0, none)
    models, seconds = _models_and_seconds(text)
    parsed, inverse = np.unique(models, return_inverse=True)
    moments = read_dates(column, [cells[index] for index in parsed.tolist()], date_format, weeks)
    dtypes: tuple[Any, ...] = "M8[us]", "m8[us]", bool, int
    local, zones, is_bare_date, days = (
        np.array([moment[field] for moment in moments], dtype)[inverse]
        for field, dtype in enumerate(dtypes)
    )
    # A spreadsheet stores a date as its midnight.
    is_bare_date[[index for index in parsed.tolist() if isinstance(cells[index], DateCell)]] = False
    local += np.round((seconds - seconds[models]) * 1e6).astype("m8[us]")
    return Stamps(local, zones, is_bare_date, days)


def _models_and_seconds(text: str) -> tuple[np.ndarray, np.ndarray]:
    """For each line, the first that is the same but for its clock, and that clock in seconds."""
    own = np.arange(text.count("\n") + 1)
    if ":" not in text:
        return own, np.zeros(len(own))
    pieces = _CLOCK.split(text)
    # With the clocks cut out, one that is alone on its line leaves one mark there.
    shapes, clocks = "\0".join(pieces[::2]).split("\n"), pieces[1::2]
    levels, kinds = list(dict.fromkeys(shapes)), list(dict.fromkeys(clocks))
    codes = codes_of(shapes, levels)
    marks = np.array([shape.count("\0") for shape in levels])[codes]
    is_half_day = np.array([bool(_HALF_DAY.search(shape)) for shape in levels])[codes]
    parts = np.array([[*map(float, clock.split(":")), 0][:3] for clock in kinds]).reshape(-1, 3)
    seconds = np.append((parts @ [3600, 60, 1])[codes_of(clocks, kinds)], 0)[np.cumsum(marks) - 1]
    is_usual = (marks == 1) & ~(is_half_day & (seconds >= 13 * 3600))
    usual, first = np.unique(codes[is_usual], return_index=True)
    models = own.copy()
    models[is_usual] = own[is_usual][first][np.searchsorted(usual, codes[is_usual])]
    return models, np.where(is_half_day, seconds % (12 * 3600), seconds)


def shift_to_dates(
    column: Column, stamps: Stamps, options: ReadOptions, has_counts: bool
) -> tuple[np.timedelta64 | None, tuple[str, ...]]:
    """If the times of day are not the cases' own, what to add to each before taking its date.

    `stamps` has an entry for each row of `column`.
    """
    days, resolution = stamps.local.astype("M8[D]"), options.resolution
    clocks, rows = np.unique(stamps.local - days, return_counts=True)
    is_by_day = resolution is not None and resolution >= 1 and resolution % 1 == 0
    if not clocks.any():
        return _NO_SHIFT, ()
    if stamps.is_bare_date.any() and options.date_format != EXCEL:
        if is_by_day:
            return _NO_SHIFT, ()
        raise column.fault(
            column.cells[int(np.argmax(stamps.is_bare_date))],
            "has no time of day, and other rows have, so the date formats are mixed. "
            "To use the dates alone, pass --resolution 1.",
        )
    if len(days) < _FEWEST_ALIKE or not (resolution is None or is_by_day):
        return None, ()
    usual = clocks[np.argmax(rows)]
    if len(clocks) == 1 or _follows_summer_time(stamps.local, clocks):
        is_utc = len(clocks) > 1 or not stamps.zones.astype(np.int64).any()
        return _shift_from(usual if clocks[0] else clocks[0], is_utc, len(clocks) > 1)
    dates = len(np.unique(days))
    if has_counts:
        instants = np.unique(stamps.local)
        if dates == len(instants) and np.any(np.diff(instants) % (12 * HOUR)):
            return _NO_SHIFT, _as_dates("The counts come at most once a day, at different hours")
    elif resolution is None and dates > 2 and rows.max() > max(len(days) / 2, 4):
        return _NO_SHIFT, _as_dates(f"Most rows have the time of day {_hour(usual)}")
    return None, ()


def _follows_summer_time(local: np.ndarray, clocks: np.ndarray) -> bool:
    """Whether one local hour is written in UTC, where it moves by an hour twice a year."""
    if len(local) < 5 or len(clocks) != 2 or clocks[1] - clocks[0] not in (HOUR, 23 * HOUR):
        return False
    ordered = np.sort(local)
    changes = np.count_nonzero(np.diff(ordered - ordered.astype("M8[D]")))
    return bool(changes <= 1 + (ordered[-1] - ordered[0]) // (120 * DAY))


def _shift_from(
    clock: np.timedelta64, is_utc: bool, varies: bool
) -> tuple[np.timedelta64, tuple[str, ...]]:
    """The shift that takes a constant time of day to noon on the date that it stands for."""
    said = f"The time of day is always {_hour(clock)}{' or an hour off' * varies}"
    if is_utc and clock >= _EARLIEST_MIDNIGHT and not clock % np.timedelta64(15, "m"):
        return 36 * HOUR - clock, _as_dates(f"{said}, taken as the next day's local midnight")
    return 12 * HOUR - clock, _as_dates(said)


def _hour(clock: np.timedelta64) -> str:
    return str(datetime.timedelta(seconds=int(clock // np.timedelta64(1, "s"))))


def _as_dates(reason: str) -> tuple[str]:
    return (f"{reason}, so only the dates are used. For exact times, pass --resolution 0.",)
