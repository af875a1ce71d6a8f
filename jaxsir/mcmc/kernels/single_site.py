"""Metropolis-Hastings updates of one infection time at a time.

A case's new period is drawn from the period's own distribution, so that density cancels from
the acceptance ratio, which leaves the changes in the product P and in the exposure A. Nothing
singles out the index case: it is whoever has no source, and any update may change who that is.

A removal time that the data leave open moves at the same time: within its interval or, for a
hidden case, so that observation ends at a uniform point of the illness.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.proposals import many_cases
from jaxsir.mcmc.proposals.one_case import with_case
from jaxsir.numerics.loops import choose, get
from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError


@jax.jit
def update_infection_times(
    key: Array,
    state: State,
    *,
    posterior: Posterior,
    cases: ArrayLike | None = None,
    stretch: ArrayLike | None = None,
) -> tuple[State, Info]:
    """Propose a new infection time for each case in turn, at a cost of O(n) each.

    Args:
        cases: Which cases to visit, by their place in the state. By default, all.
        stretch: Lengthen each proposed period by a random factor of up to this. The last cases
            of a large outbreak have far longer periods than most, which plain proposals miss.
    """
    if posterior.fixes_removals:
        require_random_periods(posterior)
    stream, visits = streams.from_key(key), visited(posterior, cases)
    periods = posterior.family.draw(streams.substream(stream, 0), state.shape, len(visits))
    periods /= state.gamma
    if stretch is not None:
        shares, _ = streams.uniforms(streams.substream(stream, 1), jnp.arange(len(visits)))
        log_factors = shares * jnp.log(stretch)
        periods *= jnp.exp(log_factors)

    def log_ratio(state: State, visit: Array, added_exposure: Array) -> Array:
        ratio = -state.beta / posterior.population * added_exposure
        if stretch is None:
            return ratio
        old = period_of(state, get(visits, visit))
        logs = jnp.log(state.gamma * jnp.stack([get(periods, visit), old]))
        target = posterior.family.log_density_of_log(logs, state.shape)
        proposal = posterior.family.log_density_of_log(logs - get(log_factors, visit), state.shape)
        return ratio + (target[0] - proposal[0]) - (target[1] - proposal[1])

    return sweep(stream, state, posterior, visits, lambda _, visit: get(periods, visit), log_ratio)


def period_of(state: State, case: Array) -> Array:
    """One case's infectious period."""
    return get(state.removal_times, case) - get(state.infection_times, case)


def period_log_density(posterior: Posterior, state: State, periods: Array) -> Array:
    """That of each of these periods under the state's parameters, up to a constant."""
    logs = jnp.log(state.gamma * periods)
    return posterior.family.log_density_of_log(logs, state.shape) - logs


def require_random_periods(posterior: Posterior) -> None:
    """Raise for fixed periods, where no infection time can move on its own."""
    if posterior.family.name == "fixed":
        raise InputError(
            "With fixed periods, gamma decides the infection times, so this kernel cannot move. "
            "Use --sampler auto or noncentred."
        )


def visited(posterior: Posterior, cases: ArrayLike | None) -> Array:
    """The cases to visit, as an array."""
    if cases is None:
        return jnp.arange(posterior.slots, dtype=jnp.int32)
    return jnp.asarray(cases, jnp.int32)


def sweep(
    stream: Array,
    state: State,
    posterior: Posterior,
    visits: Array,
    propose: Callable[[State, Array], Array],
    log_ratio: Callable[[State, Array, Array], Array],
) -> tuple[State, Info]:
    """Visit each case, with the period that `propose(state, visit)` gives it.

    `log_ratio(state, visit, added_exposure)` is the log acceptance ratio but for P's part.
    """
    places = jnp.arange(len(visits), dtype=jnp.int32)
    uniforms, _ = streams.uniforms(stream, places)
    for_removals = streams.uniforms(stream, len(visits) + places)
    is_real = (visits >= 0) & (visits < posterior.infected(state))

    def visit_case(visit: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, accepted = carry
        case, period = get(visits, visit), propose(state, visit)
        pair = get(for_removals[0], visit), get(for_removals[1], visit)
        removal, hastings = _proposed_removal(posterior, state, case, period, pair)
        proposed, added, product_ratio = with_case(
            posterior, state, case, removal - period, removal
        )
        threshold = jnp.log(get(uniforms, visit) / (product_ratio * hastings))
        accept = (threshold < log_ratio(state, visit, added)) & get(is_real, visit)
        return choose(accept & (removal - period < removal), proposed, state), accepted + accept

    needed = jnp.where(is_real, places + 1, 0).max()
    state, accepted = native(lambda: lax.fori_loop(0, needed, visit_case, (state, jnp.zeros(()))))
    return state, Info(accepted / jnp.maximum(is_real.sum(), 1))


def _proposed_removal(
    posterior: Posterior, state: State, case: Array, period: Array, uniforms: many_cases.Uniforms
) -> tuple[Array, ArrayLike]:
    """A removal time to go with a new period, and the ratio of its densities, back over forth."""
    removal, end = get(state.removal_times, case), posterior.removals.end
    if posterior.is_rounded:
        start = get(jnp.asarray(posterior.removal_times), case)
        removal = many_cases.within_interval(posterior, start, removal, uniforms)
    if end is None:
        return removal, 1.0
    illness, before = period + state.latent, period_of(state, case) + state.latent
    hidden = end + uniforms[1] * illness, illness / before
    return choose(case < posterior.count, (removal, jnp.ones(())), hidden)
