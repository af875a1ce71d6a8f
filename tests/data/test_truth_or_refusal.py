"""True cases, written in any form, are read as they are or refused, with or without their flags."""

import datetime
import io
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsir import read_cases
from jaxsir.numerics.validation import InputError
from tests.data.support import curve

DAY = datetime.timedelta(1)


def mmwr(sunday):
    """A week is in the year of its Wednesday."""
    wednesday = sunday + 3 * DAY
    return [wednesday.year, (wednesday.timetuple().tm_yday + 6) // 7]


def spelled(*forms):
    return lambda day: [day.strftime(form) for form in forms]


# The headings of the times, their cells for a date, and the flags that they need.
ANY_DATES = [
    (["date"], spelled("%Y-%m-%d"), {}),
    (["date"], spelled("%d/%m/%y"), {"date_format": "%d/%m/%y"}),
    (["date"], spelled("%m/%d/%Y"), {"date_format": "%m/%d/%Y"}),
    (["date"], spelled("%Y-%m-%dT12:00:00"), {}),
    (["date"], lambda day: [f"{day - DAY}T22:00:00Z"], {}),
    (["date"], spelled("%d %b"), {"year": None}),
    (["year", "month", "day"], spelled("%Y", "%m", "%d"), {}),
    (["day", "month", "year"], spelled("%d", "%b", "%Y"), {}),
    (["month", "day"], spelled("%m", "%d"), {"year": None}),
]
MONDAYS = [
    (["year", "week"], spelled("%G", "%V"), {}),
    (["y", "week"], spelled("%G", "%V"), {"year_column": "y"}),
    (["week"], spelled("%G-W%V"), {}),
    (["week"], spelled("%G-%V"), {}),
    (["yearweek"], spelled("%G%V"), {}),
    (["week"], spelled("%V"), {}),
    (["week"], lambda day: [f"{day} to {day + 6 * DAY}"], {}),
    (["MMWR year", "MMWR week"], lambda day: mmwr(day - DAY), {}),
]
LAYOUTS = ["line list", "with the well", "counts", "totals", "stacked", "stacked totals", "wide"]


@st.composite
def written(draw):
    """A file, the flags that it needs, the true counts, and their interval in days."""
    step, places = draw(st.sampled_from([1, 7])), ["North", "South", "St. Ann's"]
    first = draw(st.dates(datetime.date(2013, 1, 1), datetime.date(2026, 12, 31)))
    if draw(st.booleans()):
        first = datetime.date(first.year, 12, 31) - step * DAY * draw(st.integers(0, 6))
    first -= DAY * first.weekday() * (step == 7)
    # Six cases, in four intervals in a row, are enough to show their spacing.
    truth = draw(st.lists(st.integers(2, 9), min_size=4, max_size=4))
    truth += [*draw(st.lists(st.integers(0, 9), max_size=6)), 1]
    shares = [draw(st.lists(st.integers(0, 2), min_size=n, max_size=n)) for n in truth]
    series = [[share.count(place) for share in shares] for place in range(3)]
    headings, cells_of, flags = draw(st.sampled_from(ANY_DATES + MONDAYS * (step == 7)))
    flags = flags | {"year": first.year} if "year" in flags else dict(flags)
    times = [cells_of(first + step * DAY * at) for at in range(len(truth))]
    layout = draw(st.sampled_from(LAYOUTS[: None if headings == ["date"] else -1]))
    heading = draw(st.sampled_from(["cases", "confirm", "value", "xyz"]))
    if "totals" in layout:
        heading = draw(st.sampled_from(["total_cases", "cumulative", "cum. confirmed"]))
        series = [list(itertools.accumulate(counts)) for counts in series]
        flags["cumulative"] = True
    if layout in LAYOUTS[:2]:
        header = ["id", *headings, "ill"]
        rows = [[*time, "yes"] for time, n in zip(times, truth, strict=True) for _ in range(n)]
        if layout == "with the well":
            rows += [[*[""] * len(headings), "no"]] * draw(st.integers(1, 40))
            flags |= draw(st.sampled_from([{"where": "ill=yes"}, {"missing": "drop"}]))
        rows = [[f"P{number}", *row] for number, row in enumerate(rows)]
    elif layout == "wide":
        header = ["place", *(time[0] for time in times)]
        rows = [[place, *counts] for place, counts in zip(places, series, strict=True)]
        flags |= {"sum": True, "cumulative": False}
    else:
        flags = {"count_column": heading, "cumulative": False} | flags
        header, rows = [*headings, "place", heading], []
        if "stacked" in layout:
            flags["sum"] = True
        if "stacked" not in layout or draw(st.booleans()):
            whole = [sum(counts) for counts in zip(*series, strict=True)]
            rows += [[*time, "Total", n] for time, n in zip(times, whole, strict=True)]
        if "stacked" in layout:
            flags |= {"where": "place!=Total"} if rows else {}
            for place, counts in zip(places, series, strict=True):
                rows += [[*time, place, n] for time, n in zip(times, counts, strict=True)]
        if "totals" not in layout and draw(st.booleans()):
            rows = [row for row in rows if row[-1]]
    if headings != ["week"] and headings[0] != "y" and draw(st.booleans()) and "year" not in flags:
        rows = draw(st.permutations(rows))
    text = "\n".join(",".join(map(str, row)) for row in [header, *rows])
    return text, flags, truth, step


def assert_true(cases, truth, step):
    assert curve(cases) == truth
    # Weeks that come with no year stay numbers.
    assert cases.resolution == (1 if cases.origin is None else step)


@pytest.mark.thorough
@settings(max_examples=400)
@given(written(), st.data())
def test_any_form_gives_the_truth_with_its_flags_and_the_truth_or_a_refusal_without(file, data):
    text, flags, truth, step = file
    assert_true(read_cases(io.StringIO(text), population=1000, **flags), truth, step)
    some = {name: value for name, value in flags.items() if data.draw(st.booleans())}
    try:
        cases = read_cases(io.StringIO(text), population=1000, **some)
    except InputError as error:
        assert "--" in str(error)  # noqa: PT017
    else:
        assert_true(cases, truth, step)
