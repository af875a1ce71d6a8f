"""A table, whatever it came from, and what each of its columns seems to hold."""

import enum
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsir.data.cells import (
    MISSING,
    NEVER,
    Column,
    DateCell,
    as_number,
    codes_of,
    is_number,
    listed,
    plain_numbers,
    quoted,
)
from jaxsir.data.limits import MOST_CELLS, MOST_COLUMNS, MOST_ROWS
from jaxsir.data.tables import vocabulary
from jaxsir.data.times import dates
from jaxsir.data.times.spellings import spelling
from jaxsir.numerics.validation import InputError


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
    """What a cell holds, judged alone. `date_format` is one for `strptime`."""
    if MISSING.fullmatch(cell):
        return Kind.MISSING
    if NEVER.fullmatch(cell):
        return Kind.NEVER
    if isinstance(cell, DateCell):
        return Kind.DATE
    if date_format and dates.formatted(cell, date_format):
        return Kind.DATE
    if parts := spelling(cell):
        return Kind.DATE if parts.is_whole else Kind.PART_OF_DATE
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
    """One column of a table. `number` counts from 1, and a missing heading is empty.

    `above` is the heading over this one, in a header of two rows.
    """

    number: int
    heading: str
    cells: list[str]
    date_format: str | None
    above: str = ""

    @property
    def name(self) -> str:
        """What to pass to `--column` for it."""
        return self.heading or str(self.number)

    def __str__(self) -> str:
        return quoted(self.heading) if self.heading else str(self.number)

    @property
    def full_heading(self) -> str:
        """Its heading, after any that is above it."""
        return f"{self.above} {self.heading}".strip()

    @cached_property
    def meaning(self) -> vocabulary.Meaning:
        """What its heading says."""
        own, full = vocabulary.meaning(self.heading), vocabulary.meaning(self.full_heading)
        is_total = full is vocabulary.Meaning.RUNNING_TOTAL and self.kind is Kind.NUMBER
        return full if own is vocabulary.Meaning.UNKNOWN or (is_total and own.is_amount) else own

    @cached_property
    def levels(self) -> list[str]:
        """Its different cells, in order of appearance."""
        return list(dict.fromkeys(self.cells))

    @cached_property
    def has_repeats(self) -> bool:
        """Whether any cell comes twice. Sorted hashes rule that out far sooner than `levels`."""
        hashes = np.sort(np.fromiter(map(hash, self.cells), np.int64, len(self.cells)))
        return not np.diff(hashes).all() and len(self.levels) < len(self.cells)

    @cached_property
    def codes(self) -> np.ndarray:
        """The position of each cell among `levels`."""
        return codes_of(self.cells, self.levels)

    @cached_property
    def distinct(self) -> list[str]:
        """Its different cells, without those that are missing."""
        return [cell for cell in self.levels if cell[-1:].isdigit() or not MISSING.fullmatch(cell)]

    @cached_property
    def sample(self) -> list[str]:
        """Some of `distinct`, from all through the column, which are quick to find."""
        cells = dict.fromkeys(spread(self.cells, 20_000))
        return spread([cell for cell in cells if not MISSING.fullmatch(cell)] or self.distinct)

    @cached_property
    def has_never(self) -> bool:
        """Whether it marks anyone as never infected."""
        text = "".join(self.cells).lower()
        return ("inf" in text or "∞" in text) and any(map(NEVER.fullmatch, self.levels))

    @cached_property
    def kind(self) -> Kind:
        """What most of its cells hold. A tie goes to dates, then numbers."""
        kinds = Counter(kind_of(cell, self.date_format) for cell in self.sample)
        if kinds.keys() <= {Kind.NEVER}:
            return Kind.NUMBER if kinds else Kind.MISSING
        return max((Kind.DATE, Kind.PART_OF_DATE, Kind.NUMBER, Kind.TEXT), key=kinds.__getitem__)

    @cached_property
    def numbers(self) -> np.ndarray:
        """Its cells as numbers, with NaN for any that is not one."""
        if (numbers := plain_numbers(self.levels)) is None:
            numbers = np.array([as_number(cell, True) for cell in self.levels], np.float64)
        return np.where(np.isinf(numbers), np.nan, numbers)[self.codes]

    @cached_property
    def is_whole(self) -> bool:
        """Whether most of its numbers could be counts. A few bad ones are reported later."""
        numbers = (as_number(cell, True) for cell in spread(self.cells, 5_000))
        could_be = [number >= 0 and number.is_integer() for number in numbers if number is not None]
        return sum(could_be) > len(could_be) / 2 and not self.has_never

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
        origins: In a table made from several columns, the heading that each row was under.
        title: What stands above the header.
    """

    fields: list[Field]
    row_numbers: list[int]
    row_word: str = "row"
    totals: tuple[Row, ...] = ()
    empty_rows: tuple[int, ...] = ()
    doubtful_header: bool = False
    warnings: tuple[str, ...] = ()
    origins: Field | None = None
    title: str = ""

    @property
    def constants(self) -> list[str]:
        """The words that a column has in every row, such as the name of what is counted."""
        texts = (field for field in self.fields if field.kind is Kind.TEXT)
        return [field.sample[0] for field in texts if len(field.sample) == 1]

    def place(self, index: int) -> str:
        """Where a row of data lies, given its position."""
        under = "" if self.origins is None else f", under {quoted(self.origins.cells[index])}"
        return f"{self.row_word} {self.row_numbers[index]}{under}"

    def column(self, field: Field) -> Column:
        """A field's cells, with their places."""
        return Column(field.cells, self.place)

    def only(self, positions: np.ndarray) -> "Table":
        """The rows at these positions, which may repeat."""
        rows = positions.tolist()

        def cut(field: Field) -> Field:
            return replace(field, cells=[field.cells[row] for row in rows])

        return self._replace(
            fields=list(map(cut, self.fields)),
            row_numbers=[self.row_numbers[row] for row in rows],
            origins=self.origins and cut(self.origins),
        )

    def own(self, field: Field) -> Field:
        """This table's form of a field that was taken from it before rows were left out."""
        return next(each for each in self.fields if each.number == field.number)

    def find(self, name: str, flag: str) -> Field:
        """The column with a heading, in any letter case, or else with a number, counting from 1."""
        key = _key(name)
        for matches in (
            [field for field in self.fields if field.heading == name != ""],
            [field for field in self.fields if _key(field.heading) == key != ""],
            [field for field in self.fields if _key(field.full_heading) == key != ""],
            [field for field in self.fields if str(field.number) == name],
            [field for field in self.fields if _key(field.above) == key != ""],
        ):
            if len(matches) == 1:
                return matches[0]
            if matches:
                numbers = " or ".join(str(field.number) for field in matches)
                raise InputError(
                    f"Several columns are headed {quoted(name)}. "
                    f"Pass {flag} with a number: {numbers}."
                )
        raise InputError(
            f"There is no column {quoted(name)}. Pass {flag} with one of {listed(self.fields)}."
        )


def _key(heading: str) -> str:
    return "".join(vocabulary.words(heading))
