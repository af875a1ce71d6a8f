"""A move of all infection times as one cluster, for outbreaks that infected nearly everyone.

There, beta may be so large that all were infected in a moment. No single time can then leave
the cluster, and stretching the periods would scatter it. So shift the cluster, or change its
width; beta follows the width.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.mcmc import moves
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.single_site import require_random_periods
from jaxsir.numerics import streams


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
    normal, uniform = moves.normal_and_uniform(stream)
    kind, shrinkage = streams.uniforms(stream, jnp.int32(1))
    step = step_size * normal * 30.0**-shrinkage
    shift, log_factor = jnp.where(kind < 0.5, step, 0), jnp.where(kind < 0.5, 0, step)

    times = jnp.where(posterior.is_case, state.infection_times, 0)
    centre = times.sum() / posterior.count
    times = centre + shift * posterior.mean_period(state) + jnp.exp(log_factor) * (times - centre)
    proposal = moves.keeping_pressure(posterior, state, posterior.with_times(state, times))
    return moves.accept_or_reject(
        uniform, posterior, state, proposal, (posterior.count - 1) * log_factor
    )
