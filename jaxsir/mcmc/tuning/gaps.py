"""Finding the gaps between removals that fresh periods would hardly ever span."""

import numpy as np

from jaxsir.mcmc.posterior import Posterior, State

# Either length is passed by about one exponential period in a hundred.
_BEYOND_MEDIAN, _IN_MEDIANS = 2.5, 7


def cases_after_long_gaps(posterior: Posterior, states: State) -> np.ndarray:
    """The first case after each such gap, then padding of -1."""
    count, width = posterior.count, posterior.removals.resolution
    periods = states.removal_times[:, :count] - states.infection_times[:, :count]
    median, ninth_decile = np.quantile(periods, [0.5, 0.9], method="lower")
    # Among a few cases, the long periods themselves would set the decile.
    reach = min(median + _BEYOND_MEDIAN * (ninth_decile - median), _IN_MEDIANS * median)
    gaps = np.diff(np.asarray(posterior.removal_times)[:count]) - (0 if width is None else width)
    cases = np.flatnonzero(gaps - np.median(states.latent) > reach).astype(np.int32) + 1
    return np.pad(cases, (0, len(posterior.removal_times) - len(cases)), constant_values=-1)
