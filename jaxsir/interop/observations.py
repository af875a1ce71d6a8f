"""Data as the values of `RemovalTimes` and `RemovalCounts`."""

from collections.abc import Sequence

import numpy as np

from jaxsir.data.cases import Cases
from jaxsir.interop.markov import capacity_for
from jaxsir.numerics.validation import InputError, whole_number


def as_times(cases: Cases | Sequence[Cases], max_infected: int | None = None) -> np.ndarray:
    """Exact times as a value of `RemovalTimes`, with a row for each of several outbreaks.

    Example:
        >>> as_times(Cases([3.5, 2.0], population=4))
        array([0. , 1.5, inf, inf])
    """
    outbreaks = listed(cases)
    if any(each.resolution for each in outbreaks):
        raise InputError(
            "These times are known only to their intervals. Use as_counts with RemovalCounts, or "
            "read them with resolution=0 to take them as exact."
        )
    length = capacity_for(max(each.population for each in outbreaks), max_infected)
    whole_number(length, "max_infected", max(each.count for each in outbreaks))
    rows = np.stack([from_first_removal(each, length)[0] for each in outbreaks])
    return rows[0] if isinstance(cases, Cases) else rows


def as_counts(cases: Cases | Sequence[Cases], intervals: int | None = None) -> np.ndarray:
    """Rounded times as a value of `RemovalCounts`, with a row for each of several outbreaks.

    By default there are just enough `intervals` to reach the last removal, or `until`.

    Example:
        >>> as_counts(Cases([7, 7, 21], population=9, resolution=7))
        array([2, 0, 1])
    """
    outbreaks, places, needed = listed(cases), [], 1
    for each in outbreaks:
        if not each.resolution:
            raise InputError(
                "These times are exact. Use as_times with RemovalTimes, or give them a resolution."
            )
        times, until = from_first_removal(each, each.count)
        places.append(np.round(times / each.resolution).astype(int))
        needed = max(needed, 1 + round((times[-1] if until is None else until) / each.resolution))
    length = whole_number(needed if intervals is None else intervals, "intervals", needed)
    rows = np.stack([np.bincount(each, minlength=length) for each in places])
    return rows[0] if isinstance(cases, Cases) else rows


def listed(cases: Cases | Sequence[Cases]) -> list[Cases]:
    """One outbreak or several, as a list."""
    outbreaks = list(cases) if isinstance(cases, Sequence) else [cases]
    if not outbreaks or not all(isinstance(each, Cases) for each in outbreaks):
        raise InputError("cases must come from jaxsir.read_cases or jaxsir.Cases, or list such.")
    return outbreaks


def from_first_removal(cases: Cases, length: int) -> tuple[np.ndarray, float | None]:
    """The removal times, padded to `length`, and `until`, on a clock that starts at the first."""
    times = np.append(cases.removal_times, cases.until or 0) - cases.removal_times[0]
    if cases.resolution:
        # A large offset may have blurred the grid.
        times = cases.resolution * np.round(times / cases.resolution)
    until = None if cases.until is None else float(times[-1])
    return np.pad(times[:-1], (0, length - cases.count), constant_values=np.inf), until
