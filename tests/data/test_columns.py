import pytest

from jaxsir import read_cases
from jaxsir.numerics.validation import InputError
from tests.support import ROOT

SHARED = ROOT.parent / "shared" / "data"


def table(header, *columns):
    """A CSV text in which D stands for April 2021."""
    rows = zip(*(column.replace("D", "2021-04-").split() for column in columns), strict=True)
    return "\n".join([header, *map(",".join, rows)])


DAILY, TIED = "D01 D02 D03 D04", "D01 D01 D01 D09"
IDS, COUNTS, AGES = "1 2 3 4", "2 0 5 3", "34 8 61 8"


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (table("id,onset,age", IDS, DAILY, AGES), {}, ("onset", None, 4)),
        (table("date,Age (years)", DAILY, AGES), {}, ("date", None, 4)),
        (table("case,day,age", IDS, "0 1 1 5", AGES), {}, ("day", None, 4)),
        (table("id,dob,onset", IDS, DAILY, TIED), {}, ("onset", None, 4)),
        (table("id,onset,confirmed", IDS, TIED, "1 0 1 1"), {}, ("onset", None, 4)),
        (table("onset,ward", TIED, COUNTS), {}, ("onset", None, 4)),
        (table("id,onset,n_contacts", IDS, TIED, COUNTS), {}, ("onset", None, 4)),
        (table("", IDS, TIED, AGES), {}, ("2", None, 4)),
        (table("", IDS, DAILY), {}, ("2", None, 4)),
        (table("date,cases", DAILY, COUNTS), {}, ("date", "cases", 10)),
        (table("N,Day", COUNTS, IDS), {}, ("Day", "N", 10)),
        (table("date,day,NewCases", DAILY, IDS, COUNTS), {}, ("date", "NewCases", 10)),
        (table(",date,confirmed", IDS, DAILY, COUNTS), {}, ("date", "confirmed", 10)),
        (table("date,day total", DAILY, COUNTS), {}, ("date", "day total", 10)),
        (table("Measles,school\nday,count", IDS, COUNTS), {}, ("day", "count", 10)),
        (table("Measles\nday", IDS), {}, ("day", None, 4)),
        (table("Datum,Fälle", DAILY, COUNTS), {}, ("Datum", "Fälle", 10)),
        (table("a,b", DAILY, COUNTS), {"count_column": "B"}, ("a", "b", 10)),
        (table("a,b", DAILY, COUNTS), {"count_column": "none"}, ("a", None, 4)),
        (table("a,Rash Date", DAILY, TIED), {"column": "rash_date"}, ("Rash Date", None, 4)),
        (table("", IDS, COUNTS), {"count_column": 2}, ("1", "2", 10)),
        (table("", IDS, COUNTS), {"column": "2"}, ("2", None, 4)),
        (table("date,2020,2021", DAILY, AGES, COUNTS), {"count_column": 3}, ("date", "2021", 10)),
    ],
)
def test_columns_are_chosen_when_only_one_can_be_meant(read, content, options, expected):
    cases = read(content, **options)
    assert (cases.column, cases.count_column, cases.count) == expected
    assert f'column "{cases.column}"' in str(cases)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (table("onset,rash", DAILY, TIED), {}, 'columns "onset", "rash". Pass --column'),
        (table("onset,reported", "NA NA NA NA", TIED), {}, '"onset", "reported"'),
        (table("", IDS, COUNTS), {}, "columns 1, 2. .*--count-column"),
        (table("", DAILY, COUNTS), {}, "--count-column with 2, or --count-column none"),
        (table("date,value", DAILY, COUNTS), {"column": "date"}, '--count-column with "value"'),
        (table("date,value", "D01 D03 D08 D09", COUNTS), {}, "--count-column"),
        (table("date,onset", DAILY, COUNTS), {}, '--count-column with "onset"'),
        (table("id,date,value", IDS, DAILY, COUNTS), {}, "--count-column"),
        (table("date,area,value", "D01 D01 D02 D02", "a b a b", COUNTS), {}, "--count-column"),
        (table("date,age,cases", TIED, AGES, COUNTS), {}, "--count-column"),
        (table("date,age_0_4,age_5_9", DAILY, AGES, COUNTS), {}, "--count-column"),
        (table("date,cases,deaths", DAILY, AGES, COUNTS), {}, 'one of "cases", "deaths"'),
        (table("date,case", DAILY, COUNTS), {}, "--count-column"),
        (table("date,deaths by age", DAILY, COUNTS), {}, "--count-column"),
        (table("date,value", DAILY, "0.5 1.5 2.5 2"), {}, "--count-column"),
        (table("date,value", DAILY, "<5 <5 <3 7"), {}, "--count-column"),
        (table("cases,date", IDS, DAILY), {}, "--count-column"),
        (table("date,cumulative", DAILY, IDS), {}, "--cumulative"),
        (table("date,total cases", DAILY, IDS), {}, "--cumulative"),
        (table("date,cumulative", DAILY, IDS), {"count_column": 2}, "running total"),
        (table("date,cases", DAILY, COUNTS), {"column": "cases"}, "looks like counts"),
        (table("cases", COUNTS), {}, "No column looks like dates or times"),
        (table("name,age", "a b c d", AGES), {}, "No column looks like dates or times"),
        (table("week,cases", "a b c d", COUNTS), {}, 'row 2: "a" is not a removal time'),
        (table("date,cases", DAILY, COUNTS), {"column": "day"}, 'no column "day".*"date", "cases"'),
        (table("date,date", DAILY, TIED), {"column": "date"}, "a number: 1 or 2"),
        (table("day,n", IDS, COUNTS), {"column": "n", "count_column": "n"}, "are both"),
    ],
)
def test_otherwise_the_candidates_are_listed(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (table("day,cases", "1 2 3 4 5", "1 2 4 7 9"), "running total"),
        (table("id,onset", "1 2 2 4", TIED), 'label "2" is in both row 3 and row 4'),
        (table("week ending,cases", "D01 D08 D15 D22", COUNTS), "start of each interval"),
        ("day\n1\n2\n\n4\n", "empty row 4"),
    ],
)
def test_what_may_be_a_mistake_gets_a_warning(read, content, doubt):
    (warning,) = read(content).warnings
    assert doubt in warning


@pytest.mark.parametrize(
    ("name", "options", "count", "span"),
    [
        ("teaching.txt", {"population": None}, 18, None),
        ("teaching_one_case.txt", {"population": None}, 1, None),
        ("teaching_all_infected.txt", {"population": None}, 51, None),
        ("abakaliki_1967_dated32.csv", {}, 32, 86),
        ("abakaliki_1967_dated32.csv", {"column": "onset_day"}, 32, 86),
        ("hagelloch_1861.csv", {"column": "rash_date"}, 188, 85),
        ("hagelloch_1861.csv", {"column": "prodrome_day"}, 188, 86),
        ("norovirus_derbyshire_2001_daily.csv", {"count_column": "first_absent"}, 186, 21),
        ("ebola_kikwit_1995.csv", {"count_column": "onsets"}, 292, 187),
        ("ebola_sierraleone_2014_daily.csv", {"count_column": "onsets_confirmed"}, 8358, 476),
    ],
)
def test_real_files_are_read_without_a_warning(name, options, count, span):
    if not SHARED.exists():
        pytest.skip("these files are not part of this project, and are not in ../shared/data")
    cases = read_cases(SHARED / name, **{"population": 10**5} | options)
    assert (cases.count, cases.warnings) == (count, ())
    if span is None:
        assert (cases.population, cases.resolution) == (51, 0)
    else:
        assert cases.removal_times[-1] - cases.removal_times[0] == span
    if "count_column" in options:
        with pytest.raises(InputError, match=f"--count-column .*{options['count_column']}"):
            read_cases(SHARED / name, population=10**5)
        with pytest.raises(InputError, match="looks like counts"):
            read_cases(SHARED / name, population=10**5, column=options["count_column"])
