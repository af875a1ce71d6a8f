"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence

from jaxsir.data.cells import CELL_END, ROW_END, tidy_rows
from jaxsir.data.files.separators import NONE, SPACE, find_separator, split_at_spaces
from jaxsir.data.tables.table import Row, Sheet, check_size
from jaxsir.numerics.validation import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\x1f\x8b": "is compressed. Unpack it first.",
    b"%PDF": "is a PDF. Copy its table into a spreadsheet, and save that as xlsx or CSV.",
}
_MARKUP = re.compile(
    r'\s*(<(\?xml|!doctype|html|table)|\{\\rtf|\{\s*"|\[\s*[\[{\d])', re.IGNORECASE
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
_COMMENT = re.compile(r'#+( |$)|```|"?sep=.?"?\s*$')
_NOT_TEXT = "is not a text file or a workbook. Save it as CSV or as xlsx."


def text_sheet(data: bytes | str, date_format: str | None) -> Sheet:
    """Cut a text file into cells. Empty rows and `#` comments go."""
    text = (data if isinstance(data, str) else _decode(data)).lstrip("\ufeff").rstrip("\x1a")
    if control := _CONTROL_CHARACTER.search(text):
        row = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{_NOT_TEXT} (Row {row} has the control character {control[0]!r}.)")
    if _MARKUP.match(text):
        raise InputError("holds JSON or markup, not a plain table. Save it as CSV or as xlsx.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_size(text.count("\n"), 1)
    lines = text.split("\n")
    comments: frozenset[int] = frozenset()
    if any(mark in text for mark in ("#", "```", "sep=")):
        comments = frozenset(number for number, line in enumerate(lines, 1) if line[:1] == "#")
        lines = ["" if _COMMENT.match(line) else line for line in lines]
    separator = find_separator(lines, date_format)
    numbers, marked = _marked(lines, separator, date_format)
    # A lone `""` is how a missing value is written in a list, so it is not an empty row.
    rows = [
        Row(number, cells)
        for number, cells in zip(numbers, tidy_rows(marked), strict=True)
        if any(cells) or (separator == NONE and lines[number - 1].strip() == '""')
    ]
    quoted = frozenset(n for n, line in enumerate(lines * ('"' in text), 1) if line[:1] == '"')
    return Sheet(rows, separator, quoted, comments)


def _marked(lines: list[str], separator: str, date_format: str | None) -> tuple[Sequence[int], str]:
    """The line on which each record starts, and the records as `tidy_rows` takes them."""
    text, numbers = ROW_END.join(lines), range(1, len(lines) + 1)
    if separator == SPACE:
        check_size(1, 1, sum(len(line.split()) for line in lines))
        return numbers, ROW_END.join(map(CELL_END.join, split_at_spaces(lines, date_format)))
    check_size(1, 1, text.count(separator))
    if '"' not in text:
        return numbers, text.replace(separator, CELL_END)
    records = dict(_records(lines, separator))
    return list(records), ROW_END.join(map(CELL_END.join, records.values()))


def _decode(data: bytes) -> str:
    for start, problem in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(problem)
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(_NOT_TEXT) from None
    # Legacy code pages agree on digits and punctuation, and the rest only spells labels.
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it starts."""

    def parse(part: list[str], strict: bool) -> Iterator[list[str]]:
        ended = (f"{line}\n" for line in part)
        return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)

    reader, start = parse(lines, strict=False), 0
    try:
        for cells in reader:
            end = reader.line_num  # type: ignore[attr-defined]
            if end > start + 1:
                # A stray quote would swallow the rows below it without a sign.
                list(parse(lines[start:end], strict=True))
            yield start + 1, cells
            start = end
    except csv.Error:
        raise InputError(
            f"row {start + 1}: a quotation mark is not closed, or a cell is far too long. "
            "Close the quotation, or remove its mark."
        ) from None
