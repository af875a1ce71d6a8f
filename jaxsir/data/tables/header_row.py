"""Finding the header among the rows above a table's data.

`kinds` maps each column that holds values to whether they are dates.
"""

import re

from jaxsir.data.cells import MISSING
from jaxsir.data.columns.vocabulary import Meaning, meaning, words
from jaxsir.data.tables.table import VALUES, Kind, Row, kind_of

_EXCUSE = re.compile(r"\b(unknown|missing|pending|not|tbc|tbd|no (date|time))\b", re.IGNORECASE)
_WORDY = re.compile(r"(\S+ ){4}| \d+$")
_UNIT = re.compile(
    r"[(\[][^()\[\]\d]*[)\]]|days?|weeks?|years?|count|people|n|%|[dmy]{1,4}([-/.][dmy]{1,4}){2}",
    re.IGNORECASE,
)


def is_heading(cell: str, date_format: str | None) -> bool:
    """Whether a cell can be a heading. One that might be a mistyped time cannot."""
    if kind_of(cell, date_format) is not Kind.TEXT or _EXCUSE.search(cell):
        return False
    if meaning(cell) is not Meaning.UNKNOWN:
        return True
    return not re.match(r"[-+.~<>?]?\d", cell) and sum(map(str.isdigit, cell)) <= len(cell) / 2


def _is_named(row: Row, named: list[str]) -> bool:
    return any(words(name) == words(cell) for name in named for cell in row.cells if cell)


def find_header(
    above: list[Row], kinds: dict[int, bool], width: int, named: list[str], date_format: str | None
) -> int | None:
    """The position of the row, above the data, that heads the most columns with familiar words."""
    scores: dict[int, tuple[int, ...]] = {}
    for position, row in enumerate(above):
        is_repeat = any(row.cells == other.cells for other in above[:position])
        is_aside = scores and gives_units(row) and row.cells[0].startswith(("(", "["))
        if is_repeat or is_aside or _is_title(row, kinds):
            continue
        headed = sum(is_heading(row.cell(column), date_format) for column in kinds)
        known = sum(meaning(cell) is not Meaning.UNKNOWN for cell in row.cells)
        values = [cell for cell in row.cells if kind_of(cell, date_format) in VALUES]
        # Columns of counts may be headed by their years.
        are_years = known and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in values)
        is_named = _is_named(row, named)
        if is_named or ((headed or not kinds) and (are_years or not values)):
            is_terse = len(row.cells) <= width and not any(map(_WORDY.search, row.cells))
            scores[position] = (is_named, headed, is_terse, known)
    if not scores:
        return None
    best = max(reversed(scores), key=scores.__getitem__)
    # Of two like rows that touch, the lower could be a case. Over one column, the upper is a title.
    while (
        width > 1
        and scores.get(best - 1) == scores[best]
        and above[best - 1].number + 1 == above[best].number
    ):
        best -= 1
    return best


def gives_units(row: Row) -> bool:
    """Whether a row under the header holds only units, such as "(days)"."""
    filled = [cell for cell in row.cells if cell]
    is_missing = any(
        _EXCUSE.search(cell) or MISSING.fullmatch(cell.strip("()[]")) for cell in filled
    )
    return bool(filled) and all(map(_UNIT.fullmatch, filled)) and not is_missing


def _is_title(row: Row, kinds: dict[int, bool]) -> bool:
    """Whether a row is a lone cell above several columns, and not the heading of a list."""
    if any(row.cells[1:]) or len(kinds) < 2:
        return False
    cell = row.cells[0]
    heads_times = meaning(cell) in (Meaning.TIME, Meaning.EVENT) and len(cell.split()) <= 2
    return not (heads_times or cell == "x")  # R heads a vector with "x".


def may_be_a_person(row: Row, below: list[Row], kinds: dict[int, bool], named: list[str]) -> bool:
    """Whether a header is as likely a row such as "Ann,soon" above "Bo,3"."""
    is_known = any(meaning(cell) is not Meaning.UNKNOWN for cell in row.cells)
    if is_known or _is_named(row, named) or not below:
        return False
    return kinds == {1: False} and len(row.cells) == 2 and bool(row.cells[0] and below[0].cells[0])


def is_numbered_header(row: Row) -> bool:
    """Whether a row is ",0,1", as pandas writes above columns that have no names."""
    return len(row.cells) > 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]
