"""Starting points that are possible under the data, and spread more widely than the posterior."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.likelihood.forward_counts import interval_ends
from jaxsir.mcmc.posterior import (
    Posterior,
    State,
    blank_state,
    quantities,
    with_held_values,
    with_quantity,
)
from jaxsir.models.priors import NAMES, Prior
from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, one_number, positive

_MOST_ATTEMPTS = 200

# The names that can set each of a posterior's four priors' quantities.
_ALIASES = ("beta", "R0"), ("gamma", "mean_period"), ("shape",), ("latent",)

Search = tuple[Array, State, Array]
Values = dict[str, Any]


def initial_state(
    key: Array, posterior: Posterior, start: Mapping[str, Any] | None = None
) -> State:
    """A random state from which a chain can start.

    The mean period starts within a factor of e of a guess from the spread of the removals, and
    beta within a factor of e of its best value for the infection times drawn. If the model and
    priors make the data impossible, `posterior.log_density` of the result is `-inf`.

    Args:
        start: Values to take instead, by name: "beta" or "R0", "gamma" or "mean_period", "shape"
            and "latent". The infection times are still random.
    """
    return _search(key, posterior, checked_start(start, posterior))


def checked_start(start: Mapping[str, Any] | None, posterior: Posterior) -> Values:
    """`start` as a dict of numbers. Raises unless each is for a parameter that is estimated."""
    if not isinstance(start, Mapping | None):
        raise InputError('start must come from jaxsir.estimate, or be a dict such as {"R0": 1.5}.')
    given = dict(start or {})
    for name in given:
        if name not in NAMES:
            raise InputError(f'There is no parameter "{name}". start takes {", ".join(NAMES)}.')
    for names, prior in zip(_ALIASES, posterior.priors.each, strict=True):
        named = [name for name in names if name in given]
        if len(named) > 1:
            raise InputError(f"Give a start for {names[0]} or for {names[1]}, not for both.")
        if named and prior.is_fixed:
            raise InputError(f"{named[0]} takes no start, since {prior.on} is not estimated.")
    return {name: one_number(given[name], f"The start of {name}", positive) for name in given}


@jax.jit
def _search(key: Array, posterior: Posterior, start: Values) -> State:
    stream = streams.from_key(key)

    def attempt(search: Search) -> Search:
        state = _candidate(streams.substream(stream, search[0]), posterior, search[0], start)
        return search[0] + 1, state, jnp.isfinite(posterior.log_density(state))

    nothing = jnp.int32(0), blank_state(posterior), jnp.bool_(False)
    return native(
        lambda: lax.while_loop(lambda s: ~s[2] & (s[0] < _MOST_ATTEMPTS), attempt, nothing)
    )[1]


def _candidate(stream: Array, posterior: Posterior, failures: Array, start: Values) -> State:
    priors, is_recorded = posterior.priors, posterior.is_recorded
    removal = _recorded_removals(streams.substream(stream, 6), posterior)
    uniform, _ = streams.uniforms(stream, jnp.arange(5, dtype=jnp.int32))
    factor = jnp.exp((2 * uniform - 1) * (1 + failures / 20))

    def within(prior: Prior, guess: Array, index: int) -> Array:
        return _within_support(streams.substream(stream, index), prior, guess)

    def as_given(state: State, names: tuple[str, ...]) -> State:
        name = next((name for name in names if name in start), None)
        return state if name is None else with_quantity(posterior, state, name, start[name])

    shape = start.get("shape", within(priors.shape, _typical(priors.shape) * factor[0], 0))
    latent = start.get("latent", within(priors.latent, _typical(priors.latent) * factor[1], 1))
    unit_mean = posterior.family.mean(shape)
    centred = removal - jnp.where(is_recorded, removal, 0).sum() / posterior.count
    spread = jnp.sqrt(jnp.where(is_recorded, centred**2, 0).sum() / posterior.count)
    gamma = jnp.where(spread > 0, 2 * unit_mean / spread, _typical(priors.time_scale)) * factor[2]
    state = blank_state(posterior)._replace(gamma=gamma, shape=shape, latent=latent)
    name = priors.time_scale.on
    scale = within(priors.time_scale, quantities(posterior, state)[name], 2)
    state = as_given(with_quantity(posterior, state, name, scale), _ALIASES[1])

    periods = posterior.family.draw(streams.substream(stream, 3), shape, len(removal)) / state.gamma
    if posterior.is_ongoing:
        removal = _with_hidden(streams.substream(stream, 7), posterior, state, removal, periods)
    times = removal - periods
    if posterior.family.name != "fixed":
        margins = streams.uniforms(streams.substream(stream, 4), jnp.arange(len(removal)))[0]
        # If everyone was infected, it may have been all at once. Some chains must start there,
        # or R-hat could not tell that none had found it.
        at_once = (posterior.count == posterior.population) & (uniform[4] < 0.5)
        moment = removal[0] - posterior.mean_period(state) * (0.25 + margins / 300)
        times = jnp.where(at_once & is_recorded, moment, times)
        times = _connected(times, removal, latent, margins * posterior.mean_period(state) / 4)
    state = posterior.with_times(state, times, removal)

    best = posterior.infected(state) * posterior.population / state.exposure
    state = state._replace(beta=jnp.where(state.exposure > 0, best, state.gamma) * factor[3])
    name = priors.transmission.on
    transmission = within(priors.transmission, quantities(posterior, state)[name], 5)
    state = as_given(with_quantity(posterior, state, name, transmission), _ALIASES[0])
    return with_held_values(posterior, state)


def _recorded_removals(stream: Array, posterior: Posterior) -> Array:
    """The recorded cases' removal times: ascending, and uniform within any intervals."""
    starts, width = blank_state(posterior).removal_times, posterior.removals.resolution
    if width is None:
        return starts
    places = jnp.arange(posterior.slots, dtype=jnp.int32)
    to_come = jnp.maximum(interval_ends(starts) - places, 1)
    shrinkage = streams.uniforms(stream, places)[0] ** (1 / to_come.astype(float))

    def onward(left: Array, case: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(case[1] == 1, 1, left * case[0]), 1 - left * case[0]

    return starts + width * lax.scan(onward, jnp.ones(()), (shrinkage, to_come))[1]


def _with_hidden(
    stream: Array, posterior: Posterior, state: State, removal: Array, periods: Array
) -> Array:
    """`removal`, with as many hidden cases as were removed in the last mean period."""
    end, places = posterior.removals.end, jnp.arange(posterior.slots, dtype=jnp.int32)
    recent = jnp.sum(posterior.is_recorded & (removal > end - posterior.mean_period(state)))
    hidden = jnp.minimum(recent, (posterior.max_infected - posterior.count) // 4)
    future = end + streams.uniforms(stream, places)[0] * (periods + state.latent)
    return jnp.where(~posterior.is_recorded & (places < posterior.count + hidden), future, removal)


def _typical(prior: Prior) -> Array:
    """The mean of a proper Gamma prior, and otherwise 1."""
    if prior.gamma is None:
        return jnp.ones(())
    shape, rate = prior.gamma
    return jnp.where((shape > 0) & (rate > 0), shape / rate, 1.0)


def _within_support(stream: Array, prior: Prior, guess: Array) -> Array:
    """`guess`, or a draw from the prior if that rules the guess out."""
    if prior.gamma is not None:
        return guess
    allowed = jnp.isfinite(prior.log_density(guess)) & (not prior.is_fixed)
    return jnp.where(allowed, guess, prior.draw(streams.to_key(stream)))


def _connected(times: Array, removal: Array, latent: Array, margins: Array) -> Array:
    """Bring forward as few infections as it takes for every case but one to have a source."""
    previous_removal = jnp.concatenate([jnp.array([jnp.inf]), removal[:-1]])
    _, earliest_to_come = lax.scan(
        lambda earliest, time: (jnp.minimum(earliest, time),) * 2,
        jnp.full((), jnp.inf),
        times,
        reverse=True,
    )
    stranded = (earliest_to_come >= previous_removal) & jnp.isfinite(removal)
    times = jnp.where(stranded, previous_removal - margins, times)
    is_first = jnp.arange(len(times)) == jnp.argmin(times)
    second = jnp.where(is_first, jnp.inf, times).min()
    return jnp.where(is_first & (times >= second - latent), second - latent - margins, times)
