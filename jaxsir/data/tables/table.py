"""A table, whatever it came from, and what each of its columns seems to hold."""

import enum
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import MISSING, NEVER, Column, DateCell, as_number, is_number, quoted
from jaxsir.data.columns import vocabulary as headings
from jaxsir.data.limits import MOST_CELLS, MOST_COLUMNS, MOST_ROWS
from jaxsir.data.times import dates
from jaxsir.data.times.spellings import spelling
from jaxsir.numerics.checks import InputError


class Kind(enum.Enum):
    """What a cell holds."""

    DATE = enum.auto()
    PART_OF_DATE = enum.auto()
    NUMBER = enum.auto()
    NEVER = enum.auto()
    MISSING = enum.auto()
    TEXT = enum.auto()


VALUES = (Kind.DATE, Kind.PART_OF_DATE, Kind.NUMBER, Kind.NEVER)


class Row(NamedTuple):
    """A row that is not empty, and its number in the file."""

    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """The cell in a column, counting from 0, which is empty if the row stops short of it."""
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """Rows as they lie in a file.

    Attributes:
        separator, quoted_rows, comments: What a text file shows beyond its cells.
        warnings: What a workbook says of its cells that the user should know.
    """

    rows: list[Row]
    separator: str | None = None
    quoted_rows: frozenset[int] = frozenset()
    comments: frozenset[int] = frozenset()
    warnings: tuple[str, ...] = ()


def kind_of(cell: str, date_format: str | None = None) -> Kind:
    """What a cell holds, judged alone."""
    if MISSING.fullmatch(cell):
        return Kind.MISSING
    if NEVER.fullmatch(cell):
        return Kind.NEVER
    if isinstance(cell, DateCell):
        return Kind.DATE
    if date_format and date_format != dates.SERIAL_FORMAT and dates.formatted(cell, date_format):
        return Kind.DATE
    if parts := spelling(cell):
        return Kind.PART_OF_DATE if parts.order == "partial" else Kind.DATE
    return Kind.NUMBER if is_number(cell) or is_number(cell.replace(",", "")) else Kind.TEXT


def spread(items: list, most: int = 200) -> list:
    """A sample from all through a list, so that judging a long table stays quick."""
    return items[:: len(items) // most + 1]


def check_size(rows: int, columns: int, cells: int | None = None) -> None:
    """Raise if a table is past a limit."""
    cells = rows * columns if cells is None else cells
    sizes = {"rows": (rows, MOST_ROWS), "columns": (columns, MOST_COLUMNS)}
    for noun, (size, most) in (sizes | {"cells": (cells, MOST_CELLS)}).items():
        if size > most:
            raise InputError(
                f"The table is past the limit of {most:,} {noun}. "
                "Keep only the times and counts, or give counts in place of a line list."
            )


@dataclass(frozen=True, eq=False)
class Field:
    """One column of a table. `number` counts from 1, and a missing heading is empty."""

    number: int
    heading: str
    cells: list[str]
    date_format: str | None

    @property
    def name(self) -> str:
        """What to pass to `--column` for it."""
        return self.heading or str(self.number)

    def __str__(self) -> str:
        return quoted(self.heading) if self.heading else str(self.number)

    @cached_property
    def meaning(self) -> headings.Meaning:
        """What its heading says."""
        return headings.meaning(self.heading)

    @cached_property
    def distinct(self) -> list[str]:
        """Its different cells, without those that are missing."""
        return [cell for cell in dict.fromkeys(self.cells) if not MISSING.fullmatch(cell)]

    @cached_property
    def has_never(self) -> bool:
        """Whether it marks anyone as never infected."""
        return any(map(NEVER.fullmatch, self.distinct))

    @cached_property
    def kind(self) -> Kind:
        """What most of its cells hold. A tie goes to dates, then numbers."""
        kinds = Counter(kind_of(cell, self.date_format) for cell in spread(self.distinct))
        if kinds.keys() <= {Kind.NEVER}:
            return Kind.NUMBER if kinds else Kind.MISSING
        return max((Kind.DATE, Kind.PART_OF_DATE, Kind.NUMBER, Kind.TEXT), key=kinds.__getitem__)

    @cached_property
    def numbers(self) -> np.ndarray:
        """Its cells as numbers, with NaN for any that is not one."""
        numbers = {cell: as_number(cell, decimal_comma=True) for cell in self.distinct}
        return np.array([numbers.get(cell) for cell in self.cells], np.float64)

    @property
    def is_whole(self) -> bool:
        """Whether most of its numbers could be counts. A few bad ones are reported later."""
        known = self.numbers[~np.isnan(self.numbers)]
        could_be = np.count_nonzero((known >= 0) & (known == np.floor(known)))
        return not self.has_never and bool(could_be > len(known) / 2)

    @property
    def is_serial(self) -> bool:
        """Whether it numbers the rows: in rising order, or shuffled with no number left out."""
        if len(self.distinct) < len(self.cells) or not np.all(self.numbers % 1 == 0):
            return False
        is_rising = np.all(self.numbers[1:] > self.numbers[:-1])
        return bool(is_rising or self.numbers.max() == self.numbers.min() + len(self.cells) - 1)


class Table(NamedTuple):
    """The columns that hold anything, and the rows that were found among them but are not data.

    Attributes:
        row_numbers: The number by which the user knows each row of data.
        row_word: What such a number is called.
        totals: Rows such as "Total", to be checked against the rest.
        empty_rows: Empty rows between the rows of data.
        doubtful_header: Whether the first row of data could be a header instead.
        warnings: Those of its sheet.
    """

    fields: list[Field]
    row_numbers: list[int]
    row_word: str = "row"
    totals: tuple[Row, ...] = ()
    empty_rows: tuple[int, ...] = ()
    doubtful_header: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def place(self) -> Callable[[int], str]:
        """Where a row of data lies, given its position."""
        return lambda index: f"{self.row_word} {self.row_numbers[index]}"

    def column(self, field: Field) -> Column:
        """A field's cells, with their places."""
        return Column(field.cells, self.place)
