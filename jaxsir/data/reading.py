"""Reading an outbreak from a file, a data frame or a built-in data set."""

from pathlib import Path
from typing import Any

from jaxsir.data.builtin import DATA_SETS
from jaxsir.data.cases import Cases, attributes_of
from jaxsir.data.cells import quoted, tidy
from jaxsir.data.columns.choice import NO_COUNTS, find_field
from jaxsir.data.columns.extraction import record_of
from jaxsir.data.files import sources
from jaxsir.data.files.frames import table_in_memory
from jaxsir.data.files.text import text_sheet
from jaxsir.data.files.workbook import is_archive, workbook_sheets
from jaxsir.data.intervals.record import Record, from_arrays
from jaxsir.data.tables.layout import Sheet, table_of
from jaxsir.data.tables.table import VALUES, Table
from jaxsir.data.times.dates import check_format
from jaxsir.numerics.checks import InputError


def read_cases(
    source: Any,
    *,
    population: int | None = None,
    resolution: float | None = None,
    until: Any = None,
    column: str | int | None = None,
    count_column: str | int | None = None,
    date_format: str | None = None,
) -> Cases:
    """Read a line list, a table of counts, or a table of everyone with `Inf` for the uninfected.

    Args:
        source: The path of a text or xlsx file (`"book.xlsx#Sheet2"` names a sheet), `"-"` for
            standard input, an open file, `"abakaliki"`, an array, a dict of columns, or a pandas
            or polars data frame or series.
        population: Everyone, the cases too. A table of labels and times has its number of rows
            by default.
        resolution: As for `Cases`.
        until: As for `Cases`.
        column: The heading of the times, in any letter case, or their column's number, counting
            from 1. It is needed only if several columns could be meant.
        count_column: The same for the counts, or `"none"` to say that each row is one case.
        date_format: A `strptime` format such as `"%d/%m/%Y"`, or `"excel"` for a spreadsheet's
            day numbers. It is needed only if the dates could be read in several ways.

    Raises:
        ValueError: If the data are missing, or can be understood in no way or in several. The
            message names the row and the cure.

    Example:
        >>> read_cases({"day": [0, 1, 3], "cases": [1, 4, 2]}, population=50).removal_times
        array([0., 1., 1., 1., 1., 3., 3.])
    """
    check_format(date_format)
    names = [None if name is None else tidy(str(name)) for name in (column, count_column)]
    if isinstance(source, str) and source.lower() in DATA_SETS:
        times, known_population = DATA_SETS[source.lower()]
        _check_built_in(source, [*names, date_format])
        population = known_population if population is None else population
        return Cases(times, population, resolution=resolution, until=until)
    try:
        record = _record(source, *names, date_format=date_format)
        return Cases.from_dict(attributes_of(record, population, resolution, until))
    except InputError as error:
        if not sources.is_file(source):
            raise
        mark = "," if str(error).startswith("row ") else ":"
        raise InputError(f"{sources.name_of(source)}{mark} {error}") from None


def _check_built_in(name: str, table_options: list[str | None]) -> None:
    if Path(name).is_file():
        raise InputError(
            f"{name} is both a file here and a built-in data set. "
            f"Write ./{name} for the file, or rename it."
        )
    if any(option is not None for option in table_options):
        raise InputError(
            f"{name} is a built-in list of days, with no columns or dates. "
            "Leave out --column, --count-column and --date-format."
        )


def _record(source: Any, *names: str | None, date_format: str | None) -> Record:
    column, count_column = names
    given = [name for name in names if name is not None and name.casefold() != NO_COUNTS]
    headings = [name for name in given if not name.isdigit()]
    if sources.is_file(source):
        return record_of(_table_in_file(source, headings, date_format), column, count_column)
    table = table_in_memory(source, headings, date_format)
    if table is not None:
        return record_of(table, column, count_column)
    if given:
        raise InputError(
            "A list of times has no columns to name. For counts, pass a dict of two columns, "
            "or write Cases(times, population, counts=counts)."
        )
    return from_arrays(source, None, date_format)


def _table_in_file(source: Any, headings: list[str], date_format: str | None) -> Table:
    data, sheet_name = sources.contents(source)
    if isinstance(data, bytes) and is_archive(data):
        return _only_table(workbook_sheets(data, sheet_name), headings, date_format)
    if sheet_name is not None:
        raise InputError("is not an xlsx file, so it has no sheets. Give its path alone.")
    return table_of(text_sheet(data, date_format), headings, date_format)


def _only_table(sheets: dict[str, Sheet], headings: list[str], date_format: str | None) -> Table:
    """The table on the one sheet that could hold the cases, among notes and empty sheets."""
    filled = {name: sheet for name, sheet in sheets.items() if sheet.rows}
    if len(filled) <= 1:
        return table_of(next(iter(filled.values()), Sheet([])), headings, date_format)
    tables = {}
    for name, sheet in filled.items():
        try:
            table = table_of(sheet, headings, date_format)
            fields = [find_field(table, heading, "--column") for heading in headings]
        except InputError:
            continue
        if fields or any(field.kind in VALUES for field in table.fields):
            tables[name] = table
    if len(tables) == 1:
        return next(iter(tables.values()))
    names = list(tables or filled)
    raise InputError(
        f"The cases could be on any of the sheets {', '.join(map(quoted, names))}. "
        f'Add the name of one to the path, as in "book.xlsx#{names[0]}".'
    )
