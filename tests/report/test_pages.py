"""The pages: what they hold, in what order, and that they harm nothing."""

import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure

import jaxsir
from jaxsir import report
from jaxsir.report.pages import figures
from tests.analysis.checking import stand_in
from tests.report.reading import Page
from tests.support import KEY

HOSTILE = '<script>alert("x")</script> & $\\bad{$ \N{CJK UNIFIED IDEOGRAPH-75C5}'
DATES = ["2021-04-05", "2021-04-07", "2021-04-08", "2021-04-08", "2021-04-12"]
FIT_SECTIONS = ["findings", "cases", "warnings", "assumptions", "estimates", "checks"]


@pytest.fixture(scope="module")
def fit():
    cases = jaxsir.read_cases({HOSTILE: DATES}, population=30, until="2021-04-13")
    draws = {"beta": np.linspace(0.2, 0.6, 201), "gamma": 0.25}
    more = {"infectious_now": np.arange(201) % 4}
    result = stand_in(cases, **draws, more=more, priors={"gamma": 0.25})
    return replace(result, warnings=[HOSTILE], converged=False)


@pytest.fixture(scope="module")
def forecast(fit):
    return jaxsir.forecast(KEY, fit, 7.5, threshold=5)


def test_a_whole_page_is_in_order_keeps_text_as_text_and_leaves_matplotlib_alone(
    fit, forecast, tmp_path
):
    check = jaxsir.check(KEY, fit, statistics={HOSTILE: np.mean}, replicates=200)
    check = replace(check, p_values=check.p_values | {HOSTILE: 0.001})
    words = {"title": f"{HOSTILE}\udcff", "command": HOSTILE}
    # With the user's settings, this would need LaTeX.
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(dict.items(matplotlib.rcParams))
        report.write_fit(tmp_path / "a.html", fit, check=check, forecast=forecast, **words)
        assert dict(dict.items(matplotlib.rcParams)) == before
    page = Page(tmp_path / "a.html")
    page.assert_self_contained()
    assert page.sections == [*FIT_SECTIONS, "forecast", "pairs", "traces", "reproduce"]
    # The title twice, the failed check twice, the warning, the column and the command.
    assert page.text.count(HOSTILE) == 7
    for sentence in (
        "5 cases among 30 people, from 5 April 2021 to 12 April 2021, observed up to 13 April 2021",
        "Do not rely on these figures",
        "The model fits these data poorly",
        "about 1.6 others on average (0.84 to 2.4)",
        f"can grow large, is {175 / 201:.0%}",
        "The mean infectious period was held at 4 days",
        f"already over is {51 / 201:.0%}",
        "The last is shorter",
    ):
        assert sentence in page.text


def test_the_fans_show_the_forecast(forecast):
    total, removals = (
        report.plot_forecast(forecast, Figure().subplots(), quantity=name)
        for name in ("total", "removals")
    )
    observed, median = total.lines[:2]
    assert tuple(observed.get_xydata()[-1]) == tuple(median.get_xydata()[0]) == (9, 5)
    assert tuple(median.get_xydata()[-1]) == (16.5, 5 + np.median(forecast.draws["new_removals"]))
    assert [bar.get_height() for bar in removals.patches] == [1, 1, 2, 1]


def test_a_page_without_checks_says_so_and_repeats_exactly(tmp_path):
    priors = {"beta": 1.0, "gamma": 2.0}
    fit = stand_in(jaxsir.Cases([2.5], 9), beta=1.0, gamma=2.0, latent=3.0, priors=priors)
    for name in "ab":
        report.write_fit(tmp_path / f"{name}.html", fit, time_unit="weeks")
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()
    text = Page(tmp_path / "a.html").text
    for sentence in ("at week 2.5", "was not checked", "infectious 3 weeks after", "held at 0.5,"):
        assert sentence in text


def test_a_failure_leaves_the_old_page_and_nothing_else(fit, forecast, tmp_path, monkeypatch):
    path, other = tmp_path / "a.html", stand_in(jaxsir.Cases([0, 1], 9), beta=1.0, gamma=1.0)
    path.write_text("old")
    for call, message in (
        (lambda: report.write_fit(tmp_path / "a.pdf", fit), "must end in .html"),
        (lambda: report.write_fit(path, other, forecast=forecast), "for this fit"),
        (lambda: report.write_fit(path, fit, check=forecast), "result of jaxsir.check"),
        (lambda: report.write_fit(path, fit, time_unit="weeks"), "Dates are measured in days"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    monkeypatch.setattr(figures, "_svg", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        report.write_fit(path, fit)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "until"),
    [
        (jaxsir.SIR(1, 0.0, dist.Delta(1.0)), None),
        (jaxsir.SIR(50, 1.0, dist.Exponential(1.0), initial=0), None),
        (jaxsir.SIR(50, 1.0, dist.Exponential(1.0)), 0),
        (jaxsir.SIR(50, 1e-6, dist.Exponential(1e-7), removed=20), None),
        (jaxsir.SIR(50, 1.0, dist.HalfCauchy(1.0)), 30),
    ],
)
@pytest.mark.parametrize("runs", [1, 300])
def test_odd_simulations_have_pages(model, until, runs, tmp_path):
    report.write_simulation(tmp_path / "a.html", KEY, model, runs, until=until)
    Page(tmp_path / "a.html").assert_self_contained()


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_the_page_of_any_model_describes_major_outbreaks_apart(tmp_path):
    model = jaxsir.ready_made.seir(400, 2.0, 1.0, 1.0)
    report.write_simulation(tmp_path / "a.html", KEY, model, 301)
    sizes = jaxsir.ensemble(KEY, model, 301).final_size
    major, page = sizes[sizes >= 40], Page(tmp_path / "a.html")
    page.assert_self_contained()
    assert f"{len(major)} of 301 runs became major" in page.text
    assert "the chance would be 50%" in page.text
    middle = np.quantile(major, 0.5, method="inverted_cdf")
    assert f"In a major outbreak, the number of cases was about {middle} " in page.text


@pytest.mark.thorough
def test_matplotlib_is_loaded_only_to_draw_and_pyplot_never():
    code = (
        "import sys, jaxsir.cli.main; print('matplotlib' in sys.modules); "
        "from jaxsir.report.pages import figures; from functools import partial; "
        "plot = partial(jaxsir.report.plot_cases, jaxsir.Cases([0, 1], 9))\n"
        "with figures.styled(): figures.wide(plot, '', '', '')\n"
        "print('matplotlib' in sys.modules, 'matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\nTrue False\n"
