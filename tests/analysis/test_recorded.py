"""Fits to data as people have them: rounded, ongoing, and in any unit."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsir
from jaxsir import FitWarning
from jaxsir.analysis.sir import hidden_case_limit
from tests.support import KEY, assert_equal_trees, assert_same_posterior, cases_named, shared_file

TIMES = cases_named("abakaliki").removal_times
KNOWN_PERIOD = {"gamma": dist.Gamma(10.0, 100.0)}
DAY = 86_400.0


@pytest.mark.thorough
def test_a_line_list_its_counts_and_a_shifted_copy_give_the_same_draws():
    days, counts = np.unique(TIMES, return_counts=True)
    dates = np.datetime64("1967-04-05") + days.astype("m8[D]")
    listed, *others = (
        jaxsir.fit(KEY, cases)
        for cases in (
            jaxsir.Cases(TIMES, 120),
            jaxsir.Cases(dates, 120, counts=counts),
            jaxsir.Cases(TIMES + 1e9, 120),
        )
    )
    assert (listed.sampler, listed.warnings) == ("combined", [])
    for other in others:
        for name in ("beta", "gamma"):
            np.testing.assert_array_equal(other.draws[name], listed.draws[name])


@pytest.mark.parametrize(
    ("until", "model"),
    [
        (None, {}),
        pytest.param(50, {}, marks=pytest.mark.long),
        pytest.param(None, {"period": "gamma", "shape": 2}, marks=pytest.mark.long),
        pytest.param(50, {"period": "gamma", "shape": 2}, marks=pytest.mark.long),
    ],
)
@pytest.mark.thorough
def test_seconds_give_the_posterior_of_days_rescaled(until, model):
    def fitted(unit, origin):
        end = until and origin + unit * until
        cases = jaxsir.Cases(origin + unit * TIMES, 120, resolution=unit, until=end)
        priors = {"gamma": dist.Gamma(10.0, 100.0 * unit)}
        priors |= {} if until else {"beta": dist.Gamma(1.0, 0.001 * unit)}
        return jaxsir.fit(KEY, cases, priors=priors, **model)

    days, seconds = fitted(1.0, 0.0), fitted(DAY, 1e9)
    for name in ("beta", "gamma"):
        seconds.draws[name] *= DAY
    assert_same_posterior(days, seconds)


@pytest.mark.long
def test_millions_of_intervals_cost_no_more_and_approach_exact_times():
    priors = dict.fromkeys(("beta", "gamma"), dist.Gamma(1.0, 0.001 * DAY))
    fine, exact = (
        jaxsir.fit(KEY, jaxsir.Cases(TIMES * DAY, 120, resolution=width), priors=priors)
        for width in (1, 0)
    )
    assert_same_posterior(fine, exact)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.long
def test_an_ongoing_fit_resumes_and_warns_only_if_the_period_is_left_open():
    cases = jaxsir.Cases(TIMES, 120, until=50)
    with pytest.warns(FitWarning, match="depend on the prior.*--mean-period"):
        assert jaxsir.fit(KEY, cases, draws=300).priors["R0"] == "Gamma(2, 0.5)"
    half, whole = (jaxsir.fit(KEY, cases, priors=KNOWN_PERIOD, draws=n) for n in (100, 200))
    assert_equal_trees(half.resume(100).draws, whole.draws)


@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
@pytest.mark.long
def test_the_weight_of_everyone_being_infected_is_told():
    """Under the textbook priors it is 99%, by quadrature of the exact likelihood."""
    cases = cases_named("abakaliki", until=50.5)
    fit = jaxsir.fit(KEY, cases, priors={"beta": dist.Gamma(1.0, 0.001)}, draws=50, warmup=50)
    assert any("everyone is already infected" in text and "99%" in text for text in fit.warnings)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["exact", "combined"])
def test_room_for_hidden_cases_grows_as_needed_and_not_with_the_population(sampler, monkeypatch):
    cases = jaxsir.Cases(TIMES, 7_000_000, until=50)
    roomy = jaxsir.fit(KEY, cases, priors=KNOWN_PERIOD, sampler=sampler)
    monkeypatch.setattr(hidden_case_limit, "first", lambda cases: cases.count + 4)
    cramped = jaxsir.fit(KEY, cases, priors=KNOWN_PERIOD, sampler=sampler)
    assert cramped.draws["infectious_now"].max() > 20
    assert max(roomy._model.posterior.slots, cramped._model.posterior.slots) < 600
    assert_same_posterior(roomy, cramped)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
@pytest.mark.parametrize("model", [{}, {"period": "gamma", "shape": 2}], ids=["markov", "gamma"])
@pytest.mark.parametrize(
    ("times", "until", "words"),
    [
        ([3], None, "One case"),
        ([3], 3, "One case"),
        ([3] * 12, None, "one interval or two"),
        ([*TIMES, -3287], None, "far"),
    ],
    ids=["one", "one so far", "one day", "wrong year"],
)
def test_awkward_records_finish_with_a_true_warning(times, until, words, model):
    fit = jaxsir.fit(KEY, jaxsir.Cases(times, 120, until=until), **model)
    assert any(words in text for text in fit.warnings)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        ("teaching.txt", {}, 18),
        ("teaching_one_case.txt", {}, 1),
        ("teaching_all_infected.txt", {}, 51),
        ("abakaliki_1967_dated32.csv", {"population": 120, "column": "onset_date"}, 32),
        ("hagelloch_1861.csv", {"population": 188, "column": "rash_date"}, 188),
        (
            "norovirus_derbyshire_2001_daily.csv",
            {"population": 492, "count_column": "first_absent"},
            186,
        ),
        ("ebola_kikwit_1995.csv", {"population": 200_000, "count_column": "onsets"}, 292),
    ],
)
def test_real_files_converge(name, options, count):
    fit = jaxsir.fit(KEY, jaxsir.read_cases(shared_file(name), **options))
    assert (fit.cases.count, fit.converged) == (count, True)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
def test_thousands_of_real_cases_give_draws_that_are_nearly_independent():
    """At that rate the default fit converges, in ten times as many draws."""
    source = shared_file("ebola_sierraleone_2014_daily.csv")
    cases = jaxsir.read_cases(source, population=7_000_000, count_column="onsets_confirmed")
    summary = jaxsir.fit(KEY, cases, chains=2, draws=100).summary()
    assert cases.count == 8_358
    assert min(row["ess_bulk"] for row in summary.values()) > 200 / 3
