"""Finding the gaps between removals that fresh periods would hardly ever span."""

import jax
import numpy as np
from jax import Array
from scipy.special import gammainccinv

from jaxsir.mcmc.posterior import Posterior, State
from jaxsir.models.periods.families import Family
from jaxsir.numerics.random import streams

# A gap is long if no more than this share of fresh periods would span it.
_TAIL, _DRAWS = 0.01, 2_000


def cases_after_long_gaps(posterior: Posterior, states: State) -> np.ndarray:
    """The first case after each such gap, then padding of -1."""
    width = posterior.removals.resolution if posterior.is_rounded else 0
    # The chains' own periods would not do, as those that are stuck would hide each other.
    reach = _long_period(posterior.family, np.median(states.shape)) / np.median(states.gamma)
    gaps = np.diff(np.asarray(posterior.removal_times)[: posterior.count])
    cases = np.flatnonzero(gaps - width - np.median(states.latent) > reach).astype(np.int32) + 1
    return np.pad(cases, (0, len(posterior.removal_times) - len(cases)), constant_values=-1)


def _long_period(family: Family, shape: np.float64) -> float:
    """The length that a share `_TAIL` of periods pass, if gamma is 1."""
    if family.name == "custom":
        return float(np.quantile(_draws(family, shape), 1 - _TAIL))
    return (
        (-np.log(_TAIL)) ** (1 / shape) if family.name == "weibull" else gammainccinv(shape, _TAIL)
    )


@jax.jit
def _draws(family: Family, shape: Array) -> Array:
    return family.draw(streams.from_key(jax.random.key(0)), shape, _DRAWS)
