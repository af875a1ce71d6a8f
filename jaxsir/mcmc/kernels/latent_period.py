"""The update of a fixed latent period of unknown length."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.proposals import many_cases
from jaxsir.numerics.random import streams


@jax.jit
def update_latent(
    key: Array, state: State, *, posterior: Posterior, step_size: ArrayLike = 0.5
) -> tuple[State, Info]:
    """Take a random-walk step in the log of the latent period. The infectious periods stay."""
    normal, uniform = many_cases.normal_and_uniform(streams.from_key(key))
    moved = many_cases.shifted(
        posterior, state, many_cases.along(many_cases.LATENT, step_size * normal)
    )
    proposal = many_cases.keeping_pressure(
        posterior, state, posterior.with_times(moved, state.infection_times)
    )
    return many_cases.accept_or_reject(uniform, posterior, state, proposal, jnp.zeros(()))
