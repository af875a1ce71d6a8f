"""The check of a user's own model: each observed column, against the same rows simulated afresh."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxsir.analysis.checking.conditioning import ANY_SIZE, Selection, Sizes, select
from jaxsir.analysis.summary import major_outbreak_size
from jaxsir.data.observations import Observations
from jaxsir.numerics.validation import InputError

Table = Mapping[str, np.ndarray]
# A distance can be too large, but not too small.
ONE_SIDED = "distance("


def selected(replicator: Any, condition: str, budget: float) -> tuple[str, Selection, np.ndarray]:
    """The condition used, and its replicates, with axes (replicate, row, column).

    An outbreak is major by its hidden cases. The data's is, if nearly all its fitted paths are.
    """
    major = major_outbreak_size(replicator.population)
    is_major = np.mean(replicator.fitted_sizes >= major) > 0.99
    if condition == "major" and not is_major:
        raise InputError(
            f"A major outbreak has {major:,} cases or more, and the fit is not sure that this one "
            "had. Use --condition all."
        )
    condition = "major" if is_major and condition != "all" else "all"
    sizes = Sizes(major if condition == "major" else 0, ANY_SIZE)
    trials, selection = select(replicator, [sizes], budget)
    return condition, selection, np.stack([table for _, table in replicator.records(trials)])


def built_in(data: Observations, replicates: Table) -> dict[str, Callable[[Table], float]]:
    """The usual statistics of each column, over the rows at which it was seen."""
    functions: dict[str, Callable[[Table], float]] = {}
    for name, simulated in replicates.items():
        rows = np.flatnonzero(~np.isnan(data.values[name]))
        centre = np.median(_stabilised(simulated[:, rows]), 0)
        each: dict[str, Any] = {"total": np.sum}
        if len(rows) > 2:
            each |= {
                "peak": np.max,
                "peak_time": lambda v, t=data.times[rows] - data.start: t[np.argmax(v)],
                "roughness": lambda values: np.mean(np.diff(_stabilised(values), 2) ** 2),
                "distance": lambda v, c=centre: np.sqrt(np.mean((_stabilised(v) - c) ** 2)),
            }
        functions |= {f"{k}({name})": partial(_of_column, f, name, rows) for k, f in each.items()}
    return functions


def _of_column(function: Any, name: str, rows: np.ndarray, table: Table) -> float:
    return function(table[name][rows])


def _stabilised(values: np.ndarray) -> np.ndarray:
    """Square roots, on which the errors of small and large counts are alike."""
    return np.sign(values) * np.sqrt(np.abs(values))
