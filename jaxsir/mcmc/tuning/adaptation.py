"""Learning a sampler's tuning during warm-up.

Warm-up runs in stages. Within a stage nothing adapts, and between stages the draws of all chains
are pooled to retune. Tuning is data to the compiled step, so it changes with no recompilation,
and after the last stage it never changes again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsir.mcmc.kernels import exact
from jaxsir.mcmc.kernels.hamiltonian import HamiltonianTuning
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.samplers import Move, Sampler, Tuning
from jaxsir.mcmc.tuning.exact import first_exact_tuning, is_sharp, next_exact_tuning
from jaxsir.mcmc.tuning.gaps import cases_after_long_gaps
from jaxsir.mcmc.tuning.growth import growth_rates
from jaxsir.mcmc.tuning.hamiltonian import (
    SHORT_SHARE,
    binned_scores,
    first_hamiltonian_tuning,
    next_hamiltonian_tuning,
    next_short_share,
    thin_cases,
    traced_hamiltonian_tuning,
)
from jaxsir.numerics.trees import pick

_STAGE_SHARES = (1, 1, 1, 1, 1, 1, 2, 2, 3, 3)
_RIDGES = ("latent_and_gamma", "gamma_and_hidden")
_WALKS = ("gamma_and_block", "noncentred", "partial", "shape_noncentred", "latent", *_RIDGES)
_WALK_ACCEPTANCE = 0.4
_STRETCH = 2.5
# Quick sweeps misjudge the exposure before the first removal, so these also move exactly.
_FIRST_CASES = 24


class Observation(NamedTuple):
    """What adaptation needs of each draw.

    Attributes:
        acceptance: By move.
        logs: The logs of the quantities with priors: transmission, time scale, shape and latent.
        binned_scores: The total score in each run of neighbouring cases.
        hidden: The number of hidden cases.
    """

    acceptance: dict[str, Any]
    logs: Any
    binned_scores: Any
    hidden: Any


def stage_lengths(warmup: int) -> list[int]:
    """`warmup` steps, cut into stages that grow."""
    ends = warmup * np.cumsum((0, *_STAGE_SHARES)) // sum(_STAGE_SHARES)
    return [int(length) for length in np.diff(ends) if length]


def default_tuning(sampler: Sampler, posterior: Posterior) -> Tuning:
    """Settings for the simple moves that suit most data, which may be traced."""
    names = dict(sampler.moves)
    step_size = 2 / (1.0 * posterior.count) ** 0.5
    tuning: Tuning = {move: {"step_size": step_size} for move in _WALKS if move in names}
    if "partial" in names:
        tuning["partial"]["fraction"] = np.float64(0.5)
    if "first_times" in names:
        tuning["first_times"] = {"cases": np.arange(_FIRST_CASES, dtype=np.int32)}
    if "hidden" in names:
        tuning["hidden"] = {"effort": np.float64(0.5)}
    return tuning


def first_tuning(sampler: Sampler, posterior: Posterior, states: State) -> Tuning:
    """A tuning to start warm-up with, for chains that start at `states`."""
    names, tuning = dict(sampler.moves), default_tuning(sampler, posterior)
    if "exact" in names:
        by_counts = posterior.is_rounded and "removals" not in names
        tuning["exact"] = {"tuning": first_exact_tuning(posterior, states, by_counts=by_counts)}
        if "removals" in names and is_sharp(posterior):
            tuning["removals"] = {"chance": np.float64(1)}
    if "hamiltonian" in names:
        settings = first_hamiltonian_tuning(posterior, states)
        tuning |= _with_thin_cases(settings, thin_cases(posterior, states))
    return _for_states(sampler, tuning, posterior, states)


def tuning_from_pilot(posterior: Posterior, state: State) -> Tuning:
    """For the hamiltonian sampler, where the data are traced and nothing can be retuned."""
    return _with_thin_cases(*traced_hamiltonian_tuning(posterior, state))


def observe(
    sampler: Sampler,
    posterior: Posterior,
    tuning: Tuning,
    state: State,
    info: dict[str, Info],
    is_warmup: Array,
) -> Observation:
    """Summarise one step, or after warm-up give zeros. This runs inside the compiled chain."""

    @jax.jit
    def summary() -> Observation:
        others = jnp.log(jnp.stack([state.shape, jnp.where(state.latent > 0, state.latent, 1)]))
        binned = None
        if "hamiltonian" in tuning:
            binned = binned_scores(tuning["hamiltonian"]["tuning"], posterior, state)
        return Observation(
            {move.name: info[move.name].acceptance for move in sampler.moves},
            jnp.concatenate([exact.coordinates(posterior, state), others]),
            binned,
            posterior.infected(state) - posterior.count,
        )

    shapes = jax.eval_shape(summary)
    return lax.cond(is_warmup, summary, lambda: jax.tree.map(jnp.zeros_like, shapes))


def with_bridges(sampler: Sampler, posteriors: Sequence[Posterior], states: State) -> Sampler:
    """The sampler after a stage. It gains a move, and is compiled again, if any gap proves long."""
    if sampler.lacks_bridges(posteriors[0]) and any(
        cases_after_long_gaps(posterior, pick(states, index))[0] >= 0
        for index, posterior in enumerate(posteriors)
    ):
        return replace(sampler, moves=(*sampler.moves, Move("bridges")))
    return sampler


def retuned(
    sampler: Sampler, tuning: Tuning, posterior: Posterior, states: State, seen: Observation
) -> Tuning:
    """The tuning after a stage. `seen` has axes (chain, step), and the chains are at `states`."""
    tuning = {move: dict(keywords) for move, keywords in tuning.items()}
    for move in set(_WALKS) & set(tuning):
        tuning[move]["step_size"] = _walk_step(tuning[move]["step_size"], seen.acceptance[move])
    if "exact" in tuning:
        tuning["exact"]["tuning"] = next_exact_tuning(
            tuning["exact"]["tuning"], posterior, states, seen.logs[..., :2]
        )
    if "removals" in tuning:
        # Each update costs the next step a forward pass, and in short intervals it changes little.
        in_periods = posterior.removals.resolution / np.median(posterior.mean_period(states))
        tuning["removals"]["chance"] = np.clip(np.float64(in_periods) ** 2, 0.2, 1)
    if "hidden" in tuning:
        # Enough proposals to renew most of the hidden cases at every step.
        tuning["hidden"]["effort"] = np.float64((8 + 2 * seen.hidden.mean()) / posterior.slots)
    if "hamiltonian" in tuning:
        acceptance, logs = seen.acceptance["hamiltonian"].mean(), seen.logs[..., 1:]
        settings = next_hamiltonian_tuning(
            tuning["hamiltonian"]["tuning"], posterior, states, acceptance, logs, seen.binned_scores
        )
        tuning |= _with_thin_cases(settings, thin_cases(posterior, states))
        tuning["hamiltonian"]["short_share"] = next_short_share(seen.acceptance["hamiltonian"])
    return _for_states(sampler, tuning, posterior, states)


def _for_states(sampler: Sampler, tuning: Tuning, posterior: Posterior, states: State) -> Tuning:
    """`tuning`, with the settings that depend only on where the chains are."""
    if sampler.has("bridges"):
        tuning["bridges"] = {"cases": cases_after_long_gaps(posterior, states)}
    for move in set(_RIDGES) & set(tuning):
        tuning[move]["growth"] = growth_rates(posterior, states)
    return tuning


def _with_thin_cases(settings: HamiltonianTuning, thin: Any) -> Tuning:
    """Trajectories, and single-site updates for some cases, among them all that stay still."""
    thin_times = {"cases": thin, "stretch": np.float64(_STRETCH)}
    return {
        "hamiltonian": {"tuning": settings, "short_share": SHORT_SHARE},
        "thin_times": thin_times,
    }


def _walk_step(step_size: float, acceptance: np.ndarray) -> np.float64:
    """On a normal target, a step s is accepted at the rate (2 / pi) atan(2 sd / s)."""
    ratio = np.tan(np.pi / 2 * acceptance.mean()) / np.tan(np.pi / 2 * _WALK_ACCEPTANCE)
    return np.minimum(step_size * np.clip(ratio, 0.2, 3), 5)
