"""Ordinary tables that are easy to misread. Each is held to its right value."""

import datetime
import re
import shlex

import numpy as np
import pytest

from jaxsir import Cases, read_cases
from jaxsir.data.options import ReadOptions
from jaxsir.data.reading import read_incidence
from jaxsir.numerics.validation import InputError
from tests.data.support import COUNTS, curve, lines

DAY = datetime.timedelta(1)
# ISO weeks 49 to 52 of 2021, and 1 to 4 of 2022.
MONDAYS = [datetime.date(2021, 12, 6) + 7 * DAY * week for week in range(8)]
WEEKS = [monday.isocalendar()[:2] for monday in MONDAYS]
DAYS = [datetime.date(2020, 12, 28) + DAY * day for day in range(8)]
MONTHS = [datetime.date(2020 + (month < 9), month, 1) for month in (9, 10, 11, 12, 1, 2, 3, 4)]
TOTALS = [1, 4, 9, 15, 22, 21, 30, 36, 40, 42, 43, 43]
DISTRICTS = lines(
    "date,district,confirm / 2021-04-01,A,2 / 2021-04-02,A,9 / 2021-04-02,B,7 / 2021-04-03,A,12"
    " / 2021-04-03,B,5"
)
PARTY = lines("name,ill,onset / Al,yes,2021-04-03 / Bo,no, / Cy,Yes,2021-04-05 / Di,no,NA")


def counts(header, times, values=COUNTS):
    return "\n".join([header, *(f"{time},{n}" for time, n in zip(times, values, strict=True))])


def daily(header, values, first=datetime.date(2021, 1, 4)):
    return counts(header, [first + DAY * day for day in range(len(values))], values)


def line_list(times, header="id,onset"):
    cases = [time for time, n in zip(times, COUNTS, strict=True) for _ in range(n)]
    return "\n".join([header, *(f"{row},{time}" for row, time in enumerate(cases, 1))])


def weeks(form):
    return [form.format(year=year, week=week) for year, week in WEEKS]


def dated(dates, form):
    return [date.strftime(form) for date in dates]


def keywords(message):
    """The flag with which a refusal ends, as a keyword."""
    name, value = re.findall(r"--([a-z-]+)(?: ('.*?'|\S+?))?(?: or \S+)*\.$", message)[-1]
    return {name.replace("-", "_"): shlex.split(value)[0] if value else True}


@pytest.mark.parametrize(
    ("content", "first"),
    [
        (counts("year,week,cases", weeks("{year},{week}")), "2021-12-06"),
        (counts("Jahr,KW,Fälle", weeks("{year},{week}")), "2021-12-06"),
        (counts("week,year,cases", weeks("W{week:02},{year}")), "2021-12-06"),
        (counts("MMWR Year,MMWR Week,cases", weeks("{year},{week}")), "2021-12-05"),
        (counts("MMWR week,cases", weeks("{year}-W{week:02}")), "2021-12-05"),
        (counts("yearweek,cases", weeks("{year}{week:02}")), "2021-12-06"),
        (counts("time,cases", weeks("{year}{week:02}")), "2021-12-06"),
        (counts("week,cases", weeks("{year}.{week:02}")), "2021-12-06"),
        (counts("week,cases", [week[2:] for week in weeks("{year}{week:02}")]), "2021-12-06"),
        (counts("week,cases", weeks("{year}-{week}")), "2021-12-06"),
        (counts("period,cases", weeks("{week}/{year}")), "2021-12-06"),
        (counts("period,cases", weeks("{year} week {week}")), "2021-12-06"),
        (counts("period,cases", weeks("KW {week}/{year}")), "2021-12-06"),
        (counts("week,cases", [f"{day} to {day + 6 * DAY}" for day in MONDAYS]), "2021-12-06"),
        (counts("week,cases", [f"{day}/{day + 7 * DAY}" for day in MONDAYS]), "2021-12-06"),
        (
            counts("week,cases", [f"{d:%d/%m/%Y} - {d + 6 * DAY:%d/%m/%Y}" for d in MONDAYS]),
            "2021-12-06",
        ),
        (
            counts("week,cases", [f"{d:%d %b} - {d + 6 * DAY:%d %b %Y}" for d in MONDAYS]),
            "2021-12-06",
        ),
        (line_list(weeks("{year},{week}"), "id,onset_year,onset_week"), "2021-12-06"),
        (counts("week,cases", [f"{day} to {day + 4 * DAY}" for day in MONDAYS]), "2021-12-06"),
        (line_list(MONDAYS), "2021-12-06"),
        (line_list(dated(MONDAYS, "%Y-%m-%d 12:00:00")), "2021-12-06"),
        (line_list(dated(MONDAYS, "%Y-%m-%dT23:59:59")), "2021-12-06"),
        (line_list([f"{day - DAY}T23:00:00Z" for day in MONDAYS]), "2021-12-06"),
        (
            line_list([(day - datetime.date(1970, 1, 1)).days * 86_400 for day in MONDAYS]),
            "2021-12-06",
        ),
        (
            "place," + ",".join(map(str, MONDAYS)) + "\nA," + ",".join(map(str, COUNTS)),
            "2021-12-06",
        ),
    ],
    ids=lambda value: value[:48],
)
def test_weeks_are_weeks_however_they_are_written(read, content, first):
    cases = read(content)
    assert (curve(cases), cases.resolution, cases.when(0)) == (COUNTS, 7, first)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (counts("year,month,day,cases", dated(DAYS, "%Y,%m,%d")), {}),
        (counts("day,month,year,cases", dated(DAYS, "%d,%B,%Y")), {}),
        (counts("year,month,week,day,cases", dated(DAYS, "%Y,%m,%V,%d")), {}),
        (counts("year,month,day,cases", dated(DAYS, "%Y,%m,%d")), {"column": "day"}),
        (counts("year,day,cases", dated(DAYS, "%Y,%j")), {}),
        (counts("t,cases", dated(DAYS, "%Y%j")), {}),
        (counts("month,day,cases", dated(DAYS, "%m,%d")), {"year": 2020}),
        (counts("date,cases", dated(DAYS, "%d.%m")), {"year": 2020, "date_format": "%d.%m"}),
        (counts("date,cases", dated(DAYS, "%m%d")), {"year": 2020, "date_format": "%m%d"}),
        (counts("Date,Cases\n#date,#affected+infected", DAYS), {}),
        (counts("date,New this week", DAYS) + "\nWeek 53 total,40", {}),
        (
            lines(",December,,,,January,,, / Ward,28,29,30,31,1,2,3,4 / A,1,2,5,9,12,7,3,1"),
            {"year": 2020},
        ),
        (counts("date,cases", dated(DAYS, "%d %b")), {"year": 2020}),
        (counts("date,cases", dated(DAYS, "%d/%m")), {"year": 2020}),
        (counts("date,cases", dated(DAYS, "%m-%d")), {"year": 2020, "date_format": "%m-%d"}),
        (counts("y,date,cases", dated(DAYS, "%Y,%b %d")), {"year_column": "y"}),
        (counts("date,cases", dated(DAYS, "%d%m%y")), {"date_format": "%d%m%y"}),
        (counts("date,cases", [f"{day} 1{hour}:30" for hour, day in enumerate(DAYS)]), {}),
        (line_list(dated(DAYS, "%d/%m/%Y 09:00")), {"date_format": "%d/%m/%Y %H:%M"}),
        (
            "date," + ",".join(dated(DAYS, "X%Y.%m.%d")) + "\ncases," + ",".join(map(str, COUNTS)),
            {},
        ),
    ],
    ids=lambda value: str(value)[:48],
)
def test_days_are_days_however_they_are_written(read, content, options):
    cases = read(content, **options)
    assert (curve(cases), cases.resolution, cases.when(0)) == (COUNTS, 1, "2020-12-28")


@pytest.mark.parametrize(
    "content",
    [
        counts("week,cases", [49, 50, 51, 52, 1, 2, 3, 4]),
        counts("week,cases", [50, 51, 52, 53, 1, 2, 3, 4]),
        counts("week,cases", [4, 3, 2, 1, 52, 51, 50, 49], COUNTS[::-1]),
        counts("season,week,cases", weeks("2021/22,Week {week}")),
        counts("t,cases", [49, 50, 51, 52, 1, 2, 3, 4]),
        counts("month,cases", dated(MONTHS, "%b")),
        counts("day,cases", [27, 28, 29, 30, 1, 2, 3, 4]),
        counts("day,cases", [362, 363, 364, 365, 1, 2, 3, 4]),
        line_list([49, 50, 51, 52, 1, 2, 3, 4], "id,week"),
        "week,49,50,51,52,1,2,3,4\ncases," + ",".join(map(str, COUNTS)),
    ],
    ids=lambda value: value[:48],
)
def test_numbers_that_start_again_are_counted_on(read, content):
    cases = read(content)
    assert (curve(cases), cases.resolution) == (COUNTS, 1)
    assert "start again" in cases.warnings[0]


def test_until_is_written_as_the_times_are(read):
    assert read(counts("week,cases", weeks("{week}")), until=2).count == 36
    content = counts("year,week,cases", weeks("{year},{week}"))
    assert read(content, until="2022-W02").count == 36
    assert read(content, until="2022-W02", weeks="mmwr").count == 36
    with pytest.raises(InputError, match="number of days"):
        read(content, until=14)
    assert read(daily("date,cases", COUNTS * 2), until="2021-W01").count == 39


def test_the_same_weeks_are_later_ones_unless_a_column_says_whose_they_are(read):
    year = list(range(1, 53))
    assert curve(read(counts("week,cases", year * 2, [1] * 104), 200)) == [1] * 104
    stacked = counts("place,week,cases", [f"{p},{week}" for p in "AB" for week in year], [1] * 104)
    assert curve(read(stacked, 200, sum=True)) == [2] * 52


@pytest.mark.parametrize(
    ("heading", "days", "options"),
    [
        ("month,day", ["12,30", "12,31", "1,1", "1,2"], {"year": 2013}),
        ("date", ["30 Dec", "31 Dec", "1 Jan", "2 Jan"], {"year": 2013}),
        ("day", [364, 365, 1, 2], {"year": 2013}),
        ("week", [51, 52, 1, 2], {"year": 2013}),
    ],
)
@pytest.mark.parametrize("missing", [0, 1])
def test_places_that_each_pass_a_new_year_are_in_the_same_years(
    read, heading, days, options, missing
):
    rows = [f"{day},North,2" for day in days[missing:]] + [f"{day},South,3" for day in days]
    content = " / ".join([f"{heading},place,cases", *rows])
    assert curve(read(lines(content), sum=True, **options)) == [5 - 2 * missing, 5, 5, 5]


def test_days_that_ascend_through_months_far_apart_are_not_a_count_of_days(read):
    content = lines("id,month,day / a,1,7 / b,12,31 / c,1,14 / d,1,21 / e,1,28")
    with pytest.raises(InputError, match="--year"):
        read(content)
    assert sorted(read(content, year=2012).removal_times) == [0, 7, 14, 21, 28]


def test_numbers_within_one_year_that_were_named_stay_numbers(read):
    cases = read(
        counts("year,week,cases", [f"2021,{w}" for w in range(3, 11)]), column="week", until=7
    )
    assert (cases.origin, cases.count) == (None, 29)


def test_week_53_is_in_the_years_that_have_it(read):
    content = lines("year,week,cases / 2014,52,1 / 2014,53,2 / 2015,1,3")
    assert read(content, weeks="mmwr").when(7) == "2014-12-28"
    skipped = read(lines("year,week,cases / 2020,51,1 / 2020,52,2 / 2021,1,3 / 2021,2,1"))
    assert curve(skipped) == [1, 2, 0, 3, 1]
    assert "week 53" in skipped.warnings[0]


@pytest.mark.parametrize("zone_change", ["2021-03-28", "2021-10-31"])
def test_local_midnights_in_utc_are_dates_across_a_change_of_clocks(read, zone_change):
    days = [datetime.date.fromisoformat(zone_change) + DAY * day for day in range(-3, 5)]
    is_summer = [(day > days[3]) == (day.month < 6) for day in days]
    stamps = [
        f"{d - DAY}T23:00Z" if s else f"{d}T00:00Z" for d, s in zip(days, is_summer, strict=True)
    ]
    for content in (line_list(stamps), counts("date,cases", stamps)):
        cases = read(content)
        assert (curve(cases), cases.resolution, cases.when(0)) == (COUNTS, 1, str(days[0]))


@pytest.mark.parametrize("step", [2, 7, 14, 0.5])
def test_a_spacing_that_chance_cannot_explain_is_the_resolution(step):
    times = [step * interval for interval, n in enumerate(COUNTS) for _ in range(n)]
    assert Cases(times, 100).resolution == step
    assert "chance" in Cases(times, 100).warnings[0]
    assert Cases(times, 100, resolution=0).warnings == ()


@pytest.mark.parametrize(
    "content",
    [
        counts("date,cases", MONTHS),
        counts("date,cases", [month - DAY for month in MONTHS]),
        counts("month,cases", dated(MONTHS, "%Y-%m")),
        counts("month,cases", dated(MONTHS, "%B %Y")),
        counts("month,cases", dated(MONTHS, "%Y%m")),
        counts("year,month,cases", dated(MONTHS, "%Y,%b")),
        line_list(MONTHS),
    ],
    ids=lambda value: value[:32],
)
def test_months_are_never_merged_or_split(tmp_path, content):
    (path := tmp_path / "months.csv").write_text(content)
    incidence, _ = read_incidence(path, ReadOptions())
    assert (incidence.curve()[1].tolist(), incidence.resolution) == (COUNTS, None)
    assert set(np.diff(read_cases(path, population=100).edges)) == {28, 30, 31}
    for resolution in (7, 28, 30, 31, 30.4375):
        with pytest.raises(InputError, match="differ in length"):
            read_cases(path, population=100, resolution=resolution)


def test_a_month_with_no_row_is_shown_with_no_cases():
    incidence, _ = read_incidence(
        {"month": ["2021-01", "2021-02", "2021-04"], "n": [1, 2, 3]}, ReadOptions()
    )
    assert incidence.curve()[1].tolist() == [1, 2, 0, 3]


GROWING = [1, 0, 1, 1, 2, 1, 3, 2, 4, 3, 5, 4, 7, 6, 8]


def test_only_whole_intervals_are_used(read):
    cases = read(daily("date,cases", GROWING), resolution=7, until="2021-01-18")
    assert (curve(cases), cases.when(cases.until), cases.set_aside) == ([9, 31], "2021-01-11", 8)
    assert "Only whole intervals" in cases.warnings[0]
    for until in ("2021-01-11", "2021-01-17"):
        whole = read(daily("date,cases", GROWING), resolution=7, until=until)
        assert whole.to_dict() == cases.to_dict() | {"warnings": []}
    dates = [f"2021-01-{day:02}" for day, n in enumerate(GROWING, 4) for _ in range(n)]
    assert Cases(dates, 100, resolution=7, until="2021-01-18").until == 7
    assert Cases(dates, 100, resolution=7, until="2021-01-24").until == 14
    assert "in full" in Cases([*dates, "2021-01-20"], 100, resolution=7, until=14).warnings[0]


def test_until_is_held_to_what_the_rows_show(read):
    assert read(counts("date,n", range(44291, 44299)), date_format="excel", until=44295).count == 29
    assert "typing error" in read(daily("date,n", COUNTS), until="2022-01-09").warnings[0]
    unfilled = daily("date,n", [1, 2, 5, "", ""])
    assert read(unfilled, until="2021-01-06").count == 8
    with pytest.raises(InputError, match=r"not known.*--until 2021-01-06"):
        read(unfilled, until="2021-01-07")


def test_columns_of_symptoms_are_not_counts(read):
    assert read(lines("day,fever,cough / 1,1,0 / 2,1,1 / 2,0,1 / 4,1,1")).count == 4


def test_running_totals_with_revisions(read):
    cases = read(daily("date,total_cases", TOTALS), cumulative=True, falls="backfill")
    assert curve(cases) == [1, 3, 5, 6, 6, 0, 9, 6, 4, 2, 1]
    assert "by 1 case (row 6)" in cases.warnings[0]


def test_running_totals_with_blank_days(read):
    content = daily("date,cumulative", ["", 1, "", 1, 4, "NA", 9, 10, ""])
    cases = read(content, cumulative=True)
    assert curve(cases) == [1, 0, 0, 3, 0, 5, 1]
    assert "5 cases" in cases.warnings[0]
    with pytest.raises(InputError, match=r"later counts are not known.*--until 2021-01-11"):
        read(content, cumulative=True, until="2021-01-12")
    with pytest.raises(InputError, match="not zero"):
        read(content, cumulative=True, blanks="zero")


def test_each_places_running_total_is_differenced_apart(read):
    content = lines("day,place,total / 1,A,1 / 2,A,3 / 2,B,4 / 3,A,5 / 4,A,6 / 4,B,4")
    for table in (content, content.replace("3,A", "3,a.")):
        assert curve(read(table, cumulative=True, sum=True)) == [1, 6, 2, 1]


def test_an_array_that_looks_like_a_running_total_gets_a_warning():
    assert "cumulative=True" in Cases(range(12), 1000, counts=TOTALS).warnings[0]


def test_a_format_of_numbered_dates_picks_their_column(read):
    cases = read(lines("date,day,n / 44299,0,1 / 44300,1,4"), date_format="excel")
    assert (cases.column, cases.when(0)) == ("date", "2021-04-13")


def test_a_growing_outbreak_is_not_refused_for_rising(read):
    rising = [1, 1, 2, 3, 3, 5, 8, 9, 14, 20]
    assert read(daily("date,cases", rising), until="2021-01-13").count == 66
    assert read(daily("date,total", rising), cumulative=False).warnings == ()


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("district=A", [2, 9, 12]),
        ("District = b", [7, 5]),
        ("district!=B", [2, 9, 12]),
        ({"district": ["A", "B"]}, [2, 16, 17]),
        (["district=A,B", "date=2021-04-02"], [16]),
    ],
)
def test_where_keeps_rows(read, where, expected):
    assert curve(read(DISTRICTS, where=where, sum=True)) == expected


def test_counts_may_include_those_never_infected(read):
    cases = read(lines("day,cases / 1,2 / 2,5 / Inf,10 / Inf,3"), None, count_column="cases")
    assert (cases.count, cases.population) == (7, 20)


def test_a_value_may_hold_a_comma(read):
    content = DISTRICTS.replace("A", '"Korea, South"')
    assert curve(read(content, where="district=Korea, South")) == [2, 9, 12]
    assert read(content, where='district="Korea, South",B', sum=True).count == 35


def test_several_columns_of_counts_are_added(read):
    content = lines("day,boys,girls / 1,1,0 / 2,4,3 / 3,2,2 / Total,7,5")
    assert curve(read(content, count_column="boys,girls")) == [1, 7, 4]


WIDE = lines("Province,Lat,1/22/20,1/23/20,1/24/20,1/25/20 / A,31.8,1,3,6,7 / B,40.2,0,2,2,4")


def test_a_wide_table_of_running_totals(read):
    options = {"date_format": "%m/%d/%y", "cumulative": True}
    assert curve(read(WIDE, sum=True, **options)) == [1, 4, 3, 3]
    assert curve(read(WIDE, where="province=B", **options)) == [2, 0, 2]


def test_a_wide_table_headed_by_a_spreadsheets_day_numbers(read):
    cases = read(lines("ward,44299,44300,44301 / A,1,4,2"), date_format="excel")
    assert (curve(cases), cases.when(0)) == ([1, 4, 2], "2021-04-13")


def test_a_wide_table_with_totals_and_cases_of_no_date(read):
    content = lines(
        "ward,day 1,day 2,day 3,Unknown,Total / A,1,4,2,1,8 / B,0,3,1,0,4 / Total,1,7,3,1,12"
    )
    with pytest.raises(InputError, match=r'row 2, under "Unknown".*1 case of 12'):
        read(content, sum=True)
    assert curve(read(content, sum=True, missing="drop")) == [1, 7, 3]


def test_cases_with_no_time_are_counted_and_may_be_left_out(read):
    with pytest.raises(InputError, match=r"row 3: .*2 cases of 4.*--where ill=yes.*--missing drop"):
        read(PARTY)
    assert (read(PARTY, where="ill=yes").count, read(PARTY, where="ill=yes").warnings) == (2, ())
    assert "2 cases of 4 that had no time" in read(PARTY, missing="drop").warnings[0]
    everyone = read(lines("label,removal / 1,2.5 / 2,NA / 3,Inf"), None, missing="drop")
    assert (everyone.count, everyone.population) == (1, 3)
    assert read_cases([1.5, float("nan"), 2], population=9, missing="drop").count == 2


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (daily("date,total_cases", TOTALS), {}, [1, 3, 5, 6, 6, 0, 9, 6, 4, 2, 1]),
        (daily("date,cumulative cases", TOTALS), {}, [1, 3, 5, 6, 6, 0, 9, 6, 4, 2, 1]),
        (daily("date,cases", TOTALS), {}, [1, 3, 5, 6, 6, 0, 9, 6, 4, 2, 1]),
        (daily("date,total", [1, 3, "", 3, 8]), {}, [1, 2, 0, 0, 5]),
        (daily("date,total", [1, 3, 0, 3, 8]), {}, [1, 2, 0, 0, 5]),
        (daily("date,Cumulative\n,cases", [1, 3, 4]), {}, [1, 2, 1]),
        (daily("date,cases", [1, 4, -1, 2]), {}, [1, 3, 0, 2]),
        (daily("date,cases", [1, 4, "", 2]), {}, [1, 4, 0, 2]),
        (DISTRICTS, {}, [2, 16, 17]),
        (DISTRICTS + "\n2021-04-01,All,2\n2021-04-02,All,16\n2021-04-03,All,17", {}, [2, 16, 17]),
        (DISTRICTS + "\n2021-04-01,UK,2\n2021-04-02,UK,16\n2021-04-03,UK,17", {}, [2, 16, 17]),
        (DISTRICTS.replace("A", "cases").replace("B", "deaths"), {}, [2, 9, 12]),
        (DISTRICTS.replace("A", "Cas").replace("B", "Décès"), {}, [2, 9, 12]),
        (
            lines("place,day 1,day 2 / N,3,5 / A,1,0 / B,2,5 / S,2,4 / C,1,1 / D,1,3"),
            {},
            [5, 9],
        ),
        (
            lines("day,boys,girls,all / 1,1,0,1 / 2,4,3,7"),
            {"count_column": "boys,girls,all"},
            [1, 7],
        ),
        (daily("Cumulative cases by day\ndate,cases", [1, 3, 4, 9]), {}, [1, 2, 1, 5]),
        (daily("date,what,n", [f"Cumulative cases,{n}" for n in (1, 3, 4)]), {}, [1, 2, 1]),
        (lines("date,ward,cases / 2021-04-01,A,1 / ,B,2 / 2021-04-02,A,3 / ,B,4"), {}, [3, 7]),
        (lines("ward,Before,2021-04-01,2021-04-02 / A,6,1,4"), {}, [1, 4]),
        (
            lines("id,season,week / 1,2018/19,40 / 2,2018/19,41 / 3,2019/20,40"),
            {"column": "week"},
            [1, 1],
        ),
        (PARTY, {}, [1, 0, 1]),
        (lines("onset / 2021-04-03 / not ill / 2021-04-04"), {}, [1, 1]),
        (WIDE.replace("Province", "total"), {"cumulative": True}, [1, 4, 3, 3]),
        (lines("year,week,cases / 2014,52,1 / 2014,53,2 / 2015,1,3"), {}, [1, 2, 3]),
        (
            counts("year,week,cases", [w[2:] for w in weeks("{year},{week}")]),
            {"column": "week"},
            COUNTS,
        ),
        (counts("date,cases", dated(DAYS, "%y%m%d")), {}, COUNTS),
        (counts("date,cases", dated(DAYS, "%d/%m/%y")), {}, COUNTS),
        (lines("onset / 2021-04-12 / 13/04/2021 / 14/04/2021"), {}, [1, 1, 1]),
        (lines("onset / 2021-04-12 10:00 / 2021-04-13 / 2021-04-14 08:00"), {}, [1, 1, 1]),
        (counts("date,cases", [d - DAY * (d.day == 20) for d in MONDAYS]), {}, COUNTS),
        (counts("date,cases", MONDAYS), {"resolution": 10}, COUNTS),
        (counts("week,cases", weeks("{year}-W{week:02}")), {"resolution": 1}, COUNTS),
        (daily("date,cases", COUNTS), {"resolution": 1.25}, COUNTS),
        (daily("date,cases", GROWING), {"resolution": 7, "until": "2021-01-20"}, [9, 31]),
        (daily("date,cases", GROWING[:4]), {"resolution": 7, "until": "2021-01-04"}, [1]),
    ],
    ids=lambda value: str(value)[:40],
)
def test_following_each_refusals_last_flag_leads_to_the_truth(read, content, options, expected):
    with pytest.raises(InputError):
        read(content, 1000, **options)
    for _ in range(4):
        try:
            cases = read(content, 1000, **options)
        except InputError as error:
            options = options | keywords(str(error))
    assert curve(cases) == expected


@pytest.mark.parametrize(
    "header",
    ["date,district,xyz", "date,sex,xyz", "date,district name,xyz", "date,district,patient"],
)
def test_counts_under_any_heading_are_not_taken_for_a_line_list(read, header):
    content = DISTRICTS.replace("date,district,confirm", header)
    numbered = "\n".join(f"{row or 'id'},{line}" for row, line in enumerate(content.split("\n")))
    for table in (content, numbered):
        with pytest.raises(InputError, match="--count-column"):
            read(table)
        assert read(table, sum=True).count == 35


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (counts("week,cases", [1, 2, 3, 4, 49, 50, 51, 52]), {}, "both ends.*--year YYYY"),
        (counts("month,day,cases", dated(DAYS, "%m,%d")), {}, "--year YYYY"),
        (counts("date,cases", dated(DAYS, "%d %B")), {}, "lacks its year.*--year YYYY"),
        (lines("week,day,cases / 1,6,1 / 1,7,2 / 2,1,3"), {"column": "day"}, "--column week"),
        (lines("year,week,n / 2021,52,1 / 2021,53,2 / 2022,1,3"), {}, "row 3: .*not a week"),
        (lines("w,n / 2021-04-05 to 2021-04-11,3 / 2021-04-08 to 2021-04-14,1"), {}, "overlaps"),
        (daily("date,cases", COUNTS), {"cumulative": True, "falls": "backfill"}, "Leave out --cum"),
        (daily("date,cases", [1, -2, 3]), {"falls": "backfill"}, "row 3: .*takes away more"),
        (PARTY, {"cumulative": True}, "is for counts"),
        (lines("date,Year 7,Year 8 / 2021-04-01,1,2 / 2021-04-05,5,9"), {}, "--count-column"),
        (counts("date,cases", dated(DAYS, "%d.%m")), {}, "%d.%m, with --year"),
        (counts("date,cases", dated(DAYS, "%m%d")), {}, "%m%d, with --year"),
        (
            lines("onset / 30/03/2021 / 31/03/2021 / 2021-01-04 / 2021-02-04"),
            {"date_format": "%d/%m/%Y"},
            "swaps their day and month",
        ),
        (
            counts("year,week,cases", weeks("{year},{week}"), [1, 3, 8, 17, 12, 19, 22, 23]),
            {"cumulative": True, "falls": "backfill"},
            "row 6: .*starts again with the new year",
        ),
        (DISTRICTS, {"where": "district=C"}, 'No row has "C".*"A", "B"'),
        (DISTRICTS, {"where": "ward=A"}, 'no column "ward"'),
        (DISTRICTS, {"where": "district"}, "COLUMN=VALUE"),
        (DISTRICTS, {"where": ["district=B", "date=2021-04-01"]}, "No row passes"),
        (DISTRICTS, {"missing": "keep"}, "refuse or drop"),
        (DISTRICTS, {"sum": "no"}, "True or False"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_what_cannot_be_known_is_refused(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (daily("date,in_bed", COUNTS), "ill at each time"),
        (
            PARTY.replace("no,NA", "no,2021-04-04")
            .replace("Yes", "yes")
            .replace("no,\n", "yes,2021-04-03\n"),
            "--where 'ill!=no'",
        ),
        (counts("date,cases", [DAYS[0] + DAY * d for d in (0, 3, 7, 10, 14, 17, 21, 24)]), "lumps"),
        (daily("date,per day", COUNTS), "exactly one row"),
        (counts("date,cases", dated(DAYS, "2021-%m-%d")), "Check the years"),
        (counts("year,week,cases", weeks("2019,{week}")), "Check the years"),
        (counts("day,cases", [1, 2, 3, 4, 5, 12, 19, 26], [*COUNTS[:7], 2]), "a week apart"),
        (lines("id,time / 1,2200 / 2,2230 / 3,0030 / 4,0100"), "hours and minutes"),
        (lines("onset,result / 2021-04-01,positive / 2021-04-02,negative"), "result!=negative"),
        (lines("name,2021-04-01,2021-04-02,2021-04-03 / Ann,1,1,0"), "marked on every day"),
    ],
    ids=lambda value: value[:24],
)
def test_what_may_be_another_kind_of_table_gets_a_warning(read, content, doubt):
    options = {"count_column": 2} if "in_bed" in content else {}
    assert doubt in read(content, **options).warnings[0]


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("Date,Cases,,\n,Male,Female,Total", "cases total"),
        ("Date,Male,Female,Cases,,\n,,,new,,", "new"),
        (",Cases,,\nDate,Male,Female,All", "all"),
        ("Date,Male,Female,Cases\n-,-,-,-", "cases"),
        ("Date,Male,Female,Cases\nyyyy-mm-dd,--,\N{EN DASH},(n)", "cases"),
    ],
)
def test_headers_of_two_rows(read, header, column):
    assert curve(read(daily(header, [f"{n},0,{n}" for n in COUNTS]), count_column=column)) == COUNTS
