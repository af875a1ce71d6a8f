"""Many quick sweeps over the infection times, as one proposal.

With no latent period, I(t) falls to each level as often as it rises from it. So P is also the
product of the numbers infectious after each removal but the last, and a new infection time changes
only those of the removals that it passes.

The exposure is the integral of (N - R) I less that of I^2. The sweeps target a stand-in, which
takes the second from its values at the removals. They run in a random direction, which makes them
reversible, so one test against the true density leaves the posterior exact (Liu 2001).

Between sweeps, each rate is reflected in the value that the times suggest for it. The chain then
keeps going along the ridge of the rates, which fresh draws would only diffuse along.
An unknown shape is the slowest to move, so it takes most of those turns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.mcmc.kernels.gibbs import log_given_times
from jaxsir.mcmc.kernels.shape import update_shape
from jaxsir.mcmc.kernels.single_site import require_random_periods
from jaxsir.mcmc.posterior import Info, Posterior, State, with_held_values
from jaxsir.mcmc.proposals import many_cases, passing
from jaxsir.numerics.loops import choose
from jaxsir.numerics.random import streams
from jaxsir.numerics.sorting import ascending, count_below
from jaxsir.numerics.validation import InputError

_TURNS_OF_THE_SHAPE = 0.75


class _Chain(NamedTuple):
    """A state with the stand-in's exposure and stale `sources`, and what a sweep needs of it.

    Attributes:
        passed: The removals before each infection.
        infectious: The number infectious after each removal, in order of time.
    """

    state: State
    passed: Array
    infectious: Array


def require_plain(posterior: Posterior) -> None:
    """Raise unless `update_overrelaxed` applies."""
    require_random_periods(posterior)
    if posterior.is_ongoing or posterior.priors.has_latent:
        raise InputError(
            "The overrelaxed sampler needs an outbreak that is over, and no latent period. "
            "Use --sampler auto."
        )


@jax.jit
def update_overrelaxed(
    key: Array, state: State, *, posterior: Posterior, sweeps: ArrayLike = 16
) -> tuple[State, Info]:
    """Move every infection time so many times, and the parameters in between."""
    require_plain(posterior)
    stream, ends = streams.from_key(key), state.removal_times
    direction, uniform = streams.uniforms(stream, jnp.int32(0))
    removals, places = ascending(ends), jnp.arange(posterior.slots, dtype=jnp.int32)
    unremoved_until = passing.integral_of_rest(removals, posterior.population)
    at_ends = unremoved_until(ends, count_below(removals, ends))
    gaps = jnp.where(jnp.isfinite(removals[1:]), jnp.diff(removals), 0)
    widths = (jnp.pad(gaps, (0, 1)) + jnp.pad(gaps, (1, 0))) / 2

    def chain_at(state: State, passed: Array, infectious: Array) -> _Chain:
        each = jnp.where(
            state.is_infected, at_ends - unremoved_until(state.infection_times, passed), 0
        )
        exposure = each.sum() - jnp.sum(widths * infectious**2)
        return _Chain(state._replace(exposure=exposure), passed, infectious)

    def swept(stream: Array, chain: _Chain) -> _Chain:
        state, contact = chain.state, chain.state.beta / posterior.population
        units = posterior.family.draw(streams.substream(stream, 0), state.shape, posterior.slots)
        old, new = state.infection_times, ends - units / state.gamma
        passed = count_below(removals, new)
        added = unremoved_until(old, chain.passed) - unremoved_until(new, passed)
        needed = streams.uniforms(stream, places)[0] * jnp.exp(contact * added)
        accepted, infectious = passing.accepted_in_turn(
            posterior.count,
            jnp.stack([passed, chain.passed]),
            jnp.where(new < ends, needed, jnp.inf),
            chain.infectious,
            weights=contact * widths,
            backwards=direction < 0.5,
        )
        times, passed = choose(accepted, (new, passed), (old, chain.passed))
        return chain_at(state._replace(infection_times=times), passed, infectious)

    def advanced(number: Array, chain: _Chain) -> _Chain:
        own = streams.substream(stream, number)
        moved = _with_new_parameters(streams.substream(own, 1), posterior, chain.state)
        return swept(own, chain._replace(state=choose(number > 0, moved, chain.state)))

    infected = count_below(ascending(state.infection_times), removals, or_equal=True)
    passed = count_below(removals, state.infection_times)
    first = chain_at(state, passed, (infected - places - 1).astype(float))
    last = lax.fori_loop(jnp.int32(0), jnp.asarray(sweeps, jnp.int32), advanced, first).state
    proposal = posterior.with_times(last, last.infection_times)
    stand_in = posterior.log_density(proposal._replace(exposure=last.exposure))
    correction = posterior.log_density(first.state) - stand_in
    return many_cases.accept_or_reject(uniform, posterior, state, proposal, correction)


def _with_new_parameters(stream: Array, posterior: Posterior, state: State) -> State:
    uniform, turn = streams.uniforms(stream, jnp.int32(0))
    if posterior.priors.shape.is_fixed:
        return _reflected(uniform, posterior, state)
    key = streams.to_key(streams.substream(stream, 0))
    return lax.cond(
        turn < _TURNS_OF_THE_SHAPE,
        lambda: update_shape(key, state, posterior=posterior)[0],
        lambda: _reflected(uniform, posterior, state),
    )


def _reflected(uniform: Array, posterior: Posterior, state: State) -> State:
    """A Metropolis step to the far side, on the log scale. A second would lead back."""
    beta = (posterior.count - 1) * posterior.population / state.exposure
    gamma = posterior.count * posterior.family.mean(state.shape) / state.periods.sum()
    far = state._replace(beta=beta**2 / state.beta, gamma=gamma**2 / state.gamma)
    far = with_held_values(posterior, far)
    gain = log_given_times(posterior, far) - log_given_times(posterior, state)
    return choose(jnp.log(uniform) < gain, far, state)
