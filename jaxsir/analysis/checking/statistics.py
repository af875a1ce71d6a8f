"""The statistics that a check compares. Each is a function of ascending times that start at 0."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsir.data.cases import Cases

Statistic = Callable[[np.ndarray], float]

_DEFAULT_INTERVALS, _MOST_INTERVALS = 100, 1_000
# Rounding error must not move a time on the edge of an interval into the one before.
_SLACK = 1e-6


def since_first(cases: Cases) -> np.ndarray:
    """The data as replicates are given: from the first removal, and exactly on any grid."""
    times, width = cases.removal_times - cases.removal_times[0], cases.resolution
    return width * np.round(times / width) if width else times


def default_interval(cases: Cases) -> float:
    """A width to count removals in: the resolution, unless that is too fine for so few cases."""
    span = float(cases.removal_times[-1] - cases.removal_times[0])
    if cases.edges is not None:
        return cases.resolution
    if cases.resolution:
        most = np.clip(cases.count, _DEFAULT_INTERVALS, _MOST_INTERVALS)
        return cases.resolution * _round_up(max(1, span / cases.resolution / most))
    intervals = np.clip(4 * math.sqrt(cases.count), 20, _DEFAULT_INTERVALS)
    return _round_up(span / intervals) if span else 1.0


def _round_up(value: float) -> float:
    """The next of 1, 2 and 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value * (1 - 1e-12))


def intervals_of(times: np.ndarray, interval: float) -> np.ndarray:
    """The number of each time's interval."""
    return np.floor(times / interval + _SLACK)


def built_in(interval: float, window: float, edges: Any = None) -> dict[str, Statistic]:
    """The usual statistics, for removals observed for a time `window`, which may be infinite."""
    rough = partial(clustering, interval=interval, window=window)
    if edges is not None:
        rough = partial(_clustering_between, np.subtract(edges, edges[0]), window)
    return {
        "final_size": len,
        "duration": lambda times: times[-1],
        "peak_count": lambda times: _peak(times, interval)[1],
        "peak_time": lambda times: interval * _peak(times, interval)[0],
        "longest_gap": lambda times: (times[1:] - times[:-1]).max(initial=0),
        "clustering": rough,
    }


def _clustering_between(edges: np.ndarray, window: float, times: np.ndarray) -> float:
    """For intervals that differ in length. Those after the last are as long as it."""

    def numbers(values: Any) -> Any:
        later = np.maximum(values - edges[-1], 0) / (edges[-1] - edges[-2])
        return np.interp(values, edges, np.arange(len(edges))) + later

    return clustering(numbers(times), 1, numbers(window))


def _peak(times: np.ndarray, interval: float) -> tuple[float, int]:
    """The first of the fullest intervals, and its count."""
    numbers = intervals_of(times, interval)
    from_here = np.searchsorted(numbers, numbers, "right") - np.arange(len(numbers))
    first = from_here.argmax()
    return numbers[first], from_here[first]


def clustering(times: np.ndarray, interval: float, window: float) -> float:
    """How unevenly removals fall in neighbouring intervals: about 1 for Poisson counts.

    It is the sum of the counts' squared second differences, over 6 times the cases. Second
    differences take out the rise and fall of the epidemic itself.
    """
    observed = np.ceil(window / interval - _SLACK)
    numbers = intervals_of(times, interval)
    # A long gap adds no more than two empty intervals do, and would only take memory.
    places = np.minimum(numbers[1:] - numbers[:-1], 3).astype(int).cumsum()
    after = int(np.clip(observed - 1 - numbers[-1], 0, 2))
    counts = np.bincount(np.append(0, places) + 2, minlength=places[-1:].sum() + 3 + after)
    bends = counts[2:] - 2 * counts[1:-1] + counts[:-2]
    return float(bends @ bends) / (6 * len(times))
