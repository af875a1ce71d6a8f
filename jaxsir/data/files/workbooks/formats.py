"""From the bytes of a workbook to its sheets.

xlsx and ods are parsed here. python-calamine turns errors into empty cells and dates before 1900
into midnight, and tells nothing of formulas, formats or hidden rows. openpyxl is several times
slower, cannot open Strict Open XML, and tells nothing of merged or hidden cells while it streams.
"""

from collections.abc import Iterator

from jaxsir.data.cells import quoted
from jaxsir.data.files.workbooks.archive import Archive
from jaxsir.data.files.workbooks.grid import Choice, check_workbook_size
from jaxsir.data.files.workbooks.ods import ods_sheets
from jaxsir.data.files.workbooks.xls import xls_sheets
from jaxsir.data.files.workbooks.xlsx import xlsx_sheets
from jaxsir.data.tables.table import Sheet
from jaxsir.numerics.validation import InputError

_ZIP, _COMPOUND_FILE = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
_PASSWORD = "has a password. Open it, and save a copy without one."


def is_workbook(data: bytes) -> bool:
    """Whether a file is one of the containers that workbooks come in."""
    return data.startswith((*_ZIP, _COMPOUND_FILE))


def workbook_sheets(data: bytes, wanted: str | None) -> dict[str, Sheet]:
    """The sheet that is wanted, or else every visible one, by name."""
    names = []

    def is_chosen(name: str, is_visible: bool) -> bool:
        names.append(name)
        return is_visible if wanted is None else _plain(name) == _plain(wanted)

    sheets, rows, cells = {}, 0, 0
    try:
        for name, sheet in _sheets(data, is_chosen):
            sheets[name] = sheet
            rows += len(sheet.rows)
            cells += sum(len(row.cells) for row in sheet.rows)
            check_workbook_size(rows, cells)
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 (a damaged file can raise nearly anything)
        if str(error) == "Workbook is encrypted":  # xlrd has one class for all its errors.
            raise InputError(_PASSWORD) from None
        raise InputError(
            "is damaged. Open it in a spreadsheet, and save it as .xlsx or CSV."
        ) from None
    if wanted is not None and not sheets:
        raise InputError(f"has no such sheet. Its sheets are {', '.join(map(quoted, names))}.")
    return sheets


def _plain(name: str) -> str:
    return name.strip().casefold()


def _sheets(data: bytes, is_chosen: Choice) -> Iterator[tuple[str, Sheet]]:
    if data.startswith(_COMPOUND_FILE):
        # An xlsx file with a password is wrapped in the container of the older format.
        if "EncryptedPackage".encode("utf-16-le") in data:
            raise InputError(_PASSWORD)
        return xls_sheets(data, is_chosen)
    archive = Archive(data)
    if archive.is_locked or b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise InputError(_PASSWORD)
    if b"opendocument.spreadsheet" in archive.read("mimetype"):
        return ods_sheets(archive, is_chosen)
    types = archive.read("[Content_Types].xml")
    if b"sheet.binary" in types:
        raise InputError("is a binary workbook (.xlsb). Save it as xlsx or CSV.")
    if b"spreadsheetml" in types and b"wordprocessingml" not in types:
        return xlsx_sheets(archive, is_chosen)
    raise InputError(
        "is a zip archive, but not an xlsx or ods workbook. If it holds the data, unpack it. "
        "If it is another program's document, save its table as CSV."
    )
