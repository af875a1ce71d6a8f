"""Tables that stack the counts of several places or groups, each of which is one series."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import listed, quoted
from jaxsir.data.columns.selection import where
from jaxsir.data.options import ReadOptions
from jaxsir.data.tables.table import Field, Kind, Table
from jaxsir.data.tables.vocabulary import words
from jaxsir.numerics.validation import InputError

_MOST_LABELS, _MOST_TOGETHER = 8, 4
_WHOLE = re.compile(
    r"(grand )?totals?|all( (ages|areas|groups|persons|people|regions|sexes))?|both( sexes)?"
    r"|overall|national|totale|totaal|gesamt|insgesamt",
    re.IGNORECASE,
)
_NOT_CASES = frozenset(
    ["death", "deaths", "dead", "died", "recovered", "recoveries", "tests", "tested", "cumulative"]
)


class Series(NamedTuple):
    """The columns that tell series apart, the series of each row from 0, and how many there are."""

    fields: tuple[Field, ...]
    codes: np.ndarray
    size: int


def combined(
    fields: list[Field] | tuple[Field, ...], codes: np.ndarray | None = None
) -> np.ndarray:
    """A number from 0 for each row, the same where rows agree in all `fields` and in `codes`."""
    for field in fields:
        if codes is None:
            codes = field.codes
        else:
            codes = np.unique(codes * len(codes) + field.codes, return_inverse=True)[1]
    assert codes is not None
    return codes


def series_of(labels: list[Field], when: np.ndarray) -> Series:
    """The fewest of `labels` that leave each series one row at a time, or none if none can."""
    rows, at_once = len(when), int(np.bincount(when).max())
    sizes = {field: len(field.levels) for field in labels if at_once > 1 and field.has_repeats}
    usable = [field for field in sizes if 1 < sizes[field] <= 2 * at_once]
    usable = sorted(usable, key=lambda f: (f.kind is Kind.NUMBER, sizes[f]))[:_MOST_LABELS]
    for together in range(1, _MOST_TOGETHER + 1):
        for fields in itertools.combinations(usable, together):
            if math.prod(map(sizes.__getitem__, fields)) < at_once:
                continue
            codes = combined(fields)
            count = int(codes.max()) + 1
            if count <= 2 * at_once and np.diff(np.sort(codes * rows + when)).all():
                return Series(fields, codes, count)
    return Series((), np.zeros(rows, np.int64), 1)


def repeated_time(table: Table, times: Field, when: np.ndarray, series: Series) -> InputError:
    """The error for two rows that share a time, which says how to take one series or all."""
    row, earlier = _repeats(when)[0]
    cure = "Correct it if it is a mistake. If the rows count different cases, pass --sum."
    if series.fields:
        one = " ".join(where(field, field.cells[:1]) for field in series.fields)
        cure = (
            f"The rows differ in {listed(series.fields)}. To take one series, pass {one} or the "
            "like. To add them all up, pass --sum."
        )
    return InputError(
        f"{table.place(row)}: {times.cells[row]} appears twice, here and in "
        f"{table.place(earlier)}. {cure}"
    )


def check_sum(
    table: Table, labels: list[Field], when: np.ndarray, counts: np.ndarray, options: ReadOptions
) -> None:
    """Raise if adding the rows would count cases twice, or add deaths to them."""
    chosen = [table.find(each.column, "--where").number for each in options.where if each.keeps]
    counts = np.nan_to_num(counts)
    for field in labels:
        if field.number in chosen or not 1 < len(field.levels) <= 2 * np.bincount(when).max():
            continue
        values = field.levels
        others = [value for value in values if not _NOT_CASES & set(words(value))]
        if 0 < len(others) < len(values) and {"cases", "confirmed", "new"} & set(
            words(" ".join(others))
        ):
            raise InputError(
                f"The column {field} holds {listed(list(map(quoted, values)))}, which are not all "
                f"cases. Name those to add, as in {where(field, others[:1])}."
            )
        sums = np.bincount(field.codes, counts)
        for code, value in enumerate(values):
            is_half = len(values) > 2 and 2 * sums[code] == sums.sum() > 0
            if is_half:
                own = np.bincount(when, counts * (field.codes == code))
                is_half = np.count_nonzero(own) > 1 and np.all(2 * own == np.bincount(when, counts))
            if is_half or _WHOLE.fullmatch(value):
                raise InputError(
                    f"The rows with {quoted(value)} in column {field} seem to sum the others, so "
                    "adding them all would count cases twice. List the values to add with "
                    f"--where, or take the sums alone with {where(field, [value])}."
                )


def repeated_row_warnings(table: Table, counts: np.ndarray) -> tuple[str, ...]:
    """In a table that names its series, two rows that agree in every cell are likely one."""
    repeats = _repeats(combined(table.fields))
    for row, earlier in repeats[counts[repeats[:, 0]] > 0][:1].tolist():
        return (
            f"The {table.place(row)} repeats {table.place(earlier)} in every cell, and both are "
            "added. Delete one if they count the same cases.",
        )
    return ()


def _repeats(codes: np.ndarray) -> np.ndarray:
    """Each row whose code has come before, beside the first row that has it."""
    earliest = np.unique(codes, return_index=True)[1][codes]
    rows = np.flatnonzero(earliest != np.arange(len(codes)))
    return np.stack([rows, earliest[rows]], 1)
