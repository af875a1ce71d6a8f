"""From a table to the named columns that a model observes, with their times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import MISSING, Column, listed, quoted, read_measurements
from jaxsir.data.columns import selection
from jaxsir.data.columns.choice import only_times
from jaxsir.data.columns.date_parts import parts_of, times_in
from jaxsir.data.options import NO_COUNTS, ReadOptions
from jaxsir.data.tables.table import Field, Table
from jaxsir.data.tables.total_rows import check_totals
from jaxsir.data.times.values import Times
from jaxsir.numerics.validation import InputError


class Series(NamedTuple):
    """Rows in the order given. `place` says where one lies, and `column` held the times."""

    times: Times
    values: dict[str, np.ndarray]
    place: Callable[[int], str]
    column: str | None = None
    warnings: tuple[str, ...] = ()


def series_in(whole: Table, names: list[str], options: ReadOptions) -> Series:
    """The columns with these headings."""
    table = selection.selected(whole, options.where)
    fields = {name: _observed(table, name) for name in names}
    others = [field for field in table.fields if field not in fields.values()]
    if options.column is not None:
        timing = table.find(options.column, "--column")
    else:
        timing = only_times(others, table, options.changed(count_column=NO_COUNTS))
    if timing not in others:
        raise InputError(f"The model observes {timing}, so --column cannot name it for the times.")
    check_totals(whole, whole.own(timing), list(map(whole.own, fields.values())))
    for cell in filter(MISSING.fullmatch, timing.levels):
        place = table.place(timing.cells.index(cell))
        raise InputError(f"{place}: the time is missing. Give it, or delete the row.")
    times = times_in(table, parts_of(table, timing, options), options, True)
    values = {name: _numbers(table.column(field), options) for name, field in fields.items()}
    return Series(times, values, table.place, timing.name, table.warnings)


def _observed(table: Table, name: str) -> Field:
    try:
        return table.find(name, "")
    except InputError as error:
        if str(error).startswith("Several"):
            raise InputError(f"Several columns are headed {quoted(name)}. Rename one.") from None
        raise InputError(
            f"The model observes {quoted(name)}, and no column with that heading holds anything. "
            f"The columns are {listed(table.fields)}. Rename one, or its key in [observations]."
        ) from None


def _numbers(column: Column, options: ReadOptions) -> np.ndarray:
    numbers = read_measurements(column)
    return np.nan_to_num(numbers) if options.blanks == "zero" else numbers
