"""Times that a user names on the clock of some cases, and the holes in their records."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsir.data.cases import Cases
from jaxsir.data.cells import as_cell, quoted
from jaxsir.data.times.timestamps import DAY
from jaxsir.numerics.validation import InputError
from jaxsir.numerics.wording import counted

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_RANGE = re.compile(r"\s*\.\.\s*")


def listed(given: Any) -> list[Any]:
    """The items of a list or of text with commas, or else the one that was given."""
    if isinstance(given, str):
        return [part.strip() for part in given.split(",")]
    return [] if given is None else list(given) if np.iterable(given) else [given]


def time_of(cases: Cases, given: Any, flag: str, *, is_last: bool = False) -> float:
    """A time, written as for `--until`. A week or a month means its first day, or its last."""
    clock = cases._clock
    # Among weeks, a number may as well be a week's as a count of days.
    clock = clock._replace(was_numbered=clock.was_numbered or bool(clock.weeks))
    time = clock.read_until(given, cases.resolution if is_last else None, flag)
    if not np.isfinite(time):
        raise InputError(f"{flag} is {quoted(as_cell(given))}, but must be a finite time.")
    return time


def shown(cases: Cases, time: float) -> str:
    """A time as a message shows it, and as a flag takes it."""
    return cases._clock.show(time, cases.resolution)


def with_unrecorded(cases: Cases, given: Any) -> Cases:
    """The cases, with more spans in which nobody counted."""
    if not (spans := list(_spans(cases, given, "--unrecorded"))):
        return cases
    for start, stop in spans:
        text = f"--unrecorded {shown(cases, start)}..{shown(cases, stop - cases.resolution)}"
        if start < cases.removal_times[0]:
            raise InputError(
                f"{text} begins before the first case, on {shown(cases, cases.removal_times[0])}. "
                "The fit takes that to be the first removal, so begin after it."
            )
        if cases.end is not None and start >= cases.end:
            raise InputError(f"{text} is after --until. Leave it out.")
        _require_empty(cases, _within(cases.removal_times, start, stop, cases), text)
        if cases.edges is not None and cases.end is None and stop > cases.edges[-1]:
            raise InputError(
                f"{text} goes past the last row, so its intervals are not known. Add rows for "
                "them with blank counts, and pass --blanks unrecorded."
            )
    end = np.inf if cases.end is None else cases.end
    spans = [(start, min(stop, end)) for start, stop in spans]
    merged: list[tuple[float, float]] = []
    for start, stop in sorted({*cases.unrecorded, *spans}):
        if merged and start < merged[-1][1] + cases.resolution / 2:
            start, stop = merged[-1][0], max(merged.pop()[1], stop)
        merged.append((start, stop))
    return cases._with(unrecorded=merged)


def is_unrecorded(cases: Cases, starts: np.ndarray) -> np.ndarray:
    """For the intervals that begin at `starts`."""
    each = [_within(starts, *span, cases) for span in cases.unrecorded]
    return np.any([np.zeros(len(starts), bool), *each], 0)


def closures(cases: Cases, given: Any) -> list[Any]:
    """What `--closed` names, as weekdays and as [start, stop] spans."""
    items = listed(given)
    days = [weekday(item) for item in items]
    for item in (item for item in items if isinstance(item, str) and not weekday(item)):
        if any(map(weekday, re.findall("[A-Za-z]+", item))) or "weekend" in item.lower():
            raise InputError(f"--closed is {quoted(item)}. List each weekday, as in Sat,Sun.")
    spans = _spans(cases, [i for i, day in zip(items, days, strict=True) if not day], "--closed")
    found: list[Any] = [*dict.fromkeys(filter(None, days)), *map(list, spans)]
    if found and cases.edges is not None:
        raise InputError("--closed needs intervals of one length, and these differ.")
    if any(days) and cases.origin is None:
        raise InputError(
            "The times are numbers, so their weekdays are not known. List the closed ones, as in "
            "--closed 6,7,13,14."
        )
    if any(days) and cases._clock.has_times_of_day:
        raise InputError("Weekdays in --closed need dates with no time of day. Take those off.")
    if any(days) and cases.resolution != 1:
        raise InputError("Weekdays in --closed need a count for each date. Pass --resolution 1.")
    if set(days) >= set(WEEKDAYS):
        raise InputError("--closed names every day of the week. Leave some open.")
    _require_empty(cases, is_closed(cases, found, cases.removal_times), "--closed")
    return found


def is_closed(cases: Cases, closed: list[Any], starts: np.ndarray) -> np.ndarray:
    """For the intervals that begin at `starts`, given what `closures` found."""
    found = np.zeros(len(starts), bool)
    for item in closed:
        if isinstance(item, str):
            assert cases.origin is not None
            dates = cases.origin.astype("M8[D]") + np.round(starts).astype(np.int64) * DAY
            found |= np.is_busday(dates, weekmask=item[:3])
        else:
            found |= _within(starts, item[0], item[1], cases)
    return found


def weekday(item: Any) -> str | None:
    """The day that an item names in English, by three letters or more."""
    text = item.casefold().removesuffix("s") if isinstance(item, str) else ""
    return next((day for day in WEEKDAYS if len(text) > 2 and day.lower().startswith(text)), None)


def _spans(cases: Cases, given: Any, flag: str) -> Iterator[tuple[float, float]]:
    """From the start of each range's first interval to the end of its last."""
    for item in listed(given):
        if not cases.resolution:
            raise InputError(
                f"{flag} is for counts in intervals, and these times are exact. Count them in "
                "intervals, with --resolution D."
            )
        ends = _RANGE.split(item) if isinstance(item, str) else listed(item)
        if len(ends) not in (1, 2):
            raise InputError(f"{flag} takes times, or ranges as in FROM..TO, not {item!r:.60}.")
        first, last = time_of(cases, ends[0], flag), time_of(cases, ends[-1], flag, is_last=True)
        if last < first:
            raise InputError(f"{flag} has a range that ends before it begins: {item!r:.60}.")
        start, (last_start, stop) = cases._interval_at(first)[0], cases._interval_at(last)
        # The last may also be named by its last day.
        named = [(first, start), *[(last, last_start)] * (last != stop - 1)]
        for time, begins in named:
            if time - begins > 1e-6 * cases.resolution:
                raise InputError(
                    f"{flag} {cases._clock.show(time, 0)} is within the interval from "
                    f"{shown(cases, begins)}. Name whole intervals, by their starts."
                )
        yield start, stop


def _within(starts: np.ndarray, start: float, stop: float, cases: Cases) -> np.ndarray:
    middles = starts + cases.resolution / 2
    return (middles > start) & (middles < stop)


def _require_empty(cases: Cases, is_inside: np.ndarray, flag: str) -> None:
    if is_inside.any():
        first = shown(cases, cases.removal_times[is_inside][0])
        raise InputError(
            f"{flag} covers {counted(int(is_inside.sum()), 'recorded case')}, the first at "
            f"{first}. It is for times with no records, so correct it or the data."
        )
