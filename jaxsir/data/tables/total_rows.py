"""Rows such as "Total", which are skipped only if they agree with the rows that they sum."""

import re

import numpy as np

from jaxsir.data.cells import Column, quoted
from jaxsir.data.tables.table import Field, Kind, Row, Table, kind_of
from jaxsir.data.times.values import read_counts
from jaxsir.numerics.checks import InputError

_TOTAL = re.compile(
    r"((grand |sub-? ?)?totals?|sum|overall|all|mean|average|totale|totaal|summe|gesamt|insgesamt)"
    r"( (number of )?(cases|count|general|result))? ?[:=]? ?(?P<number>\d[\d,]*)?",
    re.IGNORECASE,
)


def is_total(row: Row) -> bool:
    """Whether a row sums up the others. One that has a date is a case, whatever its name."""
    if not _TOTAL.fullmatch(next(filter(None, row.cells), "")):
        return False
    return not any(kind_of(cell) is Kind.DATE for cell in row.cells)


def check_totals(table: Table, times: Field, count: Field | None, cases: float) -> None:
    """Raise unless every total gives the number of `cases`, or sums a line list's columns."""
    for row in table.totals:
        if count is None and _sums_columns(row, table):
            continue
        label, *others = filter(None, row.cells)
        place = f"{table.row_word} {row.number}"
        stated = _TOTAL.fullmatch(label)["number"]  # type: ignore[index]
        in_column = row.cells[(count or times).number - 1 :][:1]
        if stated:
            cells = [stated]
        elif count is not None or in_column not in ([], [""], [label]):
            cells = in_column
        else:
            cells = others[:1]
        total = _number(cells[0]) if cells else np.nan
        if total != cases:
            given = "gives no number" if np.isnan(total) else f"gives {total:,.15g}"
            actual = "the counts add up to" if count else "the number of cases listed is"
            raise InputError(
                f"{place}: {quoted(label)} {given}, but {actual} {cases:,.15g}. "
                "A row may be missing or mistyped. Correct it, or delete this row."
            )


def _sums_columns(row: Row, table: Table) -> bool:
    stated = {field: _number(row.cell(field.number - 1)) for field in table.fields}
    with np.errstate(over="ignore", invalid="ignore"):
        agree = [
            np.isclose(total, np.nansum(field.numbers), rtol=1e-9)
            for field, total in stated.items()
            if not np.isnan(total)
        ]
    return bool(agree) and all(agree)


def _number(cell: str) -> float:
    try:
        # The plain count beside it settles that 1,234 has thousands.
        return read_counts(Column([cell, "0"], str))[0]
    except InputError:
        return np.nan
