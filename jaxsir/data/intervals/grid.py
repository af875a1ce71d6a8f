"""The grid of intervals that a resolution sets, and rounding error on it."""

import math
from typing import NamedTuple

import numpy as np

from jaxsir.data.limits import MOST_INTERVALS
from jaxsir.data.times.clock import Clock
from jaxsir.numerics.validation import InputError

LARGEST_TIME = 1e100


class Grid(NamedTuple):
    """Intervals of width `resolution` > 0, the first of which begins at `start`."""

    start: float
    resolution: float

    def intervals(self, times: np.ndarray) -> np.ndarray:
        """The number of each time's interval."""
        return np.floor((times - self.start) / self.resolution + self.slack(times))

    def slack(self, times: np.ndarray | float) -> float:
        """How far, in intervals, rounding error may have moved a time off a grid point."""
        return 1e-9 + rounding_error(np.append(times, self.start)) / self.resolution

    def point(self, interval: np.ndarray | float) -> np.ndarray:
        """The time at which an interval begins."""
        return self.start + np.asarray(interval) * self.resolution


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


def rounding_error(times: np.ndarray) -> float:
    """How far arithmetic may have moved any of these times."""
    return 8 * math.ulp(float(np.abs(times).max()))


def is_multiple(lengths: np.ndarray, step: float, error: float = 0.0) -> bool:
    """Whether each length is a whole number of steps."""
    steps = np.round(lengths / step)
    return bool(np.all(np.abs(lengths - steps * step) <= (error + 1e-9 * step) * (steps + 1)))
