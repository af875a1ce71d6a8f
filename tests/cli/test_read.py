import datetime
import json

import pytest

import jaxsir
from tests.data.support import COUNTS, lines
from tests.support import KEY, Z, monte_carlo_error

MONDAYS = [datetime.date(2021, 4, 5) + datetime.timedelta(7 * week) for week in range(8)]
MISTYPED = "onset\n2021-04-03\n2021-04-05\n2021-04-08\n2012-04-09\n2021-04-11\n"
STACKED = lines(
    "year,week,place,total / 2020,52,A,1 / 2020,52,B,0 / 2020,53,A,5 / 2020,53,B,2 / 2021,1,A,4"
    " / 2021,1,B,2 / 2021,2,A,7 / 2021,2,B,2 / 2021,2,C,9 / ,,A,7"
)
FLAGS = "--cumulative --sum --falls backfill --where place=A,B --missing drop --weeks mmwr"


def test_read_gives_what_would_be_fitted_with_no_population(command, tmp_path):
    (tmp_path / "a.csv").write_text(STACKED)
    status, output, _ = command(f"read a.csv {FLAGS} --year-column year --json")
    result = json.loads(output)
    days = ["2020-12-20", "2020-12-27", "2021-01-03", "2021-01-10"]
    assert (status, len(result.pop("warnings"))) == (0, 2)
    assert result == {
        "population": None,
        "cases": 9,
        "resolution": 7,
        "column": "week",
        "count_column": "total",
        "first": days[0],
        "last": days[-1],
        "until": None,
        "set_aside": 0,
        "unrecorded": [],
        "counts": [{"time": day, "count": n} for day, n in zip(days, [1, 5, 0, 3], strict=True)],
    }
    assert "2020-12-27  5 █████\n2021-01-03  0\n" in command(f"read a.csv {FLAGS}")[1]


@pytest.mark.parametrize("flags", ["", "--resolution 0", "--resolution 7", "--until 50"])
def test_the_curve_is_short_and_holds_every_case(command, flags):
    bars = command(f"read abakaliki {flags}")[1].splitlines()[3:]
    assert len(bars) <= 30
    assert sum(int(bar.split()[1]) for bar in bars) == (17 if "until" in flags else 30)


def test_months_are_shown_and_not_split(command, tmp_path):
    (tmp_path / "a.csv").write_text(lines("month,cases / 2021-01,1 / 2021-02,4 / 2021-03,2"))
    result = json.loads(command("read a.csv --json")[1])
    assert (result["resolution"], result["counts"][1]) == (None, {"time": "2021-02-01", "count": 4})
    status, _, errors = command("fit a.csv --population 100 --resolution 30")
    assert (status, "differ in length" in errors) == (2, True)


def test_read_shows_the_cases_of_a_saved_fit(command, request):
    path = request.config.rootpath / "tests" / "analysis" / "format_1.nc"
    result = json.loads(command(f"read {path} --json")[1])
    assert sum(row["count"] for row in result["counts"]) == jaxsir.load_fit(path).cases.count


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_a_warning_about_the_data_comes_first_and_again_beside_the_result(command, tmp_path):
    (tmp_path / "a.csv").write_text(MISTYPED)
    _, output, errors = command("fit a.csv --population 20 --resolution 0 --draws 50 --warmup 50")
    assert errors.count("2012-04-09 (row 5)") == 1
    assert errors.index("2012-04-09 (row 5)") < errors.index("warming up")
    assert output.splitlines()[-1].startswith("Warning: The date 2012-04-09 (row 5)")


def test_in_python_it_comes_before_any_sampling(monkeypatch):
    monkeypatch.delattr("jaxsir.analysis.fitting.fit.start_chains")
    with pytest.raises(jaxsir.FitWarning, match="2012-04-09"):
        jaxsir.fit(KEY, jaxsir.Cases(MISTYPED.split()[1:], 20))


@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
@pytest.mark.parametrize(
    ("source", "unit"),
    [
        ({"week": [49, 50, 51, 52, 1, 2, 3, 4], "cases": COUNTS}, 1),
        ({"onset": [day for day, n in zip(MONDAYS, COUNTS, strict=True) for _ in range(n)]}, 7),
    ],
)
@pytest.mark.thorough
def test_eight_weeks_give_their_mean_period_however_they_are_written(source, unit):
    periods = jaxsir.fit(KEY, jaxsir.read_cases(source, population=100)).draws["mean_period"] / unit
    # The reference has three digits, and the prior's scale moves the third.
    assert periods.mean() == pytest.approx(0.815, abs=Z * monte_carlo_error(periods) + 0.001)
