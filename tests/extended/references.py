"""The forward equations of a tiny outbreak, over all its states, and one exact fit to share."""

import itertools
from functools import cache

import jax
import numpy as np
from scipy.linalg import expm
from scipy.special import logsumexp

import jaxsir
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.observed.chains import Keys, Runner
from jaxsir.analysis.observed.problem import problem_of
from tests.support import KEY, Z

PEOPLE = 8
CLOSED, LOST = "closed", "lost"


class Equations:
    """States are the numbers susceptible and in each stage. `betas` has one for each row."""

    def __init__(self, betas, gamma, stages=1, imports=0.0):
        each = itertools.product(range(PEOPLE + 1), repeat=stages + 1)
        self.states = np.array([state for state in each if sum(state) <= PEOPLE > state[0]])
        self.betas, self.gamma, self.imports = betas, gamma, imports
        self.removed, self.infected = PEOPLE - self.states.sum(1), self.states[:, 1:].sum(1)

    def generator(self, beta):
        index = {tuple(state): place for place, state in enumerate(self.states)}
        rates, moves = np.zeros((len(index),) * 2), np.eye(self.states.shape[1] + 1, dtype=int)
        for place, state in enumerate(self.states):
            force = (beta * self.infected[place] + self.imports) / PEOPLE
            for source, rate in enumerate([force * state[0], *self.gamma * state[1:]]):
                if rate:
                    after = state + (moves[source + 1] - moves[source])[:-1]
                    rates[place, index[tuple(after)]] = rate
        return rates - np.diag(rates.sum(1))

    def last_weights(self, counts, lengths):
        """The chance of the counts and of each state after them, under the flat prior."""
        rates, is_early = self.generator(self.betas[0]), (self.removed == 0) & (self.infected > 0)
        weights, first = np.zeros(len(rates)), (self.states[:, :2] == [PEOPLE - 1, 1]).all(1)
        weights[is_early] = -np.linalg.solve(rates[is_early][:, is_early].T, first[is_early])
        # Before any removal, the weights are stationary.
        rates[:, self.removed == 0] = 0
        weights = (weights @ expm(rates * lengths[0])) * (self.removed == counts[0])
        moved = np.eye(len(rates))
        for count, length, beta in zip(counts[1:], lengths[1:], self.betas[1:], strict=True):
            moved = moved @ expm(self.generator(beta) * length)
            if count != CLOSED:
                fits = 1 if count == LOST else self.removed - self.removed[:, None] == count
                weights, moved = weights @ (moved * fits), np.eye(len(rates))
        return weights @ moved

    def log_likelihood(self, counts, lengths, is_over):
        weights = self.last_weights(counts, lengths)
        return np.log(weights[self.infected == 0].sum() if is_over else weights.sum())


def estimates(cases, count, **options):
    """Of the log likelihood, with every parameter held."""
    problem = problem_of(cases, FitOptions(**options))
    with jax.enable_x64(problem.is_wide):
        info = Runner(problem).repeated(Keys(KEY), np.zeros((1, 0)), count)
    return info.log_likelihood[0].astype(float)


def log_mean(values):
    """The log of the mean of their exponentials, and its standard error."""
    height = logsumexp(values) - np.log(len(values))
    return height, np.exp(values - height).std() / np.sqrt(len(values))


def assert_unbiased(values, expected):
    height, error = log_mean(values)
    assert abs(height - expected) < Z * error + 1e-6
    assert error < 0.05


COUNTS = [1, 0, 2, 1, 0, 1]
CASES = jaxsir.Cases(np.arange(6), PEOPLE, counts=COUNTS, until=5)
HELD = {"R0": 2.0, "gamma": 0.5}


@cache
def small_fit():
    """Only the size of a change on day 3 is unknown, so quadrature gives everything."""
    return jaxsir.fit(KEY, CASES, change_at=3, imports=0.2, priors=HELD, draws=1_500, chains=2)


@cache
def quadrature():
    """Factors, their posterior weights, the log evidence, and each one's equations."""
    logs = np.linspace(-5, 5, 41)
    each = [Equations([1.0] * 3 + [factor] * 3, 0.5, imports=0.2) for factor in np.exp(logs)]
    heights = np.array([one.log_likelihood(COUNTS, [1] * 6, False) for one in each])
    heights += -(logs**2) / 2 + np.log(0.25 / np.sqrt(2 * np.pi))
    return np.exp(logs), np.exp(heights - logsumexp(heights)), logsumexp(heights), each
