"""The distance and position-time checks of Aristotelous, Kypraios and O'Neill (2022).

A removal curve counts the removals up to each time. Outbreaks take off after a random delay, so
each replicate is first shifted in time to lie as near the observed curve as it can. Here a curve
is an ascending array of times, and all are of one length.
"""

from dataclasses import dataclass

import numpy as np

MOST_POINTS = 1_000
_BISECTIONS = 32
_POSITIONS = 200


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Curves:
    """The shifted replicates. Times are on the clock of `cases.removal_times`.

    Attributes:
        counts: The numbers of removals at which the curves are kept: each, up to 1,000 cases.
        shifted: When each replicate reached each count, with axes (replicate, count).
        centre: The mean of `shifted` over the replicates.
        times: Evenly spaced times between the first and the last observed removal.
        position: At each, the share of replicates below the observed curve. Ties count half.
    """

    counts: np.ndarray
    shifted: np.ndarray
    centre: np.ndarray
    times: np.ndarray
    position: np.ndarray


def at_points(times: np.ndarray, points: int) -> np.ndarray:
    """The entries at the middles of `points` equal shares: all of them, if there are so many."""
    return times[(2 * np.arange(points) + 1) * len(times) // (2 * points)]


def best_shifts(observed: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """What to add to each curve to minimise its L2 distance to `observed`.

    Up to a constant, the squared distance is the sum of |x - y - shift| over all pairs of an
    observed time x and a replicate's y. So the best shift is the median of the differences,
    which bisection finds without listing them.
    """
    pairs = len(observed) ** 2
    low, high = observed[0] - curves[:, -1:] - 1, observed[-1] - curves[:, :1] + 1
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = np.searchsorted(observed, curves + middle, "right").sum(1, keepdims=True)
        low, high = np.where(2 * below >= pairs, (low, middle), (middle, high))
    passed = np.searchsorted(observed, curves + high, "right")
    padded = np.concatenate([[-np.inf], observed, [np.inf]])
    lower, upper = (padded[passed] - curves).max(1), (padded[passed + 1] - curves).min(1)
    return np.where(2 * passed.sum(1) == pairs, (lower + upper) / 2, lower)


def distances(curves: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The L2 distance of each curve from `centre`."""
    both = np.hstack([curves, np.broadcast_to(centre, curves.shape)])
    order = both.argsort(axis=1, kind="stable")
    ahead = np.where(order < len(centre), 1, -1).cumsum(1)[:, :-1]
    return np.sqrt((np.diff(np.take_along_axis(both, order, 1)) * ahead**2).sum(1))


def times_within(curves: np.ndarray) -> np.ndarray:
    """Evenly spaced times within each curve's own span."""
    shares = (np.arange(_POSITIONS) + 0.5) / _POSITIONS
    return curves[:, :1] + shares * (curves[:, -1:] - curves[:, :1])


def positions(curves: np.ndarray, times: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The share of `among` that lies below each curve at its row of `times`. Ties count half."""
    count, points = among.shape
    levels = np.array([np.searchsorted(*row, "right") for row in zip(curves, times, strict=True)])
    # Complex numbers sort by their real part first, so one search serves every column.
    columns = (np.arange(points)[:, None] + 1j * np.sort(among.T)).ravel()

    def reached(level: np.ndarray) -> np.ndarray:
        before = np.searchsorted(columns, level - 1 + 1j * times, "right")
        return np.where(level == 0, count, before - (level - 1) * count)

    return 1 - (reached(levels) + reached(levels + 1)) / (2 * count)


def compare_curves(
    observed: np.ndarray, replicates: np.ndarray, cases: int, origin: float, unit: float
) -> tuple[Curves, dict[str, np.ndarray]]:
    """The curves, and both statistics for the data and then for each replicate.

    The times given are in units of `unit` since `origin`.
    """
    shifted = replicates + best_shifts(observed, replicates)[:, None]
    centre, everyone = shifted.mean(0), np.vstack([observed, shifted])
    times = times_within(everyone)
    position = positions(everyone, times, shifted)
    # A replicate ties with itself, which the data do not.
    position[1:] = (len(shifted) * position[1:] - 0.5) / (len(shifted) - 1)
    curves = Curves(
        counts=at_points(np.arange(1, cases + 1), len(observed)),
        shifted=origin + unit * shifted,
        centre=origin + unit * centre,
        times=origin + unit * times[0],
        position=position[0],
    )
    return curves, {
        "distance": distances(everyone, centre) * np.sqrt(unit) * cases / len(observed),
        "position_time": np.sqrt(np.mean((position - 0.5) ** 2, 1)),
    }
