"""A long gap between removals leaves no chain with the history that it started from."""

from functools import cache

import jax
import numpy as np
import pytest

import jaxsir
from jaxsir.mcmc import Posterior
from jaxsir.mcmc.posterior import blank_state
from jaxsir.mcmc.samplers import sampler_for
from jaxsir.mcmc.tuning.adaptation import with_bridges
from jaxsir.mcmc.tuning.gaps import cases_after_long_gaps
from jaxsir.numerics.trees import pick
from tests.support import KEY, Z, assert_same_posterior, monte_carlo_error

pytestmark = pytest.mark.usefixtures("x64")

# The gaps before cases 40 and 43 are 10 and 20 long.
TIMES = np.append(np.arange(40.0), [49, 50, 51, 71])


def chains_at(posterior, latent=0.0):
    """Four chains with periods of mean 1, and only what the search for gaps reads."""
    removals = np.tile(posterior.removal_times, (4, 1))
    periods = np.random.default_rng(0).exponential(size=removals.shape)
    states = jax.tree.map(lambda leaf: np.zeros((4, *leaf.shape)), blank_state(posterior))
    return states._replace(
        infection_times=removals - periods, removal_times=removals, latent=np.full(4, latent)
    )


@pytest.mark.parametrize(
    ("times", "resolution", "latent", "expected"),
    [
        (TIMES, 0, 0, [40, 43]),
        (TIMES, 1, 0, [40, 43]),
        (TIMES, 0, 8, [43]),
        (10 * np.arange(44), 10, 0, []),
        (TIMES[:40], 0, 0, []),
        (TIMES[-2:], 0, 0, [1]),
        (TIMES[:1], 0, 0, []),
    ],
)
def test_a_gap_is_long_if_a_period_must_be(times, resolution, latent, expected):
    posterior = Posterior(np.append(times, np.inf), 100, resolution=resolution)
    with np.errstate(invalid="ignore"):
        found = cases_after_long_gaps(posterior, chains_at(posterior, latent))
    assert found.tolist() == expected + [-1] * (len(times) + 1 - len(expected))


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
        sampler = with_bridges(sampler, [posterior], pick(chains_at(posterior), None))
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
    times = np.stack([fit.infection_times[..., -3:] for fit in fits])
    is_first = 1.0 * (times.argmin(-1) == 0)
    # A stuck chain has a huge error, which would excuse any difference.
    assert 0.1 < is_first[0].mean(1).min() <= is_first[0].mean(1).max() < 0.9
    for ours, exact in (times.min(-1), is_first):
        error = np.hypot(monte_carlo_error(ours, "mean"), monte_carlo_error(exact, "mean"))
        assert ours.mean() == pytest.approx(exact.mean(), abs=Z * error)
