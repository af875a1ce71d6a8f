import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsir import Cases, read_cases
from jaxsir.numerics.validation import InputError
from tests.data.support import times, without_source

DAYS = ["2021-04-03", "2021-04-05", "2021-04-05", "2021-04-13"]
DATES = [datetime.date.fromisoformat(day) for day in DAYS]
INSTANTS = ["2021-04-03 14:30", "2021-04-04 09:00", "2021-04-05 23:00", "2021-04-06 00:00"]


def test_abakaliki_is_the_classic_series_by_the_day():
    cases = read_cases("abakaliki")
    assert (cases.count, cases.population, cases.resolution) == (30, 120, 1)
    assert list(cases.removal_times[[0, 1, 2, -1]]) == [0, 13, 20, 76]
    assert (cases.until, cases.end, cases.set_aside, cases.origin) == (None, None, 0, None)
    assert not cases.warnings
    assert not cases.removal_times.flags.writeable
    assert times(read_cases("abakaliki", resolution=0)) == times(cases)
    assert times(read_cases("abakaliki", resolution=7))[:4] == [0, 7, 14, 21]


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DATES,
        np.array(DAYS, "M8[D]"),
        np.array(DAYS, "M8[ns]"),
        pd.Series(pd.to_datetime(DAYS)),
        pd.Series(pd.to_datetime(DAYS)).dt.tz_localize("Asia/Tokyo"),
        pl.Series(DATES),
        pl.Series(DATES).cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"),
    ],
)
def test_dates_go_in_and_come_out(dates):
    cases = Cases(dates, 10)
    assert (list(cases.removal_times), cases.resolution, times(cases)) == ([0, 2, 2, 10], 1, DAYS)
    assert cases.origin == np.datetime64("2021-04-03")


@pytest.mark.parametrize(
    ("rows", "has_counts", "resolution"),
    [
        ([0, 7, 14, 21], False, 1),
        ([0, 0.5, 2], False, 0),
        (INSTANTS, False, 0),
        ([0, 7, 14, 21], True, 7),
        ([0, 7, 28, 42], True, 7),
        ([0, 14, 28, 56], True, 14),
        ([0, 2, 6, 12], True, 1),
        ([0, 13], True, 1),
        ([0.1, 0.2, 0.3, 0.4], True, 0.1),
        (1e9 + np.array([0.1, 0.2, 0.3, 0.4]), True, 0.1),
        ([0.1, 0.25, 0.9], True, 0),
    ],
)
def test_the_default_resolution_follows_the_rows(rows, has_counts, resolution):
    cases = Cases(rows, 10, counts=[1] * len(rows) if has_counts else None)
    assert (cases.resolution, cases.warnings) == (resolution, ())


def test_a_resolution_that_the_rows_put_in_doubt_gets_a_warning():
    assert "only 3 rows" in Cases([0, 2, 4], 10, counts=[1, 1, 1]).warnings[0]
    assert "7 apart" in Cases([0, 7, 14, 21], 10, counts=[1] * 4, resolution=1).warnings[0]


@given(
    intervals=st.lists(st.integers(0, 300), min_size=1, max_size=12),
    width=st.sampled_from([0.1, 0.25, 1 / 3, 1, 7, 86_400]),
    shift=st.sampled_from([0, -3.7, 1e9]),
    offset=st.sampled_from([0, 0.5, 0.99]),
    zeros=st.integers(0, 3),
)
def test_a_line_list_and_its_counts_are_the_same_cases(intervals, width, shift, offset, zeros):
    intervals = np.sort(intervals) - min(intervals)
    listed = Cases(shift + (intervals + offset * (intervals > 0)) * width, 50, resolution=width)
    assert list(np.round((listed.removal_times - shift) / width)) == list(intervals)
    counts = np.pad(np.bincount(intervals), zeros)
    rows = shift + (np.arange(len(counts)) - zeros) * width
    counted = Cases(rows, 50, counts=counts, resolution=width)
    assert without_source(counted) == without_source(listed)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_time_on_a_grid_point_starts_its_interval(dtype):
    cases = Cases(np.array([0, 0.3, 0.7], dtype), 5, resolution=0.1)
    np.testing.assert_allclose(cases.removal_times, [0, 0.3, 0.7])


@pytest.mark.parametrize("until", [2, "2", 2.0, "2021-04-05", "5 April 2021", DATES[1]])
def test_until_keeps_its_whole_interval_and_sets_the_rest_aside(until):
    cases = Cases(DAYS, 10, until=until)
    assert (cases.count, cases.set_aside, cases.until, cases.end) == (3, 1, 2, 3)
    assert str(cases) == (
        "3 cases among 10 people, removed from 2021-04-03 to 2021-04-05, at resolution 1 day, "
        "observed until 2021-04-05 (1 case after that set aside)"
    )


def test_until_on_exact_times():
    cases = read_cases("abakaliki", resolution=0, until="50.5")
    assert (cases.count, cases.set_aside, cases.end) == (17, 13, 50.5)
    assert Cases(INSTANTS, 10, until="2021-04-05").count == 3
    assert Cases(INSTANTS, 10, until="2021-04-05 12:00").count == 2


def test_the_grid_points_that_a_message_names_are_accepted():
    instants = ["2021-04-03 14:30:00.25", "2021-04-06 09:00:00.5"]
    with pytest.raises(InputError, match="pass --until 2021-04-04T14:30:00"):
        Cases(instants, 10, resolution=1, until="2021-04-06")
    assert Cases(instants, 10, resolution=1, until="2021-04-04T14:30:00").until == 1


def test_any_time_can_be_put_into_words():
    cases = Cases(DAYS, 10)
    said = [cases.when(time) for time in (-0.5, 1.99, 1e12, -1e300, np.inf, np.nan)]
    ends = ["after 9999-12-31", "before 0001-01-01", "after 9999-12-31"]
    assert said == ["2021-04-02", "2021-04-04", *ends, "unknown"]
    assert Cases(DAYS, 10, resolution=0.5).when(0.5) == "2021-04-03T12:00:00"
    assert Cases([1], 10).when(np.float32(2.5)) == 2.5


@pytest.mark.parametrize("rows", [DAYS, INSTANTS, [0.1, 0.7, 1e9 / 3]])
def test_cases_are_rebuilt_exactly_from_json(rows):
    cases = Cases(rows, 10, until=2)
    rebuilt = Cases.from_dict(json.loads(json.dumps(cases.to_dict())))
    assert (rebuilt.to_dict(), str(rebuilt)) == (cases.to_dict(), str(cases))


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        ([*DAYS, "2012-04-07"], "date 2012-04-07 (index 4) is far"),
        (["2031-04-07", *DAYS], "date 2031-04-07 (index 0) is far"),
        (["2020-04-07", *DAYS, *DAYS, "2022-04-07"], "(index 0), 2022-04-07 (index 9) are far"),
        ([1, 2, 4, 5, 7, 9, 999], "time 999 (index 6) is far"),
    ],
)
def test_a_time_far_from_the_others_is_named(rows, named):
    (warning,) = Cases(rows, 20).warnings
    assert named in warning


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ([1, np.nan], {}, "is nan at index 1"),
        ([[1, 2]], {}, "one axis"),
        (["a"], {}, "index 0: .* not a removal time"),
        ([DATES[0], None], {}, "index 1: the removal time is missing"),
        (np.array(["2021-04-03", "NaT"], "M8[D]"), {}, "index 1: the removal time is missing"),
        (np.array([1], "m8[D]"), {}, "durations"),
        (np.ma.array([1, 2], mask=[0, 1]), {}, "masked"),
        (pd.Series([1, 2], pd.to_datetime(DAYS[:2])), {}, "counts=series"),
        ([1, 1e308], {}, "index 1: .* limit"),
        ([1, 2], {"counts": [1]}, "2 times and 1 counts"),
        ([1, 2], {"counts": [0, 0]}, "no cases"),
        ([1, 2], {"counts": [1, -1]}, "index 1: the count -1 is negative"),
        ([1, 2], {"counts": [1, 0.5]}, "index 1: .* not a whole number"),
        ([1, 2], {"counts": [1, np.nan]}, "index 1: .* missing"),
        ([1, 2], {"counts": [1, 1e12]}, "index 1: .* limit of 1,000,000"),
        ([1, 2], {"counts": [1e308, 1e308]}, "limit of 1,000,000"),
        ([1, 2, 1], {"counts": [1, 1, 1]}, "index 2: 1 appears twice, here and in index 0"),
        ([0, 31, 59, 90], {"counts": [1] * 4}, "do not say what days they cover"),
        ([0, 7, 14, 22, 28, 35], {"counts": [1] * 6}, "index 3: 22 is out of step"),
        ([0, 1e8], {}, "limit of 10,000,000 intervals"),
        ([0, 1], {"resolution": 1e-320}, "limit of 10,000,000 intervals"),
        ([1e17], {}, "too few digits"),
        ([1], {"resolution": -1}, "--resolution"),
        ([1], {"resolution": np.nan}, "--resolution"),
        ([0, 20], {"resolution": 7, "until": 10}, r"pass --until 0\."),
        ([0, 7, 14, 21], {"counts": [1] * 4, "resolution": 10}, "7 apart.*--resolution 7"),
        (DAYS, {"resolution": 7, "until": "2021-04-12"}, "pass --until 2021-04-03"),
        ([5], {"until": 4}, "before the first case"),
        ([5], {"until": 1e12}, "limit"),
        ([5], {"until": np.inf}, "finite number"),
        ([5], {"until": "2021-04-03"}, "finite number"),
        (DAYS, {"until": "05/04/2021"}, "year first"),
        (range(12), {"until": 3}, r"more cases \(12\)"),
        ([1, np.inf], {}, "data list 2 people"),
    ],
)
def test_bad_arrays_are_refused(rows, options, cause):
    with pytest.raises(InputError, match=cause):
        Cases(rows, 10, **options)
