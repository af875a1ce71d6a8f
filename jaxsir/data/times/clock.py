"""Between times as numbers and times as the user wrote them."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsir.data.cells import Column, as_cell, as_number, quoted
from jaxsir.data.times import dates
from jaxsir.data.times.spellings import spelling
from jaxsir.numerics.checks import InputError

DAY = np.timedelta64(1, "D")
SECONDS_A_DAY = 86_400


class Clock(NamedTuple):
    """The date of time 0, if the times are dates, and what else is needed to read `until`."""

    origin: np.datetime64 | None = None
    has_times_of_day: bool = False
    zone: datetime.timedelta | None = None
    date_format: str | None = None

    def when(self, time: float, resolution: float) -> str | float:
        """A time as an ISO date, with the time of day if the intervals are not whole days."""
        time = float(time)
        if self.origin is None:
            return time
        if math.isnan(time):
            return "unknown"
        origin: Any = self.origin.astype("M8[us]").item()
        try:
            # Rounded to the millisecond, so that an error in the last digit cannot lose a day.
            moment = origin + datetime.timedelta(seconds=round(time * SECONDS_A_DAY, 3))
        except OverflowError:
            return "after 9999-12-31" if time > 0 else "before 0001-01-01"
        if resolution >= 1 and resolution % 1 == 0 and origin.time() == datetime.time():
            return moment.date().isoformat()
        return moment.isoformat(timespec="seconds")

    def show(self, time: float, resolution: float) -> str:
        """A time as a message shows it."""
        shown = self.when(time, resolution)
        if isinstance(shown, float):
            return f"{shown:.15g}" if resolution or abs(shown) > 1e5 else f"{shown:.10g}"
        return shown if self.has_times_of_day else shown.removesuffix("T00:00:00")

    def read_until(self, until: object, resolution: float) -> float:
        """The time that `until` stands for, whether a number, a date, or the text of either."""
        cell = as_cell(until)
        number = as_number(cell)
        if self.origin is None:
            if number is None:
                raise InputError(
                    f"--until is {quoted(cell)}, but must be a finite number, as the times are."
                )
            return number
        moment = None
        if self.date_format is not None and not isinstance(until, int | float):
            moment = dates.formatted(cell, self.date_format)
        if moment is None and number is not None and spelling(cell) is None:
            return number
        moment = moment or _lone_date(cell)
        time = moment.in_zone(self.zone)
        if moment.is_bare_date and self.has_times_of_day and resolution == 0:
            time += DAY - np.timedelta64(1, "ms")
        return float((time - self.origin) / DAY)


def _lone_date(cell: str) -> dates.Moment:
    try:
        return dates.read_dates(Column([cell], str), [cell], None)[cell]
    except InputError:
        raise InputError(
            f"--until is {quoted(cell)}, which is neither a number of days nor a date that can "
            "be read in only one way. Write it year first, such as 2021-04-03."
        ) from None
