"""A fit's draws as models that go on from a hidden state, and what is then recorded."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxsir.analysis.fitted_model import Recorded
from jaxsir.data.cases import Cases
from jaxsir.models.compartments.expressions import parse
from jaxsir.models.compartments.model import CompartmentModel
from jaxsir.numerics.random import streams
from jaxsir.numerics.validation import InputError
from jaxsir.simulation.results import Outbreak

# A rate's text can hold no more.
_MOST_STEPS = 26


def future_steps(
    rng: np.random.Generator, spread: np.ndarray, spacing: float, first: float, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """When a walk steps, from the time `first` on, and each run's factors."""
    if (horizon - first) / spacing > _MOST_STEPS:
        raise InputError(
            f"Beta would take more than {_MOST_STEPS} steps by then, and could be anything. Give "
            f"a --horizon of at most {first + _MOST_STEPS * spacing:.10g}."
        )
    times = np.arange(first, max(horizon, first + spacing / 2), spacing)
    return times, np.exp(spread[:, None] * rng.standard_normal((len(spread), len(times))))


def with_changes(models: Any, times: np.ndarray, factors: np.ndarray) -> CompartmentModel:
    """Staged models whose first rate, that of infection, is multiplied at each of these times."""
    (initial, known), structure = models.tree_flatten()
    steps = {f"future_{k}": each for k, each in enumerate(factors.T)}
    terms = (
        f"(1 + (t >= {time:.17g}) * ({name} - 1))" for name, time in zip(steps, times, strict=True)
    )
    infection, *others = structure.rates
    text = parse(" * ".join([*terms, infection.function.text]))
    structure = replace(
        structure,
        rates=(infection._replace(function=text, names=text.names, is_timed=True), *others),
    )
    return CompartmentModel.tree_unflatten(structure, (initial, known | steps))


def recorded_cases(
    sizes: np.ndarray | None, cases: Cases, key: Array, runs: Outbreak, offsets: np.ndarray
) -> Recorded:
    """The cases recorded in each interval, with any noise of these sizes."""
    removals = np.diff(runs.grid.recorded)
    if sizes is None:
        return Recorded(removals)
    width = cases.end - cases.until if cases.edges else cases.resolution  # type: ignore[operator]
    # Months differ by up to three days.
    if not np.allclose(np.diff(offsets), width, atol=3 * bool(cases.edges and width >= 28)):
        raise InputError(
            f"The noise is that of a count over {width:g}, so a forecast needs --interval "
            f"{width:g}, and a horizon that is a multiple of it."
        )
    rng = np.random.default_rng(np.asarray(streams.from_key(key)).tolist())
    size = sizes[: len(removals), None]
    return Recorded(rng.poisson(removals * rng.gamma(size, 1 / size, removals.shape)))
