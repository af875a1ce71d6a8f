"""A particle fit's draws, as models that go on from the last row, and what is then recorded."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.analysis.fitted_model import Onward, Recorded
from jaxsir.analysis.observed.problem import Problem
from jaxsir.likelihood.particles.filter import Filter
from jaxsir.likelihood.particles.propagation import Swarm, step_within
from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.models.compartments.structure import TIME, Rate
from jaxsir.models.observed.model import ObservedModel
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError
from jaxsir.simulation.results import Outbreak


def require_beta(model: ObservedModel) -> None:
    """Raise unless it is plain what multiplying beta does to this model's rates."""
    used = {name for rate in model._form.structure.rates for name in rate.names}
    observed = {name for _, law in model._form.observations for name in law.names}
    dependents = {"beta"}
    for name, formula in model._form.derived:
        if dependents.intersection(formula.names):
            dependents.add(name)
    for name in sorted((used | observed) & dependents - {"beta"}):
        raise InputError(
            f"--scenario multiplies beta, and a rate or a law uses {name}, which is derived from "
            f"beta. Write beta there if it should change, or else derive beta from {name}."
        )
    if "beta" not in used or "beta" in model.compartments:
        raise InputError(
            "--scenario multiplies the parameter beta, and no rate of this model uses one. Give "
            "that name to the parameter that control would change."
        )


def of_own_model(
    problem: Problem, values: dict[str, np.ndarray], counts: np.ndarray, factor: Any
) -> Onward:
    """The models for these unknowns, from these counts, with axes (run, count)."""
    model, rows, runs = problem.model, problem.filter.rows, len(counts)
    structure, elapsed = model._form.structure, float(rows.ends[-1])
    known = {name: np.broadcast_to(value, runs) for name, value in model._all(values).items()}
    if np.any(factor != 1):
        require_beta(model)
        known["beta"] = factor * known["beta"]
    people = counts[:, : len(model.compartments)]
    initial = [*people.T, *np.zeros((structure.tallies, runs), people.dtype)]
    rates = tuple(_later(rate, elapsed) if rate.is_timed else rate for rate in structure.rates)
    models = CompartmentModel.tree_unflatten(replace(structure, rates=rates), (initial, known))
    method = {"method": problem.settings["method"], "step": problem.settings["step"]}
    if method["step"]:
        method["step"] = float(step_within(method["step"], problem.data.resolution))
    earlier = counts[:, -1] - people[:, list(structure.infected + structure.removed)].sum(1)
    return Onward(models, partial(_observed, problem.filter, known, elapsed), method, earlier)


@dataclass(frozen=True)
class _Shifted:
    """A rate's function, on a clock that starts later."""

    function: Any
    elapsed: float

    def __call__(self, /, **values: Any) -> Any:
        return self.function(**values | {TIME: values[TIME] + self.elapsed})


def _later(rate: Rate, elapsed: float) -> Rate:
    return rate._replace(function=_Shifted(rate.function, elapsed))


def _observed(
    made: Filter, known: Any, elapsed: float, key: Array, runs: Outbreak, offsets: np.ndarray
) -> Recorded:
    structure, people = made.model._form.structure, len(made.model.compartments)
    grid = [*runs.grid[:people], *map(partial(np.diff, prepend=0), runs.grid[people:])]
    count = len(grid[0])
    swarm = Swarm(made.model, made.method, {k: v[:count] for k, v in known.items()}, count)
    counts = tuple(each.T[1:] for each in grid)
    seen = np.asarray(_drawn(streams.dependable(key), swarm, counts, elapsed + offsets[1:]))
    for name, values in zip(made.model.columns, seen.T, strict=True):
        if np.isnan(values).any():
            raise InputError(f'The law of "{name}" is impossible at some of the counts to come.')
    infected = sum(runs.grid[column] for column in structure.infected)
    columns = dict(zip(made.model.columns, seen.T, strict=True))
    return Recorded(np.diff(runs.cases_so_far - infected), columns)


@jax.jit
def _drawn(key: Array, swarm: Swarm, counts: Any, times: Array) -> Array:
    keys = jax.random.split(key, len(times))
    return jax.lax.map(lambda row: swarm.drawn(*row), (keys, counts, jnp.asarray(times, float)))
