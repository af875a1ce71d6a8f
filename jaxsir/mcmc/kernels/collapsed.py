"""Updates of the infection times with beta and gamma integrated out.

Under conjugate priors, the infection times have the marginal posterior

    P * (b + A / N)^-(a + n - 1) * (d + sum of the periods)^-(c + s n).

Each period is proposed from its predictive law given the other periods, so the last factor
cancels. Beta and gamma are then drawn from their conditionals, which restores the joint law.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsir.mcmc.kernels import gibbs
from jaxsir.mcmc.kernels.single_site import period_of, sweep, visited
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.numerics.loops import get
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError


def can_collapse(posterior: Posterior) -> bool:
    """Whether beta and gamma are both conjugate, and independent given the infection times."""
    prior = posterior.priors.transmission
    return prior.on == "beta" and prior.gamma is not None and gibbs.gamma_is_conjugate(posterior)


def require_collapsible(posterior: Posterior) -> None:
    """Raise unless `update_collapsed` applies."""
    if not can_collapse(posterior):
        raise InputError(
            "The collapsed sampler needs exponential or Gamma periods, and Gamma priors on beta "
            "and gamma themselves, with neither held fixed. Use --sampler auto."
        )


@jax.jit
def update_collapsed(key: Array, state: State, *, posterior: Posterior) -> tuple[State, Info]:
    """Propose a new infection time for each case in turn, then draw beta and gamma."""
    require_collapsible(posterior)
    stream, visits = streams.from_key(key), visited(posterior, None)
    beta_shape, beta_rate = gibbs.beta_conditional(posterior, state)
    gamma_shape, _ = gibbs.gamma_conditional(posterior, state)
    beta_prior_rate = beta_rate - state.exposure / posterior.population
    units = posterior.family.draw(streams.substream(stream, 0), state.shape, len(visits))
    units /= streams.gammas(streams.substream(stream, 1), gamma_shape - state.shape, len(visits))

    def propose(state: State, case: Array) -> Array:
        own = period_of(state, case)
        return get(units, case) * (gibbs.gamma_conditional(posterior, state)[1] - own)

    def log_ratio(state: State, _: Array, added_exposure: Array) -> Array:
        scale = beta_prior_rate * posterior.population + state.exposure
        return -beta_shape * jnp.log1p(added_exposure / scale)

    state, info = sweep(stream, state, posterior, visits, propose, log_ratio)
    conditionals = (
        gibbs.beta_conditional(posterior, state),
        gibbs.gamma_conditional(posterior, state),
    )
    shapes, rates = (jnp.stack(values) for values in zip(*conditionals, strict=True))
    beta, gamma = streams.gammas(streams.substream(stream, 2), shapes, 2) / rates
    return state._replace(beta=beta, gamma=gamma), info
