"""Where a chain of an outbreak in groups starts, and the step that it takes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.mcmc.groups import rates
from jaxsir.mcmc.groups.gridded import GridTuning, update_on_grid
from jaxsir.mcmc.groups.one_case import (
    fresh_periods,
    update_hidden_cases,
    update_pair,
    update_times,
)
from jaxsir.mcmc.groups.posterior import GroupPosterior, GroupState
from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams

# The grid is a poor guide where few are infectious, so so many at each end also move exactly.
_AT_EACH_END = 6
_ATTEMPTS, _LONGER = 64, 1.15
_STRETCHES_OF_FIXED_PERIODS = 8


@jax.jit
def initial_state(key: Array, posterior: GroupPosterior, guess: Array) -> tuple[GroupState, Array]:
    """A state near these values, with at most one hidden case, and whether it is possible."""
    stream = streams.from_key(key)
    spread = jnp.exp(streams.uniforms(stream, jnp.arange(len(guess)))[0] - 0.5)

    def attempt(carry: tuple[Array, Any]) -> tuple[Array, GroupState]:
        # Longer periods bridge more gaps.
        near = posterior.quantities(guess * spread / _LONGER ** carry[0])
        each = zip(posterior.priors, near, strict=True)
        own = streams.substream(stream, carry[0])
        values = posterior.values_with([_allowed(own, prior, value) for prior, value in each])
        return carry[0] + 1, _history(own, posterior, values, carry[0])

    def goes_on(carry: tuple[Array, GroupState]) -> Array:
        is_impossible = (carry[0] == 0) | (posterior.log_density(carry[1]) == -jnp.inf)
        return is_impossible & (carry[0] < _ATTEMPTS)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, (jnp.int32(0), None)))
    _, state = lax.while_loop(goes_on, attempt, blank)
    return state, posterior.log_density(state) > -jnp.inf


def _allowed(stream: Array, prior: Any, value: Array) -> Array:
    if prior.is_fixed:
        return jnp.asarray(prior.value, float)
    if prior.other is None:
        return value
    drawn = prior.draw(streams.to_key(streams.substream(stream, 1)))
    return jnp.where(jnp.isfinite(prior.log_density(value)), value, drawn)


def _history(
    stream: Array, posterior: GroupPosterior, values: Array, failures: Array
) -> GroupState:
    slots, latent = len(posterior.removals), posterior.latent
    places = jnp.arange(slots, dtype=jnp.int32)
    shares, others = streams.uniforms(stream, places)
    width = 0 if posterior.width is None else posterior.width
    if posterior.has_fixed_periods:
        # The later the others are, the more of them the first case can have infected.
        shares = jnp.where(places == 0, 0, 1 - shares / (1 + failures))
    elif posterior.onsets is not None:
        # Early onsets and late removals leave the fewest cases with no source.
        shares, others = 1 - shares / 64, jnp.where(others < 0.5, others / 64, others / 2)
    removals = posterior.removals + width * shares
    onsets = removals - fresh_periods(stream, posterior, values, slots)
    is_free = removals < jnp.inf
    if posterior.onsets is not None:
        is_free &= jnp.isnan(posterior.onsets)
        onsets = jnp.where(jnp.isnan(posterior.onsets), onsets, posterior.onsets + width * others)
    if posterior.has_fixed_periods:
        return posterior.state(values, onsets, removals, posterior.people)

    def lacks_source(onsets: Array) -> Array:
        state = posterior.state(values, onsets, removals, posterior.people)
        return posterior.factors(state) == 0

    # A case with no source is infected just before the removal before it.
    ordered, margin = jnp.sort(removals), 0.01 * others * posterior.mean_period(values)
    before = ordered[jnp.maximum(ordered.searchsorted(onsets - latent) - 1, 0)] + latent - margin
    onsets = jnp.where(is_free & lacks_source(onsets), jnp.minimum(before, onsets), onsets)
    # For any that remain, some case that is removed after them becomes the first.
    latest = jnp.where(lacks_source(onsets), onsets - latent, -jnp.inf).max()
    first = jnp.where(is_free & (removals >= latest), removals, jnp.inf).argmin()
    leads = (places == first) & is_free & (latest > -jnp.inf)
    onsets = jnp.where(leads, onsets.min() - latent - margin, onsets)
    if posterior.is_ongoing and posterior.onsets is not None:
        # Or else someone who is still infectious.
        leads = (places == posterior.count) & (places < posterior.max_infected)
        leads &= lacks_source(onsets).any()
        onsets = jnp.where(leads, onsets.min() - latent - margin, onsets)
        removals = jnp.where(leads, posterior.end + margin, removals)
        taken = jnp.zeros(slots + 1, bool).at[posterior.people].max(places < posterior.count)
        people = jnp.where(leads, taken.argmin().astype(jnp.int32), posterior.people)
        return posterior.state(values, onsets, removals, people)
    return posterior.state(values, onsets, removals, posterior.people)


def is_complete(posterior: GroupPosterior) -> bool:
    """Whether the data, which are not traced, leave no time unknown."""
    if posterior.onsets is None or posterior.width is not None or posterior.is_ongoing:
        return False
    return not jnp.isnan(posterior.onsets[: posterior.count]).any()


def may_use_grid(posterior: GroupPosterior) -> bool:
    """Whether `update_on_grid` applies."""
    return not (posterior.is_ongoing or posterior.has_fixed_periods) and posterior.onsets is None


def step(
    posterior: GroupPosterior, tuning: GridTuning | Any, key: Array, state: GroupState
) -> tuple[GroupState, tuple[Array, Array]]:
    """Sweeps on a grid or else, so many exact ones. The info is the acceptance and the routes."""
    keys = jax.random.split(streams.dependable(key), 5)
    if isinstance(tuning, GridTuning):
        state, accepted = update_on_grid(keys[0], state, posterior=posterior, tuning=tuning)
        ends = jnp.arange(-_AT_EACH_END, _AT_EACH_END, dtype=jnp.int32) % posterior.count
        # Who is first depends on the state, so the others are picked with no regard to it.
        early = posterior.count ** jax.random.uniform(keys[1], (2 * _AT_EACH_END,))
        cases = jnp.append(ends, early.astype(jnp.int32))
        state, _ = update_times(keys[2], state, posterior=posterior, cases=cases)
    else:
        state, accepted = _exact_sweeps(keys[0], state, posterior, tuning)

        def stretch(number: Array, state: GroupState) -> GroupState:
            key = jax.random.fold_in(keys[1], number)
            return rates.update_time_scale(key, state, posterior=posterior)[0]

        times = _STRETCHES_OF_FIXED_PERIODS if posterior.has_fixed_periods else 1
        state = lax.fori_loop(0, times, stretch, state)
    if not posterior.has_fixed_periods:
        state, _ = update_pair(keys[4], state, posterior=posterior)
    state, routes = rates.update_rates(keys[3], state, posterior=posterior)
    return state, (accepted, routes)


def _exact_sweeps(
    key: Array, state: GroupState, posterior: GroupPosterior, sweeps: Array
) -> tuple[GroupState, Array]:
    def sweep(number: Array, carry: tuple[GroupState, Array]) -> tuple[GroupState, Array]:
        keys = jax.random.split(jax.random.fold_in(key, number), 3)
        state, _ = rates.update_rates(keys[0], carry[0], posterior=posterior)
        if posterior.is_ongoing:
            state, _ = update_hidden_cases(keys[1], state, posterior=posterior)
        return update_times(keys[2], state, posterior=posterior)

    return native(lambda: lax.fori_loop(0, sweeps, sweep, (state, jnp.zeros(()))))
