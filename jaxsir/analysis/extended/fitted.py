"""The extended SIR model as a `FittedModel`."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxsir.analysis.extended import assumptions, methods, onward
from jaxsir.analysis.extended.replicates import CaseReplicator
from jaxsir.analysis.extended.settings import ESTIMATE, EXTRAS, Settings
from jaxsir.analysis.fitted_model import Draws, History, Onward, Replicator, Saved
from jaxsir.analysis.forecasting.forecast import within_budget
from jaxsir.analysis.observed.fitted import MOST_CONTINUED, OwnModel
from jaxsir.analysis.observed.onward import of_own_model
from jaxsir.analysis.observed.problem import Problem, problem_for
from jaxsir.analysis.sir import saved_options
from jaxsir.analysis.sir.model import from_ages
from jaxsir.data.cases import Cases
from jaxsir.models.observed.course import CHANGE_SD, CHANGE_TIME, WALK
from jaxsir.models.observed.staged_sir import IMPORTED, PER_PERIOD
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError
from jaxsir.simulation.results import Save

_COUNTERFACTUALS = 2_000


@dataclass(frozen=True, eq=False)
class ExtendedSIR(OwnModel):
    """See `FittedModel` for the methods."""

    kind: ClassVar[str] = "extended_sir"

    @cached_property
    def states(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        (times, each), structure = super().states, self.problem.model._form.structure
        each["infectious"] = self.paths[..., list(structure.infectious)].sum(-1)
        shown = ("susceptible", "exposed", "infectious", "removed", "missed")
        return times, {name: each[name] for name in shown if name in each}

    @property
    def quantities(self) -> list[str]:
        model, course = self.problem.model, self._rows.course
        names = ["beta", "gamma", "mean_period", "R0"]
        extras = ("shape", "latent", *EXTRAS, CHANGE_TIME, CHANGE_SD)
        if course is not None and course.kind != WALK:
            names += [
                *course.factor_names,
                *(n.replace("change", "R") for n in course.factor_names),
            ]
        return names + [name for name in extras if name in model._space.names]

    def draws_of(self, values: dict[str, np.ndarray], last: np.ndarray) -> dict[str, np.ndarray]:
        model, settings = self.problem.model, self._settings
        structure = model._form.structure
        held = dict(zip(model._form.held, model._values, strict=True))
        draws = {n: np.full(last.shape[:2], (held | values)[n], float) for n in self.quantities}
        if CHANGE_TIME in draws:
            draws[CHANGE_TIME] = self._origin + self._changes[0].reshape(last.shape[:2])
        is_complete = settings.sampler != methods.PARTICLE or not (
            settings.misses_cases or settings.noise is not None or self._cases.unrecorded
        )
        if not is_complete or self._cases.end is not None:
            draws["infected"] = last[..., -1]
        if settings.imports is not None:
            draws[IMPORTED] = last[..., structure.compartments.index(IMPORTED)]
        if self._cases.end is not None:
            if "exposed" in structure.compartments:
                draws["infected_now"] = last[..., list(structure.infected)].sum(-1)
            draws["infectious_now"] = last[..., list(structure.infectious)].sum(-1)
        return draws

    def priors_in_words(self) -> dict[str, str]:
        unsaid = {"population", *["reported"] * (self._settings.reported is None)}
        return {
            "1/mean_period" if name == PER_PERIOD else name: text
            for name, text in super().priors_in_words().items()
            if name not in unsaid and not name.startswith("step_")
        }

    def doubts_of_priors(self) -> Iterator[str]:
        return assumptions.doubts_of_priors(self._cases, self._settings, self.problem.model._space)

    def assumptions(self, unit: str) -> list[str]:
        return [*assumptions.assumptions(self._cases, self._settings, unit), *self._on_method()]

    @cached_property
    def history(self) -> History:
        rows, known, changes = self._rows, self._known, self._changes
        shape, settings = self.paths.shape[:3], self._settings
        # Exact times begin with a row of no length.
        kept = np.s_[int(rows.is_pinned and len(rows.ends) > 1) :]
        edges = self._origin + np.append(np.maximum(rows.starts, 0)[kept], rows.ends[-1])
        reproduction, expected = None, None
        if settings.has_course or settings.imports is not None:
            share = self.paths[..., 0].reshape(-1, shape[2]) / self._cases.population
            reproduction = (
                known["R0"][:, None] * self._factors_at(np.maximum(rows.starts, 0)) * share
            )
            reproduction = reproduction.reshape(shape)[..., kept]
        if settings.sampler != methods.AUGMENTED and not rows.is_pinned:
            expected = self._expected_counts()
        is_dated = rows.course is not None and rows.course.kind != WALK
        times = self._origin + changes[0] if is_dated else np.zeros((1, 0))
        return History(edges, reproduction, times, expected, self._averted if is_dated else None)

    def replicator(self, key: Array, draws: Draws, count: int) -> Replicator:
        order, _ = self._some(key, draws, count)
        known = {name: values[order] for name, values in self._known.items()}
        changes = tuple(each[order] for each in self._changes) if self._rows.course else None
        usual, closed = float(np.median(self.paths[..., -1, -1])), self._settings.closed
        usual = max(usual, float(np.median(draws.get("infected", 0))))
        family = self.problem.family
        return CaseReplicator(key, self._cases, self._rows, closed, family, known, changes, usual)

    def at_end(self, key: Array, draws: Draws, factor: float, horizon: float) -> Onward:
        order, _ = self._some(key, draws, min(self.paths[..., 0, 0].size, MOST_CONTINUED))
        rows, settings, changes = self._rows, self._settings, None
        factors = factor * self._factors_at(rows.ends[-1:])[order, 0]
        if settings.change_every is not None:
            rng = np.random.default_rng([*np.asarray(streams.from_key(key)).tolist(), 1])
            spread = self._known[CHANGE_SD][order]
            changes = onward.future_steps(
                rng, spread, settings.change_every, rows.ends[-1], horizon
            )
        found = self._continued(order, np.full(len(order), len(rows.ends) - 1), factors, changes)
        return found._replace(may_end=changes is None and settings.imports is None)

    def saved(self) -> list[Saved]:
        arrays = self._arrays()
        settings = asdict(replace(self._settings, particles=self.settings.get("particles")))
        model = self.problem.model
        chosen = dict(zip(model._form.held, map(float, model._values), strict=True)) | model.priors
        own = {"population", *(name for name in EXTRAS if settings[name] != ESTIMATE)}
        own |= {name for name in ("shape", "latent") if settings[name] != ESTIMATE}
        priors = {
            "gamma" if name == PER_PERIOD else name: prior
            for name, prior in chosen.items()
            if name not in own and not name.startswith("step_")
        }
        with jax.enable_x64(True):
            record, code = saved_options.record_of(self.problem.family, priors)
        return [Saved({"model": record, "settings": settings}, arrays, code)]

    @classmethod
    def loaded(
        cls, cases: Any, record: dict[str, Any], arrays: dict[str, Any], **code: Any
    ) -> Self:
        if code.pop("model", None) is not None:
            raise InputError("This is a fit of the SIR model. Leave out model.")
        options = saved_options.options_in(record["model"], **code)
        settings = Settings(**record["settings"])
        problem = problem_for(cases, settings, options["period"], options["priors"])
        hidden = dict(arrays["hidden_states"])
        return cls(replace(problem, has_own_particles=False), hidden.pop("counts"), hidden)

    @property
    def _cases(self) -> Cases:
        assert isinstance(self.problem.data, Cases)
        return self.problem.data

    @property
    def _rows(self) -> Any:
        return self.problem.filter.rows

    @property
    def _origin(self) -> float:
        return float(self._cases.removal_times[0])

    @property
    def _settings(self) -> Settings:
        return Settings(**self.problem.settings)

    def _times(self) -> np.ndarray:
        return self._origin + self._rows.ends

    @cached_property
    def _known(self) -> dict[str, np.ndarray]:
        """Every parameter, with one axis for all the draws."""
        model, points = self.problem.model, self.points({})
        with jax.enable_x64(True):
            known = jax.device_get(model._all(model._space.values(points.T)))
        return {name: np.broadcast_to(values, len(points)) for name, values in known.items()}

    def _some(self, key: Array, draws: Draws, count: int) -> tuple[np.ndarray, dict[str, Any]]:
        return super()._some(key, self._known, count)

    @cached_property
    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        """Their times since the first case, and their factors, with axes (draw, change)."""
        course, count = self._rows.course, self.paths[..., 0, 0].size
        if course is None:
            return np.zeros((count, 0)), np.zeros((count, 0))
        times = np.unique(course.times)
        if course.kind == WALK:
            drift = self.hidden["drift"].reshape(count, -1).astype(float)
            logs = drift[:, self._rows.starts.searchsorted(times)]
            factors = np.exp(np.diff(logs, prepend=0))
        else:
            factors = np.stack([self._known[name] for name in course.factor_names], 1)
        if course.kind == ESTIMATE:
            places = times.searchsorted(self._known[CHANGE_TIME] - self._origin, "right") - 1
            times = times[np.maximum(places, 0)][:, None]
        return np.broadcast_to(times, factors.shape), factors

    def _factors_at(self, times: np.ndarray) -> np.ndarray:
        """All the changes so far, with axes (draw, time)."""
        total = np.ones((len(self._changes[0]), len(times)))
        for when, factor in zip(*(each.T for each in self._changes), strict=True):
            total *= np.where(when[:, None] <= times, factor[:, None], 1)
        return total

    def _expected_counts(self) -> np.ndarray:
        """Counts that some draws' hidden cases might have given, with axes (draw, row)."""
        rows, structure, rng = (
            self._rows,
            self.problem.model._form.structure,
            np.random.default_rng(0),
        )
        some = np.resize(rng.permutation(len(self._known["beta"])), _COUNTERFACTUALS)
        known = {name: values[some, None] for name, values in self._known.items()}
        leaving = self.paths[..., structure.infectious[-1]].reshape(-1, len(rows.ends))[some]
        before = np.hstack([leaving[:, :1], leaving[:, :-1]])
        means = known["reported"] * known["gamma"] * rows.lengths * (before + leaving) / 2
        for row in [] if rows.closed is None else np.flatnonzero(rows.closed):
            means[:, row + 1] += means[:, row]
            means[:, row] = 0
        if "noise" in known:
            means = rng.poisson(means) * rng.gamma(known["noise"], 1 / known["noise"], means.shape)
        return rng.poisson(means)

    def _continued(
        self, order: np.ndarray, rows: np.ndarray, factors: np.ndarray, changes: Any = None
    ) -> Onward:
        """Some draws, each from the end of its row, with beta at first times its factor."""
        known = {name: values[order] for name, values in self._known.items()}
        counts = self.paths.reshape(-1, *self.paths.shape[2:])[order, rows]
        if self._settings.sampler != methods.AUGMENTED:
            values = {name: known[name] for name in self.problem.model._space.names}
            found = of_own_model(self.problem, values, counts, factors)
            models = (
                found.models if changes is None else onward.with_changes(found.models, *changes)
            )
            recorded = partial(onward.recorded_cases, known.get("noise"), self._cases)
            return found._replace(models=models, recorded=recorded, method={})
        infected, removed = (
            self.hidden[name].reshape(len(self._known["beta"]), -1)[order]
            for name in ("infected", "removed")
        )
        now, latent = (
            self._rows.ends[rows, None].astype(infected.dtype),
            known.get("latent", 0 * factors),
        )
        ages = np.where(
            (infected <= now) & (now < removed), now - infected - latent[:, None], -np.inf
        )
        ages = -np.sort(-ages)[:, : max(1, np.isfinite(ages).sum(1).max())]
        more = {"imports": known.get("imports"), "removed": (removed <= now).sum(1)}
        more |= {} if changes is None else {"change_at": changes[0], "changes": changes[1]}
        period = self.problem.family.periods(known.get("shape", 1.0), known["gamma"])
        beta = factors * known["beta"]
        return Onward(from_ages(self._cases.population, beta, period, ages, latent, **more))

    def _averted(self) -> np.ndarray:
        """Each of some draws goes on from the first change as if beta had stayed as it was."""
        key, rows = jax.random.key(0), self._rows
        order, _ = self._some(key, {}, min(self.paths[..., 0, 0].size, _COUNTERFACTUALS))
        before = rows.ends.searchsorted(self._changes[0][order, 0])
        lengths, places = np.unique(rows.ends[-1] - rows.ends[before], return_inverse=True)
        with jax.enable_x64(True):
            unchanged = self._continued(order, before, np.ones(len(order)))
            runs = within_budget(key, unchanged, Save(times=np.append(0, lengths)), lengths[-1])
        made = np.arange(len(runs.peak))
        without = runs.cases_so_far[made, places[made] + 1] - runs.cases_so_far[:, 0]
        infected = self.paths[..., -1].reshape(-1, len(rows.ends))[order[made]]
        return without - (infected[:, -1] - infected[made, before[made]])


def fitted_model(problem: Problem, paths: Any, hidden: Any = None) -> OwnModel:
    """The model of a fit to this problem."""
    kind = ExtendedSIR if isinstance(problem.data, Cases) else OwnModel
    return kind(problem, paths, hidden or {})
