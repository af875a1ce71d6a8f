"""Summaries of simulated outbreaks, at every combination of some parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsir.analysis.ensembles.answers import QUANTITIES, Chance, chance_of, major_runs
from jaxsir.analysis.summary import Summary, describe
from jaxsir.numerics.machine import require_memory
from jaxsir.numerics.validation import InputError, as_numbers, whole_number
from jaxsir.simulation.ensemble import ensemble
from jaxsir.simulation.methods import Model
from jaxsir.simulation.results import Outbreak, Status, message_for


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimulationGrid:
    """The outcome of `simulate_grid`. Its arrays have an axis for each parameter, in order.

    Attributes:
        values: Each parameter's values.
        outbreaks: Every run, along one more axis.
        major_from: The fewest infections, the initial cases aside, that make an outbreak major.
        probability_major: The share of runs that were major, as a `value` and its `error`.
    """

    values: dict[str, np.ndarray]
    outbreaks: Outbreak
    major_from: np.ndarray
    probability_major: Chance

    def cells(self) -> list[dict[str, Any]]:
        """For each combination, its "values", the figures above, and statistics of its runs."""
        chance = self.probability_major._asdict()
        return [
            {"values": {n: v[i].item() for (n, v), i in zip(self.values.items(), at, strict=True)}}
            | {"major_from": self.major_from[at].item()}
            | {"probability_major": {name: each[at].item() for name, each in chance.items()}}
            | {name: describe(getattr(self.outbreaks, name)[at]) for name in QUANTITIES}
            for at in np.ndindex(self.major_from.shape)
        ]

    def __repr__(self) -> str:
        rows = {
            ", ".join(f"{name} {value:.10g}" for name, value in cell["values"].items()): {
                "P(major)": cell["probability_major"]["value"],
                "error": cell["probability_major"]["error"],
                **{name: cell[name]["mean"] for name in QUANTITIES},
            }
            for cell in self.cells()
        }
        return f"Means of {self.outbreaks.status.shape[-1]:,} runs at each value\n{Summary(rows)}"


def simulate_grid(
    key: Array,
    model: Callable[..., Model],
    values: Mapping[str, Any],
    runs: int = 1_000,
    **options: Any,
) -> SimulationGrid:
    """Simulate `runs` outbreaks at every combination of `values`, in one ensemble.

    Args:
        key: A PRNG key.
        model: Builds the model. It is called once, with an array for each name in `values`.
        values: A list of values for each parameter.
        runs: The runs at each combination.
        options: Any keywords of `ensemble`, such as `until` and `method`.

    Raises:
        ValueError: For a bad argument, or runs that could not be completed.
    """
    axes, runs = axes_of(values), whole_number(runs, "runs", 1)
    if not callable(model):
        raise InputError("model must be a function from the values to a model, such as an SIR.")
    shape = (*map(len, axes.values()), runs)
    total = int(np.prod(shape, dtype=object))
    require_memory(8 * total * (8 + len(axes)), f"{total:,} runs", "Ask for fewer.")
    spread = np.meshgrid(*axes.values(), np.arange(runs), indexing="ij", copy=False)
    models = model(**{name: each.ravel() for name, each in zip(axes, spread, strict=False)})
    in_a_row = ensemble(key, models, total, **options)
    outbreaks = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), in_a_row)
    for status in (Status.INVALID, Status.OVERFLOW):
        if np.any(outbreaks.status == status):
            raise InputError(message_for(status, outbreaks))
    least, is_major = major_runs(models, in_a_row)
    major_from = np.broadcast_to(least, total).reshape(shape)[..., 0]
    return SimulationGrid(
        values=axes,
        outbreaks=outbreaks,
        major_from=major_from,
        probability_major=chance_of(is_major.reshape(shape)),
    )


def axes_of(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The axes of a grid, from a number or a list for each name."""
    if not isinstance(values, Mapping) or not values:
        raise InputError('A grid needs values by name, as in {"R0": [1.5, 2]}.')
    axes = {name: np.atleast_1d(as_numbers(each, name)) for name, each in values.items()}
    for name, axis in axes.items():
        if axis.ndim != 1 or not axis.size:
            raise InputError(f"{name} must be a number, or a list of one or more.")
    return axes
