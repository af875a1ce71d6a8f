"""What the spacing of the times shows of how they were recorded: by the week, say, or the month."""

import math

import numpy as np

from jaxsir.data.intervals.grid import is_multiple, rounding_error
from jaxsir.data.intervals.record import Rows
from jaxsir.data.times.timestamps import DAY

WEEK = 7.0
FEW_GAPS = 3
# A pattern in a line list is taken for real if chance would give it less often than this.
_BY_CHANCE = 1e-4


def of_counts(times: np.ndarray) -> float | None:
    """The period that each row of counts covers, if the rows are evenly spaced but for some gaps.

    Daily counts without their zeros may be evenly spaced by chance, so any period other than a
    week must be the gap between most rows.
    """
    gaps, error = np.diff(times), rounding_error(times)
    if not len(gaps) or gaps.min() <= 100 * error:
        return None
    least = gaps.min()
    step = next(
        rounded
        for digits in range(17)
        if abs((rounded := float(f"{least:.{digits}e}")) - least) <= error
    )
    usual = np.count_nonzero(gaps < 1.5 * step)
    if usual > max(1, len(gaps) / 2) and is_multiple(gaps, step, error):
        return step
    if is_multiple(gaps, WEEK) and (step == WEEK or len(gaps) >= FEW_GAPS):
        return WEEK
    return None


def of_cases(times: np.ndarray, cases: int, are_whole: bool) -> float | None:
    """The spacing of a line list's distinct times, if chance cannot explain it."""

    def is_telling(choices: float) -> bool:
        """Each case after the first had this many places to fall, and took the same one."""
        return (cases - 1) * math.log(choices) > -math.log(_BY_CHANCE)

    spacing = of_counts(times)
    if not are_whole:
        # Exact times do not tie, let alone on a grid.
        return spacing if cases > 5 and len(times) <= 0.75 * cases else None
    if len(times) > 1 and is_multiple(np.diff(times), WEEK) and is_telling(WEEK):
        return spacing if spacing and is_telling(spacing / WEEK) else WEEK
    return spacing if spacing and is_telling(spacing) else None


def usual_weekday(rows: Rows) -> float | None:
    """The day of the week, as a remainder of the times, on which nearly all rows fall."""
    times, tally = np.unique(rows.times, return_counts=True)
    weekdays = (times % WEEK).astype(np.int64)
    if rows.has_counts:
        gaps = np.diff(times)
        is_weekly = np.count_nonzero(np.abs(gaps - WEEK) <= 1) >= max(FEW_GAPS, 0.6 * len(gaps))
        return float(np.bincount(weekdays).argmax()) if is_weekly else None
    # One large day may be a point source, and says nothing of how the others were recorded.
    tally[np.argmax(tally)] = 1
    shares = np.bincount(weekdays, tally)
    is_heaped = shares.max() >= max(8, 0.8 * shares.sum())
    is_weekly = is_heaped and np.count_nonzero(weekdays == shares.argmax()) >= FEW_GAPS
    return float(shares.argmax()) if is_weekly else None


def is_monthly(rows: Rows, times: np.ndarray) -> bool:
    """Whether the rows, which have these distinct times, are of calendar months."""
    gaps, cases = np.diff(times), rows.counts.sum()
    if len(gaps) and months_of(rows, times) is not None:
        return bool(cases > 3 if len(gaps) > 1 else cases > 5 and gaps[0] != 28)
    if len(gaps) < 2 or not np.any(gaps % gaps.min()):
        return False
    is_lumpy = rows.has_counts or cases >= 2 * len(times)
    return bool(is_lumpy and np.mean((gaps >= 27) & (gaps <= 35)) > 0.7)


def months_of(rows: Rows, times: np.ndarray) -> np.ndarray | None:
    """The month of each time, if all are on one day of their months, or all on the last."""
    if rows.clock.origin is None:
        return None
    dates = rows.clock.origin + times.astype(np.int64) * DAY
    months = dates.astype("M8[M]")
    are_last = np.all((dates + DAY).astype("M8[M]") > months)
    return months if are_last or len(np.unique(dates - months)) == 1 else None
