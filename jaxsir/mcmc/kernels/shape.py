"""Updates of the period's shape.

The data fix the mean period far better than its shape, and at a fixed rate the mean grows with
the shape. So in (shape, rate) the posterior is a thin ridge. In (mean, variance) it is not:
`update_gamma` moves the mean, and `update_shape` moves the variance with the mean held.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsir.mcmc.kernels.gibbs import log_given_times, slice_along
from jaxsir.mcmc.posterior import Info, Posterior, State, with_held_values
from jaxsir.mcmc.proposals import many_cases, normal_scores
from jaxsir.numerics.random import streams


@jax.jit
def update_shape(key: Array, state: State, *, posterior: Posterior) -> tuple[State, Info]:
    """Slice sample the shape given the infection times, in (mean, variance) coordinates."""

    def scaled(factor: Array) -> State:
        return many_cases.shifted(
            posterior, state, many_cases.along(many_cases.SHAPE, jnp.log(factor))
        )

    if not posterior.priors.shape.is_fixed:
        state = slice_along(streams.from_key(key), scaled, lambda s: log_given_times(posterior, s))
    return state, Info(jnp.ones(()))


@jax.jit
def update_shape_at_fixed_rate(
    key: Array, state: State, *, posterior: Posterior
) -> tuple[State, Info]:
    """The same in (shape, rate) coordinates, for comparison. It mixes far more slowly."""

    def scaled(factor: Array) -> State:
        return with_held_values(posterior, state._replace(shape=state.shape * factor))

    if not posterior.priors.shape.is_fixed:
        state = slice_along(streams.from_key(key), scaled, lambda s: log_given_times(posterior, s))
    return state, Info(jnp.ones(()))


@jax.jit
def update_shape_noncentred(
    key: Array, state: State, *, posterior: Posterior, step_size: ArrayLike = 0.5
) -> tuple[State, Info]:
    """Take a random-walk step in log shape that spreads or gathers the periods with it."""
    if posterior.priors.shape.is_fixed:
        return state, Info(jnp.ones(()))
    normal, uniform = many_cases.normal_and_uniform(streams.from_key(key))
    moved = many_cases.shifted(
        posterior, state, many_cases.along(many_cases.SHAPE, step_size * normal)
    )
    scores = normal_scores.scores_of(posterior, state)
    periods, after = normal_scores.periods_and_log_volume(
        posterior, moved, scores, state.is_infected
    )
    _, before = normal_scores.periods_and_log_volume(posterior, state, scores, state.is_infected)
    proposal = many_cases.with_periods(posterior, state, moved, periods)
    return many_cases.accept_periods(uniform, posterior, state, proposal, after - before)
