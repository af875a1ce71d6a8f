"""Tables that stack the counts of several places or groups, each of which is one series."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import listed
from jaxsir.data.columns.selection import where
from jaxsir.data.tables.table import Field, Kind, Table
from jaxsir.numerics.validation import InputError

_MOST_LABELS, _MOST_TOGETHER = 8, 4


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
