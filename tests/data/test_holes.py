"""Intervals that differ in length, and times when nobody counted."""

import calendar

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsir
from jaxsir.data import holes


def read(times, counts, **options):
    return jaxsir.read_cases({"date": times, "cases": counts}, population=500, **options)


@given(st.integers(1999, 2030), st.integers(0, 11), st.integers(3, 14), st.sampled_from(range(3)))
def test_months_have_the_calendar_s_lengths_however_they_are_dated(year, first, count, style):
    months = [(year + month // 12, month % 12 + 1) for month in range(first, first + count)]
    lengths = [calendar.monthrange(*month)[1] for month in months]
    days = [("", "-01", f"-{length}")[style] for length in lengths]
    written = [f"{y}-{m:02}{day}" for (y, m), day in zip(months, days, strict=True)]
    cases = read(written, [3, 1] * (count // 2) + [2] * (count % 2))
    assert np.diff(cases.edges)[:count].tolist() == lengths
    assert cases.when(0) == f"{year}-{first + 1:02}-01"
    assert np.unique(cases.removal_times).tolist() == list(cases.edges[:count])


@pytest.mark.parametrize("until", ["2024-02", "2024-02-01", "2024-02-29"])
def test_observation_ends_with_a_whole_month(until):
    cases = read(["2024-01", "2024-02", "2024-03"], [2, 5, 1], until=until)
    assert (cases.until, cases.end, cases.set_aside) == (31, 60, 1)
    assert jaxsir.Cases.from_dict(cases.to_dict()).end == 60


def test_part_of_a_month_is_refused():
    with pytest.raises(ValueError, match="within the interval from 2024-02-01 to 2024-02-29"):
        read(["2024-01", "2024-02", "2024-03"], [2, 5, 1], until="2024-02-10")


def test_ranges_keep_their_own_days_and_may_not_overlap():
    ranges = ["2024-03-01 to 2024-03-03", "2024-03-04 to 2024-03-10", "2024-03-13 to 2024-03-14"]
    assert read(ranges, [1, 4, 2]).edges == (0, 3, 10, 12, 14)
    with pytest.raises(ValueError, match="overlaps"):
        read([*ranges[:2], "2024-03-10 to 2024-03-14"], [1, 4, 2])


def test_a_blank_is_an_interval_that_nobody_counted():
    cases = read([0, 7, 14, 21, 28], [1, None, 4, 2, None], blanks="unrecorded")
    assert (cases.unrecorded, cases.count) == (((7, 14), (28, 35)), 7)
    assert holes.with_unrecorded(cases, "28..35").unrecorded == ((7, 14), (28, 42))
    with pytest.raises(ValueError, match="has both counts and blanks"):
        read([0, 7, 14, 21, 28], [1, None, 4, 2, 1], blanks="unrecorded", resolution=14)


@given(st.integers(0, 400), st.sets(st.integers(0, 6), min_size=1, max_size=5))
def test_closed_weekdays_are_the_calendar_s(offset, days):
    dates = np.datetime64("2023-12-25") + (offset + np.arange(30)).astype("m8[D]")
    is_closed = np.array([date.weekday() in days for date in dates.tolist()])
    cases = jaxsir.Cases(dates[~is_closed], 500, resolution=1)
    closed = holes.closures(cases, ",".join(calendar.day_abbr[day] for day in days))
    times = (dates - cases.origin).astype(float)
    np.testing.assert_array_equal(holes.is_closed(cases, closed, times), is_closed)


def test_an_unrecorded_span_ends_where_the_intervals_are_known_to():
    cases = jaxsir.Cases([-6, -5], 50, until=-1)
    assert holes.with_unrecorded(cases, "-3..4").unrecorded == ((-3, 0),)
    with pytest.raises(ValueError, match="goes past the last row"):
        holes.with_unrecorded(read(["2024-01", "2024-02"], [2, 5]), "2024-03..2024-12")


def test_a_time_that_could_be_a_week_or_something_else_is_refused():
    weeks = [f"2024-W{week:02}" for week in range(1, 15)]
    with pytest.raises(ValueError, match="2024-03 could be a week or a month"):
        read(weeks, [3, 1] * 7, until="2024-03")
    cases = read(weeks, [3, 1] * 7, until="2024-13")
    assert "observed until 2024-03-31" in repr(cases)
    with pytest.raises(ValueError, match="--change-at 14 could be a number of days"):
        holes.time_of(cases, 14, "--change-at")


@pytest.mark.parametrize(
    ("times", "absent"),
    [
        (["2024-01", "2024-03", "2024-04"], "2024-02-01"),
        (["2024-W01", "2024-W03", "2024-W04"], "2024-01-08"),
        (["1-10 March 2024", "15-17 March 2024", "18-25 March 2024"], "2024-03-11"),
    ],
)
def test_an_absent_row_among_many_cases_is_warned_of(times, absent):
    (warning,) = read(times, [7, 8, 5]).warnings
    assert f"no row for {absent}, between counts of 7 and 8" in warning
    assert read(times, [1, 8, 5]).warnings == ()


def test_months_beside_one_year_are_the_calendar_s():
    table = {"year": [2024] * 3, "month": ["January", "February", "March"], "cases": [2, 5, 1]}
    assert jaxsir.read_cases(table, population=50).edges[:4] == (0, 31, 60, 91)


def test_a_hole_ends_with_a_whole_interval():
    cases = read(["2024-01", "2024-02", "2024-03"], [2, 0, 1])
    assert holes.with_unrecorded(cases, "2024-02-01..2024-02-29").unrecorded == ((31, 60),)
    with pytest.raises(ValueError, match="2024-02-10 is within the interval from 2024-02-01"):
        holes.with_unrecorded(cases, "2024-02-01..2024-02-10")


def test_read_marks_the_intervals_that_nobody_counted(command, tmp_path):
    (tmp_path / "c.csv").write_text("day,cases\n1,2\n2,\n3,0\n4,1\n")
    assert "\n2  0 (not counted)\n3  0\n" in command("read c.csv --blanks unrecorded")[1]
