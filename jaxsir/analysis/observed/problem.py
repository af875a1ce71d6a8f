"""From data and options to the filter that they call for, or to a refusal that names the cure."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxsir.analysis.estimation.result import Estimate
from jaxsir.analysis.fit_options import FitOptions
from jaxsir.data.cases import Cases
from jaxsir.data.observations import Observations
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.likelihood.particles.public import filter_of, require_model
from jaxsir.likelihood.particles.rows import rows_observed, rows_of_cases
from jaxsir.models.observed.extremes import require_sound
from jaxsir.models.observed.model import ObservedModel
from jaxsir.models.observed.prior_text import read_prior
from jaxsir.models.observed.staged_sir import staged_sir
from jaxsir.models.priors import Prior, priors_of
from jaxsir.models.sir import LARGEST_POPULATION
from jaxsir.numerics.validation import InputError, enforce, one_number, positive

SAMPLER = "particle"
# The options that are also parameters, and any default prior.
IMPERFECTIONS = {"reported": None, "noise": "LogNormal(2.3, 1.5)", "latent_rate": None}
FIRST_PARTICLES = 256
_MOST_STAGES = 20
_RATES = ("beta", "R0", "gamma", "mean_period")
_EXAMPLES = {"reported": "Beta(6, 4)", "latent_rate": "Gamma(10, 50)"}


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its data and their filter.

    Attributes:
        guess: Values near which to look, as well as under the priors.
        start: The user's values, at which to begin whatever the priors are.
        has_own_particles: Whether the user chose their number.
        settings: The options that chose the model and the method, by the names of their flags.
    """

    data: Cases | Observations
    model: ObservedModel
    filter: Filter
    guess: dict[str, float]
    has_own_particles: bool
    settings: dict[str, Any]
    start: dict[str, float] = field(default_factory=dict)

    @property
    def is_wide(self) -> bool:
        """Whether to work in double precision."""
        return self.filter.rows.is_wide

    def with_particles(self, particles: int) -> "Problem":
        """The same, with so many."""
        return replace(self, filter=replace(self.filter, particles=particles))


def needs_particles(data: Any, options: FitOptions) -> bool:
    """Whether only a filter gives this likelihood, or the user asked for one."""
    asked = (options.model, options.noise, options.latent_rate, options.method, options.particles)
    is_complete = options.reported is None or np.all(options.reported == 1)
    return (
        isinstance(data, Observations)
        or any(each is not None for each in (*asked, options.step))
        or options.sampler == SAMPLER
        or not is_complete
    )


def problem_of(data: Any, options: FitOptions) -> Problem:
    """The problem that a fit with these options poses."""
    if options.sampler not in ("auto", SAMPLER):
        raise InputError(
            f"Only the {SAMPLER} sampler can fit a model file, missed cases, noise or a latent "
            "rate, or use --method or --particles. Leave out --sampler."
        )
    if options.keep_infection_times:
        raise InputError("A particle fit has no infection times. Its hidden counts are in states.")
    settings: dict[str, Any]
    if options.model is not None or isinstance(data, Observations):
        model, settings = own_model(options), {}
        rows, guess = rows_observed(data, model), {}
        require_sound(model, rows.ends)
    elif isinstance(data, Cases):
        model, settings = imperfect_sir(data.population, data.resolution, data.until, options)
        rows, guess = rows_of_cases(data), _guess(data, model, settings["shape"] or 1)
    else:
        raise InputError("cases must come from jaxsir.read_cases or jaxsir.read_observations.")
    particles = FIRST_PARTICLES if options.particles is None else options.particles
    made = filter_of(model, rows, particles, options.method or "exact", options.step)
    settings |= {"method": made.method.name, "step": options.step and float(options.step)}
    return Problem(data, model, made, guess, options.particles is not None, settings)


def started_at(start: Any, problem: Problem) -> Problem:
    """The problem, with the search beginning at a user's values, or at those of an estimate."""
    if start is None:
        return problem
    names, values = problem.model._space.names, start
    rates = _RATES if isinstance(problem.data, Cases) else ()
    if isinstance(start, Estimate):
        # Its gamma may be that of a period with another shape.
        wanted = {*names, *rates} - ({"beta", "gamma"} if rates else set())
        values = {name: value for name, value in start.values.items() if name in wanted}
    if not isinstance(values, Mapping) or values.keys() - {*names, *rates}:
        known = ", ".join(dict.fromkeys((*rates, *names)))
        raise InputError(f"start must be an estimate, or a dict of values for {known}.")
    values = {name: float(one_number(value, name)) for name, value in values.items()}
    return replace(problem, start=_with_equivalents(values, problem) if rates else values)


def _with_equivalents(start: dict[str, float], problem: Problem) -> dict[str, float]:
    """A start for the SIR model, in terms of whichever quantities have the priors."""
    enforce(positive(start[name], f"{name} in start") for name in _RATES if name in start)
    for pair in (_RATES[:2], _RATES[2:]):
        if start.keys() >= set(pair):
            raise InputError(f"start may have {' or '.join(pair)}, but not both.")
    stages, period = problem.settings["shape"] or 1, problem.guess["mean_period"]
    is_free = not {"gamma", "mean_period"}.isdisjoint(problem.model._space.names)
    if is_free and not start.keys().isdisjoint(_RATES[2:]):
        period = start.get("mean_period") or stages / start["gamma"]
        start = start | {"mean_period": period, "gamma": stages / period}
    if not start.keys().isdisjoint(_RATES[:2]):
        r0 = start.get("R0") or start["beta"] * period
        start = start | {"R0": r0, "beta": r0 / period}
    return start


def own_model(options: FitOptions) -> ObservedModel:
    """The user's model, with any priors that the options add."""
    if (model := options.model) is None:
        raise InputError("Observations need a model, as in --model FILE.toml (in Python, model=).")
    for name in ("period", "shape", "latent", *IMPERFECTIONS):
        if getattr(options, name) != getattr(FitOptions, name):
            raise InputError(
                f"The model file gives the whole model, so --{name.replace('_', '-')} cannot "
                "apply. Write that into its transitions or observations."
            )
    with jax.enable_x64(True):
        if isinstance(model, str | os.PathLike):
            return ObservedModel.from_file(model, options.priors)
        require_model(model)
        if not options.priors:
            return model
        if model._given is None:
            raise InputError("This model has passed through jit. Give its priors when you make it.")
        return ObservedModel._from(model._given, options.priors, model._text)


def imperfect_sir(
    population: int, resolution: float, until: Any, options: FitOptions
) -> tuple[ObservedModel, dict[str, Any]]:
    """The SIR model that the options describe, and its settings."""
    stages, given = _stages(options), dict(options.priors or {})
    if population > LARGEST_POPULATION:
        raise InputError(
            f"The particle method needs a population of at most {LARGEST_POPULATION:,}."
        )
    is_exact = options.method in (None, "exact")
    if not resolution and (options.noise is not None or not is_exact):
        raise InputError(
            f"{'--noise' if is_exact else '--method'} is for counts in intervals, and these times "
            "are exact. Count them in intervals, with --resolution D."
        )
    extras = {"reported": 1.0} | {
        name: prior
        for name in IMPERFECTIONS
        if (prior := _prior_of(name, getattr(options, name), given.pop(name, None))) is not None
    }
    with jax.enable_x64(True):
        rates = priors_of(
            given,
            shape=stages,
            latent=0.0,
            ongoing=until is not None,
            unit_mean=lambda shape: shape,
        )
        priors = {prior.on: _as_given(prior) for prior in rates.each[:2]} | extras
        model = staged_sir(population, stages, priors, is_thinned_later=not is_exact)
    require_sound(model, np.zeros(1))
    settings = {name: getattr(options, name) for name in IMPERFECTIONS}
    settings = {k: v if v is None or isinstance(v, str) else float(v) for k, v in settings.items()}
    shape = None if options.period == "exponential" else float(stages)
    return model, {"period": options.period, "shape": shape} | settings


def _stages(options: FitOptions) -> int:
    why = "In a fit by particles, as this is, a period is made of exponential stages"
    if options.latent != 0:
        rate = (
            f"{1 / options.latent:.4g}" if isinstance(options.latent, int | float) else "estimate"
        )
        raise InputError(f"{why}, so none can be fixed. Use --latent-rate {rate} for --latent.")
    period, shape = options.period, options.shape
    if period == "exponential" and shape is None:
        return 1
    is_number = isinstance(shape, int | float | np.number) and math.isfinite(shape)
    nearest = int(np.clip(round(shape), 1, _MOST_STAGES)) if is_number else 2  # type: ignore[arg-type]
    if period != "gamma" or shape != nearest:
        nearest = _MOST_STAGES if period == "fixed" else nearest
        raise InputError(
            f"{why}: it is exponential, or Gamma with a whole shape up to {_MOST_STAGES}. The "
            f"nearest is --period gamma --shape {nearest}."
        )
    return nearest


def _prior_of(name: str, setting: Any, prior: Any) -> Any:
    flag = f"--{name.replace('_', '-')}"
    if not isinstance(setting, str):
        if prior is not None:
            raise InputError(f'A prior on {name} needs {flag} estimate ({name}="estimate").')
        prior = setting
    elif setting != "estimate":
        raise InputError(f'{flag} takes a number or "estimate", not "{setting}".')
    elif prior is None and (prior := IMPERFECTIONS[name]) is None:
        raise InputError(
            f"The cases say little about {name} alone, so it has no default prior. Give what you "
            f"know, as in --prior '{name}={_EXAMPLES[name]}' (in Python, priors=)."
        )
    prior = read_prior(prior, name) if isinstance(prior, str) else prior
    if prior is None or isinstance(prior, dist.Distribution):
        return prior
    value = float(one_number(prior, flag, positive))
    if name == "reported" and value > 1:
        raise InputError(f"--reported is a chance, such as 0.6 for 60%, and not {value:g}.")
    return value


def _as_given(prior: Prior) -> Any:
    if prior.gamma is not None:
        return dist.Gamma(*prior.gamma, validate_args=False)
    return prior.value if prior.other is None else prior.other.unpack()


def _guess(cases: Cases, model: ObservedModel, stages: float) -> dict[str, float]:
    """Rates on the data's scale of time, which the textbook priors know nothing of."""
    share = cases.count / (cases.population + 1)
    r0 = max(-math.log1p(-share) / share, 1.2) if cases.until is None else 2.0
    period = (float(np.std(cases.removal_times)) or cases.resolution or 1.0) / 3
    held = dict(zip(model._form.held, map(float, model._values), strict=True))
    period = stages / held["gamma"] if "gamma" in held else held.get("mean_period", period)
    return {"R0": r0, "beta": r0 / period, "mean_period": period, "gamma": stages / period}
