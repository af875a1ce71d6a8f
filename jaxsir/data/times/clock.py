"""Between times as numbers and times as the user wrote them."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsir.data.cells import Column, as_cell, as_number, quoted
from jaxsir.data.times import dates
from jaxsir.data.times.spellings import spelling
from jaxsir.data.times.timestamps import DAY
from jaxsir.numerics.validation import InputError

SECONDS_A_DAY = 86_400


class Clock(NamedTuple):
    """The date of time 0, if the times are dates, and what else is needed to read `until`.

    Attributes:
        zone: The offset from UTC of the times of day, if they have one.
        shift: If times of day were dropped, what was added to each before taking its date.
        weeks: Whose weeks the dates were, if they were weeks.
        was_numbered: Whether the dates were numbers, so that a number of days could mislead.
        cycle: If numbers started again, as weeks do each year: the first, and what was added.
    """

    origin: np.datetime64 | None = None
    has_times_of_day: bool = False
    zone: np.timedelta64 | None = None
    shift: np.timedelta64 | None = None
    date_format: str | None = None
    weeks: str | None = None
    was_numbered: bool = False
    cycle: tuple[float, float] | None = None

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

    def length(self, span: float) -> str:
        """A span of time as a message shows it."""
        return f"{span:.10g}" + f" day{'s' * int(span != 1)}" * (self.origin is not None)

    def read_until(self, until: object, resolution: float | None, flag: str = "--until") -> float:
        """The time that `until` stands for, whether a number, a date, or the text of either."""
        cell = as_cell(until)
        number = as_number(cell)
        if self.origin is None:
            if number is None:
                raise InputError(
                    f"{flag} is {quoted(cell)}, but must be a finite number, as the times are."
                )
            return number + self.cycle[1] if self.cycle and number < self.cycle[0] else number
        moment = None
        # As a number of days, a spreadsheet's number for a date would be over fifty years.
        is_days = isinstance(until, int | float) and until < 20_000
        if self.date_format is not None and not is_days:
            moment = dates.formatted(cell, self.date_format)
        if moment is None and number is not None and spelling(cell) is None:
            if not self.was_numbered:
                return number
            raise InputError(
                f"{flag} {cell} could be a number of days, or one of the table's own numbers. "
                f"Give a date, as in {flag} {'2021-W14' if self.weeks else '2021-04-03'}."
            )
        moment = moment or self._lone_date(cell, flag)
        time: Any = np.datetime64(moment.local, "us")
        if (
            self.shift is not None
            and not moment.is_bare_date
            and moment.local.time() != datetime.time()
        ):
            time = (time + self.shift).astype("M8[D]")
        elif self.zone is not None and moment.zone is not None:
            time += self.zone - np.timedelta64(moment.zone, "us")
        if moment.days and resolution is not None and resolution < moment.days:
            time += DAY * (moment.days - 1)
        if moment.is_bare_date and self.has_times_of_day and resolution == 0:
            time += DAY - np.timedelta64(1, "ms")
        return float((time - self.origin) / DAY)

    def _lone_date(self, cell: str, flag: str) -> dates.Moment:
        parts = spelling(cell)
        if self.weeks and parts and parts.order == "week or month" and parts.fields[1] <= 12:
            year, number = parts.fields
            raise InputError(
                f"{flag} {cell} could be a week or a month. Write {year}-W{number:02}, or a date."
            )
        try:
            return dates.read_dates(Column([cell], str), [cell], weeks=self.weeks)[0]
        except InputError:
            raise InputError(
                f"{flag} is {quoted(cell)}, which is neither a number of days nor a date that can "
                f"be read in only one way. Write it year first, as in {flag} 2021-04-03."
            ) from None
