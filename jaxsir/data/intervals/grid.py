"""The resolution of the times, and the grid of intervals that it sets."""

import math
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import as_cell, as_number, quoted
from jaxsir.data.intervals.record import Rows
from jaxsir.data.limits import MOST_INTERVALS
from jaxsir.data.times.clock import SECONDS_A_DAY, Clock
from jaxsir.numerics.checks import InputError

_WEEK = 7.0
_FEW_GAPS = 3


class Grid(NamedTuple):
    """Intervals of width `resolution` > 0, the first of which begins at `start`."""

    start: float
    resolution: float

    def intervals(self, times: np.ndarray) -> np.ndarray:
        """The number of each time's interval."""
        return np.floor((times - self.start) / self.resolution + self.slack(times))

    def slack(self, times: np.ndarray | float) -> float:
        """How far, in intervals, rounding error may have moved a time off a grid point."""
        return 1e-9 + _rounding_error(np.append(times, self.start)) / self.resolution

    def point(self, interval: np.ndarray | float) -> np.ndarray:
        """The time at which an interval begins."""
        return self.start + np.asarray(interval) * self.resolution


def choose_resolution(
    rows: Rows, given: object, *, has_counts: bool, are_weeks: bool
) -> tuple[float, list[str]]:
    """The resolution, by default that of the rows, and any doubts about it."""
    times = as_written(rows.times)
    are_whole = bool(np.all(times == np.floor(times))) and not rows.clock.has_times_of_day
    spacing = _WEEK if are_weeks else _spacing(times) if has_counts else None
    if given is not None:
        resolution = as_number(as_cell(given))
        if resolution is None or resolution < 0:
            raise InputError(
                f"--resolution is {quoted(as_cell(given))}, but must be a number above 0 (of "
                "days, for dates), or 0 for exact times."
            )
        is_sure = are_weeks or len(times) > _FEW_GAPS
        if spacing and is_sure and not _is_multiple(np.array(resolution), spacing):
            return resolution, [
                f"The rows are {spacing:.10g} apart, which does not divide the resolution of "
                f"{resolution:.10g}, so each row's cases are all put at its start. Leave out "
                "--resolution if a row counts the cases up to the next."
            ]
        return abs(resolution), []
    if spacing is None:
        if has_counts and are_whole:
            _refuse_uneven_periods(rows)
        return float(are_whole), []
    if spacing != 1 and not are_weeks and len(times) <= _FEW_GAPS:
        return spacing, [
            f"The resolution of {spacing:.10g} comes from the spacing of only {len(times)} rows. "
            "Pass --resolution to confirm or change it."
        ]
    return spacing, []


def as_written(times: np.ndarray) -> np.ndarray:
    """Times in double precision, where a single-precision 0.7 is 0.7 and not 0.69999999."""
    is_narrow = times.dtype.kind == "f" and times.dtype.itemsize < 8
    return (times.astype(str) if is_narrow else times).astype(np.float64)


def check_span(grid: Grid, last: float, clock: Clock, place: str) -> None:
    """Raise if the grid needs too many intervals to reach `last`, or more digits than there are."""
    ends = " to ".join(clock.show(time, 0) for time in (grid.start, last))
    cure = "Correct any mistyped time, or pass a larger --resolution, or 0 for exact times."
    if (last - grid.start) / grid.resolution > MOST_INTERVALS:
        raise InputError(
            f"The time span, from {ends} ({place}), is past the limit of {MOST_INTERVALS:,} "
            f"intervals at resolution {grid.resolution:.10g}. {cure}"
        )
    if grid.slack(last) > 0.01:
        raise InputError(
            f"Times as large as {ends} have too few digits for a resolution of "
            f"{grid.resolution:.10g}. Subtract the first time from them all, or pass a larger "
            "--resolution, or 0 for exact times."
        )


def on_grid(until: float, grid: Grid, clock: Clock) -> float:
    """The grid point that `until` names."""
    position = (until - grid.start) / grid.resolution
    # Messages give date-times to the second, and what they suggest must be accepted.
    second = clock.has_times_of_day or (clock.origin is not None and grid.resolution % 1 != 0)
    slack = max(grid.slack(until), second / SECONDS_A_DAY / grid.resolution)
    if abs(position - round(position)) <= slack:
        return float(grid.point(round(position)))
    start, given, before, after = (
        clock.show(float(time), grid.resolution)
        for time in (grid.start, until, *grid.point(math.floor(position) + np.arange(2)))
    )
    given = clock.show(until, 0) if given in (before, after) else given
    raise InputError(
        f"--until {given} is not on the grid of intervals, which starts at the first case "
        f"({start}) and has a resolution of {grid.resolution:.10g}. Give the start of the last "
        f"interval that was observed in full: the nearest are {before} and {after}."
    )


def _rounding_error(times: np.ndarray) -> float:
    return 8 * math.ulp(float(np.abs(times).max()))


def _is_multiple(lengths: np.ndarray, step: float, error: float = 0.0) -> bool:
    steps = np.round(lengths / step)
    return bool(np.all(np.abs(lengths - steps * step) <= (error + 1e-9 * step) * (steps + 1)))


def _spacing(times: np.ndarray) -> float | None:
    """The period that each row of counts covers, if the rows are evenly spaced but for some gaps.

    Daily counts without their zeros may be evenly spaced by chance, so any period other than a
    week must be the gap between most rows.
    """
    gaps, error = np.diff(times), _rounding_error(times)
    if not len(gaps) or gaps.min() <= 100 * error:
        return None
    least = gaps.min()
    step = next(
        rounded
        for digits in range(17)
        if abs((rounded := float(f"{least:.{digits}e}")) - least) <= error
    )
    usual = np.count_nonzero(gaps < 1.5 * step)
    if usual > max(1, len(gaps) / 2) and _is_multiple(gaps, step, error):
        return step
    if _is_multiple(gaps, _WEEK) and (step == _WEEK or len(gaps) >= _FEW_GAPS):
        return _WEEK
    return None


def _refuse_uneven_periods(rows: Rows) -> None:
    """Counts for months or for ragged weeks must not pass as counts for single days."""
    gaps = np.diff(rows.times)
    if len(gaps) >= 2 and np.mean((gaps >= 28) & (gaps <= 31)) > 0.7:
        raise InputError(
            "The rows are a month apart, and months differ in length. Number the months 1, 2, "
            "3 and so on, or pass --resolution 1 if each row counts a single day."
        )
    if np.count_nonzero(np.abs(gaps - _WEEK) <= 1) >= max(_FEW_GAPS, 0.6 * len(gaps)):
        weekdays = rows.times % _WEEK
        values, frequencies = np.unique(weekdays, return_counts=True)
        odd = int(np.argmax(weekdays != values[np.argmax(frequencies)]))
        raise InputError(
            f"{rows.place(odd)}: {rows.clock.show(rows.times[odd], 1)} is out of step with the "
            "other rows, which are a week apart. Correct it, or pass --resolution 7 for weeks "
            "or --resolution 1 for single days."
        )
