"""Intervals that differ in length: calendar months, or ranges of dates."""

import numpy as np

from jaxsir.data.intervals.record import Rows
from jaxsir.data.intervals.spacing import months_of
from jaxsir.data.times.timestamps import DAY, MONTH
from jaxsir.numerics.validation import InputError

_SAY_RANGES = "Write each row's dates as a range, such as 2024-03-01 to 2024-03-29."


def from_month_starts(rows: Rows) -> tuple[Rows, tuple[str, ...]]:
    """Rows that are dated by the last day of each month, dated by the first, and a warning."""
    months, origin = months_of(rows, rows.times), rows.clock.origin
    if months is None or origin is None or rows.days is not None:
        return rows, ()
    if np.any((origin + (rows.times.astype(np.int64) + 1) * DAY).astype("M8[M]") == months):
        return rows, ()
    starts = months.astype("M8[D]")
    first = starts[rows.counts > 0][0]
    moved = rows._replace(times=(starts - first) / DAY, clock=rows.clock._replace(origin=first))
    return moved, ("Each row is the last day of a month, and is taken to count that whole month.",)


def edges_of(rows: Rows, until: float | None) -> tuple[np.ndarray, str]:
    """The times that bound the intervals, to past the last row and `until`, and any obstacle."""
    times, firsts = np.unique(rows.times, return_index=True)
    months, origin = months_of(rows, times), rows.clock.origin
    reach = max(times[-1], until or 0)
    if months is not None and origin is not None and _are_months(rows, months):
        step = np.gcd.reduce(np.diff(months).astype(np.int64)) if rows.days is None else 1
        count = int((reach - times[0]) / 28 / max(step, 1)) + 2
        each = months[0] + max(step, 1) * np.arange(count) * MONTH
        day = origin + int(times[0]) * DAY - months[0].astype("M8[D]")
        return (each.astype("M8[D]") + day - origin) / DAY, ""
    if rows.days is None:
        unknown = (
            f"The rows are unevenly spaced, and do not say what days they cover. {_SAY_RANGES}"
        )
        return np.append(times, reach + 1), unknown
    ends = times + rows.days[firsts]
    return np.union1d(np.union1d(times, ends), [max(ends[-1], reach + 1)]), ""


def _are_months(rows: Rows, months: np.ndarray) -> bool:
    """Ranges that start each month may be of only a few days."""
    if rows.days is None:
        return True
    lengths = ((months + MONTH).astype("M8[D]") - months.astype("M8[D]")) / DAY
    return bool(np.all(rows.days == lengths[np.unique(rows.times, return_inverse=True)[1]]))


def last_interval(until: float, edges: np.ndarray, rows: Rows) -> float:
    """The start of the interval that `until` names, by its first day or its last."""
    place = int(edges.searchsorted(until, "right")) - 1
    if until in (edges[place], edges[place + 1] - 1):
        return float(edges[place])
    first, last = (rows.clock.show(time, 1) for time in (edges[place], edges[place + 1] - 1))
    raise InputError(
        f"--until {rows.clock.show(until, 1)} is within the interval from {first} to {last}, and "
        "only whole intervals are fitted. Give the last day of this one, or of the one before."
    )
