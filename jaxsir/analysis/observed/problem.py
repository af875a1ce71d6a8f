"""From data and options to the filter that they call for, or to a refusal that names the cure."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxsir.analysis.estimation.result import Estimate
from jaxsir.analysis.extended import methods, parameters, schedule
from jaxsir.analysis.extended.methods import AUGMENTED, EXACT, FIRST_PARTICLES, PARTICLE
from jaxsir.analysis.extended.settings import Settings, doubts_of, settings_of
from jaxsir.analysis.fit_options import EXTENSIONS, FitOptions
from jaxsir.data import holes
from jaxsir.data.cases import Cases
from jaxsir.data.observations import Observations
from jaxsir.likelihood.particles.public import filter_of, require_model
from jaxsir.likelihood.particles.rows import rows_observed
from jaxsir.models.observed.extremes import require_sound
from jaxsir.models.observed.model import ObservedModel
from jaxsir.models.observed.staged_sir import PER_PERIOD
from jaxsir.numerics.validation import InputError, enforce, one_number, positive

_RATES = ("beta", "R0", "gamma", "mean_period")


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its data and their filter.

    Attributes:
        filter: A `Filter`, or what stands in for one.
        family: For cases, the `Family` of their periods.
        guess: Values near which to look, as well as under the priors.
        start: The user's values, at which to begin whatever the priors are.
        has_own_particles: Whether the user chose their number.
        settings: The options that chose the model and the method, by the names of their flags.
    """

    data: Cases | Observations
    model: ObservedModel
    filter: Any
    guess: dict[str, float]
    has_own_particles: bool
    settings: dict[str, Any]
    start: dict[str, float] = field(default_factory=dict)
    family: Any = None

    @property
    def is_wide(self) -> bool:
        """Whether to work in double precision."""
        course = self.filter.rows.course
        is_far = course is not None and abs(course.origin) > 2**10 * self.filter.rows.ends[-1]
        return self.filter.sampler == EXACT or is_far or self.filter.rows.is_wide

    def with_particles(self, particles: int) -> "Problem":
        """The same, with so many."""
        return replace(self, filter=replace(self.filter, particles=particles))

    def with_room_for(self, infected: int) -> "Problem":
        """The same, for at least so many infected, as far as there are any."""
        if self.filter.sampler == PARTICLE or not isinstance(self.data, Cases):
            return self
        most = self.data.count if self.data.end is None else self.data.population
        return replace(
            self, filter=self.filter.enlarged(max(min(infected, most), self.filter.room))
        )

    def points_of(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The coordinates of these draws of the unknowns, in rows."""
        count = next(iter(values.values())).size
        with jax.enable_x64(True):
            points = self.model._space.point({name: each.ravel() for name, each in values.items()})
        return np.asarray(points).reshape(-1, count).T


def needs_particles(data: Any, options: FitOptions) -> bool:
    """Whether this is for the particle kernel, and not for the textbook model's samplers."""
    asked = [options.model, options.method, options.particles, options.step]
    asked += [getattr(options, name) for name in EXTENSIONS if name != "reported"]
    is_complete = options.reported is None or np.all(options.reported == 1)
    return (
        isinstance(data, Observations)
        or (isinstance(data, Cases) and bool(data.edges or data.unrecorded))
        or any(each is not None for each in asked)
        or options.sampler in (PARTICLE, AUGMENTED)
        or not is_complete
    )


def problem_of(data: Any, options: FitOptions) -> Problem:
    """The problem that a fit with these options poses."""
    if options.keep_infection_times:
        raise InputError("A particle fit has no infection times. Its hidden counts are in states.")
    if options.model is None and isinstance(data, Cases):
        data = holes.with_unrecorded(data, options.unrecorded)
        settings = settings_of(data, options)
        doubts = dict.fromkeys([*data.warnings, *doubts_of(data, options, settings)])
        return problem_for(data._with(warnings=doubts), settings, options.period, options.priors)
    if options.model is None and not isinstance(data, Observations):
        raise InputError("cases must come from jaxsir.read_cases or jaxsir.read_observations.")
    if options.sampler not in ("auto", PARTICLE):
        raise InputError(f"Only the {PARTICLE} sampler can fit a model file. Leave out --sampler.")
    model = own_model(options)
    rows = rows_observed(data, model)
    require_sound(model, rows.ends)
    particles = FIRST_PARTICLES if options.particles is None else options.particles
    made = filter_of(model, rows, particles, options.method or "exact", options.step)
    chosen = {"method": made.method.name, "step": options.step and float(options.step)}
    return Problem(data, model, made, {}, options.particles is not None, chosen)


def problem_for(cases: Cases, settings: Settings, period: Any, priors: Any) -> Problem:
    """That of the extended SIR model."""
    rows = schedule.rows_of(cases, settings)
    settings = replace(settings, sampler=methods.sampler_for(cases, settings, rows))
    model, family = parameters.model_of(cases, settings, rows, period, priors)
    made = methods.likelihood_of(cases, settings, model, family, rows)
    is_set = settings.particles is not None or settings.sampler == EXACT
    guess = parameters.guess_for(cases, model)
    return Problem(cases, model, made, guess, is_set, asdict(settings), family=family)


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
    period = problem.guess["mean_period"]
    stages = period * problem.guess["gamma"]
    is_free = not {"gamma", "mean_period", PER_PERIOD}.isdisjoint(problem.model._space.names)
    if is_free and not start.keys().isdisjoint(_RATES[2:]):
        period = start.get("mean_period") or stages / start["gamma"]
        start = start | {"mean_period": period, PER_PERIOD: 1 / period, "gamma": stages / period}
    if not start.keys().isdisjoint(_RATES[:2]):
        r0 = start.get("R0") or start["beta"] * period
        start = start | {"R0": r0, "beta": r0 / period}
    return start


def own_model(options: FitOptions) -> ObservedModel:
    """The user's model, with any priors that the options add."""
    if (model := options.model) is None:
        raise InputError("Observations need a model, as in --model FILE.toml (in Python, model=).")
    for name in ("period", "shape", "latent", *EXTENSIONS):
        if np.any(getattr(options, name) != getattr(FitOptions, name)):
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
