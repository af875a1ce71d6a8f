"""Where observation ends. An interval counts only if all of it was observed."""

import math

import numpy as np

from jaxsir.data.intervals.grid import LARGEST_TIME, Grid, check_span
from jaxsir.data.intervals.outliers import HALF_A_YEAR
from jaxsir.data.intervals.record import Rows
from jaxsir.data.times.clock import SECONDS_A_DAY
from jaxsir.numerics.validation import InputError


def last_observed(
    given: object, grid: Grid, rows: Rows, recorded: float, ends_at_last_row: bool
) -> tuple[float, tuple[str, ...]]:
    """The start of the last interval, or an exact time, and what to say of it.

    `recorded` is the width in which the rows were recorded, or 0 if they were exact.
    """
    clock, width = rows.clock, grid.resolution
    until = clock.read_until(given, width)
    if until < grid.start - (grid.slack(grid.start) * width if width else 0):
        raise InputError(
            f"--until {clock.show(until, 0)} is before the first case, at "
            f"{clock.show(grid.start, 0)}, so there are no cases to fit. Give a later time."
        )
    if until > LARGEST_TIME:
        raise InputError(f"--until {until:g} is past the limit of {LARGEST_TIME:g}.")
    if not width:
        return until, ()
    check_span(grid, until, clock, "--until")
    is_finer = 0 < recorded < width and any(
        _point(time, grid, rows) is None for time in np.unique(rows.times)[-200:].tolist()
    )
    step = recorded if is_finer else width
    if (start := _point(until, grid, rows)) is not None:
        start, warnings = _if_whole(start, grid, rows, step)
    elif (after := _point(until + step, grid, rows)) is not None:
        start, warnings = float(grid.point(round((after - grid.start) / width) - 1)), ()
    else:
        raise _off_the_grid(until, grid, rows, step)
    last = float(rows.times[-1])
    if last + step < start + width * (1 - 1e-6) and rows.has_counts:
        ends = f"The table ends at {clock.show(last, step)}, before --until"
        if ends_at_last_row:
            raise InputError(
                f"{ends}, and later counts are not known. {_cure(last, grid, rows, step)}"
            )
        if not rows.counts.all():
            warnings += (f"{ends}. The time between is taken to have had no cases.",)
    if clock.origin is not None and start - last > max(HALF_A_YEAR, last - grid.start):
        warnings += (
            f"--until {clock.show(start, width)} is {clock.length(start - last)} after the last "
            "row, all of which are taken to have had no cases. Check for a typing error.",
        )
    return start, warnings


def _point(time: float, grid: Grid, rows: Rows) -> float | None:
    """The grid point that a time names, if it names one."""
    position, clock = (time - grid.start) / grid.resolution, rows.clock
    # Messages give date-times to the second, and what they suggest must be accepted.
    second = clock.has_times_of_day or (clock.origin is not None and grid.resolution % 1 != 0)
    slack = max(grid.slack(time), second / SECONDS_A_DAY / grid.resolution)
    return float(grid.point(round(position))) if abs(position - round(position)) <= slack else None


def _if_whole(start: float, grid: Grid, rows: Rows, step: float) -> tuple[float, tuple[str, ...]]:
    """The interval at `start`, or the one before it if the records stop part of the way through."""
    clock, width, last = rows.clock, grid.resolution, float(rows.times[-1])
    final = start + width - step
    if step == width or last >= final - 1e-6 * step:
        return start, ()
    span = f"from {clock.show(start, step)} to {clock.show(final, step)}"
    before = float(grid.point(round((start - grid.start) / width) - 1))
    whole = f"If all of it was observed, pass --until {clock.show(final, step)}."
    # A line list cannot show where observation stopped, unless it stops on the very day given.
    if not (rows.has_counts or (clock.origin is not None and last == start)):
        if clock.origin is None and last < start:
            return start, ()
        cure = f" If not, pass --until {clock.show(start - step, step)}." * (before >= grid.start)
        return start, (f"The last interval, {span}, is taken to have been observed in full.{cure}",)
    if before < grid.start:
        raise InputError(
            f"The records stop within the first interval, {span}. {whole} Otherwise, pass "
            f"--resolution {step:.10g}."
        )
    is_complete = rows.has_counts and np.allclose(np.diff(rows.times), step)
    return before, (
        f"The records stop at {clock.show(last, step)}, before the end of the interval {span}. "
        f"Only whole intervals are used, so it is set aside, and the last starts at "
        f"{clock.show(before, step)}." + f" {whole}" * (not is_complete),
    )


def _off_the_grid(until: float, grid: Grid, rows: Rows, step: float) -> InputError:
    clock = rows.clock
    # `--until` includes the finer interval that it starts, or its day if it is one.
    is_a_day = clock.origin is not None and not clock.has_times_of_day
    included = step if step < grid.resolution else min(step, float(is_a_day))
    return InputError(
        f"--until {clock.show(until, 0)} is not on the grid of intervals, which starts at the "
        f"first case ({clock.show(grid.start, grid.resolution)}) and has a resolution of "
        f"{grid.resolution:.10g}. {_cure(until, grid, rows, included)}"
    )


def _cure(until: float, grid: Grid, rows: Rows, step: float) -> str:
    """The `--until` of the last interval that is whole by the end of the `step` from `until`."""
    whole = math.floor((until + step - grid.start) / grid.resolution + grid.slack(until))
    if whole < 1:
        smaller = min(step, 1) or until - grid.start
        return f"No interval is whole by then. Pass --resolution {smaller:.10g}."
    start = rows.clock.show(float(grid.point(whole - 1)), grid.resolution)
    return f"To end with the last interval that is whole by then, pass --until {start}."
