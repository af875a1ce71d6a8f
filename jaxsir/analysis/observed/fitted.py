"""Each kind of particle fit as a `FittedModel`: of a user's model, and of imperfect cases."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxsir.analysis.fitted_model import Draws, Onward, Replicator, Saved
from jaxsir.analysis.observed import onward, saved_model
from jaxsir.analysis.observed.problem import IMPERFECTIONS, Problem
from jaxsir.analysis.observed.replicates import CaseReplicator, SeriesReplicator
from jaxsir.analysis.sir.assumptions import of_outbreak
from jaxsir.data.cases import Cases
from jaxsir.data.observations import Observations
from jaxsir.data.tables.vocabulary import words
from jaxsir.likelihood.particles.public import filter_of
from jaxsir.likelihood.particles.rows import rows_observed, rows_of_cases
from jaxsir.numerics.random import streams
from jaxsir.numerics.wording import number, span

_PRIOR_DRAWS, _MOST_CONTINUED = 200_000, 10_000
_STARTING = {"start", "starting", "beginning", "commencing", "from"}
_APPROXIMATIONS = {"tau-leap": "tau-leaping", "binomial": "binomial steps"}


@dataclass(frozen=True, eq=False)
class OwnModel:
    """See `FittedModel` for the methods. `paths` has axes (chain, draw, row, count)."""

    kind: ClassVar[str] = "observed"
    problem: Problem
    paths: np.ndarray

    @property
    def held(self) -> set[str]:
        held = set(self.problem.model._form.held)
        for name, formula in self.problem.model._form.derived:
            if not set(formula.names) - held - {"pi"}:
                held.add(name)
        return held

    @property
    def settings(self) -> dict[str, Any]:
        return self.problem.settings | {"particles": self.problem.filter.particles}

    @property
    def states(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        names = self.problem.model._form.structure.compartments
        return self._times(), dict(zip(names, np.moveaxis(self.paths, -1, 0), strict=False))

    @property
    def quantities(self) -> list[str]:
        """The parameters that a fit or an estimate reports."""
        return [*self.problem.model._space.names, *dict(self.problem.model._form.derived)]

    def draws_of(self, values: dict[str, np.ndarray], last: np.ndarray) -> dict[str, np.ndarray]:
        """What the fit reports, from the chains' values and each one's last counts."""
        draws = {name: values[name].astype(float) for name in self.quantities}
        return draws or {"infected": last[..., -1]}

    def priors_in_words(self) -> dict[str, str]:
        """Each prior, and the values that are held."""
        model = self.problem.model
        held = zip(model._form.held, model._values, strict=True)
        return model._space.in_words() | {name: f"fixed at {v:.10g}" for name, v in held}

    def doubts_of_priors(self) -> Iterator[str]:
        """What a reader should know of them, whatever the draws."""
        yield from ()

    def doubts_of_data(self) -> Iterator[str]:
        """What a reader should know of how the model met them."""
        data, form = self.problem.data, self.problem.model._form
        if not isinstance(data, Observations) or not form.structure.tallies:
            return
        gaps = np.diff(data.times) / data.resolution
        for row in np.flatnonzero(gaps > 1.5)[: int(np.allclose(gaps, gaps.round()))] + 1:
            yield (
                f"The time before {data._places[row]} is longer than most, and its firings are "
                "counted over all of it. If a row is missing, add it with blank cells."
            )
        is_first = all(str(data.when(time)).endswith("-01") for time in data.times)
        if _STARTING & set(words(data.column or "")) or (data.origin is not None and is_first):
            yield (
                "The rows seem to be dated by the start of their periods, but each count is taken "
                "to end at its row's time. So the dates of results are a period early. Date each "
                "row by its last day, or write weeks as 2024-W10 and months as 2024-03."
            )

    def prior_draws(self) -> Draws:
        model = self.problem.model
        with jax.enable_x64(True):
            known = model._all(model._space.sample(_PRIOR_DRAWS))
        return {name: np.atleast_1d(values) for name, values in known.items()}

    def assumptions(self, unit: str) -> list[str]:
        form = self.problem.model._form
        structure, names = form.structure, self.problem.model.compartments
        items = [f"It starts from {', '.join(f'{k} = {each}' for k, each in form.initial)}."]
        for label, change, rate in zip(
            structure.transitions, structure.changes, structure.rates, strict=True
        ):
            moves = (f"{name} {by:+}" for name, by in zip(names, change, strict=False) if by)
            text = getattr(rate.function, "text", f"given by a function of {', '.join(rate.names)}")
            items.append(f"{label} ({', '.join(moves)}) happens at the rate {text}.")
        items += [f"The column {name} follows {law}." for name, law in form.observations]
        items += [f"{name} is {formula}." for name, formula in form.derived]
        return [*items, "Given the hidden counts, all cells are independent.", *self._on_method()]

    def replicator(self, key: Array, draws: Draws, count: int) -> Replicator:
        _, values = self._some(key, draws, count)
        return SeriesReplicator(key, self.problem, values, count, self.paths[..., -1, -1])

    def at_end(self, key: Array, draws: Draws, factor: float) -> Onward:
        count = min(self.paths[..., 0, 0].size, _MOST_CONTINUED)
        order, values = self._some(key, draws, count)
        counts = self.paths[:, :, -1].reshape(-1, self.paths.shape[-1])[order]
        return self._recording(onward.of_own_model(self.problem, values, counts, factor))

    def saved(self) -> list[Saved]:
        arrays = {"hidden_states": {"counts": (("chain", "draw", "row", "count"), self.paths)}}
        record, code = saved_model.record_of(self.problem.model)
        return [Saved({"model": record, "settings": self.settings}, arrays, code)]  # type: ignore[arg-type]

    @classmethod
    def loaded(
        cls, cases: Any, record: dict[str, Any], arrays: dict[str, Any], **code: Any
    ) -> Self:
        model, settings = saved_model.model_in(record["model"], **code), dict(record["settings"])
        rows = rows_of_cases(cases) if isinstance(cases, Cases) else rows_observed(cases, model)
        made = filter_of(
            model, rows, settings.pop("particles"), settings["method"], settings["step"]
        )
        return cls(
            Problem(cases, model, made, {}, True, settings), arrays["hidden_states"]["counts"]
        )

    def _times(self) -> np.ndarray:
        assert isinstance(self.problem.data, Observations)
        return self.problem.data.times

    def _some(self, key: Array, draws: Draws, count: int) -> tuple[np.ndarray, dict[str, Any]]:
        """So many draws in random order, with none again until all are used, and their unknowns."""
        shuffler = np.random.default_rng(np.asarray(streams.from_key(key)).tolist())
        order = np.resize(shuffler.permutation(self.paths[..., 0, 0].size), count)
        return order, {name: draws[name].ravel()[order] for name in self.problem.model._space.names}

    def _recording(self, continued: Onward) -> Onward:
        return continued

    def _on_method(self) -> list[str]:
        if (name := _APPROXIMATIONS.get(self.problem.settings["method"])) is None:
            return []
        step = self.problem.settings["step"]
        return [f"Events are approximated by {name}{f' of at most {step:.4g}' if step else ''}."]


@dataclass(frozen=True, eq=False)
class ImperfectSIR(OwnModel):
    """The SIR model with missed cases, noisy counts or an exponential latent period."""

    kind: ClassVar[str] = "imperfect_sir"

    @cached_property
    def states(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        (times, each), structure = super().states, self.problem.model._form.structure
        each["infectious"] = self.paths[..., list(structure.infectious)].sum(-1)
        shown = ("susceptible", "exposed", "infectious", "removed", "missed")
        return times, {name: each[name] for name in shown if name in each}

    @property
    def quantities(self) -> list[str]:
        extras = [name for name in IMPERFECTIONS if name in self.problem.model._space.names]
        return ["beta", "gamma", "mean_period", "R0", *extras]

    def draws_of(self, values: dict[str, np.ndarray], last: np.ndarray) -> dict[str, np.ndarray]:
        model = self.problem.model
        structure = model._form.structure
        held = dict(zip(model._form.held, model._values, strict=True))
        draws = {n: np.full(last.shape[:2], (held | values)[n], float) for n in self.quantities}
        draws["infected"] = last[..., -1]
        if self.problem.data.until is not None:
            if "latent_rate" in held | values:
                draws["infected_now"] = last[..., list(structure.infected)].sum(-1)
            draws["infectious_now"] = last[..., list(structure.infectious)].sum(-1)
        return draws

    def priors_in_words(self) -> dict[str, str]:
        unsaid = {"population", *["reported"] * (self.problem.settings["reported"] is None)}
        return {
            name: text for name, text in super().priors_in_words().items() if name not in unsaid
        }

    def doubts_of_priors(self) -> Iterator[str]:
        cases, priors = self.problem.data, self.problem.model._space.sample(1_000)
        scale = priors.get("gamma", priors.get("mean_period", np.ones(1)))
        low, high = np.quantile(scale, [0.05, 0.95])
        if self.problem.settings["latent_rate"] is not None and high > 12 * low:
            yield (
                "Beside a latent period, the data cannot say how short the infectious one is, so "
                "it and beta depend on the prior. Give what you know with --mean-period M,SD."
            )
        elif cases.until is not None and high > 12 * low:
            yield (
                "While an outbreak goes on, its removals say little about how long cases are "
                "infectious, so R0, the number infectious now and any forecast depend on the "
                "prior. Give what you know of the period with --mean-period M,SD."
            )

    def assumptions(self, unit: str) -> list[str]:
        settings, clauses = self.problem.settings, {}
        reported, noise, rate = (settings[name] for name in IMPERFECTIONS)
        if reported not in (None, 1):
            chance = "the same chance" if reported == "estimate" else f"a chance of {reported:.3g}"
            clauses["recorded"] = f"Each case has {chance} of being recorded, whatever the time"
        if rate is not None:
            mean = "" if rate == "estimate" else f", with a mean of {span(1 / rate, unit)}"
            clauses["latent"] = f"Latent periods are exponential{mean}."
        if noise is not None:
            size = "" if noise == "estimate" else f", with a size of {number(noise)}"
            clauses["counts"] = f"Each count is negative binomial about the cases recorded{size}."
        period = settings["period"], settings["shape"], False
        return [*of_outbreak(self._cases, unit, period, **clauses), *self._on_method()]

    def replicator(self, key: Array, draws: Draws, count: int) -> Replicator:
        _, values = self._some(key, draws, count)
        usual = float(np.median(draws["infected"]))
        return CaseReplicator(key, self._cases, self.problem.model, values, count, usual)

    @property
    def _cases(self) -> Cases:
        assert isinstance(self.problem.data, Cases)
        return self.problem.data

    def _times(self) -> np.ndarray:
        rows = self.problem.filter.rows
        return self._cases.removal_times[0] + rows.ends

    def _recording(self, continued: Onward) -> Onward:
        recorded = partial(onward.recorded_cases, continued.models, self._cases.resolution)
        return continued._replace(recorded=recorded, method={})


def fitted_model(problem: Problem, paths: Any) -> OwnModel:
    """The model of a fit to this problem."""
    return (ImperfectSIR if isinstance(problem.data, Cases) else OwnModel)(problem, paths)
