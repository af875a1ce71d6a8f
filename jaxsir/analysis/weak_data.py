"""Telling the user when an answer comes from the prior and not from the data.

The measure is the overlap of a parameter's posterior with its prior: the area under the lower
of the two densities (Garrett and Zeger 2000). It is 1 when the data have said nothing.
"""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
from scipy.special import gammaincinv

from jaxsir.mcmc.posterior import Posterior
from jaxsir.models.priors import Prior

_BINS = 20
_PRIOR_DRAWS = 20_000
# A normal posterior half as wide as its prior overlaps it by 0.68, and a quarter as wide by 0.42.
_BARELY_IDENTIFIED = 0.4
# An informative prior on a rate is usually meant, so there only near silence earns a warning.
_SILENT = 0.85
_WIDEST_INTERVAL = 10

_SUBJECTS = {"shape": "the period's shape", "latent": "the latent period"}
_REMEDIES = {
    "transmission": "--prior-r0 SHAPE,RATE",
    "time_scale": "--mean-period M,SD",
    "shape": "--prior-shape SHAPE,RATE, or fix it with --shape A",
    "latent": "--prior-latent SHAPE,RATE, or fix it with --latent C",
}


def prior_overlaps(posterior: Posterior, draws: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The overlap for each quantity with a proper prior, from 1/20 (the least it shows) to 1."""
    overlaps = {}
    for role in _REMEDIES:
        prior: Prior = getattr(posterior.priors, role)
        if not prior.is_fixed and not prior.is_improper:
            values = 1 / draws["mean_period"] if prior.on == "1/mean_period" else draws[prior.on]
            bins = np.searchsorted(_equal_shares(prior), values.ravel())
            shares = np.bincount(bins, minlength=_BINS) / bins.size
            overlaps[prior.on] = float(np.minimum(shares, 1 / _BINS).sum())
    return overlaps


def _equal_shares(prior: Prior) -> np.ndarray:
    """The points that cut the prior into `_BINS` equally likely parts."""
    levels = np.arange(1, _BINS) / _BINS
    if prior.gamma is not None:
        return gammaincinv(prior.gamma[0], levels) / prior.gamma[1]
    return np.quantile(np.asarray(prior.draw(jax.random.key(0), (_PRIOR_DRAWS,))), levels)


def warnings_for(
    posterior: Posterior, draws: Mapping[str, np.ndarray], overlaps: Mapping[str, float]
) -> Iterator[str]:
    """What to say, if anything, in plain words."""
    priors, explained = posterior.priors, set()
    rates_are_held = priors.transmission.is_fixed and priors.time_scale.is_fixed
    if posterior.count == 1 and not rates_are_held:
        explained = {"transmission", "time_scale"}
        yield (
            "One case says nothing about how long cases are infectious, and little about R0, so "
            "these figures come from the prior. Give what you know with --mean-period M,SD and "
            "--prior-r0 SHAPE,RATE."
        )
    elif posterior.count == posterior.population and not priors.transmission.is_fixed:
        explained = {"transmission"}
        yield (
            "Everyone was infected, so the data cannot say how large beta and R0 might be: their "
            "means and upper limits depend on the prior. Give what you know with "
            "--prior-r0 SHAPE,RATE."
        )
    for role, remedy in _REMEDIES.items():
        name = getattr(priors, role).on
        if getattr(priors, role).is_fixed or role in explained:
            continue
        overlap = overlaps.get(name, 0)
        low, high = np.quantile(draws[role], [0.025, 0.975]) if role in _SUBJECTS else (1, 1)
        if overlap > (_BARELY_IDENTIFIED if role in _SUBJECTS else _SILENT):
            evidence = f"its posterior overlaps its prior by {overlap:.0%}"
        elif high > _WIDEST_INTERVAL * low:
            evidence = f"its 95% interval runs from {low:.3g} to {high:.3g}"
        else:
            continue
        yield (
            f"The data say little about {_SUBJECTS.get(role, name)}: {evidence}, so the answer "
            f"depends on the prior. Give what you know with {remedy}."
        )
