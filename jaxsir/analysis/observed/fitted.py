"""The particle fit of a user's own model, as a `FittedModel`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxsir.analysis.extended.methods import EXACT
from jaxsir.analysis.fitted_model import Draws, History, Onward, Replicator, Saved
from jaxsir.analysis.observed import onward, saved_model
from jaxsir.analysis.observed.problem import Problem
from jaxsir.analysis.observed.replicates import SeriesReplicator
from jaxsir.data.observations import Observations
from jaxsir.data.tables.vocabulary import words
from jaxsir.likelihood.particles.public import filter_of
from jaxsir.likelihood.particles.rows import rows_observed
from jaxsir.numerics.random import streams

_PRIOR_DRAWS, MOST_CONTINUED = 200_000, 10_000
_AXES = {"points": "unknown", "drift": "row", "infected": "person", "removed": "person"}
_STARTING = {"start", "starting", "beginning", "commencing", "from"}
_APPROXIMATIONS = {"tau-leap": "tau-leaping", "binomial": "binomial steps"}


@dataclass(frozen=True, eq=False)
class OwnModel:
    """See `FittedModel` for the methods.

    Attributes:
        paths: With axes (chain, draw, row, count).
        hidden: The chains' "points", and anything more that was drawn with the paths.
    """

    kind: ClassVar[str] = "observed"
    problem: Problem
    paths: np.ndarray
    hidden: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def held(self) -> set[str]:
        held = set(self.problem.model._form.held)
        for name, formula in self.problem.model._form.derived:
            if not set(formula.names) - held - {"pi"}:
                held.add(name)
        return held

    @property
    def settings(self) -> dict[str, Any]:
        made = self.problem.filter
        return self.problem.settings | {
            "particles": None if made.sampler == EXACT else made.particles
        }

    @property
    def history(self) -> History | None:
        return None

    def likelihood(self, draws: Draws) -> tuple[Problem, np.ndarray]:
        problem = replace(self.problem, has_own_particles=self.problem.filter.sampler == EXACT)
        most = int(self.paths[..., -1, -1].max())
        return problem.with_room_for(
            most + (most - getattr(problem.data, "count", 0)) // 5
        ), self.points(draws)

    def points(self, draws: Draws) -> np.ndarray:
        """The coordinates of the draws, in rows."""
        if (points := self.hidden.get("points")) is None:
            return self.problem.points_of({"": self.paths[..., 0, 0], **draws})
        return points.reshape(self.paths[..., 0, 0].size, -1).astype(float)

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

    def at_end(self, key: Array, draws: Draws, factor: float, horizon: float) -> Onward:
        count = min(self.paths[..., 0, 0].size, MOST_CONTINUED)
        order, values = self._some(key, draws, count)
        counts = self.paths[:, :, -1].reshape(-1, self.paths.shape[-1])[order]
        return onward.of_own_model(self.problem, values, counts, factor)

    def saved(self) -> list[Saved]:
        record, code = saved_model.record_of(self.problem.model)
        return [Saved({"model": record, "settings": self.settings}, self._arrays(), code)]

    @classmethod
    def loaded(
        cls, cases: Any, record: dict[str, Any], arrays: dict[str, Any], **code: Any
    ) -> Self:
        model, settings = saved_model.model_in(record["model"], **code), dict(record["settings"])
        rows = rows_observed(cases, model)
        made = filter_of(
            model, rows, settings.pop("particles"), settings["method"], settings["step"]
        )
        hidden = dict(arrays["hidden_states"])
        return cls(Problem(cases, model, made, {}, True, settings), hidden.pop("counts"), hidden)

    def _arrays(self) -> dict[str, Any]:
        arrays = {"counts": (("chain", "draw", "row", "count"), self.paths)}
        for name, axis in _AXES.items():
            if name in self.hidden and self.hidden[name].size:
                arrays[name] = ("chain", "draw", axis), self.hidden[name]  # type: ignore[assignment]
        return {"hidden_states": arrays}

    def _times(self) -> np.ndarray:
        assert isinstance(self.problem.data, Observations)
        return self.problem.data.times

    def _some(self, key: Array, draws: Draws, count: int) -> tuple[np.ndarray, dict[str, Any]]:
        """So many draws in random order, with none again until all are used, and their unknowns."""
        shuffler = np.random.default_rng(np.asarray(streams.from_key(key)).tolist())
        order = np.resize(shuffler.permutation(self.paths[..., 0, 0].size), count)
        return order, {name: draws[name].ravel()[order] for name in self.problem.model._space.names}

    def _on_method(self) -> list[str]:
        if (name := _APPROXIMATIONS.get(self.problem.settings["method"])) is None:
            return []
        step = self.problem.settings["step"]
        return [f"Events are approximated by {name}{f' of at most {step:.4g}' if step else ''}."]
