"""What the tests of checks and reports share: fits that need no sampling, and a slow simulator."""

import heapq

import jax
import numpy as np

import jaxsir
from jaxsir.analysis.sir.model import SIRModel
from jaxsir.analysis.sir.posterior import posterior_of
from jaxsir.analysis.summary import Summary, describe


def stand_in(cases, *, beta, gamma, more=(), **model):
    """A fit with these draws, in one chain."""
    with jax.enable_x64(True):
        posterior = posterior_of(cases, **model)
        given = {"beta": beta, "gamma": gamma, **dict(more)}
        arrays = np.broadcast_arrays(*map(np.atleast_2d, given.values()))
        draws = {name: np.array(values) for name, values in zip(given, arrays, strict=True)}
        unit_mean = posterior.family.mean(draws.get("shape", posterior.priors.shape.value))
    draws["mean_period"] = np.asarray(unit_mean) / draws["gamma"]
    draws["R0"] = draws["beta"] * draws["mean_period"]
    diagnostics = dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.nan)
    return jaxsir.Fit(
        cases=cases,
        draws=draws,
        infection_times=None,
        priors=posterior.priors_in_words(),
        prior_overlap={},
        sampler="exact",
        seed=None,
        converged=True,
        warnings=[],
        seconds={"compile": 0.0, "run": 0.0},
        _summary=Summary({name: describe(values) | diagnostics for name, values in draws.items()}),
        _model=SIRModel(cases, posterior),
    )


def recorded_outbreak(rng, population, beta, period, *, latent=0.0, resolution=0.0, until=None):
    """One outbreak's recorded times, from the first. Each case contacts each person at random."""
    contacts, removals = [(0.0, 0)], {}
    while contacts:
        time, person = heapq.heappop(contacts)
        if person not in removals:
            length, waits = period(rng), rng.exponential(population / beta, population)
            removals[person] = time + latent + length
            for other in np.flatnonzero(waits < length):
                heapq.heappush(contacts, (time + latent + waits[other], other))
    times = np.sort(list(removals.values()))
    times -= times[0]
    if resolution:
        times = resolution * np.floor(times / resolution + rng.uniform())
    return times if until is None else times[times <= until]
