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
import numpyro.distributions as dist
from jax import Array, lax
from jax.tree_util import Partial

from jaxsir.analysis.fit_options import FitOptions
from jaxsir.analysis.fitted_model import RefitSummary, Round
from jaxsir.analysis.observed.fitted import OwnModel
from jaxsir.analysis.observed.problem import (
    FIRST_PARTICLES,
    SAMPLER,
    Problem,
    imperfect_sir,
    own_model,
    problem_of,
)
from jaxsir.analysis.observed.replicates import removal_times, simulated_rows
from jaxsir.analysis.observed.search import first_tuning
from jaxsir.analysis.sir.calibration_rounds import with_informative_priors
from jaxsir.data.observations import MOST_ROWS, Observations
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.likelihood.particles.public import filter_of
from jaxsir.likelihood.particles.rows import Rows
from jaxsir.mcmc.driver import run
from jaxsir.mcmc.particles.kernel import posterior_by, update_particles
from jaxsir.mcmc.particles.proposal import ParticleTuning, improved
from jaxsir.models.observed import laws
from jaxsir.numerics.loops import choose
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError, one_number, positive, whole_number

_STAGE, _THIN, _WALK_SHARE = 120, 6, 0.3
# The intervals that a finished outbreak may last, and the outbreaks tried for one with a record.
_ROWS, _MOST_ATTEMPTS = 2_048, 10_000


class Plan(NamedTuple):
    """What is fixed at compilation. An outbreak is observed for a time `window`, or to its end."""

    summary: tuple[Any, ...]
    stages: int
    window: float | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParticleRefitter:
    """A `Refitter`. Each round replaces the rows of `example`."""

    example: Filter
    tuning: ParticleTuning
    plan: Plan = field(metadata={"static": True})

    def summary(self) -> RefitSummary:
        population, priors, quantities, draws, thin = self.plan.summary
        return RefitSummary(population, SAMPLER, dict(priors), list(quantities), draws, thin)

    def true_values(self, values: Mapping[str, float] | None) -> dict[str, float]:
        """None stands for draws from the priors."""
        names = self.example.model._space.names
        if values is not None and set(values) != set(names):
            raise InputError(
                f"truth needs a value for each unknown, and no other: {', '.join(names)}."
            )
        return dict(values or {})

    def round(self, key: Array, true_values: dict[str, Array]) -> Round:
        data_key, fit_key = jax.random.split(key)
        simulate = _series if self.example.rows.width is None else _cases
        values, rows, infected, size, is_sound = simulate(data_key, self, true_values)
        plan, model = self.summary(), self.example.model
        draws, has_lived = _draws(fit_key, replace(self.example, rows=rows), self)
        truth = model._all(values) | {"infected": infected.astype(float)}
        truth, draws = ({name: each[name] for name in plan.quantities} for each in (truth, draws))
        return Round(size, truth, draws, is_sound & has_lived)


def refitter_for(
    population: int | None,
    resolution: float,
    until: float | None,
    options: FitOptions,
    thin: int | None,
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
        if options.sampler not in ("auto", SAMPLER):
            raise InputError(f"Only the {SAMPLER} sampler can fit this. Leave out --sampler.")
        options = replace(options, priors=with_informative_priors(options.priors))
        problem, window = _imperfect_problem(population, resolution, until, options)
    model = OwnModel(problem, np.zeros(0))
    names = [*model.quantities, "infected"]
    summary = (
        population,
        tuple(problem.model._space.in_words().items()),
        tuple(name for name in dict.fromkeys(names) if name not in model.held),
        whole_number(options.draws, "draws", 9, 2**20),
        whole_number(_THIN if thin is None else thin, "thin", 1, 2**20),
    )
    stages = math.ceil(whole_number(options.warmup, "warmup", 8, 2**20) / _STAGE)
    example = replace(problem.filter, keeps_path=False)
    return ParticleRefitter(example, first_tuning(problem), Plan(summary, stages, window))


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


def _imperfect_problem(
    population: int, resolution: float, until: float | None, options: FitOptions
) -> tuple[Problem, float | None]:
    if resolution < 0 or (
        until is not None and (until < 0 or (resolution and until / resolution % 1))
    ):
        raise InputError("The resolution must be 0 or more, and --until a whole multiple of it.")
    model, settings = imperfect_sir(population, resolution, until, options)
    window = None if until is None else float(until + resolution)
    count = population + 1
    if resolution:
        count = _ROWS if window is None else round(window / resolution)
    starts, lengths = resolution * np.arange(count, dtype=float), np.full(count, float(resolution))
    values, width = np.zeros((count, 1)), np.float64(resolution)
    rows = Rows(
        starts,
        starts + lengths,
        lengths,
        values,
        np.int32(count),
        width,
        not resolution,
        until is None,
    )
    particles = FIRST_PARTICLES if options.particles is None else options.particles
    made = filter_of(model, rows, particles, options.method or "exact", options.step)
    return Problem(None, model, made, {}, True, settings), window  # type: ignore[arg-type]


def _series(key: Array, refitter: ParticleRefitter, truth: dict[str, Array]) -> tuple[Any, ...]:
    made, (truth_key, key) = refitter.example, jax.random.split(key)
    values = truth or made.model._space.draw(truth_key)
    seen, counts, has_failed = simulated_rows(key, made, values, 1)
    infected = counts[-1][0]
    return values, replace(made.rows, values=seen[:, 0]), infected, infected, ~has_failed[0]


def _cases(key: Array, refitter: ParticleRefitter, truth: dict[str, Array]) -> tuple[Any, ...]:
    """The likelihood is not conditioned on a record, so an outbreak with none redraws the truth."""
    made, window = refitter.example, refitter.plan.window
    capacity = (len(made.model._form.structure.infected) + 1) * refitter.summary().population

    def attempt(number: Array) -> tuple[Any, ...]:
        truth_key, run_key, record_key = jax.random.split(jax.random.fold_in(key, number), 3)
        values = truth or made.model._space.draw(truth_key)
        times, outbreak = removal_times(streams.from_key(run_key), made.model, values, capacity)
        if made.rows.is_pinned:
            rows, end, fits = _at_exact_times(times, made.rows, window)
        else:
            noise = made.model._all(values).get("noise")
            rows, end, fits = _in_intervals(record_key, times, made.rows, noise)
        infected = 1 + jnp.sum((outbreak.events.type == 0) & (outbreak.events.time <= end))
        return values, rows, infected, rows.values.sum().astype(int), fits

    def again(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return carry[0] + 1, attempt(carry[0])

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0)))
    _, (*found, fits) = lax.while_loop(
        lambda carry: (carry[1][3] == 0) & (carry[0] < _MOST_ATTEMPTS), again, (jnp.int32(0), none)
    )
    return *found, fits & (found[3] > 0)


def _at_exact_times(times: Array, rows: Rows, window: float | None) -> tuple[Rows, Array, Any]:
    first, limit = times.min(), jnp.inf if window is None else window
    ends = jnp.sort(times)[: len(rows.starts)] - first
    is_seen = (ends <= limit) & (ends < jnp.inf)
    ends = jnp.where(is_seen, ends, limit if window is not None else 0)
    starts, count = jnp.append(0, ends[:-1]), is_seen.sum(dtype=jnp.int32) + (window is not None)
    values = is_seen[:, None].astype(float)
    rows = replace(
        rows, starts=starts, ends=ends, lengths=ends - starts, values=values, count=count
    )
    return rows, first + limit, True


def _in_intervals(key: Array, times: Array, rows: Rows, noise: Any) -> tuple[Rows, Array, Array]:
    phase_key, noise_key = jax.random.split(key)
    phase, capacity = jax.random.uniform(phase_key), len(rows.starts)
    intervals = jnp.sort(jnp.floor(times / rows.width + phase))
    # An interval's count sits at its first removal.
    is_first = (intervals > jnp.append(-1, intervals[:-1])) & (intervals < jnp.inf)
    counts = jnp.searchsorted(intervals, intervals, "right") - jnp.arange(len(times))
    counts = jnp.where(is_first, counts, 0).astype(float)
    if noise is not None:

        def noisy(key: Array, mean: Array) -> Array:
            return laws.draw(key, dist.NegativeBinomial2(mean, noise, validate_args=False))

        counts = jax.vmap(noisy)(jax.random.split(noise_key, len(times)), counts)
    first = jnp.where(counts > 0, intervals, jnp.inf).min()
    places = jnp.where(counts > 0, intervals - first, 0).astype(jnp.int32)
    values = jnp.zeros(capacity).at[places].add(counts, mode="drop")[:, None]
    if not rows.is_over:
        return (
            replace(rows, values=values),
            (first + capacity - phase) * rows.width,
            jnp.array(True),
        )
    count = jnp.minimum(places.max() + 1, capacity)
    return replace(rows, values=values, count=count), jnp.array(jnp.inf), places.max() < capacity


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
    return draws, jnp.isfinite(states.log_likelihood).all()
