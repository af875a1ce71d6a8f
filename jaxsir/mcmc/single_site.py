"""Metropolis-Hastings updates of one infection time at a time.

A case's new period is drawn from the period's own distribution, so that density cancels from
the acceptance ratio, which leaves the changes in the product P and in the exposure A. Nothing
singles out the index case: it is whoever has no source, and any update may change who that is.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.numerics import streams
from jaxsir.numerics.checks import InputError
from jaxsir.numerics.loops import choose, get
from jaxsir.numerics.native import native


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
        cases: Which cases to visit, by their place in order of removal. By default, all.
        stretch: Lengthen each proposed period by a random factor of up to this. The last cases
            of a large outbreak have far longer periods than most, which plain proposals miss.
    """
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
        old = period_of(posterior, state, get(visits, visit))
        logs = jnp.log(state.gamma * jnp.stack([get(periods, visit), old]))
        target = posterior.family.log_density_of_log(logs, state.shape)
        proposal = posterior.family.log_density_of_log(logs - get(log_factors, visit), state.shape)
        return ratio + (target[0] - proposal[0]) - (target[1] - proposal[1])

    return sweep(stream, state, posterior, visits, lambda _, visit: get(periods, visit), log_ratio)


def period_of(posterior: Posterior, state: State, case: Array) -> Array:
    """One case's infectious period."""
    return get(posterior.removal_times, case) - get(state.infection_times, case)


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
        return jnp.arange(len(posterior.removal_times), dtype=jnp.int32)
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
    uniforms, _ = streams.uniforms(stream, jnp.arange(len(visits), dtype=jnp.int32))
    is_real = (visits >= 0) & (visits < posterior.count)

    def visit_case(visit: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, accepted = carry
        case = get(visits, visit)
        time = get(posterior.removal_times, case) - propose(state, visit)
        proposed, added_exposure, product_ratio = _move(posterior, state, case, time)
        threshold = jnp.log(get(uniforms, visit) / product_ratio)
        accept = (threshold < log_ratio(state, visit, added_exposure)) & get(is_real, visit)
        return choose(accept, proposed, state), accepted + accept

    state, accepted = native(
        lambda: lax.fori_loop(0, len(visits), visit_case, (state, jnp.zeros(())))
    )
    return state, Info(accepted / jnp.maximum(is_real.sum(), 1))


def _move(
    posterior: Posterior, state: State, case: Array, new: Array
) -> tuple[State, Array, Array]:
    """Move one infection time. Also returns the added exposure, and the ratio of the P's."""
    infection, removal = state.infection_times, jnp.asarray(posterior.removal_times)
    old, infected_at = get(infection, case), infection - state.latent
    others = jnp.arange(len(removal), dtype=jnp.int32) != case

    def faced(time: Array) -> Array:
        """What each case contributes to A, as source or as victim, if ours begins at `time`."""
        as_source = jnp.maximum(jnp.minimum(time - state.latent, removal) - infection, 0)
        return as_source - jnp.minimum(time, infected_at)

    # Padding behaves as people who were never infected.
    unlisted = posterior.population - len(removal)
    added = jnp.where(others, faced(new) - faced(old), 0).sum() + unlisted * (old - new)

    own_sources = others & (infection < new - state.latent) & (new - state.latent <= removal)
    gained = jnp.where(new < infected_at, 1.0, 0.0) - jnp.where(old < infected_at, 1.0, 0.0)
    sources = jnp.where(others, state.sources + gained, jnp.where(own_sources, 1.0, 0.0).sum())
    possible = jnp.where(posterior.is_case & (sources < 1), 1.0, 0.0).sum() == 1
    ratio = _product(jnp.maximum(sources, 1) / jnp.maximum(state.sources, 1))
    moved = state._replace(
        infection_times=jnp.where(others, infection, new),
        exposure=state.exposure + added,
        sources=sources,
    )
    return moved, added, jnp.where(possible & (new < get(removal, case)), ratio, 0)


def _product(ratios: Array) -> Array:
    """Multiply ratios, nearly all from 1/2 to 2, with few logs and no overflow on the way."""
    rows = jnp.finfo(ratios.dtype).maxexp // 2
    if len(ratios) <= rows:
        return ratios.prod()
    rows = math.gcd(len(ratios), rows)
    return jnp.exp(jnp.log(ratios.reshape(rows, -1).prod(0)).sum())
