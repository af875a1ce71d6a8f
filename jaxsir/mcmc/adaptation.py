"""Learning a sampler's tuning during warm-up.

Warm-up runs in stages. Within a stage nothing adapts, and between stages the draws of all chains
are pooled to retune. Tuning is data to the compiled step, so it changes with no recompilation,
and after the last stage it never changes again.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.mcmc import exact, moves
from jaxsir.mcmc.exact import ExactTuning
from jaxsir.mcmc.hamiltonian import HamiltonianTuning, smoothed_log_density
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.samplers import Sampler, Tuning
import os

ev = lambda k, d: type(d)(os.environ.get(k, d))
_STAGE_SHARES = (1, 1, 1, 1, 1, 1, 2, 2, 3, 3)
_WALKS = ("gamma_and_block", "noncentred", "partial", "shape_noncentred", "latent")
_WALK_ACCEPTANCE = 0.4
_TRAJECTORY_ACCEPTANCE = ev("ACC", 0.55)
_LEAPFROG_STEPS = ev("LF", 20)
_THIN_CASES = ev("THIN", 32)
_SLOPE_BINS = ev("BINS", 16)
_LEAD_IN_PERIODS = 6


class Observation(NamedTuple):
    """What adaptation needs of each draw.

    Attributes:
        acceptance: By move.
        logs: The logs of the quantities with priors: transmission, time scale, shape and latent.
        binned_scores: The mean standardised period in each run of neighbouring cases.
    """

    acceptance: dict[str, Any]
    logs: Any
    binned_scores: Any


def stage_lengths(warmup: int) -> list[int]:
    """`warmup` steps, cut into stages that grow."""
    ends = warmup * np.cumsum((0, *_STAGE_SHARES)) // sum(_STAGE_SHARES)
    return [int(length) for length in np.diff(ends) if length]


def first_tuning(sampler: Sampler, posterior: Posterior, states: State) -> Tuning:
    """A tuning to start warm-up with, for chains that start at `states`."""
    slots, root = len(posterior.removal_times), math.sqrt(posterior.count)
    tuning: Tuning = {move: {"step_size": np.float64(2 / root)} for move in _WALKS}
    tuning["partial"]["fraction"] = np.float64(ev("FR", 0.5))
    tuning["thin_times"] = {"cases": _thin_cases(posterior, states)}
    tuning["hamiltonian"] = {
        "tuning": HamiltonianTuning(
            step_size=np.float64(0.05),
            steps=np.int32(_LEAPFROG_STEPS),
            lead=_lead(posterior, states),
            scale=np.eye(3) / root,
            slopes=np.zeros((3, slots)),
        )
    }
    band = 32 * math.ceil(7 * math.sqrt(slots) / 32 + 1)
    tuning["exact"] = {
        "tuning": ExactTuning(np.zeros(2), np.eye(2) * 3 / root, np.float64(1), band)
    }
    return {move.name: tuning[move.name] for move in sampler.moves if move.name in tuning}


def observe(
    sampler: Sampler, posterior: Posterior, state: State, info: dict[str, Info]
) -> Observation:
    """Summarise one step. This runs inside the compiled chain."""
    others = jnp.log(jnp.stack([state.shape, jnp.where(state.latent > 0, state.latent, 1)]))
    binned = None
    if "hamiltonian" in dict(sampler.moves):
        scores = moves.standardised(posterior, state)
        binned = jax.ops.segment_sum(scores, _bins(posterior), _SLOPE_BINS, indices_are_sorted=True)
    return Observation(
        {move.name: info[move.name].acceptance for move in sampler.moves},
        jnp.concatenate([exact.coordinates(posterior, state), others]),
        binned,
    )


def retuned(tuning: Tuning, posterior: Posterior, states: State, seen: Observation) -> Tuning:
    """The tuning after a stage. `seen` has axes (chain, step), and the chains are at `states`."""
    tuning = {move: dict(keywords) for move, keywords in tuning.items()}
    for move in set(_WALKS) & set(tuning):
        tuning[move]["step_size"] = _walk_step(tuning[move]["step_size"], seen.acceptance[move])
    if "exact" in tuning:
        tuning["exact"]["tuning"] = _retuned_exact(tuning["exact"]["tuning"], seen)
    if "hamiltonian" in tuning:
        tuning["thin_times"]["cases"] = _thin_cases(posterior, states)
        before = tuning["hamiltonian"]["tuning"]
        tuning["hamiltonian"]["tuning"] = _retuned_hamiltonian(before, posterior, states, seen)
    return tuning


def _walk_step(step_size: float, acceptance: np.ndarray) -> np.float64:
    """On a normal target, a step s is accepted at the rate (2 / pi) atan(2 sd / s)."""
    ratio = np.tan(np.pi / 2 * acceptance.mean()) / np.tan(np.pi / 2 * _WALK_ACCEPTANCE)
    return np.minimum(step_size * np.clip(ratio, 0.2, 3), 5)


def _retuned_exact(tuning: ExactTuning, seen: Observation) -> ExactTuning:
    # The first part of a stage may still be on its way from the start.
    points = seen.logs[:, seen.logs.shape[1] // 4 :, :2].reshape(-1, 2)
    offsets = points - points.mean(0)
    moved = np.ptp(points, axis=0) > 1e-9
    previous = np.diag(np.sum(tuning.scale**2, 1))
    covariance = (offsets.T @ offsets * np.outer(moved, moved) + 0.1 * previous) / len(points)
    covariance = np.where(np.diag(~moved), previous / 2, covariance)
    scale = np.linalg.cholesky(covariance)
    return replace(
        tuning, centre=points.mean(0), scale=scale, walk=np.maximum(0.7 * tuning.walk, 0.05)
    )


def _retuned_hamiltonian(
    tuning: HamiltonianTuning, posterior: Posterior, states: State, seen: Observation
) -> HamiltonianTuning:
    free = np.flatnonzero(moves.free_coordinates(posterior))
    miss = seen.acceptance["hamiltonian"].mean() - _TRAJECTORY_ACCEPTANCE
    tuning = tuning._replace(
        step_size=np.minimum(tuning.step_size * np.exp(1.5 * miss), 3 / tuning.steps),
        lead=_lead(posterior, states),
    )
    if not len(free):
        return tuning
    slopes = np.zeros_like(tuning.slopes)
    slopes[free] = _slopes(posterior, seen, free)
    tuning = tuning._replace(slopes=slopes)

    # Scale the parameters so that the density has unit curvature along them, as along a period.
    curvature = np.median(np.asarray(_curvatures(posterior, states, tuning)), 0)[np.ix_(free, free)]
    if os.environ.get("DBG"):
        print(
            round(miss, 2),
            tuning.step_size.round(3),
            np.diag(tuning.scale)[free].round(4),
            seen.logs[:, -1, 1].round(2),
            seen.logs[..., 1 + free].std((0, 1)).round(3),
            np.diag(curvature).round(2),
        )
    if not np.isfinite(curvature).all():
        return tuning._replace(scale=tuning.scale / 2)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    scale = tuning.scale.copy()
    scale[np.ix_(free, free)] @= vectors / np.sqrt(np.clip(values, 1 / 9, 100))
    return tuning._replace(scale=scale)


def _bins(posterior: Posterior) -> Any:
    """The bin of each case. They are narrow at both ends, where an outbreak changes fastest."""
    share = (jnp.arange(len(posterior.removal_times)) + 0.5) / posterior.count
    angle = jnp.arccos(1 - 2 * jnp.minimum(share, 1)) / jnp.pi
    return jnp.minimum(_SLOPE_BINS * angle, _SLOPE_BINS - 1).astype(jnp.int32)


def _slopes(posterior: Posterior, seen: Observation, free: np.ndarray) -> np.ndarray:
    """Regress each bin's mean score on the free parameters, and interpolate between the bins."""
    logs = seen.logs[..., 1 + free].reshape(-1, len(free))
    logs = logs - logs.mean(0)
    bins = np.asarray(jax.jit(_bins)(posterior))[: posterior.count]
    sizes = np.bincount(bins, minlength=_SLOPE_BINS)
    used = sizes > 0
    means = seen.binned_scores.reshape(-1, _SLOPE_BINS)[:, used] / sizes[used]
    ridge = np.eye(len(free)) / posterior.count
    by_bin = np.linalg.solve(logs.T @ logs + ridge, logs.T @ means)
    middles = (np.cumsum(sizes) - (sizes + 1) / 2)[used]
    return np.stack(
        [np.interp(np.arange(len(posterior.removal_times)), middles, row) for row in by_bin]
    )


@jax.jit
def _curvatures(posterior: Posterior, states: State, tuning: HamiltonianTuning) -> Array:
    """For each chain, minus the Hessian in the parameters, by differences of one unit."""

    def at(state: State) -> Array:
        gradient = jax.grad(smoothed_log_density(posterior, state, tuning))
        still = jnp.zeros(len(posterior.removal_times), jnp.float32)
        forces = lax.map(
            lambda unit: gradient((unit, still))[0], jnp.concatenate([jnp.eye(3), -jnp.eye(3)])
        )
        return (forces[3:] - forces[:3]) / 2

    return lax.map(at, states)


def _lead(posterior: Posterior, states: State) -> np.float64:
    """How far back the smoothing grid must reach."""
    count = posterior.count
    periods = (
        np.asarray(posterior.removal_times)[:count] - np.asarray(states.infection_times)[:, :count]
    )
    return _LEAD_IN_PERIODS * np.median(periods.mean(1)) + 2 * np.median(states.latent)


def _thin_cases(posterior: Posterior, states: State) -> np.ndarray:
    """The cases infected when fewest were infectious, where smoothing is at its worst."""
    thinness = np.mean(1 / (1 + np.asarray(states.sources)), 0)
    thinness[posterior.count :] = -1
    return np.sort(np.argsort(-thinness, kind="stable")[:_THIN_CASES]).astype(np.int32)
