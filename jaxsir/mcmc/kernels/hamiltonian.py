"""Hamiltonian proposals for all infection times and the period's parameters at once.

The likelihood jumps whenever two events swap, so trajectories follow the gradient of a smoothed
likelihood, and the exact one accepts or rejects them. The leapfrog map is reversible and keeps
volume under any force, so the smoothing biases nothing.

The coordinates are the scores of the periods, and the logs of the time scale, the shape and
the latent period. When a parameter moves, each period moves with it along a learned slope: a
partial non-centring, under which the parameters can cross their posterior in one trajectory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsir.likelihood import smoothed
from jaxsir.mcmc.kernels.single_site import require_random_periods
from jaxsir.mcmc.posterior import Info, Posterior, State, log_prior, log_transmission
from jaxsir.mcmc.proposals import many_cases, normal_scores
from jaxsir.numerics.native import native
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError

Position = tuple[Array, Array]


class HamiltonianTuning(NamedTuple):
    """The settings of `update_hamiltonian`. Any values give a correct kernel.

    Attributes:
        step_size: The leapfrog step, in prior standard deviations of a score.
        steps: The leapfrog steps in a trajectory.
        lead: How long before the first removal the smoothing grid starts.
        spacing: The width of its cells.
        moving: Which cases move. The others keep their infection times.
        scale: A 3 x 3 matrix that turns unit steps into steps of the three log parameters.
        slopes: For each of those, how far each score moves with it.
    """

    step_size: Any
    steps: Any
    lead: Any
    spacing: Any
    moving: Any
    scale: Any
    slopes: Any


def require_smoothable(posterior: Posterior) -> None:
    """Raise unless `update_hamiltonian` applies."""
    require_random_periods(posterior)
    if posterior.is_ongoing:
        raise InputError(
            "The hamiltonian sampler needs an outbreak that is over. Use --sampler auto."
        )


@jax.jit
def update_hamiltonian(
    key: Array,
    state: State,
    *,
    posterior: Posterior,
    tuning: HamiltonianTuning,
    short_share: ArrayLike = 0.1,
) -> tuple[State, Info]:
    """Move every infection time, and every parameter that is not held, along one trajectory.

    Args:
        short_share: The share of trajectories with far shorter steps. Far out in a tail, the
            usual ones gather such speed that none is accepted.
    """
    require_smoothable(posterior)
    stream, scores = streams.from_key(key), normal_scores.scores_of(posterior, state)
    jitter, uniform = streams.uniforms(stream, jnp.int32(0))
    first, _ = streams.uniforms(stream, 1 + jnp.arange(3 + len(scores), dtype=jnp.int32))
    normals = streams.to_normal(first.astype(jnp.float32))
    moving = state.is_infected & tuning.moving
    momentum = normals[:3].astype(float), jnp.where(moving, normals[3:], 0)
    force = jax.grad(smoothed_log_density(posterior, state, tuning))
    usual = 0.6 + 0.8 * (jitter - short_share) / (1 - short_share)
    short = 0.6 * (jitter / short_share) ** 2
    step_size = tuning.step_size * jnp.where(jitter < short_share, short, usual)

    def advanced(start: Position, rate: Position, time: Array) -> Position:
        return jax.tree.map(lambda a, b: a + jnp.asarray(time, a.dtype) * b, start, rate)

    def leap(_: int, phase: tuple[Position, Position]) -> tuple[Position, Position]:
        position, momentum = phase
        position = advanced(position, momentum, step_size / 2)
        on_parameters, on_periods = force(position)
        momentum = advanced(momentum, (on_parameters, jnp.where(moving, on_periods, 0)), step_size)
        return advanced(position, momentum, step_size / 2), momentum

    here = jax.tree.map(jnp.zeros_like, momentum)
    there, end_momentum = native(lambda: lax.fori_loop(0, tuning.steps, leap, (here, momentum)))

    moved, new_scores = _at(posterior, state, tuning, scores, there)
    periods, after = normal_scores.periods_and_log_volume(posterior, moved, new_scores, moving)
    _, before = normal_scores.periods_and_log_volume(posterior, state, scores, moving)
    proposal = many_cases.with_periods(
        posterior, state, moved, jnp.where(moving, periods, state.periods)
    )

    def kinetic(momentum: Position) -> Array:
        return sum((jnp.sum(part.astype(float) ** 2) / 2 for part in momentum), jnp.zeros(()))

    correction = after - before + kinetic(momentum) - kinetic(end_momentum)
    return many_cases.accept_periods(uniform, posterior, state, proposal, correction)


def smoothed_log_density(
    posterior: Posterior, state: State, tuning: HamiltonianTuning
) -> Callable[[Position], Array]:
    """The density that guides trajectories, as a function of the displacement from `state`."""
    grid = smoothed.grid_for(state.removal_times, tuning.lead, tuning.spacing)
    start = normal_scores.scores_of(posterior, state).astype(jnp.float32)
    still = jnp.log(jnp.where(state.is_infected, state.periods, 1).astype(jnp.float32))
    tuning = tuning._replace(slopes=tuning.slopes.astype(jnp.float32))

    def log_density(position: Position) -> Array:
        moved, scores = _at(posterior, state, tuning, start, position)
        logs, log_slopes = normal_scores.log_units(posterior.family, moved.shape, scores)
        logs = jnp.where(tuning.moving, logs, still + jnp.float32(jnp.log(moved.gamma)))
        periods = jnp.exp(logs) * jnp.float32(1 / moved.gamma)
        latent = moved.latent if posterior.priors.has_latent else None
        log_product, exposure = smoothed.log_product_and_exposure(
            grid, periods, posterior.population, latent
        )
        moved = many_cases.keeping_pressure(posterior, state, moved._replace(exposure=exposure))
        of_logs = posterior.family.log_density_of_log(logs, moved.shape)
        of_periods = jnp.sum(grid.weights * (of_logs + jnp.where(tuning.moving, log_slopes, 0)))
        return (
            log_prior(posterior, moved)
            + log_transmission(posterior, moved)
            + log_product
            + of_periods
        )

    return log_density


def _at(
    posterior: Posterior, state: State, tuning: HamiltonianTuning, scores: Array, position: Position
) -> tuple[State, Array]:
    """The parameters and scores after a displacement."""
    shift = (tuning.scale * position[0]).sum(1)
    scores = scores + position[1]
    for coordinate, is_free in enumerate(many_cases.free_coordinates(posterior)):
        if is_free:
            scores += shift[coordinate].astype(scores.dtype) * tuning.slopes[coordinate]
    return many_cases.shifted(posterior, state, shift), jnp.where(state.is_infected, scores, 0)
