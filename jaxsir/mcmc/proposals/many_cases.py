"""What the Metropolis-Hastings moves of many infection times at once have in common.

Beta is tightly bound to the exposure A, so a move that changes A also scales beta to keep
`beta * A` as it was. On the log scale that is a shear, with no Jacobian, and it accepts as
often as a move with beta integrated out (Neal and Roberts 2005), under any prior.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.mcmc.posterior import (
    Info,
    Posterior,
    State,
    quantities,
    with_held_values,
    with_quantity,
)
from jaxsir.numerics.loops import choose
from jaxsir.numerics.random import streams

# The order of the log coordinates that `shifted` moves.
TIME_SCALE, SHAPE, LATENT = range(3)

Uniforms = tuple[Array, Array]


def free_coordinates(posterior: Posterior) -> tuple[bool, bool, bool]:
    """Which of the time scale, the shape and the latent period are estimated."""
    priors = posterior.priors
    return not priors.time_scale.is_fixed, not priors.shape.is_fixed, not priors.latent.is_fixed


def shifted(posterior: Posterior, state: State, shift: Array) -> State:
    """`state` with the logs of its free coordinates shifted. Infection times are left stale."""
    free, name = free_coordinates(posterior), posterior.priors.time_scale.on
    factors = [jnp.exp(shift[index]) if is_free else 1.0 for index, is_free in enumerate(free)]
    moved = state._replace(
        shape=state.shape * factors[SHAPE], latent=state.latent * factors[LATENT]
    )
    scale = quantities(posterior, state)[name] * factors[TIME_SCALE]
    return with_held_values(posterior, with_quantity(posterior, moved, name, scale))


def along(coordinate: int, distance: ArrayLike) -> Array:
    """A shift of one coordinate."""
    return jnp.where(jnp.arange(3) == coordinate, distance, 0.0)


def keeping_pressure(posterior: Posterior, state: State, moved: State) -> State:
    """`moved`, with beta scaled to keep `beta * exposure` for each case, unless it is held."""
    if posterior.priors.transmission.is_fixed:
        return moved
    # With a population of one, nobody is ever exposed.
    ratio = jnp.where(state.exposure > 0, state.exposure / moved.exposure, 1.0)
    if posterior.is_ongoing:
        ratio *= posterior.infected(moved).astype(float) / posterior.infected(state)
    return moved._replace(beta=state.beta * ratio)


def with_periods(posterior: Posterior, state: State, moved: State, periods: Array) -> State:
    """The proposal that has the parameters of `moved` and these periods.

    A recorded case keeps its removal time. A hidden case keeps the share of its illness that is
    still to come, so only `accept_periods` may accept the proposal.
    """
    removal, end = state.removal_times, posterior.removals.end
    if end is not None:
        stretch = (periods + moved.latent) / (state.periods + state.latent)
        removal = jnp.where(is_hidden(posterior, state), end + (removal - end) * stretch, removal)
    moved = posterior.with_times(moved, removal - periods, removal)
    return keeping_pressure(posterior, state, moved)


def accept_periods(
    uniform: Array, posterior: Posterior, state: State, proposal: State, log_correction: Array
) -> tuple[State, Info]:
    """`accept_or_reject` for a proposal from `with_periods`, whose Jacobian it adds."""
    if posterior.is_ongoing:
        stretch = (proposal.periods + proposal.latent) / (state.periods + state.latent)
        log_correction += jnp.where(is_hidden(posterior, state), jnp.log(stretch), 0).sum()
    return accept_or_reject(uniform, posterior, state, proposal, log_correction)


def is_hidden(posterior: Posterior, state: State) -> Array:
    """Which entries of a state are hidden cases."""
    return state.is_infected & ~posterior.is_recorded


def within_interval(posterior: Posterior, start: Array, time: Array, uniforms: Uniforms) -> Array:
    """A symmetric step of a removal time, which wraps round the interval from `start`.

    Half the steps are uniform on the interval. The rest are shorter, for periods that are short
    against it.
    """
    width, reach = posterior.removals.resolution, jnp.minimum(1e4 ** (uniforms[0] - 0.5), 1)
    share = (time - start) / width + reach * (uniforms[1] - 0.5)
    return start + width * (share - jnp.floor(share))


def normal_and_uniform(stream: Array) -> tuple[Array, Array]:
    """The step of a random walk, and the uniform that accepts it."""
    first, second = streams.uniforms(stream, jnp.int32(0))
    return streams.to_normal(first), second


def accept_or_reject(
    uniform: Array, posterior: Posterior, state: State, proposal: State, log_correction: Array
) -> tuple[State, Info]:
    """The Metropolis-Hastings step. `log_correction` holds any Jacobian and proposal ratio."""
    log_ratio = posterior.log_density(proposal) - posterior.log_density(state) + log_correction
    accepted = jnp.log(uniform) < log_ratio
    return choose(accepted, proposal, state), Info(accepted.astype(float))
