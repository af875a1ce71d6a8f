"""Numbers as a reader would write them."""

import math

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
