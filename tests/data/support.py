import datetime
import io
import zipfile
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import xlsxwriter
import xlwt

# In eight intervals in a row, among 100 people, these have a mean period of 0.815 intervals.
COUNTS = [1, 2, 5, 9, 12, 7, 3, 1]


def workbook(**sheets):
    """The bytes of an xlsx file with these sheets, each a list of rows."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def edited(book, edit, part="xl/worksheets/sheet1.xml"):
    """An xlsx file with `edit` applied to the bytes of one part."""
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == part else old.read(name))
    return file.getvalue()


def zipped(parts):
    """A zip archive of these parts, by name."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


class Cell(NamedTuple):
    """A value and its look. `span` is the height and width of a merged cell."""

    value: Any
    format: str = "General"
    struck: bool = False
    span: tuple[int, int] = (1, 1)


def _placed(rows, zero=datetime.date(1899, 12, 30)):
    """Each cell's row, column, last row and last column, then the cell, with a date as a number."""
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            cell = value if isinstance(value, Cell) else Cell(value)
            if isinstance(cell.value, datetime.date):
                code = cell.format.replace("General", "yyyy-mm-dd")
                cell = cell._replace(value=(cell.value - zero).days, format=code)
            if value is not None:
                yield row, column, row + cell.span[0] - 1, column + cell.span[1] - 1, cell


def _is(value, mark):
    return isinstance(value, str) and value.startswith(mark)


def xlsx(rows, hidden=(), from_1904=False, calculation="auto"):
    """A sheet "cases" by XlsxWriter. A formula may come with its value, as ("=1+1", 2)."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"date_1904": from_1904, "in_memory": True}) as book:
        book.set_calc_mode(calculation)
        sheet = book.add_worksheet("cases")
        for row, column, *end, cell in _placed(rows, *[datetime.date(1904, 1, 1)] * from_1904):
            style = book.add_format({"num_format": cell.format, "font_strikeout": cell.struck})
            if cell.span != (1, 1):
                sheet.merge_range(row, column, *end, "", style)
            value = ("=NA()", cell.value) if _is(cell.value, "#") else cell.value
            if isinstance(value, tuple):
                sheet.write_formula(row, column, value[0], style, value[1])
            else:
                sheet.write(row, column, value, style)
        for number in hidden:
            sheet.set_row(number - 1, options={"hidden": True})
    return file.getvalue()


def xls(rows, hidden=(), from_1904=False):
    """A sheet "cases" by xlwt, and a hidden one."""
    book, file = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = from_1904
    sheet = book.add_sheet("cases")
    book.add_sheet("old").visibility = 1
    for row, column, bottom, right, cell in _placed(rows, *[datetime.date(1904, 1, 1)] * from_1904):
        style = xlwt.easyxf(f"font: struck_out {cell.struck}", cell.format)
        value = xlwt.Formula(cell.value[1:]) if _is(cell.value, "=") else cell.value
        if _is(value, "#"):
            sheet.row(row).set_cell_error(column, value.replace("#N/A", "#N/A!"))
        elif cell.span != (1, 1):
            sheet.write_merge(row, bottom, column, right, value, style)
        else:
            sheet.write(row, column, value, style)
    for number in hidden:
        sheet.row(number - 1).hidden = True
    book.save(file)
    return file.getvalue()


_ODS_STYLES = """
    <number:date-style style:name="N1"><number:month/><number:year/></number:date-style>
    <number:time-style style:name="N2" number:truncate-on-overflow="false"/>
    <style:style style:name="mmm yyyy" style:family="table-cell" style:data-style-name="N1"/>
    <style:style style:name="[h]:mm" style:family="table-cell" style:data-style-name="N2"/>
    <style:style style:name="struck" style:family="table-cell">
        <style:text-properties style:text-line-through-style="solid"/></style:style>
    <style:style style:name="off"><style:table-properties table:display="false"/></style:style>
"""


def ods_of(xml):
    """An ods file with this in its sheet "cases", and a hidden sheet."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:'
        f'{name.replace("number", "datastyle")}:1.0"'
        for name in ("office", "table", "text", "style", "number")
    )
    content = f"""<office:document-content {spaces}>
        <office:automatic-styles>{_ODS_STYLES}</office:automatic-styles>
        <office:body><office:spreadsheet>
        <table:table table:name="cases">{xml}</table:table>
        <table:table table:name="old" table:style-name="off"/>
        </office:spreadsheet></office:body></office:document-content>"""
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "content.xml": content})


def ods(rows, hidden=()):
    """A sheet "cases" as LibreOffice writes it."""
    cells = [["<table:table-cell/>"] * len(row) for row in rows]
    for row, column, *_, cell in _placed(rows):
        cells[row][column] = _ods_cell(cell)
    marks = dict.fromkeys(hidden, 'table:visibility="filter"')
    return ods_of(
        "".join(
            f"<table:table-row {marks.get(number, '')}>{''.join(row)}</table:table-row>"
            for number, row in enumerate(cells, 1)
        )
    )


def _ods_cell(cell):
    value, text = cell.value, ""
    if _is(value, "="):
        stored = f'table:formula="of:{value}"'
    elif isinstance(value, str):
        stored = 'office:value-type="string"' + ' office:string-value=""' * _is(value, "#")
        text = f"<text:p>{value}</text:p>"
    elif isinstance(value, bool):
        stored = f'office:value-type="boolean" office:boolean-value="{str(value).lower()}"'
    elif "y" in cell.format:
        moment = datetime.datetime(1899, 12, 30) + datetime.timedelta(value)
        stored = f'office:value-type="date" office:date-value="{moment.isoformat()}"'
    elif "h" in cell.format:
        stored = f'office:value-type="time" office:time-value="PT{value * 24:.0f}H00M00S"'
    else:
        kind = "percentage" if "%" in cell.format else "float"
        stored = f'office:value-type="{kind}" office:value="{value}"'
    return (
        f'<table:table-cell table:style-name="{"struck" if cell.struck else cell.format}" {stored} '
        f'table:number-rows-spanned="{cell.span[0]}" table:number-columns-spanned="{cell.span[1]}">'
        f"{text}</table:table-cell>"
    )


def times(cases):
    """Each case's time, as a number or an ISO date."""
    return [cases.when(time) for time in cases.removal_times]


def without_source(cases):
    return cases.to_dict() | {"column": None, "count_column": None, "warnings": None}


def curve(cases):
    """The count in each interval, from the first case to the last."""
    intervals = (cases.removal_times - cases.removal_times[0]) / cases.resolution
    return np.bincount(np.round(intervals).astype(int)).tolist()


def lines(text):
    """A table in which " / " parts the lines."""
    return text.replace(" / ", "\n")
