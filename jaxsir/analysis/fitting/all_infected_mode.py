"""The other explanation of an ongoing outbreak: everyone is infected, and removal is slow.

As beta grows, the Markov likelihood of n removals at r, counted from the first, levels off at

    (N - 1)! / (N - n)! * gamma^(n - 1) * exp(-gamma * (sum(r) + (N - n) T)).

A vague prior on beta can give this plateau most of the posterior, far from where a sampler
looks. Its weight comes from the formula, and that of the rest from a normal approximation. Both
take the periods as exponential and the times as exact, so for other models it is a guide.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, logsumexp

from jaxsir.mcmc.kernels import exact
from jaxsir.mcmc.posterior import Posterior, State, log_prior, with_quantity
from jaxsir.mcmc.start import initial_state
from jaxsir.mcmc.tuning.exact import free_coordinates, log_density_in, normal_at_mode
from jaxsir.models.priors import DEFAULT_ONGOING_R0

# Beyond an R0 of the population, all are infected before the first removal. Smaller values than
# this are left to the sampler, which can reach them.
_LEAST_R0 = 100
_NEGLIGIBLE = math.log(1e-9)


def weight(key: Array, posterior: Posterior) -> float:
    """Roughly the posterior probability of the plateau."""
    prior = posterior.priors.transmission
    is_default = prior.on == "R0" and prior.gamma == DEFAULT_ONGOING_R0
    if is_default or prior.is_fixed or posterior.count == posterior.population:
        return 0.0
    rest = posterior.with_max_infected(int(min(posterior.max_infected, posterior.population - 1)))
    state = initial_state(key, rest)
    all_infected_weight, at_any_r0 = _log_masses(posterior, state)
    if all_infected_weight - at_any_r0 < _NEGLIGIBLE:
        return 0.0
    start = np.asarray(exact.coordinates(rest, state))
    density = log_density_in(rest, state, exact.ExactTuning(start, np.eye(2), 0.0))
    mode, scale = normal_at_mode(rest, density, start)
    widths = np.sqrt(2 * np.pi) * np.diag(scale)[free_coordinates(rest)]
    return float(expit(all_infected_weight - density(mode) - np.log(widths).sum()))


def _log_masses(posterior: Posterior, state: State) -> tuple[float, float]:
    """The formula times the prior, integrated over the plateau's values of R0, and over all."""
    count, population = int(posterior.count), float(posterior.population)
    times = np.asarray(state.removal_times[:count])
    end = max(float(posterior.removals.end) - times.min(), np.finfo(float).tiny)
    waited = (times - times.min()).sum() + (population - count) * end

    rates, cell = np.array([1 / float(posterior.mean_period(state))]), 1.0
    if not posterior.priors.time_scale.is_fixed:
        low, high = sorted([math.log(count / waited), math.log(rates[0])])
        logs, cell = np.linspace(max(low, -100) - 8, min(high, 100) + 4, 4_000, retstep=True)
        rates = np.exp(logs)
    ways = np.log(population - np.arange(1, count)).sum()
    likelihood = ways + (count - 1) * np.log(rates) - rates * waited

    log_r0, step = np.linspace(-5, 45, 251, retstep=True)
    joint = np.asarray(_log_priors(posterior, state, np.exp(log_r0), rates)) + likelihood
    joint = np.nan_to_num(joint, nan=-np.inf) + np.log(cell * step)
    return logsumexp(joint[log_r0 > np.log(max(population, _LEAST_R0))]), logsumexp(joint)


@jax.jit
def _log_priors(posterior: Posterior, state: State, r0s: Array, rates: Array) -> Array:
    def at(r0: Array, rate: Array) -> Array:
        moved = with_quantity(posterior, state, "1/mean_period", rate)
        return log_prior(posterior, with_quantity(posterior, moved, "R0", r0))

    return jnp.vectorize(at)(r0s[:, None], rates)
