"""Replicates against a slow simulator, conditioning, and what the checks do and do not flag."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsir
from jaxsir.analysis.checking.statistics import built_in
from tests.analysis.checking import recorded_outbreak, stand_in
from tests.support import ALPHA, KEY, assert_equal_trees, assert_mean, cases_named

long = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")

TIMES = [0, 1, 1, 2, 4, 4, 5]
CASES = jaxsir.Cases(TIMES, 30)
PERIODS = {
    "exponential": ({}, lambda rng: rng.exponential(2)),
    "gamma": ({"period": "gamma", "shape": 3}, lambda rng: rng.gamma(3, 2)),
    "estimated": (
        {"period": "weibull", "shape": "estimate", "more": {"shape": 2.5}},
        lambda rng: 2 * rng.weibull(2.5),
    ),
    "fixed": ({"period": "fixed"}, lambda _: 2),
    "custom": ({"period": dist.LogNormal(0.0, 0.5)}, lambda rng: 2 * rng.lognormal(0, 0.5)),
}


@pytest.fixture(scope="module")
def fit():
    return stand_in(CASES, beta=0.8, gamma=0.5)


@pytest.mark.parametrize(
    ("period", "latent", "resolution", "until", "condition"),
    [
        ("exponential", 0, 1, None, "all"),
        ("exponential", 0, 0, None, "final_size"),
        ("exponential", 0, 2, 6, "major"),
        pytest.param("exponential", 0, 0, 5.5, "final_size", marks=long),
        pytest.param("exponential", 1.5, 1, 7, "major", marks=pytest.mark.thorough),
        pytest.param("gamma", 0, 1, None, "major", marks=long),
        pytest.param("gamma", 2, 0, None, "all", marks=long),
        pytest.param("estimated", 0, 1, 6, "all", marks=long),
        pytest.param("fixed", 0, 1, None, "final_size", marks=long),
        pytest.param("fixed", 1, 1, None, "major", marks=long),
        pytest.param("custom", 0, 0, None, "major", marks=long),
    ],
)
def test_replicates_have_the_law_of_recorded_outbreaks(
    period, latent, resolution, until, condition
):
    record, (model, draw) = {"resolution": resolution, "until": until}, PERIODS[period]
    cases = jaxsir.Cases(TIMES[: 3 if condition == "final_size" else None], 30, **record)
    fit = stand_in(cases, beta=0.7, gamma=0.5, latent=latent, **model)
    own = {"second": lambda times: times[:2].sum()}
    result = jaxsir.check(KEY, fit, condition=condition, statistics=own, replicates=1_500)
    least, most = {"all": (1, 30), "major": (3, 30), "final_size": (3, 3)}[condition]
    assert (result.selection.least_cases, result.selection.most_cases) == (least, most)
    assert (result.p_values["final_size"] is None) == (condition == "final_size")

    rng = np.random.default_rng(0)
    runs = (recorded_outbreak(rng, 30, 0.7, draw, latent=latent, **record) for _ in range(4_000))
    kept = [times for times in runs if least <= len(times) <= most]
    for name, function in (built_in(result.interval, cases.end or np.inf) | own).items():
        test = stats.ks_2samp(result.replicated[name], list(map(function, kept)), method="asymp")
        assert test.pvalue > ALPHA, name


@pytest.mark.parametrize("condition", ["major", "final_size"])
def test_conditioning_does_not_reweight_the_draws(condition):
    # The slow draws give such outbreaks several times less often than the fast ones.
    fit = stand_in(CASES, beta=[0.6e-9, 1.5], gamma=[1e-9, 1])
    result = jaxsir.check(KEY, fit, condition=condition, replicates=1_000)
    assert (result.selection.replicates, result.selection.draws_left_out) == (1_000, 0)
    assert np.sum(result.replicated["duration"] > 1e4) == 500


@pytest.mark.thorough
def test_draws_that_never_give_the_size_are_counted_and_too_many_are_refused():
    options = {"replicates": 400, "effort": 0.1}
    some = jaxsir.check(KEY, stand_in(CASES, beta=[0, 1, 1, 1], gamma=0.5), **options)
    assert (some.selection.replicates, some.selection.draws_left_out) == (300, 100)
    assert "25% of the draws gave no outbreak of 3 to 30 cases" in some.warnings[0]
    few = jaxsir.check(KEY, stand_in(CASES, beta=[0, 1], gamma=0.5), replicates=200, effort=0.02)
    assert "With only 100 replicates, no statistic can fail" in few.warnings[0]
    with pytest.raises(ValueError, match="Of 400 draws, 300 gave no outbreak of 3 to 30 cases"):
        jaxsir.check(KEY, stand_in(CASES, beta=[0, 0, 0, 1], gamma=0.5), **options)


def test_a_size_that_is_too_rare_fails_if_asked_for_and_otherwise_gives_way():
    fit = stand_in(jaxsir.Cases([0, 1], 30), beta=1e-9, gamma=1.0)
    with pytest.raises(ValueError, match=r"Only 0 of .* had exactly 2 cases.* --condition all"):
        jaxsir.check(KEY, fit, condition="final_size", effort=0.01)
    result = jaxsir.check(KEY, fit, effort=0.01)
    assert (result.condition, result.curves, result.p_values["distance"]) == ("all", None, None)
    assert "The curve checks were not made" in result.warnings[0]
    assert "final_size" in result.failed


def test_near_sizes_stand_in_for_a_rare_one_and_say_so():
    fit = stand_in(jaxsir.Cases(np.arange(20), 30), beta=0.6, gamma=0.5)
    result = jaxsir.check(KEY, fit, condition="final_size", effort=0.003)
    assert set(result.replicated["final_size"]) > {19, 20}
    assert result.p_values["final_size"] is None
    assert result.curves.shifted.shape == (result.selection.replicates, 20)
    assert "exactly 20 cases are too slow to find" in result.warnings[0]


def test_a_key_gives_one_result_whatever_the_precision_origin_and_unit(fit):
    first = jaxsir.check(KEY, fit, replicates=200)
    with jax.enable_x64(True):
        assert_equal_trees(jaxsir.check(KEY, fit, replicates=200).replicated, first.replicated)
    unit = 2.0**-200
    cases = jaxsir.Cases(unit * (np.array(TIMES) + 50), 30, resolution=unit)
    scaled = jaxsir.check(KEY, stand_in(cases, beta=0.8 / unit, gamma=0.5 / unit), replicates=200)
    assert scaled.p_values == first.p_values
    np.testing.assert_allclose(scaled.curves.centre / unit - 50, first.curves.centre, atol=1e-9)
    assert "a major outbreak: 200 outbreaks of 3 to 30 cases" in str(first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition": "minor"}, 'no condition "minor"'),
        ({"replicates": 199}, "at least 200"),
        ({"interval": 1.5}, "multiple of the resolution"),
        ({"effort": 0}, "effort must be positive"),
        ({"statistics": [len]}, "must map names to functions"),
        ({"statistics": {"distance": len}}, 'already a check called "distance"'),
        ({"statistics": {"all": np.diff}}, "one finite number"),
        ({"statistics": {"gap": lambda t: t[3] if len(t) > 3 else np.nan}}, "exactly 3 cases"),
    ],
)
def test_bad_input_is_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        jaxsir.check(KEY, fit, **{"replicates": 200} | options)


def test_major_outbreaks_cannot_judge_a_minor_one():
    with pytest.raises(ValueError, match="has 3 cases or more, and the data have 2"):
        jaxsir.check(
            KEY, stand_in(jaxsir.Cases([0, 1], 30), beta=1.0, gamma=1.0), condition="major"
        )


@long
def test_two_waves_are_flagged():
    rng = np.random.default_rng(0)
    runs = (recorded_outbreak(rng, 60, 3.0, PERIODS["exponential"][1]) for _ in range(50))
    first, second, *_ = (times for times in runs if len(times) > 30)
    cases = jaxsir.Cases([*first, *(second + first[-1])], 240)
    result = jaxsir.check(KEY, jaxsir.fit(KEY, cases, chains=1, draws=500), replicates=500)
    assert "distance" in result.failed


@long
def test_the_norovirus_outbreak_is_flagged():
    name = "norovirus_derbyshire_2001_daily.csv"
    cases = cases_named(name, 1, population=492, count_column="first_absent")
    assert "clustering" in jaxsir.check(KEY, jaxsir.fit(KEY, cases)).failed


@long
def test_runs_that_outgrow_their_room_are_run_again_in_full():
    cases = jaxsir.Cases(np.arange(4), 3_000, until=5)
    fit = stand_in(cases, beta=2.0, gamma=1.0)
    sizes = jaxsir.check(KEY, fit, condition="all", replicates=1_000).replicated["final_size"]
    rng, record = np.random.default_rng(0), {"resolution": 1, "until": 5}
    runs = [
        len(recorded_outbreak(rng, 3_000, 2.0, lambda r: r.exponential(), **record))
        for _ in range(400)
    ]
    assert sizes.max() > 1_024
    assert_mean(sizes, np.mean(runs), slack=5 * stats.sem(runs))


@long
@pytest.mark.parametrize(
    ("is_fitted", "rounds", "period", "record"),
    [
        (False, 500, "exponential", {"resolution": 0}),
        (False, 500, "exponential", {"resolution": 1, "until": 8}),
        (True, 200, "exponential", {"resolution": 0}),
        (True, 100, "gamma", {"resolution": 1}),
    ],
)
def test_data_from_the_model_raise_no_more_alarms_than_the_level(is_fitted, rounds, period, record):
    """At the true values, a check has none of the caution that fitting first lends it."""
    rng, (model, draw), found = np.random.default_rng(0), PERIODS[period], []
    beta = 1 / model.get("shape", 1)
    while len(found) < rounds:
        times = recorded_outbreak(rng, 40, beta, draw, **record)
        if len(times) == 1:
            continue
        cases, keys = (
            jaxsir.Cases(times, 40, **record),
            jax.random.split(jax.random.key(len(found))),
        )
        fit = stand_in(cases, beta=beta, gamma=0.5, **model)
        if is_fitted:
            fit = jaxsir.fit(keys[0], cases, chains=1, draws=500, **model)
        found.append(jaxsir.check(keys[1], fit, replicates=300).p_values)
    for level in (0.05, 0.01):
        for name in found[0]:
            alarms = [each[name] < level for each in found if each[name] is not None]
            print(f"{name} at {level}: {sum(alarms)} of {len(alarms)}")
            assert stats.binom.sf(sum(alarms) - 1, len(alarms), level) > ALPHA, name
    least = [min(p for p in each.values() if p is not None) for each in found]
    print(f"Any check at 0.01: {np.sum(np.less(least, 0.01))} of {rounds}")
