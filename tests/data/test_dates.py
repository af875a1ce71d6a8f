from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsir.numerics.validation import InputError
from tests.data.support import times


def listed(*cells):
    return "onset\n" + "".join(f"{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    "cells",
    [
        ("2021/4/3", "2021/4/13"),
        ("20210403", "20210413"),
        ("03/04/2021", "13/04/2021"),
        ("4/3/2021", "4/13/2021"),
        ("3. 4. 2021", "13. 4. 2021"),
        ("3 April 2021", "13th Apr 2021"),
        ("03-APR-2021", "13apr2021"),
        ("April 3, 2021", "Apr. 13, 2021"),
        ('"Saturday, April 3, 2021"', '"Tue 13 April 2021"'),
        ("3 de abril de 2021", "13 avril 2021"),
        ("2021年4月3日", "2021年4月13日"),
        ("2021-04-03 00:00:00", "2021-04-13"),
        ("4/3/2021 12:00:00 AM", "4/13/2021 12:00:00 AM"),
        ("2021-04-03T00:00:00+01:00", "2021-04-13T00:00:00+02:00"),
        ('="2021-04-03"', "'2021-04-13"),
    ],
)
def test_the_usual_spellings_are_read(read, cells):
    assert times(read(listed(*cells))) == ["2021-04-03", "2021-04-13"]


@pytest.mark.parametrize(
    ("cell", "date_format"),
    [
        ("03/04/2021", "%d/%m/%Y"),
        ("04/03/21", "%m/%d/%y"),
        ("3-Apr-21", "%d-%b-%y"),
        ("03042021", "%d%m%Y"),
        ("44289", "excel"),
    ],
)
def test_a_date_format_settles_the_rest_and_until_too(read, cell, date_format):
    cases = read(f"id,when,age\n1,{cell},70\n", date_format=date_format, until=cell, column="when")
    assert (times(cases), cases.until) == (["2021-04-03"], 0)


def test_times_of_day_are_exact_and_allow_for_a_change_of_clocks(read):
    cases = read(listed("2021-03-27T12:00+01:00", "2021-03-28T13:00+02:00"))
    assert (list(cases.removal_times), cases.resolution) == ([0, 1], 0)
    assert times(read(listed("3 Apr 2021 2:30 pm"))) == ["2021-04-03T14:30:00"]


@given(
    st.lists(st.datetimes(datetime(2021, 4, 13), datetime(2021, 4, 16)), min_size=1, max_size=9),
    st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%Y%m%dT%X"]),
    st.booleans(),
)
def test_times_of_day_that_share_a_date_keep_their_own_clocks(read, moments, layout, is_named):
    cells = [moment.strftime(layout) for moment in moments]
    cases = read(listed(*cells), resolution=0, date_format=layout if is_named else None)
    assert times(cases) == sorted(moment.isoformat(timespec="seconds") for moment in moments)


def test_iso_weeks_start_on_monday_and_last_seven_days(read):
    cases = read(listed("2020-W53", "2021-W01", "2021-W01"))
    assert (times(cases), cases.resolution) == (["2020-12-28", "2021-01-04", "2021-01-04"], 7)


def test_day_numbers_from_a_spreadsheet_get_a_hint(read):
    assert "--date-format excel" in read("date\n44289\n44290\n").warnings[0]


def test_a_mistyped_year_is_named_by_its_row(read):
    (warning,) = read(listed("2021-04-03", "2021-04-08", "2012-04-09", "2021-04-11")).warnings
    assert "2012-04-09 (row 4)" in warning


@pytest.mark.parametrize(
    ("cells", "date_format", "cause"),
    [
        (
            ("04/04/2021", "03/04/2021"),
            None,
            'cases.csv, row 3: "03/04/2021" could be 3 April or 4 March. '
            "Pass --date-format %d/%m/%Y or %m/%d/%Y.",
        ),
        (("13/04/21",), None, "row 2: .* two-digit year.* %d/%m/%y"),
        (("13-Apr-21",), None, "row 2: .* two-digit year.* %d-%b-%y"),
        (("13/04/2021", "14/04/2021", "04/15/2021"), None, "row 4: .* mixed"),
        (("2021-04-03", "2021-04-04", "13/04/2021"), None, "row 4: .* mixed"),
        (("2021-04-03 10:00", "2021-04-04 11:00", "2021-04-05"), None, "row 4: .* mixed"),
        (("2021-04-03", "2021-04-04", "44289"), None, "row 4: .* not a date"),
        (("1", "2", "2021-04-03"), None, "row 4: .* date among numbers"),
        (("2021-04-03", "2021-02-30"), None, "row 3: .* not a date in the calendar"),
        (("13/13/2021",), None, "row 2: .* not a date in the calendar"),
        (("20210403", "20210404", "20211301"), None, "row 4: .* not a date"),
        (("3 April", "4 April"), None, "row 2: .* lacks its year"),
        (("2021-04-03", "NA"), None, "row 3: the removal time is missing"),
        (("2021-04-03",), "%d/%m/%Y", "row 2: .* --date-format"),
        (("03/04",), "%d/%m", "day, month and year"),
        (("03/04/2021",), "%d/%d/%m/%Y", "--date-format"),
    ],
)
def test_dates_are_never_guessed(read, cells, date_format, cause):
    with pytest.raises(InputError, match=cause):
        read(listed(*cells), date_format=date_format)
