"""The sheets of an OpenDocument spreadsheet."""

import bisect
import io
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring, iterparse

from jaxsir.data.cells import as_cell
from jaxsir.data.files.workbooks.archive import Archive
from jaxsir.data.files.workbooks.cell_formats import Shows, Style, iso_cell, number_cell
from jaxsir.data.files.workbooks.grid import Block, Choice, Grid
from jaxsir.data.tables.table import Sheet

_OFFICE, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_SHEET, _ROW, _COLUMN = _TABLE + "table", _TABLE + "table-row", _TABLE + "table-column"
_SPACES = (_TEXT + "s", _TEXT + "tab", _TEXT + "line-break")
_MANUAL = re.compile(rb'"AutoCalculate"[^>]*>false')
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")


class _Styles:
    """Styles by name. A cell's style names its format, and inherits what it does not set."""

    def __init__(self) -> None:
        self.cells: dict[str | None, Style] = {}
        self.hidden_sheets: set[str | None] = set()
        self._formats: dict[str | None, Shows] = {}

    def add(self, group: Element) -> None:
        for style in group.iterfind(_NUMBER + "date-style"):
            parts = {part.tag.removeprefix(_NUMBER) for part in style}
            if parts & {"month", "year"} and not parts & {"day", "day-of-week"}:
                shows = Shows.MONTH if "month" in parts else Shows.YEAR
                self._formats[style.get(_STYLE + "name")] = shows
        for style in group.iterfind(_NUMBER + "time-style"):
            if style.get(_NUMBER + "truncate-on-overflow") == "false":
                self._formats[style.get(_STYLE + "name")] = Shows.DURATION
        for style in group.iterfind(_STYLE + "style"):
            name = style.get(_STYLE + "name", "")
            settings = {key: value for part in style for key, value in part.items()}
            if settings.get(_TABLE + "display") == "false":
                self.hidden_sheets.add(name)
            if style.get(_STYLE + "family") == "table-cell":
                shows, is_struck = self.cells.get(style.get(_STYLE + "parent-style-name"), Style())
                if format_name := style.get(_STYLE + "data-style-name"):
                    shows = self._formats.get(format_name, Shows.NUMBER)
                if line := settings.get(_STYLE + "text-line-through-style"):
                    is_struck = line != "none"
                self.cells[name] = Style(shows, is_struck)


class _Rows:
    """Fills a grid. A row or column may stand for many alike, and no cell gives its place."""

    def __init__(self, grid: Grid, styles: _Styles) -> None:
        self.grid = grid
        self._styles = styles.cells
        self._number = 1
        self._column_starts = [0]
        self._column_styles: list[str | None] = [None]

    def add_column(self, column: Element) -> None:
        self._column_styles.insert(-1, column.get(_TABLE + "default-cell-style-name"))
        self._column_starts.append(self._column_starts[-1] + _count(column, "columns-repeated"))

    def add_row(self, row: Element) -> None:
        numbers = range(self._number, self._number + _count(row, "rows-repeated"))
        self._number, stop, is_filled = numbers.stop, 0, False
        for source in row:
            start, stop = stop, stop + _count(source, "columns-repeated")
            for column in range(start, stop):
                if not self._add_cell(source, row, numbers, column):
                    break
                is_filled = True
        if is_filled and row.get(_TABLE + "visibility", "visible") != "visible":
            self.grid.hidden.update(numbers)

    def _add_cell(self, source: Element, row: Element, numbers: range, column: int) -> bool:
        """Put a cell in each of these rows, and say whether it holds anything."""
        shows, is_struck = self._styles.get(self._style_name(source, row, column), Style())
        cell = _cell(source, shows)
        if source.get(_TABLE + "formula"):
            cell = self.grid.result(column, cell, cell == "0")
        if not cell:
            return False
        height, width = _count(source, "rows-spanned"), _count(source, "columns-spanned")
        for number in numbers:
            self.grid.put(number, column, cell, is_struck)
            if height > 1 or width > 1:
                block = Block(range(number, number + height), range(column, column + width))
                self.grid.merged.append(block)
        return True

    def _style_name(self, cell: Element, row: Element, column: int) -> str | None:
        return (
            cell.get(_TABLE + "style-name")
            or row.get(_TABLE + "default-cell-style-name")
            or self._column_styles[bisect.bisect(self._column_starts, column) - 1]
        )


def ods_sheets(archive: Archive, is_chosen: Choice) -> Iterator[tuple[str, Sheet]]:
    """Each chosen sheet, with its name."""
    content, styles = archive.read("content.xml"), _Styles()
    for group in fromstring(archive.read("styles.xml") or b"<none/>").iterfind(_OFFICE + "styles"):
        styles.add(group)
    is_manual = bool(_MANUAL.search(archive.read("settings.xml")))
    rows, depth = None, 0
    for event, element in iterparse(io.BytesIO(content), ("start", "end")):
        tag = element.tag
        if event == "start":
            # A table inside another, or with no name, belongs to a drawing or a link.
            if tag == _SHEET and (depth := depth + 1) == 1:
                name = element.get(_TABLE + "name")
                is_visible = element.get(_TABLE + "style-name") not in styles.hidden_sheets
                if name is not None and is_chosen(name, is_visible):
                    rows = _Rows(Grid(name, is_manual=is_manual), styles)
        elif tag == _ROW:
            if rows and depth == 1:
                rows.add_row(element)
            element.clear()
        elif tag == _COLUMN and rows and depth == 1:
            rows.add_column(element)
        elif tag == _SHEET and (depth := depth - 1) == 0 and rows:
            yield rows.grid.name, rows.grid.sheet()
            rows = None
        elif tag == _OFFICE + "automatic-styles":
            styles.add(element)


def _count(element: Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _cell(source: Element, shows: Shows) -> str | None:
    """A cell's text, or None if it has no value, not even empty text."""
    kind, lines = source.get(_OFFICE + "value-type"), source.findall(_TEXT + "p")
    # Some programs save an error as the number 0, and only its text tells.
    if lines and _ERROR.fullmatch(lines[0].text or ""):
        kind = None
    if kind in ("date", "time") and (value := source.get(f"{_OFFICE}{kind}-value")):
        return iso_cell(value, shows)
    if kind in ("float", "currency", "percentage") and (value := source.get(_OFFICE + "value")):
        return number_cell(float(value), Shows.PERCENT if kind == "percentage" else Shows.NUMBER)
    if kind == "boolean" and (value := source.get(_OFFICE + "boolean-value")):
        return "TRUE" if value.lower() in ("true", "1") else "FALSE"
    text = source.get(_OFFICE + "string-value")
    if text is None and not lines:
        return None
    return as_cell(text or " ".join(map(_text, lines)))


def _text(element: Element) -> str:
    if element.tag in _SPACES:
        return " "
    return (element.text or "") + "".join(_text(part) + (part.tail or "") for part in element)
