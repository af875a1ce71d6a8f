"""Scores: coordinates for the periods in which their prior is close to a standard normal.

A score is linear in log X for short periods, and in sqrt(X) for long ones. Logs alone would
give a Gamma period a tail so steep that every Hamiltonian step had to be several times shorter.
The map only shapes proposals, so it need not be exact, but it must be smooth and invertible.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.mcmc.posterior import Posterior, State
from jaxsir.models.periods.families import Family

# X is proportional to a power of softplus(_STRETCH * bend * score + _OFFSET), which is 2 at 0.
_STRETCH = 1.1
_OFFSET = math.log(math.expm1(2))
_SPREAD_OF_LOG_EXPONENTIAL = math.pi / math.sqrt(6)


def scores_of(posterior: Posterior, state: State) -> Array:
    """Each case's score; 0 for padding."""
    centre, spread, bend = _log_moments(posterior.family, state.shape)
    logs = jnp.log(state.gamma * jnp.where(state.is_infected, state.periods, 1))
    soft = 2 * jnp.exp((logs - centre) * (bend / spread / 2))
    scores = (soft + jnp.log(-jnp.expm1(-soft)) - _OFFSET) / (_STRETCH * bend)
    return jnp.where(state.is_infected, scores, 0)


def log_units(family: Family, shape: Array, scores: Array) -> tuple[Array, Array]:
    """log X at each score, and the log of its derivative, in the precision of `scores`."""
    centre, spread, bend = (jnp.asarray(v, scores.dtype) for v in _log_moments(family, shape))
    argument = _STRETCH * bend * scores + _OFFSET
    soft = jax.nn.softplus(argument)
    log_soft = jnp.log(soft / 2)
    log_slopes = argument - soft - log_soft + jnp.log(_STRETCH * spread)
    return centre + 2 * spread / bend * log_soft, log_slopes


def periods_and_log_volume(
    posterior: Posterior, state: State, scores: Array, counted: Array
) -> tuple[Array, Array]:
    """The periods at `scores`, and the log volume of the `counted` per unit volume of scores."""
    logs, log_slopes = log_units(posterior.family, state.shape, scores)
    logs -= jnp.log(state.gamma)
    return jnp.exp(logs), jnp.where(counted, logs + log_slopes, 0).sum()


def _log_moments(family: Family, shape: Array) -> tuple[Any, Any, Any]:
    """Roughly the mean and standard deviation of log X, and how soon its right tail steepens."""
    if family.name == "weibull":
        return (
            -np.euler_gamma / shape,
            _SPREAD_OF_LOG_EXPONENTIAL / shape,
            _SPREAD_OF_LOG_EXPONENTIAL,
        )
    if family.name in ("exponential", "gamma"):
        centre, variance = jnp.log(shape + 0.5) - 1 / shape, 1 / shape**2 + 1 / (shape + 0.5)
    else:
        unit, mean = family.unit(shape), family.mean(shape)
        try:
            variance = jnp.log1p(unit.variance / mean**2)
        except NotImplementedError:
            variance = jnp.ones(())
        variance = jnp.where(jnp.isfinite(variance) & (variance > 0), variance, 1.0)
        centre = jnp.log(mean) - variance / 2
    return centre, jnp.sqrt(variance), jnp.sqrt(variance)
