"""Moves of many times as one cluster, where the data let them crowd together.

If everyone was infected, beta may be so large that it happened in a moment. If all removals lie
in one interval or two, the whole outbreak may have. No single time can then leave the cluster,
and stretching the periods would scatter it. So shift the cluster, or change its width; the
rates follow the width.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.mcmc.kernels.single_site import require_random_periods
from jaxsir.mcmc.posterior import Info, Posterior, State, with_held_values
from jaxsir.mcmc.proposals import many_cases
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError


@jax.jit
def update_infection_cluster(
    key: Array, state: State, *, posterior: Posterior, step_size: ArrayLike = 1.0
) -> tuple[State, Info]:
    """Shift all infection times together or, as often, scale them about their mean.

    Each step is `step_size` shrunk by a random factor of up to 30, since a narrow cluster may
    take far longer steps than a wide one.
    """
    require_random_periods(posterior)
    stream = streams.from_key(key)
    normal, uniform = many_cases.normal_and_uniform(stream)
    kind, shrinkage = streams.uniforms(stream, jnp.int32(1))
    step = step_size * normal * 30.0**-shrinkage
    shift, log_factor = jnp.where(kind < 0.5, step, 0), jnp.where(kind < 0.5, 0, step)

    times = jnp.where(state.is_infected, state.infection_times, 0)
    centre = times.sum() / posterior.infected(state)
    times = centre + shift * posterior.mean_period(state) + jnp.exp(log_factor) * (times - centre)
    proposal = many_cases.keeping_pressure(posterior, state, posterior.with_times(state, times))
    return many_cases.accept_or_reject(
        uniform, posterior, state, proposal, (posterior.infected(state) - 1) * log_factor
    )


@jax.jit
def update_time_scale(
    key: Array, state: State, *, posterior: Posterior, step_size: ArrayLike = 1.0
) -> tuple[State, Info]:
    """Stretch the whole outbreak about a point in its first interval, and slow the rates to match.

    As often as not, the point is the end of that interval, which keeps removals on their sides.
    """
    if not posterior.is_rounded:
        raise InputError("update_time_scale moves the removal times, so it needs a resolution.")
    if posterior.priors.time_scale.is_fixed:
        return state, Info(jnp.ones(()))
    stream = streams.from_key(key)
    normal, uniform = many_cases.normal_and_uniform(stream)
    place, shrinkage = streams.uniforms(stream, jnp.int32(1))
    log_factor = step_size * normal * 10.0**-shrinkage
    pivot = posterior.removal_times[0] + posterior.removals.resolution * jnp.minimum(2 * place, 1)

    times = state.infection_times, state.removal_times
    moved = state._replace(gamma=state.gamma * jnp.exp(-log_factor))
    moved = posterior.with_times(moved, *(pivot + (t - pivot) * jnp.exp(log_factor) for t in times))
    proposal = with_held_values(posterior, many_cases.keeping_pressure(posterior, state, moved))
    free_times = posterior.infected(state) * (1 if posterior.family.name == "fixed" else 2)
    return many_cases.accept_or_reject(uniform, posterior, state, proposal, free_times * log_factor)
