"""The zip archive that holds an xlsx or ods workbook."""

import io
import zipfile

from jaxsir.data.files.workbooks.grid import too_large
from jaxsir.data.limits import MOST_UNPACKED_BYTES


class Archive:
    """Parts by name, in any letter case. Only those that are read count towards the limit."""

    def __init__(self, data: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        self._parts = {
            part.filename.replace("\\", "/").lower(): part for part in self._zip.infolist()
        }
        self._unpacked = 0
        self.is_locked = any(part.flag_bits & 1 for part in self._parts.values())

    def read(self, name: str) -> bytes:
        """The bytes of a part, or none if there is no such part."""
        part = self._parts.get(name.lower())
        if part is None:
            return b""
        self._unpacked += part.file_size
        if self._unpacked > MOST_UNPACKED_BYTES:
            raise too_large(f"{MOST_UNPACKED_BYTES // 10**6} MB once unpacked")
        # Other methods and XML entities can expand without bound. No spreadsheet writes them.
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile(name)
        with self._zip.open(part) as file:
            content = file.read(part.file_size + 1)
        if b"<!ENTITY" in content.replace(b"\0", b""):
            raise zipfile.BadZipFile(name)
        return content
