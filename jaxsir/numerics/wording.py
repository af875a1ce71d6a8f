"""Numbers as a reader would write them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, though a whole part is never rounded."""
    if not math.isfinite(value):
        return "\N{EN DASH}"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    if value and not 1e-5 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def counted(count: float, noun: str, plural: str = "") -> str:
    """Such as "1 case" and "1,200 cases"."""
    return f"{count:,.15g} {noun if count == 1 else plural or noun + 's'}"


def span(length: float, unit: str) -> str:
    """Such as "1 day" and "2.5 days"."""
    return f"{number(length, 6)} {unit.removesuffix('s') if length == 1 else unit}"


def aligned(rows: Iterable[Sequence[str]], *, names_first: bool = False) -> str:
    """Cells in columns, set to the right, but for any names that begin the rows."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if names_first else ">", *">" * (len(widths) - 1)]
    form = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "\n".join(form.format(*row).rstrip() for row in rows)
