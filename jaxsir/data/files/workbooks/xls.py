"""The sheets of an xls file, by way of xlrd."""

import functools
import io
import struct
from collections.abc import Iterator
from typing import Any

from jaxsir.data.cells import as_cell
from jaxsir.data.files.workbooks.cell_formats import Style, format_shows, number_cell
from jaxsir.data.files.workbooks.grid import Block, Choice, Grid, too_large
from jaxsir.data.limits import MOST_XLS_BYTES
from jaxsir.data.tables.table import Sheet
from jaxsir.numerics.validation import InputError

_FORMULA, _END, _CALCULATION_MODE = 0x06, 0x0A, 0x0D


def xls_sheets(data: bytes, is_chosen: Choice) -> Iterator[tuple[str, Sheet]]:
    """Each chosen worksheet, with its name."""
    import xlrd  # noqa: PLC0415

    if len(data) > MOST_XLS_BYTES:
        raise too_large(f"{MOST_XLS_BYTES // 10**6} MB in the xls format")
    try:
        book = xlrd.open_workbook(
            file_contents=data,
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            logfile=io.StringIO(),
        )
    except xlrd.XLRDError as error:
        if "Can't find workbook" not in str(error):
            raise
        raise InputError("is an Office file, but not a workbook. Save its table as CSV.") from None
    # Spreadsheets write this summary. Libraries that cannot calculate, such as xlwt, do not.
    never_calculated = "SummaryInformation".encode("utf-16-le") not in data
    styles = [_style(book, style) for style in book.xf_list]

    @functools.lru_cache(2**16)
    def decode(value: Any, kind: int, style: int) -> tuple[str, bool]:
        shows, is_struck = styles[style]
        if kind in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            return number_cell(value, shows, book.datemode == 1), is_struck
        if kind == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code.get(value, "#ERROR!")
        elif kind == xlrd.XL_CELL_BOOLEAN:
            value = "TRUE" if value else "FALSE"
        return as_cell(value), is_struck

    for index, name in enumerate(book.sheet_names()):
        if not is_chosen(name, book._sheet_visibility[index] == 0):
            continue
        sheet = book.sheet_by_index(index)
        formulas, is_manual = _formulas(book.mem, book._sh_abs_posn[index])
        grid = Grid(name, never_calculated, is_manual)
        for row in range(sheet.nrows):
            kinds = sheet.row_types(row)
            for column, value in enumerate(sheet.row_values(row)):
                is_formula = (row, column) in formulas
                if value == "" and not is_formula:
                    continue
                cell, is_struck = decode(value, kinds[column], sheet.cell_xf_index(row, column))
                if is_formula:
                    is_number = kinds[column] in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE)
                    cell = grid.result(column, cell, is_number and value == 0)
                if cell:
                    grid.put(row + 1, column, cell, is_struck)
        grid.hidden = {row + 1 for row, about in sheet.rowinfo_map.items() if about.hidden}
        grid.merged = [
            Block(range(top + 1, bottom + 1), range(left, right))
            for top, bottom, left, right in sheet.merged_cells
        ]
        book.unload_sheet(index)
        yield name, grid.sheet()


def _style(book: Any, style: Any) -> Style:
    number_format = book.format_map.get(style.format_key)
    shows = format_shows(style.format_key, number_format and number_format.format_str)
    has_font = style.font_index < len(book.font_list)
    return Style(shows, has_font and bool(book.font_list[style.font_index].struck_out))


def _formulas(records: bytes, position: int) -> tuple[set[tuple[int, ...]], bool]:
    """The cells that hold formulas, and whether calculation is manual. xlrd keeps neither."""
    places, is_manual, code = set(), False, None
    while code != _END:
        code, length = struct.unpack_from("<HH", records, position)
        if code == _FORMULA:
            places.add(struct.unpack_from("<HH", records, position + 4))
        elif code == _CALCULATION_MODE:
            is_manual = struct.unpack_from("<h", records, position + 4) == (0,)
        position += 4 + length
    return places, is_manual
