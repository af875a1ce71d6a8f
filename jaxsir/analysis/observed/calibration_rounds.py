"""Simulating data and fitting them again by particles, as one pure function of a key.

Nothing can go back to the host, so the number of particles is fixed, and the search is a fixed
number of stages of the same loop as the sampling.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsir.analysis.extended import simulated_cases
from jaxsir.analysis.extended.methods import EXACT
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.fitted_model import RefitSummary, Round
from jaxsir.analysis.observed.fitted import OwnModel
from jaxsir.analysis.observed.problem import (
    Problem,
    own_model,
    problem_of,
)
from jaxsir.analysis.observed.replicates import simulated_rows
from jaxsir.analysis.observed.search import first_tuning
from jaxsir.analysis.sir.calibration_rounds import with_informative_priors
from jaxsir.data.observations import MOST_ROWS, Observations
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.mcmc.driver import run
from jaxsir.mcmc.particles.kernel import posterior_by, update_particles
from jaxsir.mcmc.particles.proposal import ParticleTuning, improved
from jaxsir.models.observed.staged_sir import PER_PERIOD
from jaxsir.numerics.loops import choose
from jaxsir.numerics.validation import InputError, one_number, positive, whole_number

_STAGE, _THIN, _WALK_SHARE = 120, 6, 0.3


class Plan(NamedTuple):
    """What is fixed at compilation. An outbreak is observed for a time `window`, or to its end."""

    summary: tuple[Any, ...]
    stages: int
    window: float | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParticleRefitter:
    """A `Refitter`. Each round replaces the rows of `example`."""

    example: Any
    tuning: ParticleTuning
    family: Any
    plan: Plan = field(metadata={"static": True})

    def summary(self) -> RefitSummary:
        population, priors, quantities, draws, thin = self.plan.summary
        return RefitSummary(
            population, self.example.sampler, dict(priors), list(quantities), draws, thin
        )

    def true_values(self, values: Mapping[str, float] | None) -> dict[str, float]:
        """None stands for draws from the priors."""
        names = [name for name in self.example.model._space.names if not name.startswith("step_")]
        if values is not None and set(values) != set(names):
            raise InputError(
                f"truth needs a value for each unknown, and no other: {', '.join(names)}."
            )
        return dict(values or {})

    def round(self, key: Array, true_values: dict[str, Array]) -> Round:
        data_key, fit_key = jax.random.split(key)
        plan = self.summary()
        if self.family is None:
            truth, rows, size, is_sound = _series(data_key, self.example, true_values)
        else:
            outbreak = self.example, self.family, plan.population, self.plan.window
            truth, rows, size, is_sound = simulated_cases.drawn(data_key, *outbreak, true_values)
        draws, has_lived = _draws(fit_key, replace(self.example, rows=rows), self)
        truth, draws = ({name: each[name] for name in plan.quantities} for each in (truth, draws))
        return Round(size, truth, draws, is_sound & has_lived)


def refitter_for(
    population: int | None,
    resolution: float,
    until: float | None,
    options: FitOptions,
    thin: int | None,
    intervals: Any = None,
) -> ParticleRefitter:
    """The rounds for data that are recorded and fitted like this."""
    window = None
    if options.model is not None:
        if population is not None:
            raise InputError("The model file gives the counts. Leave out --population.")
        problem = _own_problem(resolution or 1.0, until, options)
        population = problem.model._typical_population(problem.model._space.sample(101))
    else:
        assert population is not None
        options = replace(options, priors=with_informative_priors(options.priors))
        problem, window = simulated_cases.example(population, resolution, until, options, intervals)
    model = OwnModel(problem, np.zeros(0))
    names = [*model.quantities, "infected", *["R_last"] * (options.change_every is not None)]
    if options.model is None:
        names = [name for name in names if not name.startswith(("step_", "unit_", "per_"))]
    summary = (
        population,
        tuple(
            (k, v)
            for k, v in problem.model._space.in_words().items()
            if k in names or k == PER_PERIOD
        ),
        tuple(name for name in dict.fromkeys(names) if name not in model.held),
        whole_number(options.draws, "draws", 9, 2**20),
        whole_number(_THIN if thin is None else thin, "thin", 1, 2**20),
    )
    stages = math.ceil(whole_number(options.warmup, "warmup", 8, 2**20) / _STAGE)
    # The exact sampler and a walk draw what is ranked along with the path.
    example = replace(
        problem.filter, keeps_path=problem.filter.sampler == EXACT or "R_last" in names
    )
    return ParticleRefitter(
        example, first_tuning(problem), problem.family, Plan(summary, stages, window)
    )


def _own_problem(spacing: float, until: float | None, options: FitOptions) -> Problem:
    if until is None:
        raise InputError(
            "Say when the model is observed: every --resolution D (by default 1), up to --until T."
        )
    spacing = float(one_number(spacing, "The resolution", positive))
    count = float(one_number(until, "until", positive)) / spacing
    if not 1 <= (count := math.floor(count + 1e-9)) <= MOST_ROWS:
        raise InputError(f"--until must be from 1 to {MOST_ROWS:,} times the resolution.")
    zeros = dict.fromkeys(own_model(options).columns or ["none"], np.zeros(count))
    return problem_of(Observations(spacing * np.arange(1, count + 1), zeros, start=0), options)


def _series(key: Array, made: Filter, truth: dict[str, Array]) -> tuple[Any, ...]:
    truth_key, key = jax.random.split(key)
    values = truth or made.model._space.draw(truth_key)
    seen, counts, has_failed = simulated_rows(key, made, values, 1)
    infected = counts[-1][0]
    known = made.model._all(values) | {"infected": infected.astype(float)}
    return known, replace(made.rows, values=seen[:, 0]), infected, ~has_failed[0]


def _draws(key: Array, made: Filter, refitter: ParticleRefitter) -> tuple[dict[str, Array], Array]:
    posterior, plan, searching = posterior_by(made), refitter.summary(), refitter.plan.stages
    steps = plan.draws * plan.thin

    def stage(carry: tuple[Any, ParticleTuning], number: Array) -> tuple[Any, Any]:
        state, tuning = carry
        is_search = number < searching
        tuning = tuning._replace(walk_share=jnp.where(is_search, 0.0, _WALK_SHARE))
        step = Partial(update_particles, posterior=posterior, tuning=tuning)
        state, (states, info) = run(key, step, state, _STAGE, start=number * _STAGE)
        priors = made.model._space.log_density(info.point.T)
        better, _ = improved(info, priors, tuning)
        return (state, choose(is_search, better, tuning)), states

    tuning = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), refitter.tuning)
    numbers = jnp.arange(searching + math.ceil(steps / _STAGE), dtype=jnp.int32)
    _, states = lax.scan(stage, (posterior._blank(), tuning), numbers)
    states = jax.tree.map(
        lambda leaf: leaf.reshape(len(numbers) * _STAGE, *leaf.shape[2:])[-steps :: plan.thin],
        states,
    )
    draws = posterior.values(states) | {"infected": states.last[:, -1].astype(float)}
    if "drift" in states.hidden:
        draws["R_last"] = made.model._all(made.model._space.values(states.point.T))["R0"] * jnp.exp(
            states.hidden["drift"][:, -1]
        )
    return draws, jnp.isfinite(states.log_likelihood).all()
