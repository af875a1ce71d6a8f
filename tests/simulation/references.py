"""Answers computed without the simulators, and the periods that the tests run over."""

import heapq
from functools import cache
from math import comb

import numpy as np
import numpyro.distributions as dist
from scipy import stats

# Each NumPyro period, and the same law in SciPy.
PERIODS = {
    "exponential": (dist.Exponential(0.5), stats.expon(scale=2)),
    "fixed": (dist.Delta(2.0), stats.rv_discrete(values=([2], [1]))),
    "gamma": (dist.Gamma(2.5, 1.25), stats.gamma(2.5, scale=0.8)),
    "gamma below 1": (dist.Gamma(0.5, 0.25), stats.gamma(0.5, scale=4)),
    "weibull": (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "lognormal": (dist.LogNormal(0.5, 0.6), stats.lognorm(0.6, scale=np.exp(0.5))),
}
ONE_FOR_EACH_METHOD = ["exponential", "fixed", "gamma"]


def final_size_law(population, initial, beta, law):
    """Ball's (1986) triangular system for the number of new cases. N must be small."""
    susceptible, chances = population - initial, []
    for k in range(susceptible + 1):
        escape = law.expect(lambda d, k=k: np.exp(-beta * (susceptible - k) * d / population))
        earlier = sum(
            comb(susceptible - j, k - j) * chance / escape ** (j + initial)
            for j, chance in enumerate(chances)
        )
        chances.append((comb(susceptible, k) - earlier) * escape ** (k + initial))
    return np.array(chances)


def markov_duration_moments(population, initial, beta, gamma):
    """The first two moments of the time to extinction, by first-step analysis."""

    @cache
    def moments(susceptible, infectious):
        if infectious == 0:
            return np.zeros(2)
        infection = beta * susceptible * infectious / population
        rate = infection + gamma * infectious
        after = (1 - infection / rate) * moments(susceptible, infectious - 1)
        if susceptible:
            after += infection / rate * moments(susceptible - 1, infectious + 1)
        return after + np.array([1 / rate, 2 / rate**2 + 2 * after[0] / rate])

    return moments(population - initial, initial)


def by_contacts(rng, population, initial, beta, periods):
    """A summary by another construction: shortest paths in the graph of first contacts."""
    waits = rng.exponential(population / beta, (population, population))
    pending, infected = [(0.0, person) for person in range(initial)], {}
    while pending:
        time, person = heapq.heappop(pending)
        if person not in infected:
            infected[person] = time
            for other in np.flatnonzero(waits[person] < periods[person]):
                heapq.heappush(pending, (time + waits[person, other], other))
    starts = np.array(list(infected.values()))
    ends = starts + periods[list(infected)]
    infectious = ((starts <= starts[:, None]) & (starts[:, None] < ends)).sum(1)
    return len(starts), ends.max(), infectious.max(), starts[infectious.argmax()]
