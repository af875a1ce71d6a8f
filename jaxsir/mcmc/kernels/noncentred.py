"""The non-centred and partially non-centred update of gamma (Neal and Roberts 2005).

Given the infection times, gamma is pinned to within 1 / sqrt(n), and the chain crawls. Write
each period as u / gamma instead. The prior of u does not hold gamma, so gamma may take a
random-walk step with u fixed, which moves every infection time. Proposing each u from its prior
is what `update_infection_times` does.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.proposals import many_cases
from jaxsir.numerics.random import streams


@jax.jit
def update_gamma_noncentred(
    key: Array,
    state: State,
    *,
    posterior: Posterior,
    step_size: ArrayLike = 0.3,
    fraction: ArrayLike | None = None,
) -> tuple[State, Info]:
    """Take a random-walk step in log gamma that stretches the periods with it.

    Args:
        step_size: The standard deviation of the step.
        fraction: For partial non-centring, the chance that each case's period stretches. The
            others keep their infection times. Fixed periods all stretch.
    """
    stream = streams.from_key(key)
    normal, uniform = many_cases.normal_and_uniform(stream)
    moved = many_cases.shifted(
        posterior, state, many_cases.along(many_cases.TIME_SCALE, step_size * normal)
    )
    if posterior.family.name == "fixed":
        proposal = many_cases.with_periods(posterior, state, moved, 1 / moved.gamma)
        return many_cases.accept_periods(uniform, posterior, state, proposal, jnp.zeros(()))

    stretches, factor = state.is_infected, state.gamma / moved.gamma
    if fraction is not None:
        slots = 1 + jnp.arange(len(stretches), dtype=jnp.int32)
        stretches &= streams.uniforms(stream, slots)[0] < fraction
    periods = state.periods * jnp.where(stretches, factor, 1)
    proposal = many_cases.with_periods(posterior, state, moved, periods)
    return many_cases.accept_periods(
        uniform, posterior, state, proposal, stretches.sum() * jnp.log(factor)
    )
