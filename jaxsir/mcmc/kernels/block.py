"""Centred updates that redraw a block of infection times at once, with or without gamma.

The block is a random run of cases that are neighbours in order of removal. Their periods are
drawn from the period's distribution, so the acceptance ratio drops their densities.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.likelihood.augmented import log_density_of_periods
from jaxsir.mcmc.kernels.single_site import require_random_periods
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.proposals import many_cases
from jaxsir.numerics.random import streams


@jax.jit
def update_infection_block(
    key: Array, state: State, *, posterior: Posterior, size: ArrayLike = 4
) -> tuple[State, Info]:
    """Propose new infection times for `size` cases together."""
    return _redraw(streams.from_key(key), state, posterior, size, step_size=0.0)


@jax.jit
def update_gamma_and_block(
    key: Array,
    state: State,
    *,
    posterior: Posterior,
    size: ArrayLike = 4,
    step_size: ArrayLike = 0.2,
) -> tuple[State, Info]:
    """Take a random-walk step in log gamma, and redraw `size` infection times under it.

    A `size` of at least the number of cases redraws them all.
    """
    return _redraw(streams.from_key(key), state, posterior, size, step_size)


def _redraw(
    stream: Array, state: State, posterior: Posterior, size: ArrayLike, step_size: ArrayLike
) -> tuple[State, Info]:
    require_random_periods(posterior)
    normal, uniform = many_cases.normal_and_uniform(stream)
    moved = many_cases.shifted(
        posterior, state, many_cases.along(many_cases.TIME_SCALE, step_size * normal)
    )

    slots = posterior.slots
    first = (streams.uniforms(stream, jnp.int32(1))[0] * posterior.infected(state)).astype(
        jnp.int32
    )
    in_block = state.is_infected & (
        (jnp.arange(slots, dtype=jnp.int32) - first) % posterior.infected(state) < size
    )
    fresh = posterior.family.draw(streams.substream(stream, 0), state.shape, slots) / moved.gamma
    old = state.periods
    proposal = many_cases.with_periods(posterior, state, moved, jnp.where(in_block, fresh, old))

    def log_proposal(periods: Array, gamma: Array) -> Array:
        density = log_density_of_periods(
            posterior.family.unit(state.shape), gamma * periods, in_block
        )
        return density + in_block.sum() * jnp.log(gamma)

    correction = log_proposal(old, state.gamma) - log_proposal(proposal.periods, moved.gamma)
    return many_cases.accept_periods(uniform, posterior, state, proposal, correction)
