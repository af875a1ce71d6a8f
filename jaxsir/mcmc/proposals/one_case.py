"""Changing one person's times, and all that depends on them, at a cost of O(n)."""

import math

import jax.numpy as jnp
from jax import Array

from jaxsir.likelihood.augmented import time_infectious
from jaxsir.mcmc.posterior import Posterior, State
from jaxsir.numerics.loops import get


def with_case(
    posterior: Posterior, state: State, case: Array, began: Array, ended: Array
) -> tuple[State, Array, Array]:
    """`state` with one infectious period changed, the exposure added, and the ratio of the P's.

    The ratio is 0 if the new state is impossible. In an ongoing outbreak, the old times or the
    new may be `inf`, which adds a case or takes one away.
    """
    infection, removal, end = state.infection_times, state.removal_times, posterior.removals.end
    old, new = (get(infection, case), get(removal, case)), (began, ended)
    others = jnp.arange(posterior.slots, dtype=jnp.int32) != case
    infected_at = infection - state.latent

    def observed(time: Array) -> Array:
        return time if end is None else jnp.minimum(time, end)

    def faced(began: Array, ended: Array) -> Array:
        """A's terms in which each other person is our source or our victim, given our times."""
        as_source = jnp.maximum(jnp.minimum(observed(began - state.latent), removal) - infection, 0)
        as_victim = -jnp.minimum(observed(began), infected_at)
        # A removal time that cannot change would only cancel.
        if not posterior.fixes_removals:
            as_victim += jnp.minimum(observed(ended), infected_at)
        return as_source + as_victim

    def covers(began: Array, ended: Array) -> Array:
        inside = began < infected_at
        return jnp.where(
            inside if posterior.fixes_removals else inside & (infected_at <= ended), 1.0, 0.0
        )

    # Padding behaves as people who were never infected.
    unlisted = posterior.population - posterior.slots
    added = jnp.where(others, faced(*new) - faced(*old), 0).sum()
    added += unlisted * (time_infectious(*new, end) - time_infectious(*old, end))

    own_sources = others & (infection < began - state.latent) & (began - state.latent <= removal)
    sources = state.sources + covers(*new) - covers(*old)
    moved = state._replace(
        infection_times=jnp.where(others, infection, began),
        exposure=state.exposure + added,
        sources=jnp.where(others, sources, jnp.where(own_sources, 1.0, 0.0).sum()),
    )
    if not posterior.fixes_removals:
        moved = moved._replace(removal_times=jnp.where(others, removal, ended))
    possible = jnp.where(moved.is_infected & (moved.sources < 1), 1.0, 0.0).sum() == 1
    ratio = _product(jnp.maximum(moved.sources, 1) / jnp.maximum(state.sources, 1))
    return moved, added, jnp.where(possible, ratio, 0)


def _product(ratios: Array) -> Array:
    """Multiply ratios, nearly all from 1/2 to 2, with few logs and no overflow on the way."""
    rows = jnp.finfo(ratios.dtype).maxexp // 2
    if len(ratios) <= rows:
        return ratios.prod()
    rows = math.gcd(len(ratios), rows)
    return jnp.exp(jnp.log(ratios.reshape(rows, -1).prod(0)).sum())
