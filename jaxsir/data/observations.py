"""A table of what was seen at each time, for a model of the user's own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from jaxsir.data.cells import by_index, quoted
from jaxsir.data.columns.observed import Series
from jaxsir.data.intervals.record import from_arrays
from jaxsir.data.options import ReadOptions
from jaxsir.data.times.clock import Clock
from jaxsir.data.times.timestamps import DAY
from jaxsir.numerics.validation import InputError
from jaxsir.numerics.wording import counted

MOST_ROWS = 20_000
_FAR = 20
NOTHING_OBSERVED = (
    "The model observes nothing. Add a table [observations], with a law for a column of the data, "
    'as in: in_bed = "Poisson(I)".'
)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Observations:
    """Counts or measurements at a series of times, which need not be evenly spaced.

    Args:
        times: Numbers or dates, in any order.
        values: For each column's name, a number for each time. NaN or None is not observed.
        start: When the model's initial counts hold. By default it is before the first row, by as
            much as the second row is after it.
        until: The last time to keep.

    Attributes:
        times: Ascending. Dates are days since `origin`.
        start, until: On the clock of `times`.
        set_aside: The number of rows after `until`.
        origin: The date of the first row, or None for numeric times.
        column: The column that held the times, if they came from a table.
        warnings: Doubts about the data.

    Example:
        >>> data = Observations(["2021-04-05", "2021-04-12"], {"ill": [3, 8]})
        >>> data.times, data.when(data.start)
        (array([0., 7.]), '2021-03-29')
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    start: float
    until: float | None
    set_aside: int
    origin: np.datetime64 | None
    column: str | None
    warnings: tuple[str, ...]
    _places: tuple[str, ...]

    def __init__(
        self, times: Any, values: Mapping[str, Any], *, start: Any = None, until: Any = None
    ) -> None:
        read = from_arrays(times, None, ReadOptions().checked()).times
        if not isinstance(values, Mapping) or not values:
            raise InputError('values must be a dict of columns, such as {"in_bed": [1, 6, 26]}.')
        columns = {name: _column(name, each, len(read.values)) for name, each in values.items()}
        self._fill(_attributes(Series(read, columns, by_index), start, until))

    @classmethod
    def _of(cls, series: Series, start: Any, until: Any) -> Self:
        return cls.from_dict(_attributes(series, start, until))

    @property
    def end(self) -> float:
        """The time of the last row."""
        return float(self.times[-1])

    @property
    def resolution(self) -> float:
        """The usual time from one row to the next."""
        gaps = np.diff(self.times) if len(self.times) > 1 else self.times - self.start
        return float(np.quantile(gaps, 0.5, method="lower")) or 1.0

    def when(self, time: float) -> str | float:
        """A time on the clock of `times`, as an ISO date if the data were dates."""
        return Clock(self.origin).when(time, self.resolution)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as values that JSON can hold. `from_dict` is its inverse."""
        values = {k: np.where(np.isnan(v), None, v).tolist() for k, v in self.values.items()}  # type: ignore[call-overload]
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "times": self.times.tolist(),
            "values": values,
            "origin": None if self.origin is None else str(self.origin),
            "warnings": list(self.warnings),
            "_places": list(self._places),
        }

    @classmethod
    def from_dict(cls, attributes: Mapping[str, Any]) -> Self:
        """The data with exactly these attributes, which are trusted and not checked again."""
        data = cls.__new__(cls)
        data._fill(attributes)
        return data

    def _fill(self, attributes: Mapping[str, Any]) -> None:
        def frozen(values: Any) -> np.ndarray:
            array = np.array(values, np.float64)
            array.flags.writeable = False
            return array

        origin = attributes["origin"]
        converted = {
            **attributes,
            "times": frozen(attributes["times"]),
            "values": {name: frozen(values) for name, values in attributes["values"].items()},
            "origin": None if origin is None else np.datetime64(origin),
            "warnings": tuple(attributes["warnings"]),
            "_places": tuple(attributes["_places"]),
        }
        for field in fields(self):
            object.__setattr__(self, field.name, converted[field.name])

    def _show(self, time: float) -> str:
        return "time " * (self.origin is None) + Clock(self.origin).show(time, self.resolution)

    def __repr__(self) -> str:
        blanks = sum(int(np.isnan(values).sum()) for values in self.values.values())
        text = f"{counted(len(self.times), 'row')} of {', '.join(map(quoted, self.values))}"
        text += f" ({counted(blanks, 'cell')} blank)" * bool(blanks)
        text += f", from {self._show(self.times[0])} to {self._show(self.end)}"
        text += f", after a start at {self._show(self.start)}"
        text += f" ({counted(self.set_aside, 'later row')} set aside)" * bool(self.set_aside)
        kind = "times" if self.origin is None else "dates"
        text += f'; {kind} in column "{self.column}"' * (self.column is not None)
        return text + "; rates are per day" * (self.origin is not None)


def _column(name: Any, values: Any, length: int) -> np.ndarray:
    try:
        column = np.ma.filled(np.ma.array(values, np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(f'The column "{name}" must hold numbers, with NaN for a blank.') from None
    if column.shape != (length,) or np.isinf(column).any():
        raise InputError(f'The column "{name}" must have a finite number or NaN for each time.')
    return column


def _attributes(series: Series, start: Any, until: Any) -> dict[str, Any]:
    values, clock, days = series.times.values, series.times.clock, series.times.days
    if not 0 < len(values) <= MOST_ROWS:
        raise InputError(f"There are {len(values):,} rows. Give from 1 to {MOST_ROWS:,}.")
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise InputError(f"{series.place(row)}: the time must be finite. Delete the row.")
    order = np.argsort(values, kind="stable")
    times = values[order]
    if times.dtype.kind == "M":
        times = times if days is None else times + (days[order] - 1) * DAY
        has_times = bool(np.any(times != times.astype("M8[D]")))
        origin = times[0] if has_times else times[0].astype("M8[D]")
        clock, times = clock._replace(origin=origin, has_times_of_day=has_times), times - origin
        times = times / DAY
    times, places = times.astype(np.float64), [series.place(row) for row in order.tolist()]
    for row in np.flatnonzero(np.diff(times) == 0).tolist():
        raise InputError(
            f"{places[row + 1]}: the time {clock.show(times[row], 1)} is also in {places[row]}. "
            "Give one row for each time, or keep one series with --where COLUMN=VALUE."
        )
    if start is not None:
        start = clock.read_until(start, 1, "--start")
    elif days is None and len(times) == 1:
        raise InputError("There is one row. Say when the initial counts hold, with --start T.")
    else:
        start = times[0] - (times[1] - times[0] if days is None else days[order[0]])
    first = clock.show(times[0], 1)
    if start > times[0]:
        raise InputError(f"--start is after the first row, at {first}. Give an earlier time.")
    if until is not None:
        until = clock.read_until(until, 0 if clock.has_times_of_day else 1)
    if not (kept := len(times) if until is None else int(np.sum(times <= until))):
        raise InputError(f"--until is before the first row, at {first}. Give a later time.")
    columns = {name: column[order[:kept]] for name, column in series.values.items()}
    for name in (name for name, column in columns.items() if np.isnan(column).all()):
        raise InputError(f'The column "{name}" is blank in every row that is kept.')
    of_times = series.times.warnings
    return {
        "times": times[:kept],
        "values": columns,
        "start": float(start),
        "until": until,
        "set_aside": len(times) - kept,
        "origin": clock.origin,
        "column": series.column,
        "warnings": (*series.warnings, *of_times, *_on_far_rows(times[:kept], places, clock)),
        "_places": places[:kept],
    }


def _on_far_rows(times: np.ndarray, places: list[str], clock: Clock) -> Iterator[str]:
    gaps = np.diff(times)
    if len(gaps) > 2 and gaps.max() > _FAR * np.median(gaps) and gaps.max() > gaps.sum() / 2:
        before = int(gaps.argmax())
        row = before if before < len(gaps) / 2 else before + 1
        yield (
            f"{places[row]}: {clock.show(times[row], 1)} is {clock.length(gaps.max())} from the "
            "nearest row on one side, which is far more than usual. Check for a typing error."
        )
