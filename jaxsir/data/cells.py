"""Single cells. Whatever its source, a cell is held as text, so one set of rules reads them all."""

import datetime
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsir.numerics.checks import InputError

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
NEVER = re.compile(r"\+?(inf|infinity|∞)", re.IGNORECASE)
MISSING = re.compile(
    r"|<?na>?|#?n/a|n\.a\.|nan|nat|null|none|unknown|missing|[-.?\N{EN DASH}\N{EM DASH}]+",
    re.IGNORECASE,
)
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\ufeff]")
# The minus sign, and the full-width forms that East Asian keyboards type.
_AS_ASCII = {0x2212: ord("-")} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_FORCED_TEXT = re.compile(r"=\"(.*)\"|'([^']*)'?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+([.,]\d+)?")


class DateCell(str):
    """The ISO spelling of a value that was stored as a date, and so has no format to doubt."""


class Column(NamedTuple):
    """Cells, and a function that says where each lies, such as "row 14"."""

    cells: list[str]
    place: Callable[[int], str]

    def fault(self, cell: str, problem: str) -> InputError:
        """The error for the first row that holds `cell`."""
        return InputError(f"{self.place(self.cells.index(cell))}: {quoted(cell)} {problem}")


def by_index(index: int) -> str:
    """The place of a value in an array."""
    return f"index {index}"


def quoted(cell: str) -> str:
    """A cell as a message shows it."""
    return f'"{cell}"' if len(cell) <= 50 else f'"{cell[:47]}..."'


def tidy(text: str) -> str:
    """Text without stray spaces, or the marks that make a spreadsheet keep it as text."""
    if not text.isascii():
        text = _INVISIBLE.sub("", text).translate(_AS_ASCII)
    text = " ".join(text.split())
    if text.startswith(("=", "'")) and (forced := _FORCED_TEXT.fullmatch(text)):
        return (forced[1] or forced[2] or "").strip()
    return text


def as_cell(value: Any) -> str:
    """The text of a value from a spreadsheet, an array or a data frame."""
    if isinstance(value, str):
        return tidy(value)
    if value is None or str(value) in ("nan", "NaT", "<NA>", "--"):
        return ""
    if isinstance(value, np.datetime64):
        unit = np.datetime_data(value.dtype)[0]
        if unit in ("Y", "M"):
            return str(value)
        return DateCell(value.astype("M8[D]" if unit in ("W", "D") else "M8[us]"))
    if isinstance(value, datetime.date):
        return DateCell(value.isoformat())
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")
    return tidy(str(value))


def as_number(cell: str, decimal_comma: bool = False) -> float | None:
    """The finite number that a cell spells, if it spells one."""
    if _GROUPED.fullmatch(cell):
        cell = re.sub(r"[^\d.,+-]", "", cell)
    if decimal_comma:
        cell = cell.replace(",", ".")
    if NUMBER.fullmatch(cell) and math.isfinite(number := float(cell)):
        return number
    return None


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either convention for decimals."""
    return as_number(cell, decimal_comma=True) is not None
