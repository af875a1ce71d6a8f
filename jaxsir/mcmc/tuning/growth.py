"""How fast incidence was growing at each case, which the moves along ridges need."""

import numpy as np

from jaxsir.mcmc.posterior import Posterior, State


def growth_rates(posterior: Posterior, states: State) -> np.ndarray:
    """For each recorded case, the median over the chains of a logistic curve's slope."""
    times = states.infection_times - states.latent[:, None]
    first, fall = np.median([_logistic(each, posterior.removals.end) for each in times], 0)
    return first - fall * np.arange(len(posterior.removal_times))


def _logistic(times: np.ndarray, end: float | None) -> tuple[float, float]:
    """The a and b for which infections come at a rate a c - b c^2 / 2, with c so far.

    That rate grows at a - b c. The fit matches the number of infections, and the sum of their c.
    """
    times = np.sort(times[np.isfinite(times)])
    gaps = np.diff(times, append=times[-1] if end is None else end)
    shares = np.arange(1, len(times) + 1) / len(times)
    weights, rates = np.stack([np.ones(len(times)), shares]), np.stack([shares, -(shares**2) / 2])
    solution = np.linalg.lstsq((weights * gaps) @ rates.T, weights[:, :-1].sum(1), rcond=None)[0]
    return solution[0] / len(times), solution[1] / len(times) ** 2
