"""Each way to the likelihood, against the forward equations and against the others."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsir
from jaxsir.analysis.extended import methods
from tests.extended.references import (
    CLOSED,
    LOST,
    PEOPLE,
    Equations,
    assert_unbiased,
    estimates,
    log_mean,
)
from tests.support import KEY, REFERENCE, Z

pytestmark = pytest.mark.thorough
long = pytest.mark.long
RATES = {"beta": 0.9, "gamma": 0.6}


@pytest.mark.parametrize(
    ("sampler", "stages", "is_over"),
    [
        ("exact", 1, True),
        ("particle", 2, True),
        ("augmented", 2, False),
        *(
            pytest.param(*each, marks=long)
            for each in [("exact", 1, False), ("particle", 1, False)]
        ),
        pytest.param("augmented", 1, True, marks=long),
    ],
)
def test_closed_days_a_change_and_imports_together(sampler, stages, is_over):
    """Day 0 follows a closed day, so its count is of two."""
    cases = jaxsir.Cases([0, 0, 1, 4, 4, 6], PEOPLE, until=None if is_over else 6)
    options = {"closed": "-1,2..3", "change_at": 5, "imports": 0.3, "sampler": sampler}
    options |= {"period": "gamma", "shape": 2} if stages == 2 else {}
    found = estimates(cases, 400, priors=RATES | {"change_1": 0.4}, **options)
    equations = Equations([0.9] * 5 + [0.36] * 2, 0.6, stages, 0.3)
    counts = [2, 1, CLOSED, CLOSED, 2, 0, 1]
    assert_unbiased(found, equations.log_likelihood(counts, [2, *[1] * 6], is_over))


@pytest.mark.parametrize("is_over", [True, pytest.param(False, marks=long)])
def test_unrecorded_days_and_a_change_on_a_closed_one(is_over):
    cases = jaxsir.Cases([0, 3, 6], PEOPLE, until=None if is_over else 7)
    options = {"unrecorded": "1..2", "closed": "4,5,7", "change_at": 5}
    found = estimates(cases, 400, priors=RATES | {"change_1": 0.4}, **options)
    counts = [1, LOST, LOST, 1, CLOSED, CLOSED, 1] + [CLOSED] * (not is_over)
    equations = Equations(([0.9] * 5 + [0.36] * 3)[: len(counts)], 0.6)
    assert_unbiased(found, equations.log_likelihood(counts, [1] * len(counts), is_over))


def test_a_closed_day_that_ends_an_unrecorded_range_had_no_cases_if_the_outbreak_is_over():
    cases = jaxsir.Cases([0, 3, 6], PEOPLE)
    found = estimates(cases, 400, priors=RATES, unrecorded="7..8", closed="8")
    counts = [1, 0, 0, 1, 0, 0, 1, LOST, 0]
    assert_unbiased(found, Equations([0.9] * 9, 0.6).log_likelihood(counts, [1] * 9, True))


@pytest.mark.parametrize(
    "sampler", ["exact", *(pytest.param(each, marks=long) for each in ("particle", "augmented"))]
)
def test_each_month_has_its_own_length(sampler):
    table = {"month": ["2023-01", "2023-02", "2023-04"], "cases": [1, 3, 1]}
    cases = jaxsir.read_cases(table, population=PEOPLE, until="2023-05")
    found = estimates(cases, 400, sampler=sampler, priors={"beta": 0.04, "gamma": 0.02})
    exact = Equations([0.04] * 5, 0.02).log_likelihood([1, 3, 0, 1, 0], [31, 28, 31, 30, 31], False)
    assert_unbiased(found, exact)


def test_long_full_rows_keep_the_likelihood_and_are_not_noisy():
    """Only the end of each week is forced. The recursion is tested above."""
    counts = [2, 9, 30, 95, 125, 55]
    cases = jaxsir.Cases(7 * np.arange(6), 5_000, counts=counts, resolution=7, until=35)
    options = {"change_at": 28, "priors": {"beta": 0.42, "gamma": 0.25, "change_1": 0.32}}
    (exact, *_) = estimates(cases, 2, sampler="exact", **options)
    found = estimates(cases, 400, sampler="particle", particles=256, **options)
    assert_unbiased(found, exact)
    assert found.var() < 1


@pytest.mark.parametrize("is_over", [False, pytest.param(True, marks=long)])
def test_a_walk_in_the_particles_is_the_mean_over_its_steps(is_over):
    counts = [1, 1, 0, 2, 0, 1]
    cases = jaxsir.Cases(np.arange(6), PEOPLE, counts=counts, until=None if is_over else 5)
    found = estimates(cases, 400, change_every=2, priors=RATES | {"change_sd": 0.7})
    steps, weights = np.polynomial.hermite_e.hermegauss(12)
    total = 0
    for first, second in np.ndindex(12, 12):
        betas = np.repeat(0.9 * np.exp(0.7 * np.cumsum([0, *steps[[first, second]]])), 2)
        equations = Equations(betas, 0.6)
        chance = equations.last_weights(counts, [1] * 6) @ (
            (equations.infected == 0) | (not is_over)
        )
        total += weights[first] * weights[second] * chance / (2 * np.pi)
    assert_unbiased(found, np.log(total))


@pytest.mark.parametrize(
    "options",
    [
        {"change_every": 7, "imports": 0.2, "closed": "5,6,12,13", "unrecorded": "20..21"},
        pytest.param({"change_at": 21, "period": "gamma", "shape": 2}, marks=long),
    ],
    ids=["walk", "change"],
)
def test_steering_keeps_the_likelihood_and_lessens_its_noise(options, monkeypatch):
    """The plain filter is the reference. It is held to the forward equations above."""
    days = np.arange(50)
    counts = np.random.default_rng(0).poisson(2 + 7 * np.exp(-(((days - 24) / 11) ** 2)))
    priors = {"R0": 1.5, "mean_period": 5.0}
    if "closed" in options:
        counts[[5, 6, 12, 13, 20, 21]] = 0
    priors |= {"change_sd": 0.3} if "change_every" in options else {"change_1": 0.5}
    cases = jaxsir.Cases(days, 5_000, counts=counts, until=49)
    options = options | {"noise": 20.0, "priors": priors, "particles": 1_024}
    steered = estimates(cases, 400, **options)
    monkeypatch.setattr(methods, "_STEERED_FROM", np.inf)
    plain = estimates(cases, 400, **options)
    (found, error), (expected, other_error) = log_mean(steered), log_mean(plain)
    assert abs(found - expected) < Z * np.hypot(error, other_error) < 0.25
    assert steered.var() < plain.var()


@long
@pytest.mark.parametrize("sampler", ["exact", "particle", "augmented"])
@pytest.mark.parametrize("entry", REFERENCE["changes_and_imports"])
def test_abakaliki_s_likelihoods_match_the_reference(entry, sampler):
    cases = jaxsir.read_cases("abakaliki", until=entry.get("until"))
    priors = {name: entry[name] for name in RATES} | (
        {"change_1": 1 / 3} if "change_at" in entry else {}
    )
    options = {name: entry.get(name) for name in ("change_at", "imports")}
    assert_unbiased(
        estimates(cases, 400, sampler=sampler, priors=priors, **options), entry["log_likelihood"]
    )


@long
@pytest.mark.parametrize("sampler", ["particle", "augmented"])
@pytest.mark.parametrize("until", [None, 5.0])
def test_exact_times_match_the_exact_likelihood(sampler, until):
    times, options = [0.0, 0.7, 1.9, 2.2, 4.1], {"change_at": 2.0, "imports": 0.2}
    with jax.enable_x64(True):
        exact = jaxsir.likelihood.marginal_log_likelihood(
            times, PEOPLE, until=until, changes=0.4, **options, **RATES
        )
    cases, priors = jaxsir.Cases(times, PEOPLE, until=until), RATES | {"change_1": 0.4}
    assert_unbiased(estimates(cases, 400, sampler=sampler, priors=priors, **options), float(exact))


@long
@pytest.mark.parametrize(
    ("period", "shape", "law"),
    [("weibull", 2.5, dist.Weibull(1 / 0.6, 2.5)), ("fixed", None, dist.Delta(1 / 0.6))],
)
def test_any_period_with_a_latent_one_has_the_chance_that_simulation_gives(period, shape, law):
    """With the first removal at a uniform point of its interval, the likelihood is a frequency."""
    model = jaxsir.SEIR(PEOPLE, 1.2, law, dist.Delta(0.5), initial=0, exposed=1, imports=0.3)
    runs = jaxsir.ensemble(KEY, model, 400_000, save=jaxsir.Save(people=True))
    times = runs.people.removal_time
    times = times - times.min(1, keepdims=True) + np.random.default_rng(0).random((len(times), 1))
    counts = np.stack([np.sum(np.floor(times) == day, 1) for day in range(4)], 1)
    share = np.mean((counts == [1, 1, 0, 2]).all(1))
    cases = jaxsir.Cases([0, 1, 3, 3], PEOPLE, until=3)
    options = {"period": period, "shape": shape, "latent": 0.5, "imports": 0.3}
    height, error = log_mean(estimates(cases, 800, priors={"beta": 1.2, "gamma": 0.6}, **options))
    assert abs(height - np.log(share)) < Z * np.hypot(error, (share * len(times)) ** -0.5)
