"""Updates of beta and gamma from their full conditionals, given the infection times.

Under Gamma(a, b) priors, with n cases among N, exposure A and periods of shape s,

    beta  | rest ~ Gamma(a + n - 1, b + A / N)
    gamma | rest ~ Gamma(a + s n,   b + sum of the periods).

Gamma priors on R0 or on 1 / mean_period are conjugate too. Any other conditional is slice sampled.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.mcmc.kernels.single_site import require_random_periods
from jaxsir.mcmc.posterior import (
    Info,
    Posterior,
    State,
    log_periods,
    log_prior,
    log_transmission,
    with_held_values,
)
from jaxsir.mcmc.proposals.slice_sampling import slice_shift
from jaxsir.numerics.random import streams


@jax.jit
def update_beta(key: Array, state: State, *, posterior: Posterior) -> tuple[State, Info]:
    """Draw beta from its full conditional."""
    prior, stream = posterior.priors.transmission, streams.from_key(key)
    if prior.gamma is not None:
        shape, rate = beta_conditional(posterior, state)
        state = state._replace(beta=streams.gammas(stream, shape, 1)[0] / rate)
    elif not prior.is_fixed:
        state = slice_along(
            stream,
            lambda factor: state._replace(beta=state.beta * factor),
            lambda moved: log_prior(posterior, moved) + log_transmission(posterior, moved),
        )
    return state, Info(jnp.ones(()))


@jax.jit
def update_gamma(key: Array, state: State, *, posterior: Posterior) -> tuple[State, Info]:
    """Draw gamma from its full conditional. If the prior is on R0, that stays and beta moves."""
    require_random_periods(posterior)
    stream, holds_r0 = streams.from_key(key), posterior.priors.transmission.on == "R0"

    def scaled(factor: Array) -> State:
        beta = state.beta * factor if holds_r0 else state.beta
        return with_held_values(posterior, state._replace(beta=beta, gamma=state.gamma * factor))

    if gamma_is_conjugate(posterior):
        shape, rate = gamma_conditional(posterior, state)
        if holds_r0:
            shape += posterior.infected(state) - 1
            rate += state.beta / state.gamma * state.exposure / posterior.population
        state = scaled(streams.gammas(stream, shape, 1)[0] / rate / state.gamma)
    elif not posterior.priors.time_scale.is_fixed:
        state = slice_along(stream, scaled, lambda moved: log_given_times(posterior, moved))
    return state, Info(jnp.ones(()))


def beta_conditional(posterior: Posterior, state: State) -> tuple[Array, Array]:
    """The shape and rate of beta's conditional, under a Gamma prior."""
    prior = posterior.priors.transmission
    assert prior.gamma is not None
    rate = prior.gamma[1] * (posterior.mean_period(state) if prior.on == "R0" else 1)
    return prior.gamma[0] + posterior.infected(
        state
    ) - 1, rate + state.exposure / posterior.population


def gamma_is_conjugate(posterior: Posterior) -> bool:
    """Whether gamma's conditional is a Gamma distribution."""
    prior = posterior.priors.time_scale
    is_rate = prior.gamma is not None and prior.on != "mean_period"
    return is_rate and posterior.family.name in ("exponential", "gamma")


def gamma_conditional(posterior: Posterior, state: State) -> tuple[Array, Array]:
    """The shape and rate of gamma's conjugate conditional given beta, whose prior is its own."""
    prior = posterior.priors.time_scale
    assert prior.gamma is not None
    rate = prior.gamma[1] / (1 if prior.on == "gamma" else state.shape)
    return prior.gamma[0] + state.shape * posterior.infected(state), rate + state.periods.sum()


def log_given_times(posterior: Posterior, state: State) -> Array:
    """The log posterior of the parameters for fixed infection times and latent period."""
    terms = log_prior, log_transmission, log_periods
    return sum((term(posterior, state) for term in terms), jnp.zeros(()))


def slice_along(
    stream: Array, scaled: Callable[[Array], State], log_density: Callable[[State], Array]
) -> State:
    """Slice sample the factor of `scaled`, a move that shifts the logs of the parameters."""
    return scaled(jnp.exp(slice_shift(stream, lambda shift: log_density(scaled(jnp.exp(shift))))))
