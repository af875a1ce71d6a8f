"""From the bytes of a file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from jaxsir.numerics.checks import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_NONE = "\x00"
_QUOTED = re.compile(r'"[^"]*"')


class Row(NamedTuple):
    """A row that is not empty, and its line in the file."""

    number: int
    cells: list[str]


def decode(data: bytes, name: str) -> str:
    """The text of a file, by its byte-order mark or else as UTF-8."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and punctuation, and the rest only spells labels.
        text = "\x00" if encoding else data.decode("latin-1")
    text = text.removesuffix("\x1a")
    if _CONTROL_CHARACTER.search(text):
        raise InputError(f"{name} is not a text file. Save it as CSV or as tab-separated text.")
    return text


def split(text: str, name: str) -> list[Row]:
    """Cut text into cells. Empty rows, `#` comments and columns that are wholly empty go."""
    lines = [
        "" if re.match(r"#(\s|$)|sep=.\s*$", line) else line
        for line in io.StringIO(text, newline=None).read().split("\n")
    ]
    delimiter = _delimiter(lines)
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: cannot be read ({error}).") from None
    # A lone `""` is how a missing value is written in a list, so it is not an empty row.
    rows = [
        row
        for row in rows
        if any(row.cells) or (delimiter == _NONE and lines[row.number - 1].strip() == '""')
    ]
    used = {column for row in rows for column, cell in enumerate(row.cells) if cell} or {0}
    return [Row(number, [c for j, c in enumerate(cells) if j in used]) for number, cells in rows]


def _delimiter(lines: list[str]) -> str:
    """The first separator that most rows have. A lone column gets one that never occurs."""
    bare = [_QUOTED.sub("q", line) for line in lines if line.strip()]
    rows_with = Counter(
        mark
        for line in bare
        for mark in "\t;|, "
        if mark in (line.strip() if mark == " " else line)
    )
    common = [mark for mark in "\t;|, " if rows_with[mark] > len(bare) / 2]
    decimal_commas = sum(bool(re.search(r"\S\s+[^,\s]+,\d+\s*$", line)) for line in bare)
    if " " in common and common[0] == "," and decimal_commas and rows_with[","] < rows_with[" "]:
        return " "
    return common[0] if common else _NONE
