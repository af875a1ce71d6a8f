"""Tuning `update_hamiltonian` from the warm-up's draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.mcmc.kernels.hamiltonian import HamiltonianTuning, smoothed_log_density
from jaxsir.mcmc.posterior import Posterior, State
from jaxsir.mcmc.proposals import many_cases, normal_scores


class _Aims(NamedTuple):
    """Thin cases with no more than `neighbours` removals about them stay still."""

    acceptance: float
    steps: int
    first_step: float
    neighbours: float


# Each case that stays still ties the parameters to its period, so the bold leave few still.
# Smoothing then rejects up to two thirds of all trajectories, however fine their steps.
_BOLD, _CAREFUL = _Aims(0.25, 8, 0.15, 5), _Aims(0.45, 12, 0.1, math.inf)
# Measured: with many more cases, or with a known latent period, bold chains converge later.
BOLD_UP_TO = 1_500
_LONGEST_STEP = 0.25
# Short trajectories free a chain that is stuck in a tail, and are wasted on the others.
SHORT_SHARE, _SHORT_SHARE_IF_STUCK = np.float64(0.01), np.float64(0.25)
# In standard deviations of the period. A finer grid is rougher, and needs shorter steps.
_SPACING = 0.18
_LEAD_IN_PERIODS = 6
_THIN_CASES = 24
_SLOPE_BINS = 16
_MOST_ABOVE_STIFFNESS = 3


def first_hamiltonian_tuning(posterior: Posterior, states: State) -> HamiltonianTuning:
    """A cautious tuning with no slopes, which is full non-centring."""
    slots, aims = len(posterior.removal_times), _aims(posterior)
    return HamiltonianTuning(
        np.float64(aims.first_step),
        np.int32(aims.steps),
        *_grid_and_moving(posterior, states),
        scale=np.eye(3) / math.sqrt(posterior.count),
        slopes=np.zeros((3, slots)),
    )


def traced_hamiltonian_tuning(
    posterior: Posterior, state: State
) -> tuple[HamiltonianTuning, Array]:
    """The same from one traced state, with the cases that stay still: a few at each end."""
    slots, mean = len(posterior.removal_times), posterior.mean_period(state)
    at_each_end = max(min(_THIN_CASES // 2, slots // 8), 1)
    still = jnp.arange(-at_each_end, at_each_end, dtype=jnp.int32) % posterior.count
    tuning = HamiltonianTuning(
        np.float64(_BOLD.first_step),
        np.int32(_BOLD.steps),
        _LEAD_IN_PERIODS * mean + 2 * state.latent,
        _SPACING * mean / 2,
        ~jnp.isin(jnp.arange(slots), still),
        scale=jnp.eye(3) / jnp.sqrt(1.0 * posterior.count),
        slopes=jnp.zeros((3, slots)),
    )
    return tuning, still


def binned_scores(tuning: HamiltonianTuning, posterior: Posterior, state: State) -> Array:
    """The total score of the moving cases in each bin. This runs inside the compiled chain."""
    scores = jnp.where(tuning.moving, normal_scores.scores_of(posterior, state), 0)
    return jax.ops.segment_sum(scores, _bins(len(scores)), _SLOPE_BINS, indices_are_sorted=True)


def next_hamiltonian_tuning(
    tuning: HamiltonianTuning,
    posterior: Posterior,
    states: State,
    acceptance: float,
    logs: np.ndarray,
    scores: np.ndarray,
) -> HamiltonianTuning:
    """The tuning after a stage, given its log parameters and `binned_scores` by chain and step."""
    free = np.flatnonzero(many_cases.free_coordinates(posterior))
    logs = logs[..., free].reshape(math.prod(logs.shape[:2]), len(free))
    logs = logs - logs.mean(0)
    slopes = np.zeros_like(tuning.slopes)
    slopes[free] = _slopes(logs, scores, np.isfinite(posterior.removal_times) & tuning.moving)
    step_size = tuning.step_size * np.exp(1.5 * (acceptance - _aims(posterior).acceptance))
    step_size = np.minimum(step_size, _LONGEST_STEP)
    tuning = HamiltonianTuning(
        step_size, tuning.steps, *_grid_and_moving(posterior, states), tuning.scale, slopes
    )
    return (
        tuning._replace(scale=_scale(tuning, posterior, states, logs, free))
        if len(free)
        else tuning
    )


def next_short_share(acceptance: np.ndarray) -> np.float64:
    """The share of short trajectories, after a stage with this acceptance by chain and step."""
    by_chain = acceptance.mean(1)
    return _SHORT_SHARE_IF_STUCK if by_chain.min() <= by_chain.mean() / 3 else SHORT_SHARE


def _aims(posterior: Posterior) -> _Aims:
    has_known_latent = posterior.priors.has_latent and posterior.priors.latent.is_fixed
    return _CAREFUL if has_known_latent or posterior.count > BOLD_UP_TO else _BOLD


def _grid_and_moving(
    posterior: Posterior, states: State
) -> tuple[np.float64, np.float64, np.ndarray]:
    """The grid's lead and spacing, and which cases move, from the chains' typical periods."""
    mean, spread = _typical_period(posterior, states)
    lead = _LEAD_IN_PERIODS * mean + 2 * np.median(states.latent)
    moving, thin = np.ones(len(posterior.removal_times), bool), thin_cases(posterior, states)
    moving[thin] = _neighbours(posterior, mean)[thin] > _aims(posterior).neighbours
    return lead, _SPACING * spread + 0.01 * mean, moving


def thin_cases(posterior: Posterior, states: State) -> np.ndarray:
    """Those with the fewest others about, where smoothing is poor and the chain easily breaks."""
    neighbours = _neighbours(posterior, _typical_period(posterior, states)[0])
    most = min(_THIN_CASES, math.ceil(posterior.count / 2))
    return np.sort(np.argsort(neighbours, kind="stable")[:most]).astype(np.int32)


def _typical_period(posterior: Posterior, states: State) -> tuple[np.float64, np.float64]:
    """The mean and the standard deviation."""
    count = posterior.count
    periods = states.removal_times[:, :count] - states.infection_times[:, :count]
    return np.median(periods.mean(1)), np.median(periods.std(1))


def _neighbours(posterior: Posterior, reach: float) -> np.ndarray:
    """How many removals are within `reach` of each, itself included."""
    removal = np.asarray(posterior.removal_times)[: posterior.count]
    return np.searchsorted(removal, removal + reach) - np.searchsorted(removal, removal - reach)


def _bins(slots: int) -> np.ndarray:
    """The bin of each case. They are narrow at both ends, where an outbreak changes fastest."""
    share = (np.arange(slots) + 0.5) / slots
    return (_SLOPE_BINS * np.arccos(1 - 2 * share) / np.pi).astype(np.int32)


def _slopes(logs: np.ndarray, scores: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Regress each bin's mean score on the parameters, and interpolate between the bins."""
    bins, places = _bins(len(moving)), np.arange(len(moving))
    sizes = np.bincount(bins, moving, _SLOPE_BINS)
    used = sizes > 0
    slopes = np.zeros((logs.shape[1], len(moving)))
    if used.any():
        means = scores.reshape(-1, _SLOPE_BINS)[:, used] / sizes[used]
        ridge = np.eye(logs.shape[1]) / moving.sum()
        middles = np.bincount(bins, moving * places, _SLOPE_BINS)[used] / sizes[used]
        for row, by_bin in zip(
            slopes, np.linalg.solve(logs.T @ logs + ridge, logs.T @ means), strict=True
        ):
            row[:] = np.interp(places, middles, by_bin)
    return slopes


def _scale(
    tuning: HamiltonianTuning,
    posterior: Posterior,
    states: State,
    logs: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """A root of the parameters' covariance, kept near the scale on which their density bends.

    The draws alone would mislead while the chains are still far apart, or hardly moving.
    """
    block = np.ix_(free, free)
    curvature = np.median(np.asarray(_curvatures(posterior, states, tuning)), 0)[block]
    if not np.isfinite(curvature).all():
        return tuning.scale / 2
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    stiff = tuning.scale[block] @ (vectors / np.sqrt(np.clip(values, 1 / 9, 100)))
    whitened = np.linalg.solve(stiff, logs.T)
    values, vectors = np.linalg.eigh(whitened @ whitened.T / len(logs))
    scale = tuning.scale.copy()
    scale[block] = stiff @ (vectors * np.sqrt(np.clip(values, 1, _MOST_ABOVE_STIFFNESS**2)))
    return scale


@jax.jit
def _curvatures(posterior: Posterior, states: State, tuning: HamiltonianTuning) -> Array:
    """For each chain, minus the Hessian in the parameters, by differences of one unit."""

    def at(state: State) -> Array:
        gradient = jax.grad(smoothed_log_density(posterior, state, tuning))
        still = jnp.zeros(len(posterior.removal_times), jnp.float32)
        units = jnp.concatenate([jnp.eye(3), -jnp.eye(3)])
        forces = lax.map(lambda unit: gradient((unit, still))[0], units)
        return (forces[3:] - forces[:3]) / 2

    return lax.map(at, states)
