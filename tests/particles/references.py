"""Small models, and their likelihoods by the forward equations. Nothing here uses a filter."""

import itertools
from functools import cache

import jax
import numpy as np
from scipy import linalg, stats

import jaxsir
from tests.support import KEY, assert_mean

N, NAN = 12, np.nan
VALUES = {"beta": 1.6, "gamma": 0.6}
TEXT = """
infected = "I"
removed = "R"
initial = { S = "N - 2", I = 2, R = 0 }
parameters = { N = 12 }
priors = { beta = "Gamma(8, 5)", gamma = "LogNormal(-0.5, 0.3)" }
derived = { R0 = "beta / gamma" }

[transitions]
infection = { change = { S = -1, I = 1 }, rate = "beta * S * I / N" }
removal = { change = { I = -1, R = 1 }, rate = "gamma * I" }

[observations]
beds = "Poisson(I + 0.1)"
notified = "Binomial(removal, 0.7)"
"""
DATA = jaxsir.Observations(
    [0.5, 1.5, 2, 3.5, 4], {"beds": [3, 5, NAN, 2, 1], "notified": [0, 1, 2, NAN, 1]}, start=0
)
STATES = np.array([(s, i) for s in range(N - 1) for i in range(N + 1 - s)])
S, I = STATES.T  # noqa: E741
# With axes (from, to).
INFECTED, REMOVED = S[:, None] - S, (S + I)[:, None] - (S + I)


def small_model(observations=None, rate="beta * S * I / N", **options):
    transitions = {
        "infection": jaxsir.Transition({"S": -1, "I": 1}, rate),
        "removal": jaxsir.Transition({"I": -1, "R": 1}, "gamma * I"),
    }
    laws = observations or {"beds": "Poisson(I + 0.1)", "notified": "Binomial(removal, 0.7)"}
    usual = {
        "priors": {"beta": "Gamma(8, 5)", "gamma": "LogNormal(-0.5, 0.3)"},
        "derived": {"R0": "beta / gamma"},
        "infected": "I",
        "removed": "R",
    }
    initial = options.pop("initial", {"S": "N - 2", "I": 2, "R": 0})
    return jaxsir.ObservedModel(
        initial, transitions, {"N": N}, observations=laws, **usual | options
    )


def exact_step(length, beta, gamma):
    rates = ((INFECTED == 1) & (REMOVED == 0)) * (beta * S * I / N)[:, None]
    rates = rates + ((INFECTED == 0) & (REMOVED == 1)) * (gamma * I)[:, None]
    return linalg.expm(length * (rates - np.diag(rates.sum(1))))


def binomial_step(length, beta, gamma):
    infections = stats.binom.pmf(INFECTED, S[:, None], -np.expm1(-beta * I / N * length)[:, None])
    return infections * stats.binom.pmf(REMOVED, I[:, None], -np.expm1(-gamma * length))


def usual_chances(row, data=DATA):
    beds, notified = (data.values[name][row] for name in ("beds", "notified"))
    chances = np.ones_like(REMOVED, float) * (
        1 if np.isnan(beds) else stats.poisson.pmf(beds, I + 0.1)
    )
    return chances * (1 if np.isnan(notified) else stats.binom.pmf(notified, REMOVED.clip(0), 0.7))


def forward(step, chances=usual_chances, data=DATA):
    """The likelihood up to each row, and the mean of I at each row, given all of them."""
    edges = np.append(data.start, data.times)
    moves = [step(*span) * chances(row) for row, span in enumerate(itertools.pairwise(edges))]
    ahead = list(itertools.accumulate(moves, np.matmul, initial=1.0 * ((S == N - 2) & (I == 2))))[
        1:
    ]
    behind = itertools.accumulate(moves[:0:-1], lambda v, m: m @ v, initial=np.ones(len(S)))
    smoothed = np.array(ahead) * np.array(list(behind))[::-1]
    return np.sum(ahead, 1), smoothed @ I / smoothed.sum(1)


@cache
def posterior_means():
    """Of beta, gamma and I at each row, by quadrature over the priors' quantiles."""
    levels, weights = np.polynomial.hermite_e.hermegauss(12)
    betas = stats.gamma.ppf(stats.norm.cdf(levels), 8, scale=1 / 5)
    total, sums = 0, 0
    for (beta, first), (level, second) in itertools.product(
        zip(betas, weights, strict=True), zip(levels, weights, strict=True)
    ):
        gamma = np.exp(-0.5 + 0.3 * level)
        likelihoods, means = forward(lambda a, b: exact_step(b - a, beta, gamma))  # noqa: B023
        weight = first * second * likelihoods[-1]
        total, sums = total + weight, sums + weight * np.array([beta, gamma, *means])
    return sums / total


def filters(model, data=DATA, count=2_000, values=VALUES, **options):
    def one(key):
        return jaxsir.likelihood.particle_filter(key, model, data, values, particles=128, **options)

    return jax.device_get(jax.vmap(one)(jax.random.split(KEY, count)))


def assert_unbiased(runs, likelihoods, means):
    """The likelihood up to each row is unbiased, and so is the path, when weighted by it."""
    ratios = np.exp(runs.row_log_likelihoods.astype(float).cumsum(1)) / likelihoods
    for row, mean in enumerate(means):
        assert_mean(ratios[:, row], 1)
        assert_mean(ratios[:, -1] * runs.path["I"][:, row], mean, slack=1e-9)


def imperfect_likelihood(
    counts,
    population,
    width,
    is_over,
    *,
    beta,
    gamma,
    reported,
    stages=1,
    latent_rate=None,
    noise=None,
):
    """Of counts from the first that is not 0, integrated over the time of the first infection."""
    rates = [latent_rate] * bool(latent_rate) + [gamma] * stages
    states = [
        s
        for s in itertools.product(range(population + 1), repeat=len(rates) + 1)
        if sum(s) <= population
    ]
    place, size = {state: number for number, state in enumerate(states)}, len(states)
    unseen, seen = np.zeros((2, size, size))
    for state, number in place.items():
        flows = [
            beta * state[0] * sum(state[-stages:]) / population,
            *np.multiply(rates, state[1:]),
        ]
        unseen[number, number] = -sum(flows)
        for column in np.flatnonzero(flows):
            moved = np.append(state, 0) + np.eye(len(state) + 1, k=1, dtype=int)[column]
            moved[column] -= 1
            share = reported * (column == len(rates))
            unseen[number, place[tuple(moved[:-1])]] += flows[column] * (1 - share)
            seen[number, place[tuple(moved[:-1])]] += flows[column] * share
    # With the number recorded so far in the interval, and a last block that integrates over time.
    marks = np.arange(population + 1)
    whole = np.kron(np.eye(len(marks)), unseen) + np.kron(np.eye(len(marks), k=1), seen)
    first = np.zeros(len(whole))
    first[place[(population - 1, *[0] * bool(latent_rate), 1, *[0] * (stages - 1))]] = 1
    both = linalg.expm(width * np.block([[whole, 0 * first[:, None]], [first, 0]]))
    steps, begun = both[:size, :-1].reshape(size, -1, size), both[-1, :-1].reshape(-1, size)

    def chance(count):
        if noise is None:
            return 1.0 * (marks == count)
        return stats.nbinom.pmf(count, noise, noise / (noise + marks))

    def move(count):
        return np.einsum("amb,m->ab", steps, chance(count))

    is_live = np.array([sum(state[1:]) > 0 for state in states])
    waiting = np.linalg.inv(np.eye(size) - move(0) * is_live[:, None])
    mass = chance(counts[0]) @ begun + chance(0) @ begun @ waiting @ move(counts[0])
    for count in counts[1:]:
        mass = mass @ move(count)
    return mass @ waiting @ ~is_live if is_over else mass.sum()
