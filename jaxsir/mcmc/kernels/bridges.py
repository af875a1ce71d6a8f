"""Moves for the cases that carry an outbreak across long gaps between removals.

Someone is infectious all through each gap. If that takes a period far out in the tail, no fresh
period is ever long enough, so sweeps change neither that case's times nor which case it is.

Two cases may swap infection times. That leaves I(t) as it was, so only the densities of their two
periods decide. And a period may take a short step, which a fresh draw cannot.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.mcmc.kernels.single_site import (
    period_log_density,
    period_of,
    require_random_periods,
    sweep,
    visited,
)
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.numerics.loops import get
from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams

# The longest step, in mean periods.
_REACH = 1.5


@jax.jit
def update_bridges(
    key: Array, state: State, *, posterior: Posterior, cases: ArrayLike | None = None
) -> tuple[State, Info]:
    """Propose a swap for each of these cases, then a step. Padding of -1 goes last."""
    require_random_periods(posterior)
    stream, visits = streams.from_key(key), visited(posterior, cases)
    state = _swapped(streams.substream(stream, 0), state, posterior, visits)
    return _stepped(streams.substream(stream, 1), state, posterior, visits)


def _swapped(stream: Array, state: State, posterior: Posterior, visits: Array) -> State:
    """The partner is likely to be near, and is picked with no regard to any times."""
    infected, places = posterior.infected(state), jnp.arange(posterior.slots, dtype=jnp.int32)

    def swap(visit: Array, state: State) -> State:
        place, uniform = streams.uniforms(stream, visit)
        case, side = get(visits, visit), 2 * place - 1
        other = case + (jnp.sign(side) * infected ** jnp.abs(side)).astype(jnp.int32)
        pair = jnp.stack([case, other])
        times = state.infection_times[pair]
        periods = state.removal_times[pair] - jnp.stack([times, times[::-1]])
        old, new = period_log_density(posterior, state, periods).sum(1)
        is_valid = jnp.all((pair >= 0) & (pair < infected) & (periods[1] > 0))
        is_swapped = (
            is_valid & (jnp.log(uniform) < new - old) & ((places == case) | (places == other))
        )
        order = jnp.where(is_swapped, case + other - places, places)
        return state._replace(
            infection_times=state.infection_times[order], sources=state.sources[order]
        )

    needed = (visits >= 0).sum(dtype=jnp.int32)
    return native(lambda: lax.fori_loop(jnp.int32(0), needed, swap, state))


def _stepped(
    stream: Array, state: State, posterior: Posterior, visits: Array
) -> tuple[State, Info]:
    shares, _ = streams.uniforms(streams.substream(stream, 0), jnp.arange(len(visits)))
    steps = _REACH * posterior.mean_period(state) * (2 * shares - 1)

    def propose(state: State, visit: Array) -> Array:
        return period_of(state, get(visits, visit)) + get(steps, visit)

    def log_ratio(state: State, visit: Array, added_exposure: Array) -> Array:
        periods = jnp.stack([period_of(state, get(visits, visit)), propose(state, visit)])
        old, new = period_log_density(posterior, state, periods)
        return new - old - state.beta / posterior.population * added_exposure

    return sweep(stream, state, posterior, visits, propose, log_ratio)
