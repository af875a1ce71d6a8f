"""Fits give the right posterior."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsir
from jaxsir.likelihood import log_product, marginal_log_likelihood
from jaxsir.likelihood.augmented import exposure
from tests.support import (
    ALPHA,
    KEY,
    REFERENCE,
    Z,
    assert_same_posterior,
    cases_named,
    major_outbreak,
    monte_carlo_error,
    name_of,
    thorough,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")

CLASSIC = ["centred", "block", "noncentred", "partially-noncentred", "collapsed"]
GAMMA_2 = {"period": "gamma", "shape": 2}


def assert_moments(draws, mean, sd, *, reference_error=0.0):
    for statistic, value, expected in (("mean", draws.mean(), mean), ("sd", draws.std(), sd)):
        error = np.hypot(monte_carlo_error(draws, statistic), reference_error)
        assert value == pytest.approx(expected, abs=Z * error), statistic


def reference_runs():
    """Each entry with every sampler that suits it. CI has one exact and one augmented run."""
    for entry in REFERENCE["posteriors"]:
        is_markov, is_plain = entry["period"] == "exponential", not entry["resolution"]
        samplers = ["combined", *CLASSIC] + ["hamiltonian", "overrelaxed"] * ("until" not in entry)
        if "until" in entry:
            # The reference's prior is on R0, so beta cannot be integrated out.
            samplers.remove("collapsed")
        samplers += ["exact"] * is_markov + ["exact-imputed"] * (is_markov and not is_plain)
        for sampler in samplers:
            is_in_ci = sampler in ("exact", "combined") and entry["data"] == "abakaliki"
            is_in_ci &= "until" not in entry or "prior_gamma" in entry
            is_slow = "until" in entry or (sampler == "exact" and entry["resolution"] > 0)
            marks = [pytest.mark.thorough] * is_slow if is_in_ci else [pytest.mark.long]
            yield pytest.param(entry, sampler, id=f"{name_of(entry)}-{sampler}", marks=marks)


@pytest.mark.parametrize(("entry", "sampler"), list(reference_runs()))
def test_every_sampler_matches_the_reference(entry, sampler):
    cases = cases_named(entry["data"], entry["resolution"], until=entry.get("until"))
    model = {"period": entry["period"], "shape": entry.get("shape")}
    if "prior_gamma" in entry:
        model["priors"] = {"gamma": dist.Gamma(*map(float, entry["prior_gamma"]))}
    draws = {"exact": 2_500, "exact-imputed": 5_000, "hamiltonian": 8_000, "noncentred": 100_000}
    draws |= {"overrelaxed": 2_500}
    draws = draws.get(sampler, 12_000 if "prior_gamma" in entry else 25_000)
    fit = jaxsir.fit(KEY, cases, sampler=sampler, draws=draws, **model)
    assert fit.summary()["gamma"]["ess_bulk"] > 300
    for name in entry.keys() & fit.draws.keys():
        error = entry[name]["sd"] / np.sqrt(200_000) if entry["period"] == "gamma" else 0
        assert_moments(fit.draws[name], **entry[name], reference_error=error)
    if "probability_over" in entry:
        is_over = (fit.draws["infectious_now"] == 0).astype(float)
        bound = Z * monte_carlo_error(is_over)
        assert is_over.mean() == pytest.approx(entry["probability_over"], abs=bound)


@pytest.mark.parametrize(
    "sampler", [thorough("exact"), pytest.param("collapsed", marks=pytest.mark.long)]
)
def test_the_examples_of_oneill_and_roberts_match_quadrature(sampler):
    """Their 1999 examples: five cases among ten, and Abakaliki under improper priors."""
    small = jaxsir.Cases([0, 1.52292, 1.55004, 1.93064, 2.67492], 10)
    for cases, prior, rate, gamma in [
        (small, (0.1, 0.1), (0.0972, 0.0036), (0.791, 0.211)),
        (cases_named("abakaliki"), (0.0, 0.0), (0.000854, 6.9e-8), (0.0907, 7.9e-4)),
    ]:
        priors = dict.fromkeys(["beta", "gamma"], dist.Gamma(*prior, validate_args=False))
        draws = jaxsir.fit(KEY, cases, priors=priors, sampler=sampler, draws=10_000).draws
        for values, (mean, variance) in (
            (draws["beta"] / cases.population, rate),
            (draws["gamma"], gamma),
        ):
            # The figures are rounded to two or three digits.
            assert_moments(
                values, mean, np.sqrt(variance), reference_error=1e-3 * np.sqrt(variance)
            )


@pytest.mark.thorough
def test_a_prior_whose_edge_is_the_mode_cuts_the_posterior_there():
    cases = cases_named("abakaliki")
    wide, cut = (
        jaxsir.fit(KEY, cases, priors={"R0": dist.Uniform(low, 10.0)}, draws=10_000).draws["R0"]
        for low in (0.0, 1.5)
    )
    kept = wide > 1.5
    error = monte_carlo_error(kept * (wide - wide[kept].mean())) / kept.mean()
    assert monte_carlo_error(cut) < 0.02
    assert cut.mean() == pytest.approx(
        wide[kept].mean(), abs=Z * np.hypot(error, monte_carlo_error(cut))
    )


@pytest.mark.long
@pytest.mark.parametrize("priors", [{}, {"R0": dist.LogNormal(0.5, 1.0)}], ids=["conjugate", "R0"])
def test_sweeps_in_crowded_intervals_agree_with_the_count_form_and_keep_gamma_moving(priors):
    cases = jaxsir.Cases(np.arange(4), 60, counts=[14, 22, 9, 2], resolution=1)
    counted, imputed = (
        jaxsir.fit(KEY, cases, priors=priors, sampler=sampler, draws=4_000)
        for sampler in ("exact", "exact-imputed")
    )
    assert_same_posterior(counted, imputed)
    assert imputed.summary()["gamma"]["ess_bulk"] > 4_000


@pytest.mark.parametrize("sampler", [thorough("exact"), "combined"])
def test_one_case_has_its_closed_form_posterior(sampler):
    """The likelihood is gamma / (gamma + beta (N - 1) / N), so beta + gamma keeps its prior."""
    draws = jaxsir.fit(KEY, jaxsir.Cases([3.5], 51), sampler=sampler, draws=25_000).draws
    total = (draws["beta"] + draws["gamma"])[:, ::25].ravel()
    assert stats.kstest(total, stats.gamma(2, scale=1000).cdf).pvalue > ALPHA
    share = np.linspace(0, 1, 100_001)
    weights = share / (share + (1 - share) * 50 / 51)
    mean = np.average(share, weights=weights)
    sd = np.sqrt(np.average((share - mean) ** 2, weights=weights))
    assert_moments(draws["gamma"] / (draws["beta"] + draws["gamma"]), mean, sd)


@pytest.mark.parametrize(
    ("sampler", "draws"),
    [thorough("exact", 5_000), pytest.param("combined", 100_000, marks=pytest.mark.long)],
)
def test_with_everyone_infected_both_modes_get_their_weight(sampler, draws, x64):
    cases = cases_named("teaching_all_infected.txt")
    beta, gamma = (
        axis.ravel() for axis in np.meshgrid(np.geomspace(1, 2e4, 80), np.geomspace(0.15, 2.5, 40))
    )
    logs = jax.lax.map(
        lambda rates: marginal_log_likelihood(
            cases.removal_times, 51, beta=rates[0], gamma=rates[1]
        ),
        (beta, gamma),
    )
    weights = np.exp(logs - logs.max() - (beta + gamma) / 1000) * beta * gamma
    assert 0.05 < np.average(beta > 50, weights=weights) < 0.95
    fit = jaxsir.fit(KEY, cases, sampler=sampler, draws=draws)
    for name, values in (("beta", np.log(beta)), ("gamma", np.log(gamma))):
        mean = np.average(values, weights=weights)
        assert_moments(
            np.log(fit.draws[name]),
            mean,
            np.sqrt(np.average((values - mean) ** 2, weights=weights)),
        )


@pytest.mark.thorough
def test_fixed_periods_match_quadrature(x64):
    cases = cases_named("abakaliki")
    lengths, removal = np.linspace(13.0005, 60.0005, 20_000), cases.removal_times
    products, exposures = jax.vmap(
        lambda d: (log_product(removal - d, removal), exposure(removal - d, removal, 120))
    )(lengths)
    # Beta is integrated out, and gamma's prior is moved to the length.
    logs = products - 30 * np.log(0.001 + exposures / 120) - 0.001 / lengths - 2 * np.log(lengths)
    weights = np.exp(logs - logs.max())
    mean = np.average(lengths, weights=weights)
    fit = jaxsir.fit(KEY, cases, period="fixed", draws=25_000)
    assert_moments(
        fit.draws["mean_period"], mean, np.sqrt(np.average((lengths - mean) ** 2, weights=weights))
    )


@pytest.mark.long
def test_both_coordinates_for_a_shape_agree_and_mean_variance_mixes_better():
    options = {"period": "gamma", "shape": "estimate", "draws": 50_000}
    usual, compared = (
        jaxsir.fit(KEY, cases_named("abakaliki"), sampler=s, **options)
        for s in ("centred", "shape-rate")
    )
    assert_same_posterior(usual, compared, ["beta", "mean_period", "shape"])
    assert usual.summary()["shape"]["ess_bulk"] > 1.5 * compared.summary()["shape"]["ess_bulk"]


@pytest.mark.long
def test_a_numpyro_family_gives_what_its_named_twin_gives():
    cases = cases_named("abakaliki")
    named = jaxsir.fit(KEY, cases, draws=10_000, **GAMMA_2)
    custom = jaxsir.fit(KEY, cases, draws=10_000, period=lambda a: dist.Chi2(2 * a), shape=2.0)
    assert_same_posterior(named, custom, ["beta", "mean_period", "R0"])


@cache
def exact_fit_among(population):
    return jaxsir.fit(KEY, major_outbreak(population))


@pytest.mark.long
def test_the_fast_samplers_agree_on_a_thousand_cases():
    cases, exact = major_outbreak(1255), exact_fit_among(1255)
    assert (exact.sampler, exact.warnings) == ("exact", [])
    assert_same_posterior(exact, jaxsir.fit(KEY, cases, sampler="hamiltonian", draws=2_500))


@pytest.mark.long
def test_no_chain_of_trajectories_is_left_in_a_tail():
    """Narrow periods and a high R0 make the tails steep. Some of 32 chains are thrown there."""
    cases = major_outbreak(1400, shape=10, r0=4.0)
    fit = jaxsir.fit(KEY, cases, period="gamma", shape=10, chains=32, draws=300)
    assert fit.sampler == "hamiltonian"
    assert (np.diff(fit.draws["gamma"]) != 0).mean(1).min() > 1 / 3


@pytest.mark.long
def test_an_outbreak_of_many_periods_converges_to_the_exact_posterior():
    """A Gamma period of shape 1 is exponential, but `auto` cannot see that in a function."""
    days = np.arange(120)
    counts = np.random.default_rng(0).poisson(1 + 16 * np.exp(-(((days - 50) / 25) ** 2)))
    cases = jaxsir.Cases(days, 50_000, counts=counts, resolution=1)
    model = {"period": lambda shape: dist.Gamma(shape, 1.0), "shape": 1.0}
    fit = jaxsir.fit(KEY, cases, **model)
    assert (fit.sampler, fit.converged) == ("overrelaxed", True)
    assert_same_posterior(jaxsir.fit(KEY, cases), fit)


@pytest.mark.long
@pytest.mark.parametrize("sampler", CLASSIC)
def test_every_classic_sampler_agrees_on_a_large_outbreak(sampler):
    """It has a thousand cases, or 300 for `block`, which would take ten minutes over those.

    For this model, `combined` is `collapsed`.
    """
    cases = major_outbreak(375 if sampler == "block" else 1255)
    slow = jaxsir.fit(KEY, cases, sampler=sampler, chains=2, warmup=1_500, draws=8_000)
    assert slow.summary()["gamma"]["ess_bulk"] > 20
    assert_same_posterior(exact_fit_among(cases.population), slow)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        GAMMA_2,
        {"period": "gamma", "shape": "estimate"},
        {"period": "weibull", "shape": 1.5, "latent": 0.2},
        GAMMA_2 | {"latent": "estimate", "priors": {"latent": dist.Gamma(2.0, 8.0)}},
    ],
    ids=["gamma", "unknown shape", "weibull and latent", "unknown latent"],
)
def test_trajectories_agree_with_single_site_updates_for_other_periods(model):
    cases = major_outbreak(300, shape=2)
    # An unknown latent period mixes so slowly that converging would take minutes.
    is_slow = model.get("latent") == "estimate"
    options = {"draws": 10_000, "sampler": "hamiltonian"} if is_slow else {}
    fast = jaxsir.fit(KEY, cases, **options, **model)
    assert fast.sampler == "hamiltonian"
    assert fast.summary()["gamma"]["ess_bulk"] > 100 if is_slow else fast.converged
    slow = jaxsir.fit(KEY, cases, sampler="combined", draws=20_000, **model)
    assert_same_posterior(fast, slow, list(fast.summary()))
