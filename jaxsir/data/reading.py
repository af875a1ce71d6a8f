"""Reading removal times from a file: a plain list, or a table of labels and times."""

import math
import os
import re
from pathlib import Path

from jaxsir.data import text
from jaxsir.data.builtin import DATA_SETS
from jaxsir.data.cases import Cases
from jaxsir.data.text import Row
from jaxsir.numerics.checks import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NEVER = re.compile(r"\+?(inf|infinity|∞)", re.IGNORECASE)
_MISSING = re.compile(r"|na|n/a|#n/a|nan|null|none|unknown|missing|[-.?]", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}")
_COUNT_HEADING = re.compile(r"(new|daily)?[ _]?(cases|counts?|incidence|number|n)", re.IGNORECASE)
_TIME_HEADING = re.compile(r"(^|[ _])(day|date|week|time|removal)s?($|[ _])", re.IGNORECASE)
_HEADING = re.compile(
    r"remov|recover|onset|time|(\b|_)(days?|date|label|name|id)(\b|_)", re.IGNORECASE
)
_TOTAL = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_FORMS = "jaxsir reads one column of removal times, or two columns: a label, then the time."


def read_cases(
    source: str | os.PathLike[str],
    *,
    population: int | None = None,
    resolution: float | None = None,
) -> Cases:
    """Read an outbreak from a file, or by the name of a built-in data set.

    Args:
        source: A text file, with or without a header, or `"abakaliki"`. The file is either a
            list of removal times, or a table with a row for each person: a label, then the
            removal time, or `Inf` if never infected.
        population: Everyone, the cases too. A table's is its number of rows by default.
        resolution: As for `Cases`.

    Raises:
        ValueError: If the file is missing or cannot be understood. The message names the row.
    """
    if isinstance(source, str) and source.lower() in DATA_SETS:
        if Path(source).is_file():
            raise InputError(
                f"{source} is both a file here and a built-in data set. "
                f"Write ./{source} for the file, or rename it."
            )
        times, known_population = DATA_SETS[source.lower()]
        return Cases(
            times, known_population if population is None else population, resolution=resolution
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError("read_cases takes a path or a name. For an array, use jaxsir.Cases.")
    name = os.fspath(source)
    rows = _data_rows(text.split(text.decode(_read_bytes(name), name), name), name)
    decimal_commas = _uses_decimal_commas(rows, name)
    removal_times = [_time(row, name, decimal_commas) for row in rows]
    if population is None and rows and len(rows[0].cells) == 2:
        population = len(rows)
    try:
        return Cases(removal_times, population, resolution=resolution)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _read_bytes(name: str) -> bytes:
    try:
        return Path(name).read_bytes()
    except FileNotFoundError:
        known = ", ".join(DATA_SETS)
        raise InputError(f"{name}: no such file, and not a built-in data set ({known}).") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be read ({getattr(error, 'strerror', error)}).") from None


def _is_words(cell: str) -> bool:
    """Whether a cell can be a heading. One that might be a mistyped time cannot."""
    if _NEVER.fullmatch(cell) or _MISSING.fullmatch(cell):
        return False
    return bool(re.match(r"[\s#(\[_]*[^\W\d_]", cell))


def _data_rows(rows: list[Row], name: str) -> list[Row]:
    """The rows below any title and header, checked to be one of the two forms."""
    rows, header = _without_row_numbers(*_below_headings(rows))
    if not rows:
        raise InputError(f"{name}: there are no cases, as no row holds a time. {_FORMS}")
    width = max(len(row.cells) for row in rows)
    if width > 2:
        number = next(row.number for row in rows if len(row.cells) > 2)
        raise InputError(f"{name}, row {number}: there are {width} columns. {_FORMS}")
    if width == 1:
        return rows
    if header is not None:
        _check_header(header, name)
    rows = [Row(number, [*cells, "", ""][:2]) for number, cells in rows]
    _check_labels(rows, name)
    return rows


def _below_headings(rows: list[Row]) -> tuple[list[Row], Row | None]:
    """The data, and the last row above them.

    A row of words may also be a person whose time is missing or mistyped. Where it could be,
    it is left in the data, to be refused there and not dropped here.
    """
    first = next((index for index, row in enumerate(rows) if not _may_be_heading(row)), len(rows))
    if 0 < first < len(rows) and not _names_a_column(rows[first - 1]):
        width, label = len(rows[first].cells), rows[first].cells[0]
        follows_header = any(
            len(row.cells) == width and _names_a_column(row) for row in rows[:first]
        )
        fits_the_table = width == 2 and len(rows[first - 1].cells) <= 2 and _is_words(label)
        first -= follows_header or fits_the_table
    return rows[first:], rows[first - 1] if first else None


def _names_a_column(row: Row) -> bool:
    return any(_HEADING.search(cell) for cell in row.cells)


def _may_be_heading(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return bool(filled) and _is_words(filled[-1]) and not any(map(_NUMBER.fullmatch, filled))


def _without_row_numbers(rows: list[Row], header: Row | None) -> tuple[list[Row], Row | None]:
    """Drop the nameless first column of three that R and pandas write."""
    if header is None or any(len(row.cells) != 3 for row in rows):
        return rows, header
    if len(header.cells) == 2 or (len(header.cells) == 3 and not header.cells[0]):
        return [Row(number, cells[1:]) for number, cells in rows], Row(
            header.number, header.cells[-2:]
        )
    return rows, header


def _check_header(header: Row, name: str) -> None:
    label, time = [*header.cells, ""][:2]
    if not time and " " not in label and _TIME_HEADING.search(label):
        raise InputError(
            f'{name}, row {header.number}: one heading, "{label}", stands above two columns. '
            "If the commas are decimal commas, change them to points."
        )
    if time and (_COUNT_HEADING.fullmatch(time) or _TIME_HEADING.search(label)):
        raise InputError(
            f'{name}, row {header.number}: the columns "{label}" and "{time}" do not look like '
            f"a label and a removal time. {_FORMS} It does not read counts."
        )


def _check_labels(rows: list[Row], name: str) -> None:
    first_seen: dict[str, int] = {}
    for number, (label, _) in rows:
        is_time = _NEVER.fullmatch(label) or (_NUMBER.fullmatch(label) and float(label) % 1)
        if is_time or _DATE.match(label) or _TOTAL.fullmatch(label):
            raise InputError(f'{name}, row {number}: "{label}" is not a person\'s label. {_FORMS}')
        if label and first_seen.setdefault(label, number) != number:
            raise InputError(
                f'{name}, row {number}: the label "{label}" is also in row {first_seen[label]}. '
                "Each person has one row. If this is a list with decimal commas, use points."
            )


def _uses_decimal_commas(rows: list[Row], name: str) -> bool:
    """Whether commas inside times are decimal commas. They may be separating thousands."""
    with_comma = [row for row in rows if "," in row.cells[-1]]
    if not with_comma or any("." in row.cells[-1] for row in rows):
        return False
    if all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", row.cells[-1]) for row in with_comma):
        number, cells = with_comma[0]
        raise InputError(
            f'{name}, row {number}: the comma in "{cells[-1]}" could mark decimals or thousands. '
            "Write decimals with a point, and thousands with nothing."
        )
    return True


def _time(row: Row, name: str, decimal_commas: bool) -> float:
    cell = " ".join(row.cells[-1].split())
    place = f"{name}, row {row.number}"
    plain = (cell.replace(",", ".") if decimal_commas else cell).replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(plain) and math.isfinite(float(plain)):
        return float(plain)
    if _NEVER.fullmatch(cell):
        return math.inf
    if _MISSING.fullmatch(cell):
        raise InputError(
            f'{place}: the removal time is missing ("{cell}"). Give the time, '
            "or write Inf if this person was never infected."
        )
    if _DATE.match(cell):
        raise InputError(
            f'{place}: "{cell}" looks like a date. Give times as numbers, such as days.'
        )
    raise InputError(
        f'{place}: "{cell:.40}" is not a removal time. Write a number, such as 2.5, or Inf.'
    )
