"""Simulating an outbreak in groups and fitting it again, as one pure function of a key."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.fitted_model import RefitSummary, Round
from jaxsir.analysis.groups.chains import EXACT_SWEEPS, GRID_SWEEPS, cell_width, wants_grid
from jaxsir.analysis.groups.problem import EXACT, ON_GRID, problem_of
from jaxsir.analysis.groups.replicates import simulated
from jaxsir.analysis.sir.calibration_rounds import with_informative_priors
from jaxsir.data import holes
from jaxsir.data.cases import Cases
from jaxsir.data.groups.roster import Membership, Roster
from jaxsir.mcmc.driver import repeated, run
from jaxsir.mcmc.groups import sampler
from jaxsir.mcmc.groups.gridded import GridTuning
from jaxsir.mcmc.groups.posterior import BETA, GAMMA, GroupPosterior, GroupState
from jaxsir.models.groups import Groups
from jaxsir.models.priors import Prior, prior_on
from jaxsir.numerics.validation import InputError, one_number, positive, whole_number

_STATIC = {"static": True}
_EITHER = ({"beta", "R0"}, {"gamma", "mean_period"})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupRefitter:
    """A `Refitter`. Each round replaces the cases of `example`, which has a slot for everyone.

    If that has `onsets`, an infection time is known for each person whose entry is not NaN.
    """

    example: GroupPosterior
    tuning: Any
    guess: Any
    groups: Groups = field(metadata=_STATIC)
    names: tuple[str, ...] = field(metadata=_STATIC)
    quantities: tuple[str, ...] = field(metadata=_STATIC)
    has_latent: bool = field(metadata=_STATIC)
    warmup: int = field(metadata=_STATIC)
    draws: int = field(metadata=_STATIC)
    thin: int = field(metadata=_STATIC)

    def summary(self) -> RefitSummary:
        name = ON_GRID if isinstance(self.tuning, GridTuning) else EXACT
        priors = {prior.on: str(prior) for prior in self.example.priors}
        return RefitSummary(
            self.groups.population, name, priors, list(self.quantities), self.draws, self.thin
        )

    def true_values(self, values: Mapping[str, float] | None) -> tuple[Prior, ...]:
        """True values are given as priors that hold them."""
        if values is None:
            return self.example.priors
        held, wanted, left = [], [], dict(values)
        for place, prior in enumerate(self.example.priors):
            names = _EITHER[place] if place < len(_EITHER) else {self.names[place]}
            name = min(names & left.keys(), default=None)
            held.append(prior if name is None else prior_on(name, left.pop(name)))
            wanted += [" or ".join(sorted(names))] * (not prior.is_fixed)
        if left or not all(prior.is_fixed for prior in held):
            raise InputError(f"truth needs one value for each of: {', '.join(wanted)}.")
        return tuple(held)

    def round(self, key: Array, true_values: tuple[Prior, ...]) -> Round:
        truth_key, outbreak_key, start_key, run_key = jax.random.split(key, 4)
        keys = jax.random.split(truth_key, len(true_values))
        drawn = [prior.draw(own) for prior, own in zip(true_values, keys, strict=True)]
        values = replace(self.example, priors=true_values).values_with(drawn)
        posterior, truth, is_sound = self.observed(outbreak_key, values)
        state, is_possible = sampler.initial_state(start_key, posterior, self.guess)
        skipped = -(-self.warmup // self.thin)
        _, draws = run(
            run_key,
            repeated(
                lambda key, state: sampler.step(posterior, self.tuning, key, state), self.thin
            ),
            state,
            skipped + self.draws,
            keep=lambda state, _: self.tracked(posterior, state),
        )
        draws = {name: each[skipped:] for name, each in draws.items()}
        return Round(posterior.count, self.tracked(posterior, truth), draws, is_possible & is_sound)

    def observed(self, key: Array, values: Array) -> tuple[GroupPosterior, GroupState, Array]:
        """An outbreak as it is recorded, its true state, and whether the run was sound."""
        example, width = self.example, self.example.width
        *times, is_sound = simulated(key, example, values, self.groups, self.has_latent, False)
        spare = len(example.removals) - self.groups.population
        onsets, removals = (jnp.pad(each, (0, spare), constant_values=jnp.inf) for each in times)
        if example.is_ongoing:
            is_later = onsets - example.latent > example.end
            onsets, removals = (jnp.where(is_later, jnp.inf, each) for each in (onsets, removals))
        order = jnp.argsort(removals).astype(jnp.int32)
        onsets, removals = onsets[order], removals[order]

        def recorded(times: Array) -> Array:
            return times if width is None else width * jnp.floor(times / width)

        is_seen = removals < (example.end if example.is_ongoing else jnp.inf)
        seen = jnp.where(is_seen, recorded(removals), jnp.inf)
        last = jnp.where(is_seen, seen, 0).max() + (0 if width is None else width)
        people = jnp.minimum(order, self.groups.population - 1)
        posterior = replace(
            example, removals=seen, people=people, end=example.end if example.is_ongoing else last
        )
        if example.onsets is not None:
            is_known = is_seen & ~jnp.isnan(example.onsets)[order]
            known = recorded(onsets - example.latent) + example.latent
            posterior = replace(posterior, onsets=jnp.where(is_known, known, jnp.nan))
        return posterior, posterior.state(values, onsets, removals, people), is_sound

    def tracked(self, posterior: GroupPosterior, state: GroupState) -> dict[str, Array]:
        """The `quantities`, and a few that may be held."""
        mean, is_recorded = posterior.mean_period(state.values), posterior.removals < jnp.inf
        is_hidden = state.is_infected & ~is_recorded
        return dict(zip(self.names, state.values, strict=True)) | {
            "mean_period": mean,
            "R0": state.values[BETA] * mean,
            "infection_time_sum": jnp.where(is_recorded, state.onsets, 0).sum(),
            "infectious_now": jnp.sum(is_hidden & (state.onsets <= posterior.end), dtype=float),
        }


def refitter_for(
    groups: Groups,
    resolution: float,
    until: float | None,
    options: FitOptions,
    thin: int | None,
    from_priors: bool,
    known_share: float = 0.0,
) -> GroupRefitter:
    """The rounds for outbreaks that are recorded and fitted like this."""
    known = _known_infections(groups.population, known_share)
    if options.imports and until is None:
        raise InputError("Imports never stop, so say when observation does, with --until T.")
    if from_priors:
        options = replace(options, priors=with_informative_priors(options.priors))
    cases = _example(groups, resolution, until, options.change_at, known_share > 0)
    try:
        problem = problem_of(cases, options)
    except InputError as error:
        raise InputError(str(error).replace("--infection-column", "--known-infections")) from None
    example = problem.with_room_for(groups.population)
    if known.any():
        is_known = np.pad(known, (0, len(example.removals) - len(known)))
        example = replace(example, onsets=np.where(is_known, 0, np.nan))
    guess = problem.guess()
    if from_priors:
        guess = np.array([np.median(problem.prior_draws[name]) for name in problem.names])
    tuning: Any = EXACT_SWEEPS
    if wants_grid(problem, example):
        spacing = cell_width(groups.population) * problem.shape / guess[GAMMA]
        tuning = GridTuning(spacing, GRID_SWEEPS)
    names = ["beta", "gamma", "mean_period", "R0", *problem.names[2:], "infection_time_sum"]
    names += ["infectious_now"] * (until is not None)
    return GroupRefitter(
        example,
        tuning,
        guess,
        groups,
        tuple(problem.names),
        tuple(name for name in names if name not in problem.held),
        bool(problem.settings.latent),
        whole_number(options.warmup, "warmup", 8, 2**20),
        whole_number(options.draws, "draws", 9, 2**20),
        whole_number(8 if thin is None else thin, "thin", 1, 2**20),
    )


def _known_infections(population: int, share: float) -> np.ndarray:
    """Whose infection time is recorded. They are spread evenly through the groups."""
    count = round(share * population)
    if share > 1 or (share and not count):
        raise InputError(
            f"--known-infections is a share of the {population:,} people, from one of them up to 1."
        )
    return np.diff(np.arange(population + 1) * count // population) > 0


def _example(
    groups: Groups, resolution: float, until: float | None, change_at: Any, has_known: bool
) -> Cases:
    """Half are cases, spread over the time observed. Its default priors serve every round."""
    count, width = max(groups.population // 2, 2), resolution or 1.0
    changes = [each for each in holes.listed(change_at) if each != "estimate"]
    last = max([10 * width, *(float(one_number(float(t), "change_at", positive)) for t in changes)])
    times = np.linspace(0, 2 * last if until is None else until, count)
    times = width * np.floor(times / width) if resolution else times
    cases = Cases(times, groups.population, resolution=resolution, until=until)
    groupings = {
        name: Membership(list(map(str, range(codes.max() + 1))), codes, groups.sizes(name))
        for name, codes in groups.items()
    }
    names = list(map(str, range(groups.population)))
    known = np.full(cases.count, np.nan) if has_known else None
    return cases._with(roster=Roster(names, groupings, list(groups), known))
