"""Updates of the removal times within their intervals, given the infection times.

Moving a removal changes the number infectious only at the infections that it passes. So an
update costs as much as its interval holds infections, not O(n).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.likelihood.removals import padded
from jaxsir.mcmc.kernels.single_site import period_log_density, require_random_periods
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.proposals import many_cases, passing
from jaxsir.numerics.random import streams
from jaxsir.numerics.sorting import ascending, count_below
from jaxsir.numerics.validation import InputError


@jax.jit
def update_removal_times(
    key: Array, state: State, *, posterior: Posterior, chance: ArrayLike = 1.0
) -> tuple[State, Info]:
    """Propose a new removal time for each recorded case in turn, or with 1 - `chance` for none."""
    if not posterior.is_rounded:
        raise InputError("The removal times are exact. This kernel needs a resolution.")
    require_random_periods(posterior)
    stream, places = streams.from_key(key), jnp.arange(posterior.slots, dtype=jnp.int32)
    starts, old = padded(posterior.removal_times, posterior.slots), state.removal_times
    new = many_cases.within_interval(posterior, starts, old, streams.uniforms(stream, places))
    times = jnp.where(posterior.is_recorded, jnp.stack([old, new]), starts[0])

    beginnings = ascending(state.infection_times)
    infections = beginnings - state.latent
    passed = count_below(infections, times, or_equal=True)
    susceptible_time = passing.integral_of_rest(infections, posterior.population)(times, passed)
    log_density = period_log_density(posterior, state, times - state.infection_times)
    log_density -= state.beta / posterior.population * susceptible_time

    uniforms, _ = streams.uniforms(stream, posterior.slots + places)
    needed = uniforms * jnp.exp(log_density[0] - log_density[1])
    sources = count_below(beginnings, infections) - count_below(ascending(old), infections)
    is_due = streams.uniforms(stream, jnp.int32(2 * posterior.slots))[0] <= chance
    count = posterior.count * is_due
    accepted, _ = passing.accepted_in_turn(count, passed, needed, sources.astype(float))
    state = posterior.with_times(state, state.infection_times, jnp.where(accepted, new, old))
    return state, Info(accepted.sum().astype(float) / posterior.count)
