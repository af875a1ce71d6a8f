"""A long gap between removals leaves no chain with the history that it started from."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsir
from jaxsir.mcmc import Posterior, State
from jaxsir.mcmc.samplers import sampler_for
from jaxsir.mcmc.tuning.adaptation import with_bridges
from jaxsir.mcmc.tuning.gaps import cases_after_long_gaps
from jaxsir.numerics.trees import pick
from tests.support import KEY, Z, assert_same_posterior, monte_carlo_error

pytestmark = pytest.mark.usefixtures("x64")

# The gaps before cases 40 and 43 are 10 and 20 long.
TIMES = np.append(np.arange(40.0), [49, 50, 51, 71])


def chains_at(latent=0.0, shape=1.0):
    """Four chains with a gamma of 1, and only what the search for gaps reads."""
    values = {"gamma": np.ones(4), "shape": np.full(4, shape), "latent": np.full(4, latent)}
    return State(**dict.fromkeys(State._fields) | values)


@pytest.mark.parametrize(
    ("times", "resolution", "latent", "expected"),
    [
        (TIMES, 0, 0, [40, 43]),
        (TIMES, 1, 0, [40, 43]),
        (TIMES, 0, 8, [43]),
        (10 * np.arange(44), 10, 0, []),
        (TIMES[:40], 0, 0, []),
        ([0, 15, 30], 0, 0, [1, 2]),
        (TIMES[:1], 0, 0, []),
    ],
)
def test_a_gap_is_long_if_a_period_must_be(times, resolution, latent, expected):
    posterior = Posterior(np.append(times, np.inf), 100, resolution=resolution)
    found = cases_after_long_gaps(posterior, chains_at(latent))
    assert found.tolist() == expected + [-1] * (len(times) + 1 - len(expected))


@pytest.mark.parametrize(
    ("period", "shape", "law"),
    [
        ("gamma", 10.0, stats.gamma(10)),
        ("weibull", 3.0, stats.weibull_min(3)),
        (dist.LogNormal(0.0, 0.5), None, stats.lognorm(0.5)),
    ],
)
def test_the_law_of_the_period_decides_what_is_long(period, shape, law):
    posterior = Posterior(np.cumsum([0, *law.isf([0.03, 0.002])]), 9, period=period, shape=shape)
    assert cases_after_long_gaps(posterior, chains_at(shape=shape or 1.0)).tolist() == [2, -1, -1]


@pytest.mark.parametrize(
    ("name", "period", "count", "added"),
    [
        ("combined", "exponential", 44, 1),
        ("centred", "exponential", 44, 1),
        ("combined", "exponential", 40, 0),
        ("exact", "exponential", 44, 0),
        ("noncentred", "fixed", 44, 0),
    ],
)
def test_only_a_sampler_that_needs_the_move_gains_it(name, period, count, added):
    posterior = Posterior(TIMES[:count], 100, period=period)
    sampler = first = sampler_for(name, posterior)
    for _ in range(2):
        sampler = with_bridges(sampler, [posterior], pick(chains_at(), None))
    assert len(sampler.moves) == len(first.moves) + added


@cache
def fit_with_a_gap(sampler):
    """The gap is 13 mean periods long, and any of three cases may span it."""
    days = np.sort(np.round(np.random.default_rng(0).normal(20, 4, 80)))
    cases = jaxsir.Cases(np.append(days, days[-1] + np.array([45, 47, 47])), 120, resolution=1)
    options = {"priors": {"gamma": "Gamma(40, 120)"}, "keep_infection_times": True}
    return jaxsir.fit(KEY, cases, sampler=sampler, **options)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["auto", "noncentred", "hamiltonian", "overrelaxed"])
def test_the_history_across_a_gap_is_that_of_the_exact_sampler(sampler):
    fits = fit_with_a_gap(sampler), fit_with_a_gap("exact")
    assert fits[0].sampler != "exact"
    assert_same_posterior(*fits)
    times = [fit.infection_times[..., -3:] for fit in fits]
    is_first = [1.0 * (each.argmin(-1) == 0) for each in times]
    # A stuck chain has a huge error, which would excuse any difference.
    assert 0.1 < is_first[0].mean(1).min() <= is_first[0].mean(1).max() < 0.9
    for ours, exact in ([each.min(-1) for each in times], is_first):
        error = np.hypot(monte_carlo_error(ours, "mean"), monte_carlo_error(exact, "mean"))
        assert ours.mean() == pytest.approx(exact.mean(), abs=Z * error)


@pytest.mark.long
def test_among_few_cases_the_one_after_a_gap_has_its_exact_law():
    """With two cases and both rates held, a grid over the two infection times gives it."""
    cases = jaxsir.Cases([0.0, 5.0], 30, resolution=0)
    model = {"period": "gamma", "shape": 10, "priors": {"mean_period": 1.0, "beta": 1.5}}
    fit = jaxsir.fit(KEY, cases, draws=20_000, keep_infection_times=True, **model)
    drawn, law = fit.infection_times[..., 1], stats.gamma(10, scale=0.1)
    first, second = np.meshgrid(*[np.linspace(-4, 0, 1_601)[1::2]] * 2)
    exposure = 28 * (5 - first - second) + np.abs(first - second)
    weights = law.pdf(-first) * law.pdf(5 - second) * np.exp(-1.5 / 30 * exposure)
    expected = np.average(second, weights=weights)
    assert drawn.std(1).min() > 0.05
    assert drawn.mean() == pytest.approx(expected, abs=Z * monte_carlo_error(drawn, "mean"))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
def test_in_groups_two_like_cases_span_a_gap_equally_often(tmp_path):
    """They share a home and a day, so the law is the same if they change places."""
    days = [*np.sort(np.round(np.random.default_rng(0).normal(20, 4, 80))), 75, 75, *["Inf"] * 38]
    rows = [f"{day},H{person // 2}" for person, day in enumerate(days)]
    (path := tmp_path / "homes.csv").write_text("\n".join(["day,home", *rows]))
    cases = jaxsir.read_cases(path, column="day", group="home", resolution=1)
    fit = jaxsir.fit(
        KEY, cases, priors={"mean_period": 2.0}, draws=1_500, keep_infection_times=True
    )
    is_first = 1.0 * (fit.infection_times[..., -2] < fit.infection_times[..., -1])
    # A quarter of the steps propose this swap, and it changes no density.
    assert (np.diff(is_first) != 0).mean(1).min() > 1 / 8
    assert is_first.mean() == pytest.approx(0.5, abs=Z * monte_carlo_error(is_first, "mean"))
