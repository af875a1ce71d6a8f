"""The data of one outbreak."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from jaxsir.data.intervals.grid import Grid, as_written, check_span, choose_resolution, on_grid
from jaxsir.data.intervals.outliers import far_time_warnings
from jaxsir.data.intervals.record import Record, Rows, checked_rows, from_arrays
from jaxsir.data.times.clock import Clock
from jaxsir.numerics.checks import InputError, whole_number

_LARGEST_TIME = 1e100


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Cases:
    """The removal times of an outbreak, which may still be going.

    Args:
        removal_times: Numbers, or dates, in any order: one for each case, or one for each of
            `counts`. `inf` marks a person who was never infected; with any of those, the array
            lists the whole population.
        population: Everyone, the cases too. It may be left out if the array lists everyone
            with `inf`.
        counts: The number of cases at each time. Times that are left out had none.
        resolution: The width of the interval to which a time is known, in days for dates, or 0
            for exact times. By default it is the spacing of evenly spaced `counts`, or else 1 for
            dates and whole numbers, and 0 for other times.
        until: The last time observed, if the outbreak may go on: a number, or a date. With a
            resolution, it is the start of the last interval, all of which was observed.

    Attributes:
        removal_times: A time for each case, ascending. With a resolution, each is the start of
            its interval, on a grid that starts at the first case. Dates are days since `origin`.
        until: On the clock of `removal_times`, or None if the outbreak is over.
        set_aside: The number of cases after `until`, which `removal_times` leaves out.
        origin: The date of time 0, which is that of the first case, or None for numeric times.
        column: The column that held the times, if they came from a table.
        count_column: The column that held the counts, likewise.
        warnings: Doubts about the data, such as a date far from all the others.

    Raises:
        ValueError: If there are no cases, more cases than people, a time or a count is unusable,
            or `until` is off the grid.

    Example:
        >>> cases = Cases(["2021-04-05", "2021-04-12", "2021-04-19", "2021-04-26"], 50,
        ...               counts=[1, 2, 0, 1])
        >>> cases.removal_times, cases.resolution, cases.when(21)
        (array([ 0.,  7.,  7., 21.]), 7.0, '2021-04-26')
    """

    removal_times: np.ndarray
    population: int
    resolution: float
    until: float | None
    set_aside: int
    origin: np.datetime64 | None
    column: str | None
    count_column: str | None
    warnings: tuple[str, ...]

    def __init__(
        self,
        removal_times: Any,
        population: int | None = None,
        *,
        counts: Any = None,
        resolution: float | None = None,
        until: Any = None,
    ) -> None:
        self._fill(attributes_of(from_arrays(removal_times, counts), population, resolution, until))

    @property
    def count(self) -> int:
        """The number of cases, without those set aside."""
        return len(self.removal_times)

    @property
    def end(self) -> float | None:
        """When observation ends, or None if the outbreak is over."""
        return None if self.until is None else self.until + self.resolution

    def when(self, time: float) -> str | float:
        """A time on the clock of `removal_times`, as an ISO date if the data were dates.

        The time of day is included unless the intervals are whole calendar days. A time beyond
        the calendar gives "after 9999-12-31" or "before 0001-01-01".
        """
        return Clock(self.origin).when(time, self.resolution)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as values that JSON can hold. `from_dict` is its inverse."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "removal_times": self.removal_times.tolist(),
            "origin": None if self.origin is None else str(self.origin),
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_dict(cls, attributes: Mapping[str, Any]) -> Self:
        """The cases with exactly these attributes, which are trusted and not checked again."""
        cases = cls.__new__(cls)
        cases._fill(attributes)
        return cases

    def _fill(self, attributes: Mapping[str, Any]) -> None:
        times, origin = np.array(attributes["removal_times"], np.float64), attributes["origin"]
        times.flags.writeable = False
        converted = {
            **attributes,
            "removal_times": times,
            "origin": None if origin is None else np.datetime64(origin),
            "warnings": tuple(attributes["warnings"]),
        }
        for field in fields(self):
            object.__setattr__(self, field.name, converted[field.name])

    def __repr__(self) -> str:
        clock, is_dated = Clock(self.origin), self.origin is not None
        first, last = (clock.show(time, self.resolution) for time in self.removal_times[[0, -1]])
        unit = f" day{'s' * (self.resolution != 1)}" * is_dated
        text = (
            f"{_some_cases(self.count)} among {self.population:,} people, "
            f"removed from {'' if is_dated else 'time '}{first} to {last}, "
            f"at resolution {self.resolution:.10g}{unit if self.resolution else ' (exact times)'}"
        )
        if self.until is not None:
            text += f", observed until {clock.show(self.until, self.resolution)}"
            text += f" ({_some_cases(self.set_aside)} after that set aside)"
        if self.column is not None:
            text += f'; {"dates" if is_dated else "times"} in column "{self.column}"'
        if self.count_column is not None:
            text += f', counts in column "{self.count_column}"'
        return text


def attributes_of(
    record: Record, population: int | None, resolution: object, until: object
) -> dict[str, Any]:
    """The attributes of the `Cases` that a record describes."""
    rows = checked_rows(record)
    _check_size(rows)
    if population is None and record.may_list_everyone:
        population = len(record.times.values)
    population = _population(population, int(rows.counts.sum()), rows.never_infected)
    width, doubts = choose_resolution(
        rows, resolution, has_counts=record.counts is not None, are_weeks=record.times.are_weeks
    )
    times = np.repeat(as_written(rows.times) if width else rows.times.astype(float), rows.counts)
    grid = Grid(float(times[0]), width)
    if width:
        ends = " and ".join(map(rows.place, np.flatnonzero(rows.counts)[[0, -1]]))
        check_span(grid, float(times[-1]), rows.clock, ends)
        times = grid.point(grid.intervals(times))
    last_observed = None if until is None else _until(until, grid, rows.clock)
    observed = times if last_observed is None else times[times <= last_observed]
    return {
        "removal_times": observed,
        "population": population,
        "resolution": width,
        "until": last_observed,
        "set_aside": len(times) - len(observed),
        "origin": rows.clock.origin,
        "column": record.column,
        "count_column": record.count_column,
        "warnings": (*record.warnings, *doubts, *far_time_warnings(rows, width)),
    }


def _some_cases(count: int) -> str:
    return f"{count:,} case{'s' * (count != 1)}"


def _check_size(rows: Rows) -> None:
    for index in np.flatnonzero(np.abs(rows.times.astype(float)) > _LARGEST_TIME).tolist():
        raise InputError(
            f"{rows.place(index)}: the time {rows.times[index]:.10g} is past the limit of "
            f"{_LARGEST_TIME:g}. Correct it, or write Inf for a person who was never infected."
        )


def _until(given: object, grid: Grid, clock: Clock) -> float:
    until = clock.read_until(given, grid.resolution)
    if until < grid.start - (grid.slack(grid.start) * grid.resolution if grid.resolution else 0):
        raise InputError(
            f"--until {clock.show(until, 0)} is before the first case, at "
            f"{clock.show(grid.start, 0)}, so there are no cases to fit. Give a later time."
        )
    if until > _LARGEST_TIME:
        raise InputError(f"--until {until:g} is past the limit of {_LARGEST_TIME:g}.")
    if not grid.resolution:
        return until
    check_span(grid, until, clock, "--until")
    return on_grid(until, grid, clock)


def _population(given: int | None, cases: int, never_infected: int) -> int:
    listed = cases + never_infected
    if given is None:
        if never_infected:
            return whole_number(listed, "population", 1, 2**53)
        raise InputError(
            "The population is needed, since only the cases are listed. "
            "Pass --population N (in Python, population=N), counting the cases too."
        )
    population = whole_number(given, "population", 1, 2**53)
    if cases > population:
        raise InputError(
            f"There are more cases ({cases:,}) than people (a population of {population:,}). "
            "--population counts everyone, the cases too."
        )
    if never_infected and population != listed:
        raise InputError(
            f"The population is given as {population:,}, but the data list {listed:,} people, "
            "with Inf for those never infected. Leave out --population, or correct the data."
        )
    return population
