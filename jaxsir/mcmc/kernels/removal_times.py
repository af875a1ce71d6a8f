"""Updates of the removal times within their intervals, given the infection times.

Moving a removal changes the number infectious only at the infections that it passes, which lie
side by side once sorted. So an update costs as much as its interval holds infections, not O(n).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.likelihood.removals import padded
from jaxsir.mcmc.kernels.single_site import require_random_periods
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.proposals import many_cases
from jaxsir.numerics.loops import buffered_while, get, put
from jaxsir.numerics.native import native_while
from jaxsir.numerics.random import streams
from jaxsir.numerics.sorting import ascending
from jaxsir.numerics.validation import InputError

Buffers = tuple[Array, Array]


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
    passed = jnp.searchsorted(infections, times, side="right")
    since_first = jnp.where(jnp.isfinite(infections), infections - starts[0], 0)
    sums = jnp.cumulative_sum(since_first, include_initial=True)
    # The integral of S up to each time, but for a constant.
    susceptible_time = (posterior.population - passed) * (times - starts[0]) + sums[passed]
    logs = jnp.log(state.gamma * (times - state.infection_times))
    log_density = posterior.family.log_density_of_log(logs, state.shape) - logs
    log_density -= state.beta / posterior.population * susceptible_time

    uniforms, _ = streams.uniforms(stream, posterior.slots + places)
    needed = uniforms * jnp.exp(log_density[0] - log_density[1])
    sources = jnp.searchsorted(beginnings, infections) - jnp.searchsorted(
        ascending(old), infections
    )
    is_due = streams.uniforms(stream, jnp.int32(2 * posterior.slots))[0] <= chance
    accepted = _in_turn(posterior.count * is_due, passed, needed, sources.astype(float))
    state = posterior.with_times(state, state.infection_times, jnp.where(accepted, new, old))
    return state, Info(accepted.sum().astype(float) / posterior.count)


def _in_turn(count: Array, passed: Array, needed: Array, sources: Array) -> Array:
    """Which moves change P by more than the factor `needed`, each given those accepted before.

    `passed` has the number of infections before each old time, and before each new one.
    """

    def shift(sources: Array, span: tuple[Array, Array], by: Array) -> tuple[Array, Array]:
        def one(carry: tuple[Array, Array], sources: Array, active: ArrayLike) -> tuple:
            place, ratio = carry
            sources = put(sources, place, get(sources, place) + by, active)
            return (place + 1, ratio * get(sources, place) / (get(sources, place) - by)), sources

        first = span[0], jnp.ones(())
        (_, ratio), sources = buffered_while(lambda c: c[0] < span[1], one, first, sources)
        return sources, ratio

    def visit(case: Array, buffers: Buffers, active: ArrayLike) -> tuple[Array, Buffers]:
        before, after = get(passed[0], case), get(passed[1], case)
        low, high = jnp.minimum(before, after), jnp.where(active, jnp.maximum(before, after), 0)
        by = jnp.where(after > before, 1.0, -1.0)
        sources, ratio = shift(buffers[0], (low, high), by)
        accept = ratio > get(needed, case)
        sources, _ = shift(sources, (low, jnp.where(accept, low, high)), -by)
        return case + 1, (sources, put(buffers[1], case, accept, active))

    blank = jnp.append(sources, 0), jnp.zeros(len(needed) + 1, bool)
    return native_while(lambda case: case < count, visit, jnp.int32(0), blank)[1][1][:-1]
