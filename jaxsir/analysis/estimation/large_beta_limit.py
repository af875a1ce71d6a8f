"""The limit of the Markov likelihood as beta grows, where everyone is infected at once.

After the first removal, the other N - 1 people are then removed at independent exponential times.
An outbreak that may have infected everyone has a maximum only if it can beat this limit.
"""

import numpy as np
from scipy.special import gammaln, logsumexp

from jaxsir.likelihood.removals import Removals

_PHASES = 200


def log_likelihood(removals: Removals, population: float, gammas: np.ndarray) -> np.ndarray:
    """The limit of `marginal_log_likelihood` at each of `gammas`, for times that start at 0."""
    count, width = int(removals.count), removals.resolution
    times = np.asarray(removals.times)[:count]
    waited = times.sum() + (0 if removals.end is None else (population - count) * removals.end)
    ways = np.log(population - np.arange(1, count)).sum()
    if width is None:
        return ways + (count - 1) * np.log(gammas) - gammas * waited

    counts = np.unique(times, return_counts=True)[1]
    beside_first, later = counts[0] - 1, count - counts[0]
    ways -= gammaln(counts[0]) + gammaln(counts[1:] + 1).sum()
    # Integrate over the time of the first removal within its interval.
    nodes, weights = np.polynomial.legendre.leggauss(_PHASES)
    phases, rates = width * (nodes + 1) / 2, gammas[:, None]
    in_first = beside_first * np.log(-np.expm1(-rates * (width - phases)))
    terms = in_first - rates * (waited - (population - counts[0]) * phases)
    in_later = later * np.log(-np.expm1(-gammas * width))
    return ways + in_later + logsumexp(terms, axis=1, b=weights * width / 2)
