"""Times so far from the rest that they were probably mistyped."""

import numpy as np

from jaxsir.data.intervals.record import Rows

_MOST_NAMED = 5
# In days. A longer gap among dates may well be a wrong year.
HALF_A_YEAR = 180


def far_time_warnings(rows: Rows, resolution: float) -> tuple[str, ...]:
    """A warning that names the rows cut off from the body of the outbreak, if there are any."""
    times, is_dated = rows.times.astype(np.float64), rows.clock.origin is not None
    first, last = _body(times, resolution, is_dated)
    is_far = (times < times[first]) | (times > times[last])
    far = np.flatnonzero(is_far & (rows.counts > 0))
    has_body = last - first + 1 >= (2 if is_dated else 5) and _reach(
        times[last] - times[first], resolution, is_dated
    )
    if not len(far) or not has_body:
        return _split_warnings(rows, resolution) if is_dated else ()
    named = ", ".join(
        f"{rows.clock.show(times[i], 0)} ({rows.place(i)})" for i in far[:_MOST_NAMED]
    )
    if len(far) > _MOST_NAMED:
        named += f" and {len(far) - _MOST_NAMED:,} more"
    noun = "date" if is_dated else "time"
    subject = f"The {noun} {named} is" if len(far) == 1 else f"The {noun}s {named} are"
    return (
        f"{subject} far from all the others, which run from {rows.clock.show(times[first], 0)} "
        f"to {rows.clock.show(times[last], 0)}. Check for a typing error: one wrong {noun} can "
        "change every estimate.",
    )


def _split_warnings(rows: Rows, resolution: float) -> tuple[str, ...]:
    """Cases in two groups far apart, as when the year was not advanced in January."""
    filled = np.flatnonzero(rows.counts)
    gaps = np.diff(rows.times[filled])
    if len(gaps) < 3 or gaps.max() <= max(
        HALF_A_YEAR, 2 * (gaps.sum() - gaps.max()), 5 * resolution
    ):
        return ()
    before, after = (
        f"{rows.clock.show(rows.times[row], 0)} ({rows.place(row)})"
        for row in filled[np.argmax(gaps) :][:2]
    )
    return (
        f"There is no case from {before} to {after}, which is far longer than all the rest. "
        "Check the years: one wrong date can change every estimate.",
    )


def _body(times: np.ndarray, resolution: float, is_dated: bool) -> tuple[int, int]:
    """The first and last rows reached by spreading out from the middle over ordinary gaps."""
    gaps = np.diff(times)
    first = min((len(times) + 1) // 3, len(times) // 2)
    last = max(first, len(times) - 1 - first)
    while True:
        breaks = np.flatnonzero(gaps > _reach(times[last] - times[first], resolution, is_dated))
        wider = (
            int(breaks[breaks < first].max(initial=-1)) + 1,
            int(breaks[breaks >= last].min(initial=len(gaps))),
        )
        if wider == (first, last):
            return wider
        first, last = wider


def _reach(span: float, resolution: float, is_dated: bool) -> float:
    """The longest ordinary gap beside cases that cover `span`.

    Real outbreaks have gaps as long as all the rest, so the bar is high. Dates also have a scale
    of their own, on which a wrong year stands out even beside a long outbreak.
    """
    if is_dated:
        return max(min(max(5 * span, 60), max(span, HALF_A_YEAR)), 5 * resolution)
    return 10 * max(span, 3 * resolution)
