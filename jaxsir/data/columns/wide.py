"""Tables with counts in several columns, which are stacked to have one count a row."""

import itertools
import re

import numpy as np

from jaxsir.data.options import ReadOptions
from jaxsir.data.tables.header_row import numbers_times, time_in_heading
from jaxsir.data.tables.table import Field, Kind, Table, check_size
from jaxsir.data.tables.vocabulary import Meaning, calendar_unit, meaning, names_a_person, words

# The heading for which of several count columns a stacked row came from.
NAMED_COLUMNS = "count column"
_UNDATED = re.compile(r"before|prior|earlier|previous|unknown|undated|missing", re.IGNORECASE)
_NOT_A_TIME = re.compile(
    r"tot|sum|all\b|overall|gesamt|pop|rate|mean|av(era)?g|%|per\b", re.IGNORECASE
)


def columns_of_times(table: Table, options: ReadOptions) -> tuple[str, dict[Field, str]]:
    """If a table has a column for each time: what to call the times, and each column's own."""
    headings = [field.heading for field in table.fields]
    found = [time_in_heading(heading, options.strptime) for heading in headings]
    if numbers_times(headings):
        found = [("time", heading) if heading.isdecimal() else None for heading in headings]
    units = [each[0] for each in found if each]
    if len(units) < 2 or options.column is not None:
        return "", {}
    first = next(at for at, each in enumerate(found) if each)
    others = [field for field, each in zip(table.fields, found, strict=True) if not each]
    is_timed = (Meaning.TIME, Meaning.EVENT)
    if any(f.kind is Kind.DATE for f in table.fields) or any(
        f.meaning in is_timed
        and f.kind in (Kind.NUMBER, Kind.PART_OF_DATE)
        and calendar_unit(f.heading) != "year"
        for f in others
    ):
        return "", {}
    # Numbers under any other heading, such as "Unknown" or a mistyped date, are cases too.
    columns = {
        field: each[1] if each else field.heading
        for at, (field, each) in enumerate(zip(table.fields, found, strict=True))
        if each or (field.kind is Kind.NUMBER and _holds_cases(field.heading, at > first))
    }
    corner = table.fields[first - 1] if first else None
    is_named = corner and corner.meaning is Meaning.TIME and corner.kind is Kind.TEXT
    return corner.heading if corner and is_named else units[0], columns


def _holds_cases(heading: str, is_after_times: bool) -> bool:
    return not _NOT_A_TIME.search(heading) if is_after_times else bool(_UNDATED.search(heading))


def stacked(
    table: Table, heading: str, columns: dict[Field, str], counts_heading: str
) -> tuple[Table, Field, Field]:
    """A table with a row for each cell of `columns`, then its fields of their labels and cells."""
    rows, last = len(table.row_numbers), table.fields[-1]
    check_size(rows * len(columns), 1)
    kept = table._replace(fields=[field for field in table.fields if field not in columns])
    long = kept.only(np.repeat(np.arange(rows), len(columns)))
    cells = list(itertools.chain(*zip(*(field.cells for field in columns), strict=True)))
    labels = Field(last.number + 1, heading, list(columns.values()) * rows, last.date_format)
    counts = Field(last.number + 2, counts_heading, cells, None)
    origins = Field(0, "", [field.name for field in columns] * rows, None)
    return long._replace(fields=[*long.fields, labels, counts], origins=origins), labels, counts


def what_is_counted(table: Table, columns: dict[Field, str]) -> str:
    """A heading for a wide table's counts, from what all its rows or columns are called."""
    first = next(iter(columns))
    said = [*table.constants, first.above, " ".join(filter(str.isalpha, words(first.heading)))]
    return next((text for text in said if meaning(text).is_amount), "count")


def register_warnings(table: Table, columns: dict[Field, str]) -> tuple[str, ...]:
    """A row for each person, with a mark for each day of illness, is not a table of new cases."""
    is_named = any(names_a_person(f.heading) and not f.has_repeats for f in table.fields)
    if not is_named or any(not set(field.distinct) <= {"0", "1"} for field in columns):
        return ()
    if np.nansum([field.numbers for field in columns], 0).max() < 2:
        return ()
    return (
        "Each row seems to be a person, marked on every day of illness. Each mark is read as a "
        "new case, so list each person once, with one date.",
    )
