"""From a table to the named columns that a model observes, with their times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import MISSING, flag, listed, quoted, read_measurements
from jaxsir.data.columns import selection
from jaxsir.data.columns.choice import only_times
from jaxsir.data.columns.date_parts import parts_of, times_in
from jaxsir.data.options import NO_COUNTS, ReadOptions
from jaxsir.data.tables.table import Field, Kind, Table
from jaxsir.data.tables.total_rows import check_totals
from jaxsir.data.tables.vocabulary import Meaning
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
        timing = _unnamed_times(others, table, options)
    if timing not in others:
        raise InputError(f"The model observes {timing}, so --column cannot name it for the times.")
    check_totals(whole, whole.own(timing), list(map(whole.own, fields.values())))
    for cell in filter(MISSING.fullmatch, timing.levels):
        place = table.place(timing.cells.index(cell))
        raise InputError(f"{place}: the time is missing. Give it, or delete the row.")
    times = times_in(table, parts_of(table, timing, options), options, True)
    values, warnings = {}, table.warnings
    for name, field in fields.items():
        numbers, doubt = read_measurements(table.column(field))
        values[name] = np.nan_to_num(numbers) if options.blanks == "zero" else numbers
        # A data frame's numbers were never text.
        warnings += (doubt,) if doubt and table.row_word == "row" else ()
    return Series(times, values, table.place, timing.name, warnings)


def _unnamed_times(others: list[Field], table: Table, options: ReadOptions) -> Field:
    """A table of observations may well have other numbers, so the times must look like times."""
    try:
        field = only_times(others, table, options.changed(count_column=NO_COUNTS))
    except InputError as error:
        raise InputError(str(error).replace("removal times", "times of the rows")) from None
    if field.kind is Kind.NUMBER and field.meaning is not Meaning.TIME and field.heading:
        raise InputError(
            f"No column is headed like times. If {field} holds them, pass "
            f"{flag('--column', field.name)}. Otherwise add a column of days or dates."
        )
    return field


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
