"""The textbook centred sampler in plain NumPy. It is the Markov chain of the C yardstick."""

import numpy as np

PRIOR_RATE, UPDATES_PER_GIBBS_STEP = 1e-3, 8


def sample(removal: np.ndarray, population: int, shape: int, sweeps: int) -> np.ndarray:
    """Beta and gamma after each sweep, for Gamma periods and ascending removal times."""
    rng, count = np.random.default_rng(0), len(removal)
    infection = removal - np.diff(removal).max() * rng.uniform(1.01, 1.11, count)
    # The number infectious just after each removal but the last. None may be 0.
    left = np.searchsorted(np.sort(infection), removal[:-1]) - np.arange(1, count)
    periods = np.sum(removal - infection)
    exposure = (population - count) * periods
    for began, ended in zip(infection, removal, strict=True):
        exposure += np.sum(np.minimum(ended, infection) - np.minimum(began, infection))

    def faced(time: float) -> float:
        """The terms of the exposure that hold a case's infection time."""
        return np.minimum(removal, time).sum() - 2 * np.minimum(infection, time).sum()

    draws = np.empty((sweeps, 2))
    for sweep in range(sweeps):
        for case in range(count):
            if case % UPDATES_PER_GIBBS_STEP == 0:
                beta = rng.gamma(count) / (PRIOR_RATE + exposure / population)
                gamma = rng.gamma(shape * count + 1) / (PRIOR_RATE + periods)
            old, new = infection[case], removal[case] - rng.gamma(shape) / gamma
            low, high = np.searchsorted(removal[:-1], sorted((old, new)), "right")
            changed = left[low:high] + (1 if new < old else -1)
            if not changed.all():
                continue
            added = faced(new) - faced(old) + (population - count + 1) * (old - new)
            added += 2 * (min(old, new) - old)
            if (
                np.log(rng.uniform())
                < np.log(changed / left[low:high]).sum() - beta * added / population
            ):
                infection[case], left[low:high] = new, changed
                exposure, periods = exposure + added, periods + old - new
        draws[sweep] = beta, gamma
    return draws
