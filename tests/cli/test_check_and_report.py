import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxsir
from jaxsir.cli import reporting
from jaxsir.numerics.validation import InputError
from tests.analysis.checking import stand_in
from tests.report.reading import Page

pytestmark = pytest.mark.compile_bound

STATS = {"mean", "sd", "q2.5", "median", "q97.5"}
# Two waves of ten cases, ten weeks apart.
WAVE = [0, 2, 4, 5, 5, 5, 6, 7, 8, 11]
DATES = np.datetime64("2021-03-01") + np.array([*WAVE, *np.add(WAVE, 70)], "m8[D]")


def save_stand_in(**record):
    cases = jaxsir.Cases([0, 1, 3, 4], 30, **record)
    more = {"infectious_now": np.arange(200) % 3} if record else {}
    jaxsir.save_fit(stand_in(cases, beta=np.linspace(0.5, 1, 200), gamma=0.5, more=more), "fit.nc")


@pytest.mark.parametrize(
    "source", ["<i>it's.nc", pytest.param("<i>it's.csv", marks=pytest.mark.long)]
)
def test_check_flags_two_waves_in_json_and_in_the_report(command, source):
    if source.endswith(".nc"):
        jaxsir.save_fit(stand_in(jaxsir.Cases(DATES, 30), beta=0.4, gamma=0.2), source)
    else:
        Path(source).write_text("\n".join(["onset", *map(str, DATES)]))
    flags = "--population 30 --replicates 400 --json --report a.html"
    status, out, notes = command(f"check {source} {flags}")
    result = json.loads(out, parse_constant=pytest.fail)
    checks = result["checks"]
    assert (status, result["cases"], result["condition"]) == (0, 20, "major")
    assert {"parameters", "priors", "seed", "warnings", "seconds"} < set(result)
    assert all(STATS | {"observed", "p_value"} <= set(each) for each in checks.values())
    assert (checks["longest_gap"]["observed"], checks["peak_count"]["observed"]) == (59, 3)
    assert checks["peak_time"]["observed_date"] == "2021-03-06"
    assert result["failed"] == [name for name in checks if checks[name]["p_value"] < 0.01] != []
    assert result["replicates"]["curves"]["least_cases"] == 20
    page = Page(Path("a.html"))
    assert "Wrote a.html" in notes
    assert "The model fits these data poorly" in page.text
    assert "Outbreak report: <i>it's" in page.text
    assert shlex.join(sys.argv) in page.text


def test_a_statistic_that_was_conditioned_on_has_a_null_p_value(command):
    save_stand_in()
    line = "check fit.nc --condition final_size --replicates 200"
    assert json.loads(command(f"{line} --json")[1])["checks"]["final_size"]["p_value"] is None
    assert "the number of cases: 200 outbreaks of exactly 4 cases" in command(line)[1]


def test_a_report_is_written_and_says_why_if_the_checks_cannot_be_made(command, monkeypatch):
    def refuse(*_):
        raise InputError("Too slow.")

    monkeypatch.setattr(reporting, "checked", refuse)
    save_stand_in()
    status, _, notes = command("fit fit.nc --report a.html --time-unit weeks")
    text = Page(Path("a.html")).text
    assert status == 0
    assert all("could not be made" in each and "Too slow." in each for each in (notes, text))
    assert "from week 0 to week 4" in text


@pytest.mark.long
def test_the_reports_of_fit_and_forecast_include_the_checks(command):
    assert command("fit abakaliki --report a.html")[0] == 0
    assert "found by 8 checks" in Page(Path("a.html")).text
    save_stand_in(until=5)
    assert command("forecast fit.nc --horizon 5 --report a.html")[0] == 0
    page = Page(Path("a.html"))
    assert page.sections[-5:] == ["checks", "forecast", "pairs", "traces", "reproduce"]
    assert "The shape of the curve" in page.text


@pytest.mark.thorough
def test_the_report_of_a_simulation_describes_its_runs(command):
    flags = "--population 100 --r0 2 --mean-period 4 --until 30 --out runs.csv --report a.html"
    assert command(f"simulate {flags}")[0] == 0
    sizes = np.loadtxt("runs.csv", delimiter=",", skiprows=1, usecols=1)
    page = Page(Path("a.html"))
    page.assert_self_contained()
    assert page.sections == ["findings", "warnings", "assumptions", "runs", "sizes", "reproduce"]
    assert f"{np.sum(sizes >= 10)} of 1,000 runs became major outbreaks" in page.text
    assert "still going at time 30" in page.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit abakaliki --report nowhere/a.html", "cannot be written"),
        ("check abakaliki --report a.pdf", "must end in .html"),
        ("forecast abakaliki --until 50 --horizon 7 --report .", "must end in .html"),
        ("simulate --population 9 --r0 1 --gamma 1 --out a.csv --report no/a.html", "cannot be"),
        ("fit abakaliki --latent 0,2 --report a.html", "can hold one fit"),
        ("fit abakaliki --time-unit days", "Add --report"),
        ("check abakaliki --latent 0,2", "single value"),
        ("check abakaliki --condition big", 'no condition "big"'),
        ("check abakaliki --population 1000 --condition major", "has 100 cases or more"),
        ("check abakaliki --replicates 10", "at least 200"),
        ("check abakaliki --interval 0.5", "multiple of the resolution"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, line, message):
    status, out, notes = command(line)
    assert (status, out, list(Path().iterdir())) == (2, "", [])
    assert message in notes
    assert "Compiling" not in notes
