"""The exact likelihood of counts and of ongoing outbreaks, against the whole Markov chain."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from jaxsir.likelihood import marginal, marginal_log_likelihood
from jaxsir.likelihood.birth_process import Process, Sizes
from jaxsir.likelihood.removals import removals_of
from tests.support import cases_named

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.compile_bound]

SLOTS = 8
RATES = {"beta": st.sampled_from([0.3, 1.0, 7.0]), "gamma": st.sampled_from([0.2, 1.0, 3.0])}


def generator(population, beta, gamma):
    """The rate matrix over (infected, removed), with a last state that feeds the index case."""
    states = [(c, j) for c in range(1, population + 1) for j in range(c + 1)]
    rates = np.zeros((len(states) + 1,) * 2)
    for row, (c, j) in enumerate(states):
        for target, rate in (
            ((c + 1, j), beta * (population - c) * (c - j) / population),
            ((c, j + 1), gamma * (c - j)),
        ):
            if rate:
                rates[row, [states.index(target), row]] += rate, -rate
    rates[-1, 0] = 1
    infected, removed = np.array([*states, (0, 0)]).T
    return rates, infected, removed


def before_any_removal(rates, removed):
    waiting = np.flatnonzero(removed[:-1] == 0)
    weights = np.zeros(len(rates))
    weights[waiting] = np.linalg.inv(-rates[np.ix_(waiting, waiting)])[0]
    return weights


def counts_by_matrices(counts, width, population, beta, gamma, ongoing):
    rates, infected, removed = generator(population, beta, gamma)
    weights, step = before_any_removal(rates, removed), linalg.expm(rates * width)
    weights[-1] = 1
    for total in np.cumsum(counts):
        weights = weights @ step * (removed == total)
    return np.log(weights[ongoing | (infected == removed)].sum())


def ongoing_by_matrices(times, until, population, beta, gamma):
    rates, _, removed = generator(population, beta, gamma)
    removal = rates * (removed[None, :] > removed[:, None])
    weights = before_any_removal(rates, removed)
    for gap in np.diff([*times, until]):
        weights = weights @ removal @ linalg.expm((rates - removal) * gap)
    return np.log(weights.sum())


def in_slots(times):
    return np.pad(np.asarray(times, float), (0, SLOTS - len(times)), constant_values=np.inf)


@jax.jit(static_argnames="capacity")
def value_and_bound(times, population, beta, gamma, resolution, until, capacity):
    resolution = 0 if resolution is None else resolution
    options = {"resolution": resolution, "until": until, "max_infected": capacity}
    value = marginal_log_likelihood(times, population, beta=beta, gamma=gamma, **options)
    removals = removals_of(times, resolution, until)
    process = Process(beta, gamma, population, removals.count if capacity is None else population)
    sizes = Sizes(SLOTS, SLOTS, None if removals.resolution is None else SLOTS)
    return value, marginal.upper_bound(process, removals, sizes)


@pytest.mark.parametrize("ongoing", [False, True])
@given(
    counts=st.lists(st.integers(0, 2), max_size=3),
    first=st.integers(1, 2),
    spared=st.integers(0, 2),
    width=st.sampled_from([0.1, 1.0, 4.0]),
    **RATES,
)
def test_counts_match_matrix_exponentials(ongoing, counts, first, spared, width, beta, gamma):
    counts = [first, *counts]
    times, population = 5 + width * np.repeat(np.arange(len(counts)), counts), sum(counts) + spared
    until, capacity = (5 + width * (len(counts) - 1), 10) if ongoing else (None, None)
    value, bound = value_and_bound(in_slots(times), population, beta, gamma, width, until, capacity)
    counts = counts if ongoing else np.trim_zeros(counts)
    expected = counts_by_matrices(counts, width, population, beta, gamma, ongoing)
    assert value == pytest.approx(expected, abs=1e-6)
    assert bound >= value - 1e-9


@given(
    gaps=st.lists(st.sampled_from([0, 0.01, 0.3, 1, 6]), min_size=1, max_size=6),
    spared=st.integers(0, 3),
    **RATES,
)
def test_ongoing_exact_times_match_matrix_exponentials(gaps, spared, beta, gamma):
    *times, until = np.cumsum([0.0, *gaps])
    population = len(times) + spared
    value, bound = value_and_bound(in_slots(times), population, beta, gamma, None, until, 9)
    expected = ongoing_by_matrices(times, until, population, beta, gamma)
    assert value == pytest.approx(expected, abs=1e-6)
    assert bound >= value - 1e-9


def test_the_bound_holds_where_an_infection_costs_no_survival():
    """With two states equally slow, the likelihood has a factor that grows with the gap."""
    for gap, spared in itertools.product([0.1, 6, 60], [0, 1]):
        times = in_slots([0, gap, gap + 1])
        value, bound = value_and_bound(times, 3 + spared, 3.0 + spared, 1.0, None, None, None)
        assert bound >= value


def test_counts_in_narrow_intervals_tend_to_the_density_of_exact_times():
    times, rates = np.array([0, 0.5, 0.75, 2]), {"beta": 1.3, "gamma": 0.8}
    narrow = marginal_log_likelihood(times, 9, resolution=2.0**-16, **rates)
    exact = marginal_log_likelihood(times, 9, **rates)
    assert narrow + 4 * 16 * np.log(2) == pytest.approx(float(exact), abs=1e-4)


def test_an_ongoing_likelihood_levels_off_at_the_plateau():
    times, gamma = np.array([0.0, 1.0, 2.5]), 0.1
    value = marginal_log_likelihood(times, 7, beta=1e9, gamma=gamma, until=3.0)
    assert value == pytest.approx(np.log(6 * 5 * gamma**2) - gamma * (times.sum() + 4 * 3))


@pytest.mark.thorough
def test_derivatives_a_band_and_a_limit_on_the_infected_work_for_ongoing_counts():
    times = cases_named("abakaliki").removal_times

    def at(logs, **options):
        beta, gamma = jnp.exp(logs)
        return marginal_log_likelihood(
            times, 120, beta=beta, gamma=gamma, resolution=7, until=49, **options
        )

    point = np.log([0.1, 0.09])
    differences = [(at(point + h) - at(point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(at)(point), differences, rtol=1e-5)
    assert at(point, band=64) == pytest.approx(float(at(point)), abs=1e-8)
    assert at(point, max_infected=24) < at(point) - 0.1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resolution": -1}, "must be positive"),
        ({"until": -1}, "before the first removal"),
        ({"resolution": 2, "until": 3}, "on the grid"),
        ({"max_infected": 5}, "needs until"),
        ({"until": 3, "max_infected": 2}, "at least 3"),
        ({"until": 3, "population": 10**6}, "needs max_infected"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        marginal_log_likelihood([0, 1, 2], **{"population": 9, "beta": 1, "gamma": 1} | options)
