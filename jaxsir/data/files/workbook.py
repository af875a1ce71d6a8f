"""From an xlsx file to rows of cells.

openpyxl is used because it streams a sheet and keeps errors such as #N/A apart from empty cells.
"""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxsir.data.cells import as_cell, quoted
from jaxsir.data.limits import MOST_UNPACKED_BYTES
from jaxsir.data.tables.table import Row, Sheet, check_size
from jaxsir.numerics.checks import InputError

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_UNSAVED = "formula with no saved value"
_MOST_PARTS = 10_000


def is_archive(data: bytes) -> bool:
    """Whether a file is a zip archive, as an xlsx file is."""
    return data.startswith(b"PK\x03\x04")


def workbook_sheets(data: bytes, wanted: str | None) -> dict[str, Sheet]:
    """The sheet that is wanted, or else every visible one, by name."""
    import openpyxl  # noqa: PLC0415

    try:
        unpacked = _unpacked(data)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it would not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            values, *formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(unpacked), read_only=True, data_only=data_only, keep_links=False
                )
                for data_only in ([True, False] if _FORMULA.search(unpacked) else [True])
            )
            return _sheets(_sheet_names(values, wanted), values, *formulas)
    except InputError:
        raise
    except Exception:  # noqa: BLE001 (a damaged file can raise nearly anything inside a parser)
        raise InputError(
            "is damaged, or is not an xlsx file. Open it in a spreadsheet, and save it as xlsx "
            "or CSV."
        ) from None


def _unpacked(data: bytes) -> bytes:
    """The archive without compression, so that no later read can expand beyond the limit."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(result, "w") as copy:
        parts = {part.filename: part for part in archive.infolist()}
        size = sum(part.file_size for part in parts.values())
        if size > MOST_UNPACKED_BYTES or len(parts) > _MOST_PARTS:
            raise InputError(
                f"is past the limit of {MOST_UNPACKED_BYTES // 10**6} MB once unpacked. "
                "Save the sheet of cases alone, as CSV."
            )
        for name, part in parts.items():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile(name)
            with archive.open(part) as file:
                content = file.read(part.file_size + 1)
            # XML entities can expand without bound, and no spreadsheet writes them.
            if name.endswith((".xml", ".rels")) and b"<!ENTITY" in content.replace(b"\0", b""):
                raise zipfile.BadZipFile(name)
            copy.writestr(name, content)
    return result.getvalue()


def _sheet_names(workbook: Any, wanted: str | None) -> list[str]:
    if wanted is None:
        return [sheet.title for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    names = [sheet.title for sheet in workbook.worksheets]
    matches = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
    if not matches:
        raise InputError(f"has no such sheet. Its sheets are {', '.join(map(quoted, names))}.")
    return matches


def _sheets(names: list[str], values: Any, formulas: Any = None) -> dict[str, Sheet]:
    sheets, seen = {}, 0
    for name in names:
        twins = itertools.repeat(()) if formulas is None else _all_rows(formulas[name])
        rows = []
        for number, (row, twin) in enumerate(zip(_all_rows(values[name]), twins, strict=False), 1):
            # Empty cells and rows count too: they take no room in the file, but take time.
            seen += max(len(row), 1)
            check_size(number, 1, seen)
            if cells := _cells(row, twin):
                rows.append(Row(number, cells))
        check_size(len(rows), max((len(row.cells) for row in rows), default=0))
        sheets[name] = Sheet(rows)
    return sheets


def _all_rows(sheet: Any) -> Iterator[tuple]:
    # A sheet's stated size may be wrong, and openpyxl would cut the data to fit it.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _cells(row: tuple, with_formulas: tuple) -> list[str]:
    cells = [as_cell(cell.value) for cell in row]
    for index, formula in enumerate(with_formulas):
        # Read as empty, such a cell could lose its row. One that gave "" has the type "str".
        if formula.data_type == "f" and not cells[index] and row[index].data_type == "n":
            cells[index] = _UNSAVED
    while cells and not cells[-1]:
        cells.pop()
    return cells
