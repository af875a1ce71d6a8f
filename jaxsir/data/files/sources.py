"""Getting the contents of a file, an open file or standard input."""

import os
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from jaxsir.data.builtin import DATA_SETS
from jaxsir.data.limits import MOST_BYTES
from jaxsir.numerics.validation import InputError

_WITH_SHEET = re.compile(r"(.+?\.(?:xls[xmb]?|ods))#(.+)", re.IGNORECASE)


class Contents(NamedTuple):
    """What a file holds, and the sheet that was asked for, as in `book.xlsx#Sheet2`."""

    data: bytes | str
    sheet: str | None = None


def is_file(source: Any) -> bool:
    """Whether a source is a path or an open file, and not the data themselves."""
    return isinstance(source, str | os.PathLike) or callable(getattr(type(source), "read", None))


def name_of(source: Any) -> str:
    """What messages call a file."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the open file"


def contents(source: Any) -> Contents:
    """Read a source to its end, or stop at the limit on size."""
    try:
        if not isinstance(source, str | os.PathLike):
            return Contents(_read(source))
        if source == "-":
            return Contents(_read(getattr(sys.stdin, "buffer", sys.stdin)))
        path, sheet = os.fsdecode(source), None
        if (parts := _WITH_SHEET.fullmatch(path)) and not Path(path).exists():
            path, sheet = parts.groups()
        with Path(path).expanduser().open("rb") as file:
            return Contents(_read(file), sheet)
    except InputError:
        raise
    except FileNotFoundError:
        if "://" in str(source):
            raise InputError("jaxsir reads no web addresses. Download the file first.") from None
        known = ", ".join(DATA_SETS)
        raise InputError(f"no such file, and not a built-in data set ({known}).") from None
    except UnicodeError:
        raise InputError("is not in the encoding it was opened with. Pass its path.") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', None) or error}).") from None


def _read(file: Any) -> bytes | str:
    if file is None:
        raise InputError("is closed. Pass the path of a file.")
    # A pipe may hand over less than was asked for, long before its end.
    pieces, size = [], 0
    while piece := file.read(2**20):
        pieces.append(piece)
        size += len(piece)
        if size > MOST_BYTES:
            raise InputError(
                f"is past the limit of {MOST_BYTES // 10**6} MB. "
                "Keep only the times and counts, or give counts in place of a line list."
            )
    return pieces[0][:0].join(pieces) if pieces else b""
