"""Fits with changes, imports and holes, and all that follows from one."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import expm

import jaxsir
from jaxsir.analysis.checking.advice import advice_for, command_with
from jaxsir.analysis.checking.statistics import built_in, clustering
from jaxsir.analysis.comparison.compare import _on_endings
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.forecasting.forecast import checked_request
from jaxsir.analysis.observed.chains import Keys, Runner
from jaxsir.analysis.observed.problem import problem_of
from jaxsir.analysis.observed.search import at_mode, first_tuning, with_wide_band
from jaxsir.mcmc import ParticleTuning
from jaxsir.models.observed.course import Course
from tests.extended.references import (
    CASES,
    CLOSED,
    COUNTS,
    HELD,
    LOST,
    PEOPLE,
    Equations,
    quadrature,
    small_fit,
)
from tests.particles.test_fits import assert_moments
from tests.support import ALPHA, KEY, REFERENCE, Z, assert_mean, monte_carlo_error, shared_file

pytestmark = pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
FORMAT_2 = Path(__file__).with_name("format_2.nc")
INFORMED = {"R0": "Gamma(2, 0.5)", "gamma": "Gamma(10, 100)"}


def posterior_mean(function):
    """Of a function of the factor and the equations, which gives a value for each last state."""
    total = 0
    for factor, weight, equations in zip(*quadrature()[:2], quadrature()[3], strict=True):
        last = equations.last_weights(COUNTS, [1] * 6)
        total += weight * last @ function(factor, equations) / last.sum()
    return total


@pytest.mark.compile_bound
def test_a_change_its_r_and_its_evidence_match_quadrature():
    fit, (factors, weights, evidence, _) = small_fit(), quadrature()
    assert fit.sampler == "exact"
    assert_moments(np.log(fit.draws["change_1"]), {"mean": weights @ np.log(factors)})
    assert_moments(fit.draws["infectious_now"], {"mean": posterior_mean(lambda _, e: e.infected)})
    last = posterior_mean(lambda factor, each: 2 * factor * each.states[:, 0] / PEOPLE)
    assert_moments(fit.reproduction[..., -1], {"mean": last})
    np.testing.assert_array_equal(fit.reproduction_times, np.arange(6))
    line = jaxsir.report.plot_reproduction(fit, Figure().subplots()).lines[0]
    medians = np.quantile(fit.reproduction, 0.5, (0, 1), method="inverted_cdf")
    np.testing.assert_array_equal(line.get_ydata()[:-1], medians)
    for found in jaxsir.compare(KEY, [fit, fit], checks=False).models:
        assert abs(found["log_evidence"] - evidence) < Z * found["log_evidence_error"]
        assert found["probability"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.thorough
def test_a_forecast_keeps_the_changed_beta_and_the_imports():
    def removals(factor, each):
        return expm(each.generator(0.5 * factor) * 2) @ each.removed - each.removed

    forecast = jaxsir.forecast(KEY, small_fit(), 2, scenario=0.5)
    # The runs are of dependent draws, so their error is taken to be twice that of independent ones.
    draws = forecast.scenarios[0.5].draws["new_removals"]
    assert_mean(draws, posterior_mean(removals), slack=Z * draws.std() / np.sqrt(len(draws)))
    assert "final_size" not in forecast.draws


@pytest.mark.thorough
def test_the_cases_averted_are_those_of_an_unchanged_beta_less_those_that_came():
    fit, equations = small_fit(), Equations([1.0], 0.5, imports=0.2)
    left = expm(equations.generator(1.0) * 3) @ equations.states[:, 0]
    left = dict(zip(map(tuple, equations.states), left, strict=True))
    susceptible, infectious = (fit.states[name] for name in ("susceptible", "infectious"))
    before = zip(susceptible[..., 2].ravel(), infectious[..., 2].ravel(), strict=True)
    assert_mean(fit.averted, susceptible[..., -1].mean() - np.mean([left[s] for s in before]))


@pytest.mark.parametrize(
    "stages", [pytest.param(1, marks=pytest.mark.thorough), pytest.param(2, marks=pytest.mark.long)]
)
def test_replicates_are_recorded_with_the_data_s_holes_and_dates(stages):
    cases = jaxsir.Cases([0, 3], PEOPLE, until=4)
    options = {"closed": [-1, 2], "unrecorded": "1..1", "change_at": 3, "draws": 20, "warmup": 0}
    options |= {"period": "gamma", "shape": 2} if stages == 2 else {}
    fit = jaxsir.fit(KEY, cases, priors={"beta": 0.6, "gamma": 0.5, "change_1": 3.0}, **options)
    replicator = fit._model.replicator(KEY, fit.draws, 80)
    records = replicator.trials(np.arange(80), 250, PEOPLE).address
    counts = np.array([np.bincount(times.astype(int), minlength=5) for times in records])
    assert not counts[:, 1:3].any()
    equations = Equations([0.6] * 3 + [1.8] * 2, 0.5, stages)
    for first, third, fourth in [(1, 0, 0), (1, 1, 0), (2, 1, 1), (1, 0, 1), (1, 2, 2)]:
        rows = [first, LOST, CLOSED, third, fourth]
        chance = np.exp(equations.log_likelihood(rows, [2, 1, 1, 1, 1], False)) / 2
        assert_mean((counts == [first, 0, 0, third, fourth]).all(1), chance)


@pytest.mark.long
def test_the_samplers_agree_on_the_cases_from_outside_and_on_those_averted():
    options = {"change_at": 3, "imports": 0.2, "priors": HELD}
    for sampler in ("particle", "augmented"):
        fit = jaxsir.fit(KEY, CASES, sampler=sampler, **options)
        for name in ("imported", "infectious_now", "change_1"):
            both = [each.draws[name].astype(float) for each in (fit, small_fit())]
            error = np.hypot(*map(monte_carlo_error, both))
            assert abs(both[0].mean() - both[1].mean()) < Z * error, (sampler, name)
        error = 2 * np.hypot(fit.averted.std(), small_fit().averted.std()) / np.sqrt(2_000)
        assert abs(fit.averted.mean() - small_fit().averted.mean()) < Z * error


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"period": "weibull", "shape": 1.0}])
def test_a_forecast_lets_beta_go_on_wandering(options):
    """One step comes at the end of observation."""
    priors = {"beta": 0.9, "gamma": 0.5, "change_sd": 1.5}
    cases = jaxsir.Cases([0], PEOPLE, until=1)
    fit = jaxsir.fit(KEY, cases, change_every=1, priors=priors, draws=2_500, **options)
    draws, mean = jaxsir.forecast(KEY, fit, 1).draws["new_infections"], np.zeros(2)
    steps, weights = np.polynomial.hermite_e.hermegauss(16)
    for first, second in np.ndindex(16, 16):
        each = Equations([0.9, 0.9 * np.exp(1.5 * steps[first])], 0.5)
        later = expm(each.generator(each.betas[1] * np.exp(1.5 * steps[second])))
        last = weights[first] * weights[second] * each.last_weights([1, 0], [1, 1])
        mean += last @ (each.states[:, 0] - later @ each.states[:, 0]), last.sum()
    assert_mean(draws, mean[0] / mean[1], slack=Z * draws.std() / np.sqrt(len(draws)))


@pytest.mark.thorough
def test_a_band_that_cuts_off_a_large_count_after_closed_days_is_seen_and_widened(x64):
    counts = [1, 2, 3, 5, 9, 0, 0, 70, 25, 20, 15, 10, 0, 0, 12, 2, 1]
    cases, rates = jaxsir.Cases(np.arange(17), 220, counts=counts), {"beta": 0.9, "gamma": 0.35}
    problem = problem_of(cases, FitOptions(closed="5..6,12..13", priors=rates, sampler="exact"))
    assert problem.filter.sizes.band == cases.count
    sizes, keys, point = problem.filter.sizes._replace(band=112), Keys(KEY), np.zeros((1, 0))
    narrow = Runner(replace(problem, filter=replace(problem.filter, sizes=sizes)))
    still = ParticleTuning(point[0], np.zeros((0, 0)), 0.0)
    states = narrow.advance(keys.take(20), still, narrow.blanks(20), 0, 1).states
    assert states.hidden["crowded"].mean() > 0.5
    assert with_wide_band(keys, narrow, point).problem.filter.sizes.band == cases.count


@pytest.mark.long
def test_the_evidence_of_large_counts_is_that_of_quadrature(x64):
    counts, beta = [2, 10, 40, 95, 90, 50, 18, 6, 2], np.linspace(0.25, 0.55, 25)
    cases = jaxsir.Cases(7 * np.arange(9), 400, counts=counts)
    fit = jaxsir.fit(KEY, cases, priors={"beta": "Gamma(2, 4)", "gamma": 0.2}, draws=100)
    height = partial(jaxsir.likelihood.marginal_log_likelihood, cases.removal_times, 400)
    heights = jax.lax.map(lambda each: height(beta=each, gamma=0.2, resolution=7), beta)
    expected = np.log(np.trapezoid(np.exp(heights) * 16 * beta * np.exp(-4 * beta), beta))
    found = jaxsir.compare(KEY, [fit, fit], checks=False).models[0]
    assert abs(found["log_evidence"] - expected) < Z * found["log_evidence_error"]


def test_a_held_change_time_on_a_fine_grid_is_not_put_an_interval_early(x64):
    course = Course(0.1 * np.arange(1, 6), 0.0, "estimate")
    assert course.changes({"change_time_1": 0.3, "change_1": 2.0})[0][0] == pytest.approx(0.3)


def test_a_fit_in_format_2_opens():
    fit = jaxsir.load_fit(FORMAT_2)
    assert (fit.sampler, fit.cases.unrecorded, fit.reproduction.shape) == (
        "particle",
        ((1, 2),),
        (2, 10, 6),
    )
    assert (fit.priors["change_1"], fit._model.settings["closed"]) == ("LogNormal(0, 1)", [[4, 5]])
    last = fit.draws["R_1"] * fit.states["susceptible"][..., -1] / PEOPLE
    np.testing.assert_allclose(fit.reproduction[..., -1], last, rtol=1e-5)


@pytest.mark.thorough
def test_the_commands_go_from_a_file_to_a_comparison_and_a_report(command, tmp_path):
    rows = (f"2024-03-0{day + 4},{count}\n" for day, count in enumerate(COUNTS))
    (tmp_path / "c.csv").write_text("date,cases\n" + "".join(rows))
    flags = "c.csv --population 8 --until 2024-03-09 --set R0=2 --set gamma=0.5 --imports 0.2"
    flags += " --draws 300 --chains 2"
    status, output, _ = command(f"fit {flags} --change-at 2024-03-07 --out a.nc --json")
    found = json.loads(output)
    assert (status, found["reproduction"][3]["time"]) == (0, "2024-03-07")
    assert found["probability_below_one"] == found["reproduction"][-1]["probability_below_one"]
    assert {"change_1", "R_1", "imported"} <= found["parameters"].keys()
    assert json.loads(command("fit a.nc --json")[1])["averted"] == found["averted"]
    assert command(f"fit {flags} --change-at 2024-03-08 --out b.nc --report r.html")[0] == 0
    page = (tmp_path / "r.html").read_text()
    places = [page.index(f'id="{name}"') for name in ("findings", "cases", "r", "checks", "traces")]
    assert places == sorted(places)
    assert "R0 after change 1" in page
    assert "count of infectious" in page
    assert "count of missed" not in page
    assert page.index("The chains have not converged") > places[-1]
    first, second = json.loads(command("compare a.nc b.nc --json")[1])["models"]
    assert (first["source"], first["failed"]) == ("a.nc", [])
    assert abs(first["log_evidence"] - quadrature()[2]) < Z * first["log_evidence_error"]
    assert first["probability"] + second["probability"] == pytest.approx(1)
    status, _, errors = command(f"compare a.nc {FORMAT_2}")
    assert (status, "are fits of different data" in errors) == (2, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--change-at 0", "is not after the first case"),
        ("--change-at 77", "say until when with --until T"),
        ("--change-at 60 --until 50", "use jaxsir forecast --scenario"),
        ("--change-at 40,30", "must ascend"),
        ("--change-at 30,estimate", "Only one date can be estimated"),
        ("--change-at estimate --resolution 0", "with a finer --resolution"),
        ("--change-at 30 --change-every 7", "not both"),
        ("--change-every 2.5", "such as 2"),
        ("--change-every 100", "beta would never change"),
        ("--change-every 2 --period fixed", "as with --change-every 4"),
        ("--change-at 30 --prior change_2=1", "needs a date for it in --change-at"),
        ("--change-at 30 --prior change_1=Normal(1,1)", "change_1 must be positive"),
        ("--change-at estimate --prior change_time_1=Uniform(0,200)", "from 1 to 77"),
        ("--change-at 30 --sampler combined", "Only the exact or particle or augmented"),
        ("--closed Sat", "their weekdays are not known"),
        ("--closed Sat-Sun", "List each weekday"),
        ("--closed weekends", "as in Sat,Sun"),
        ("--closed 13", "covers 1 recorded case, the first at 13"),
        ("--unrecorded 10..21", "covers 2 recorded cases"),
        ("--unrecorded 9..3", "ends before it begins"),
        ("--unrecorded=-3..-1", "begins before the first case"),
        ("--unrecorded 3..9 --period weibull --shape 2", "nearest is --period gamma --shape 2"),
        ("--imports -1", "--imports must be"),
    ],
)
def test_flags_that_cannot_work_are_refused_before_any_sampling(flags, cause, command):
    status, _, errors = command(f"fit abakaliki {flags}")
    assert (status, cause in errors) == (2, True), errors


def test_a_change_that_is_moved_and_imports_that_stop_at_the_last_case_are_warned_of():
    cases = jaxsir.Cases([0, 7, 14, 21], 50, counts=[1, 3, 2, 1], resolution=7)
    moved, imports = problem_of(cases, FitOptions(change_at=[7, 20], imports=0.1)).data.warnings
    assert "--change-at 20 is put back to 14. The next interval begins at 21" in moved
    assert "--until T" in imports


def test_a_hole_in_another_year_is_warned_of():
    cases = jaxsir.Cases(np.array(["2024-03-04", "2024-03-05", "2024-03-20"], "M8[D]"), 50)
    options = FitOptions(closed="2023-03-11,2024-03-29", unrecorded="2025-03-12")
    closed, unrecorded = problem_of(cases, options).data.warnings
    assert "--closed 2023-03-11 is far" in closed
    assert "--unrecorded 2025-03-12 is far" in unrecorded


@pytest.mark.parametrize(("spacing", "months"), [(30, 1), (61, 2), (91, 3)])
def test_among_months_beta_steps_and_forecasts_go_by_the_calendar(spacing, months):
    table = {"month": np.arange("2023-10", "2024-08", dtype="M8[M]").astype(str), "n": [2, 1] * 5}
    cases = jaxsir.read_cases(table, population=50, count_column="n", until="2024-07")
    steps = problem_of(cases, FitOptions(change_every=spacing)).filter.rows.course.times
    assert steps.tolist() == list(cases.edges[months:10:months])
    assert checked_request(cases, False, 92, None, None).tolist() == [0, 31, 61, 92]


def test_months_are_checked_as_so_many_equal_intervals():
    edges, times = (0, 31, 59, 90), np.array([0.0, 31, 31, 59, 121])
    even = clustering(np.array([0.0, 1, 1, 2, 4]), 1, np.inf)
    assert built_in(1, np.inf, edges)["clustering"](times) == even


def test_a_failed_check_leads_to_flags_that_are_not_yet_in_use():
    days = np.arange("2024-03-04", "2024-03-30", dtype="M8[D]")
    cases = jaxsir.Cases(days, 500, counts=3 * np.is_busday(days))
    plain = {"period": "exponential"}
    assert list(advice_for(cases, plain, {"clustering": True})) == [
        "--closed Sat,Sun",
        "--noise estimate",
    ]
    closed = plain | {"closed": ["Saturday"]}
    assert list(advice_for(cases, closed, {"peak_time": True})) == ["--change-at estimate"]
    assert list(advice_for(cases, closed | {"change_at": [7.0]}, {"peak_time": True})) == [
        "--change-every 2"
    ]
    assert "--noise estimate" not in advice_for(cases, closed, {"clustering": False})
    typed = "jaxsir forecast 'a b.csv' --until=9 --horizon 7 --change-at 3 --out=f.nc --json"
    assert (
        command_with(typed, "--change-every 2")
        == "jaxsir check 'a b.csv' --until=9 --change-every 2"
    )
    assert command_with("jaxsir check f.nc", "--noise estimate") == "--noise estimate"


@pytest.mark.thorough
def test_estimate_gives_the_exact_likelihood(command):
    held = "--set beta=0.15 --set gamma=0.09 --set change_1=0.333333333333"
    found = json.loads(command(f"estimate abakaliki --change-at 50 {held} --json")[1])
    expected = REFERENCE["changes_and_imports"][0]["log_likelihood"]
    assert (found["log_likelihood"], found["log_likelihood_error"]) == (pytest.approx(expected), 0)


@pytest.mark.long
def test_estimate_climbs_to_the_maximum_of_the_forward_equations():
    found = jaxsir.estimate(CASES, change_at=3, imports=0.2, priors={"R0": 2.0, "change_1": 0.5})

    def height(gamma):
        betas = np.repeat([2 * gamma, gamma], 3)
        return Equations(betas, gamma, imports=0.2).log_likelihood(COUNTS, [1] * 6, False)

    best = found.values["gamma"]
    assert found.log_likelihood == pytest.approx(height(best))
    assert height(best) > max(height(0.99 * best), height(1.01 * best))
    for end in found.intervals["gamma"]:
        assert height(best) - height(end) == pytest.approx(1.92, abs=0.05)


@pytest.mark.thorough
def test_among_many_unknowns_the_search_starts_from_the_mode_and_its_curvature(x64):
    options = FitOptions(change_at=[1, 2, 3, 4, 5], imports="estimate", priors={"gamma": 0.5})
    problem = problem_of(CASES, options)
    space, found = problem.model._space, at_mode(problem, first_tuning(problem))

    def height(point):
        known = {name: float(value) for name, value in space.values(point).items()}
        betas = 0.5 * np.cumprod([known["R0"], *(known[f"change_{k}"] for k in range(1, 6))])
        equations = Equations(betas, 0.5, imports=known["imports"])
        return equations.log_likelihood(COUNTS, [1] * 6, False) + float(space.log_density(point))

    # The scale's columns are one sd long, so the slope is 0 along each and the curvature is -1.
    up, down = (
        np.array([height(found.centre + side * step) for step in found.scale.T])
        for side in (0.01, -0.01)
    )
    np.testing.assert_allclose((up - down) / 0.02, 0, atol=0.05)
    np.testing.assert_allclose((up + down - 2 * height(found.centre)) / 1e-4, -1, atol=0.01)


def reference_fit(entry, **options):
    source, reading = entry["data"], {}
    if source != "abakaliki":
        source = shared_file(source.removeprefix("data/"))
        reading = {"column": "date", "count_column": "onsets", "population": 200_000}
    has_imports = "prior_imports" in entry
    options |= {"change_at": entry.get("change_at"), "imports": "estimate" if has_imports else None}
    priors = INFORMED | ({"imports": "Gamma(1, 10)"} if has_imports else {})
    return jaxsir.fit(KEY, jaxsir.read_cases(source, **reading), priors=priors, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("place", "sampler"),
    [*((place, "auto") for place in range(5)), (1, "augmented"), (2, "particle")],
)
def test_posteriors_and_evidences_match_the_reference(place, sampler):
    entry = REFERENCE["posteriors_with_changes"][place]
    fit = reference_fit(entry, sampler=sampler)
    assert fit.converged
    # The reference has an ESS of at least 1,300, and evidences that are good to about 0.02.
    for name in entry.keys() & fit.draws.keys():
        error = np.hypot(monte_carlo_error(fit.draws[name]), entry[name]["sd"] / np.sqrt(1_300))
        assert abs(fit.draws[name].mean() - entry[name]["mean"]) < Z * error, name
    found = jaxsir.compare(KEY, [fit, fit], checks=False).models[0]
    print(
        place, fit.sampler, found, {name: each.mean().round(4) for name, each in fit.draws.items()}
    )
    assert abs(found["log_evidence"] - entry["log_evidence"]) < Z * np.hypot(
        0.02, found["log_evidence_error"]
    )


@pytest.mark.long
def test_a_comparison_says_when_a_vague_prior_decides_it():
    cases = jaxsir.read_cases("abakaliki")
    fits = {"plain": jaxsir.fit(KEY, cases), "change": jaxsir.fit(KEY, cases, change_at=50)}
    (warning,) = jaxsir.compare(KEY, fits, checks=False).warnings
    assert "A vague prior decides this. In plain, beta ~ Gamma(1, 0.001) gives" in warning


@pytest.mark.parametrize(
    ("settings", "until", "phrases"),
    [
        ([{}, {"imports": 0.1}], None, ["fit 2 need not explain"]),
        ([{}, {"imports": 0.1, "noise": 5.0}], None, ["which lowers it"]),
        ([{}, {"imports": 0.1}], 9, []),
        ([{"imports": 0.2}, {"imports": 0.1}], None, []),
    ],
)
def test_a_comparison_says_when_imports_are_spared_the_quiet_time(settings, until, phrases):
    cases = jaxsir.Cases([0, 2, 3], 60, until=until)
    fits = {
        f"fit {number}": SimpleNamespace(cases=cases, _model=SimpleNamespace(settings=each))
        for number, each in enumerate(settings, 1)
    }
    for phrase, warning in zip(phrases, _on_endings(fits), strict=True):
        assert phrase in warning


@pytest.mark.thorough
@pytest.mark.parametrize("removals", [[1.3, 3.1, 5.6, 8.3, 12.4], [8.1, 10, 13, 17, 22.1]])
def test_a_step_that_falls_on_a_removal_but_for_rounding_is_reported_there(removals):
    """8.3 is a hair more than a week after 1.3, and 22.1 than two weeks after 8.1."""
    cases = jaxsir.Cases(removals, 30)
    options = {"priors": {"R0": 1.5, "mean_period": 3, "change_sd": "Gamma(50, 100)"}}
    fit = jaxsir.fit(KEY, cases, change_every=7, draws=100, warmup=0, particles=64, **options)
    times, factors = fit._model._drawn.changes
    assert times[0].tolist() == [7]
    assert np.log(factors).std() > 0.2


@pytest.mark.long
def test_a_comparison_says_when_imports_are_held_to_a_stricter_ending():
    options = {"reported": 0.3, "priors": {"beta": 0.6, "gamma": 0.4}, "draws": 20, "warmup": 0}
    cases = jaxsir.Cases([0, 2, 3, 3, 5, 8], 60)
    fits = [jaxsir.fit(KEY, cases, imports=rate, **options) for rate in (None, 1e-7)]
    found = jaxsir.compare(KEY, fits, checks=False)
    assert found.models[0]["probability"] > 0.5
    assert ["fit 2" in text for text in found.warnings if "the same --until" in text] == [True]


@pytest.mark.long
def test_the_evidence_of_a_gamma_period_is_that_of_the_same_law_by_another_method():
    cases, options = jaxsir.read_cases("abakaliki", until=50), {"priors": INFORMED}
    fits = [
        jaxsir.fit(KEY, cases, **options),
        jaxsir.fit(KEY, cases, period="weibull", shape=1.0, **options),
    ]
    first, second = jaxsir.compare(KEY, fits, checks=False).models
    error = np.hypot(first["log_evidence_error"], second["log_evidence_error"])
    assert abs(first["log_evidence"] - second["log_evidence"]) < Z * error


@pytest.mark.long
@pytest.mark.parametrize(
    "period", [{}, {"period": "gamma", "shape": 2}], ids=["exponential", "gamma"]
)
@pytest.mark.parametrize(
    "options",
    [
        {"change_at": 4},
        {"change_at": "estimate"},
        {"imports": "estimate"},
        {"closed": "Sat,Sun"},
        {"change_every": 4, "noise": 8.0},
    ],
    ids=lambda options: "-".join(map(str, next(iter(options.items())))),
)
def test_the_ranks_of_the_true_values_are_uniform(options, period):
    priors = {"R0": "Gamma(8, 3)", "mean_period": "Gamma(12, 4)"}
    priors |= {"imports": "Gamma(2, 4)"} if "imports" in options else {}
    sampler = "augmented" if period and options.get("change_at") == 4 else "auto"
    run = {"rounds": 200, "draws": 99, "thin": 5, "warmup": 240, "sampler": sampler}
    if period or "noise" in options:
        run["particles"] = 64 if sampler == "augmented" else 128
    result = jaxsir.calibrate(
        KEY, 24, resolution=1, until=11, priors=priors, **run, **options, **period
    )
    p_values = {name: each["p_value"] for name, each in result.uniformity.items()}
    print(result.sampler, p_values)
    assert min(p_values.values()) > ALPHA


@pytest.mark.long
def test_the_length_of_a_latent_period_is_calibrated_with_a_change():
    priors = {"R0": "Gamma(8, 3)", "mean_period": "Gamma(12, 4)", "latent": "Gamma(6, 4)"}
    model = {"latent": "estimate", "change_at": 3, "priors": priors}
    run = {"rounds": 200, "draws": 49, "thin": 7, "warmup": 240, "particles": 64}
    result = jaxsir.calibrate(KEY, 12, resolution=1, until=8, **model, **run)
    assert result.sampler == "augmented"
    assert {"latent", "change_1", "infected"} <= result.uniformity.keys()
    assert min(each["p_value"] for each in result.uniformity.values()) > ALPHA


@pytest.mark.long
@pytest.mark.parametrize(("options", "sampler"), [({}, "exact"), ({"noise": 8.0}, "particle")])
def test_intervals_that_differ_in_length_are_calibrated(options, sampler):
    priors = {"R0": "Gamma(8, 3)", "mean_period": "Gamma(12, 4)"}
    run = {"rounds": 200, "draws": 49, "thin": 5, "warmup": 240, "priors": priors}
    run |= {"particles": 64} if options else {}
    result = jaxsir.calibrate(KEY, 12, intervals=[2, 1, 4, 1, 3], **run, **options)
    assert result.sampler == sampler
    assert min(each["p_value"] for each in result.uniformity.values()) > ALPHA
