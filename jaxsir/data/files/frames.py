"""Tables held in Python: data frames, series, dicts and arrays.

pandas and polars are recognised by what their objects can do, so neither is imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsir.data.cells import as_cell, as_cells, quoted
from jaxsir.data.tables.layout import Sheet, fields_of, table_of
from jaxsir.data.tables.table import Row, Table, check_size
from jaxsir.data.tables.total_rows import apart_from_totals
from jaxsir.numerics.validation import InputError, is_traced


def table_in_memory(source: Any, named: list[str], date_format: str | None) -> Table | None:
    """The table that an object holds, or None if it is a bare list of times."""
    columns = _named_columns(source)
    if columns is not None:
        return _from_columns(columns, date_format)
    if not _is_sequence(source):
        raise InputError(
            "read_cases takes a path, a name, an open file, an array, a dict of columns or a "
            f"data frame, not {type(source).__name__}."
        )
    if is_traced(source[:1]) or not len(source) or not _is_sequence(source[0]):
        return None
    if not all(map(_is_sequence, source)) or any(map(_is_sequence, source[0])):
        raise InputError("An array must be a list of times, or a list of rows of single values.")
    check_size(len(source), max(map(len, source)))
    rows = [Row(index, _cells(row)) for index, row in enumerate(source)]
    for row in rows:
        if not any(row.cells):
            raise InputError(f"index {row.number}: the row is empty. Fill it in, or leave it out.")
    return table_of(Sheet(rows), named, date_format)._replace(row_word="index")


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _named_columns(source: Any) -> list[tuple[Any, Any]] | None:
    kind = type(source)
    if hasattr(kind, "collect"):
        raise InputError("A lazy frame holds no data yet. Pass its .collect().")
    if isinstance(source, Mapping):
        return list(source.items())
    if hasattr(kind, "get_columns"):
        return [(series.name, series) for series in source.get_columns()]
    if hasattr(kind, "iloc"):
        own = list(source.items()) if source.ndim == 2 else [(source.name, source)]
        return _index_columns(source.index) + own
    if hasattr(kind, "to_list"):
        return [(getattr(source, "name", None), source)]
    if names := getattr(getattr(source, "dtype", None), "names", None):
        return [(name, source[name]) for name in names]
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        names = dict.fromkeys(name for row in source for name in row)
        return [(name, [row.get(name) for row in source]) for name in names]
    return None


def _index_columns(index: Any) -> list[tuple[Any, Any]]:
    """The levels of a pandas index that hold data, and do not just number the rows."""
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return [
        (level.name, level)
        for level in levels
        if level.name is not None or level.dtype.kind not in "iu"
    ]


def _cells(values: Any) -> list[str]:
    # Floats stay in their own precision, in which a single-precision 0.7 is spelled 0.7.
    is_floats = str(getattr(values, "dtype", "")).lower().startswith("float")
    is_numpy = isinstance(getattr(values, "dtype", None), np.dtype)
    if hasattr(values, "to_list") and not (is_floats or is_numpy):
        values = values.to_list()
    elif not isinstance(values, list | tuple | range | np.ndarray):
        values = np.asarray(values)
    return as_cells(values)


def _from_columns(columns: list[tuple[Any, Any]], date_format: str | None) -> Table:
    names = [as_cell(name) for name, _ in columns]
    for name, (_, values) in zip(names, columns, strict=True):
        if not (_is_sequence(values) or hasattr(values, "to_list")) or is_traced(values[:1]):
            raise InputError(
                f"The column {quoted(name)} must be a list or an array, "
                'as in {"date": [...], "cases": [...]}.'
            )
        if len(values) != len(columns[0][1]):
            raise InputError(
                f"The column {quoted(name)} has {len(values):,} rows, but {quoted(names[0])} has "
                f"{len(columns[0][1]):,}. Give every column the same length."
            )
        check_size(len(values), len(columns))
    cells = zip(*(_cells(values) for _, values in columns), strict=True)
    # A row with nothing in any of several columns is an empty row, not a case with no time.
    rows = [Row(i, list(row)) for i, row in enumerate(cells) if any(row) or len(row) == 1]
    body, totals = apart_from_totals(rows)
    if not body:
        raise InputError("There are no cases, as the table has no rows.")
    return Table(
        fields_of(names, [row.cells for row in body], date_format),
        [row.number for row in body],
        "index",
        totals,
    )
