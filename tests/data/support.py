import io
import zipfile

import openpyxl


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


def times(cases):
    """Each case's time, as a number or an ISO date."""
    return [cases.when(time) for time in cases.removal_times]


def without_source(cases):
    return cases.to_dict() | {"column": None, "count_column": None, "warnings": None}
