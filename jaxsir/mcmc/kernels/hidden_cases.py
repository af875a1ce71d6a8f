"""Birth and death moves for the hidden cases of an ongoing outbreak (O'Neill and Roberts 1999).

A hidden case is given its future removal time as well as its infection time, so no survival
function is needed, and any period will do. A birth draws a period D from its distribution, and
lets observation end at a uniform point of the illness, which lasts D plus any latent period.
With m infected of whom h are hidden, it is accepted by the ratio

    beta (N - m) / N * (D + latent) / (h + 1) * P' / P * exp(-beta (A' - A) / N).

A death takes a hidden case at random, by the inverse ratio. A birth goes to a random place among
the hidden, so that their order tells later kernels nothing.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.mcmc.kernels.single_site import period_of
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.proposals.one_case import with_case
from jaxsir.numerics.loops import choose, get
from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError

Carry = tuple[State, Array, Array]


@jax.jit
def update_hidden_cases(
    key: Array, state: State, *, posterior: Posterior, effort: ArrayLike = 0.5
) -> tuple[State, Info]:
    """Propose to add a hidden case or to take one away, many times over, at O(n) each.

    Args:
        effort: The number of proposals, as a share of `posterior.slots`, from 0 to 1.
    """
    if not posterior.is_ongoing:
        raise InputError("An outbreak that is over has no hidden cases. This kernel needs until.")
    stream, places = streams.from_key(key), jnp.arange(posterior.slots, dtype=jnp.int32)
    periods = posterior.family.draw(streams.substream(stream, 0), state.shape, posterior.slots)
    draws = (
        periods / state.gamma,
        *streams.uniforms(stream, places),
        *streams.uniforms(stream, posterior.slots + places),
    )
    contact = state.beta / posterior.population

    def propose(index: Array, carry: Carry) -> Carry:
        state, infected, accepted = carry
        period, kind, place, to_come, uniform = (get(column, index) for column in draws)
        is_birth = kind < 0.5
        # The last entry of the larger state, and a hidden case in that state.
        last = jnp.where(is_birth, infected, infected - 1)
        hidden = last - posterior.count + 1
        chosen = posterior.count + (place * hidden).astype(jnp.int32)

        illness = jnp.where(is_birth, period, period_of(state, chosen)) + state.latent
        removal = jnp.where(is_birth, posterior.removals.end + to_come * illness, jnp.inf)
        proposed, added, product_ratio = with_case(
            posterior, state, jnp.where(is_birth, last, chosen), removal - period, removal
        )
        odds = contact * (posterior.population - last) * illness / hidden
        ratio = product_ratio * jnp.where(is_birth, odds, 1 / odds)
        accept = (hidden > 0) & (last < posterior.max_infected)
        accept &= jnp.log(uniform / ratio) < -contact * added
        infected += jnp.where(accept, jnp.where(is_birth, 1, -1), 0).astype(jnp.int32)
        return choose(accept, _swapped(proposed, chosen, last), state), infected, accepted + accept

    proposals = jnp.minimum(jnp.ceil(effort * posterior.slots), posterior.slots).astype(jnp.int32)
    first = state, posterior.infected(state), jnp.zeros(())
    state, _, accepted = native(lambda: lax.fori_loop(0, proposals, propose, first))
    return state, Info(accepted / jnp.maximum(proposals, 1))


def _swapped(state: State, first: Array, second: Array) -> State:
    places = jnp.arange(len(state.sources), dtype=jnp.int32)

    def swap(values: Array) -> Array:
        moved_up = jnp.where(places == second, get(values, first), values)
        return jnp.where(places == first, get(values, second), moved_up)

    return state._replace(
        infection_times=swap(state.infection_times),
        removal_times=swap(state.removal_times),
        sources=swap(state.sources),
    )
