"""Running the rounds of a calibration, at each combination of true values."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxsir.analysis.calibration.result import Calibration, calibration_of
from jaxsir.analysis.ensembles.simulation_grid import axes_of
from jaxsir.analysis.fitted_model import Refitter, Round
from jaxsir.analysis.households.calibration_rounds import HouseholdStudy
from jaxsir.analysis.households.posterior import seed_of
from jaxsir.analysis.progress import progress_bar
from jaxsir.numerics import devices, machine
from jaxsir.numerics.stopwatch import stopwatch
from jaxsir.numerics.trees import join, pick
from jaxsir.numerics.validation import (
    InputError,
    whole_number,
)

_MOST_ROUNDS, _ROUNDS_PER_CALL = 2**24, 5


def calibrated(
    key: Array,
    refitter: Refitter,
    truth: Mapping[str, Any] | None,
    rounds: int,
    progress: bool | None,
    is_wide: bool = True,
) -> Calibration:
    """`calibrate`, for any model. Unless it `is_wide`, the arithmetic has 32 bits."""
    rounds, cells = whole_number(rounds, "rounds", 1, _MOST_ROUNDS), _cells(truth)
    with jax.enable_x64(is_wide), stopwatch() as seconds:
        truths = [refitter.true_values(cell or None) for cell in cells]
        results = _run(key, refitter, truths, rounds, progress)
    return calibration_of(results, cells, refitter.summary(), seconds)


def calibrated_households(
    key: Array,
    study: HouseholdStudy,
    truth: Mapping[str, Any] | None,
    rounds: int,
    progress: bool | None,
) -> Calibration:
    """The same for final sizes, one round after another."""
    rounds, cells = whole_number(rounds, "rounds", 1, _MOST_ROUNDS), _cells(truth)
    seed, total, results = seed_of(key), len(cells) * rounds, []
    _require_memory(total, study.draws)
    label = f"Simulating and fitting {total:,} studies"
    with stopwatch() as seconds, progress_bar(label, total, progress) as report:
        truths = [study.true_values(cell or None) for cell in cells]
        for values, number in itertools.product(truths, range(rounds)):
            results.append(study.round(np.random.default_rng([*seed, number]), values))
            report(1)
    joined = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    return calibration_of(_by_cell(joined, rounds), cells, study.summary(), seconds)


def _cells(truth: Mapping[str, Any] | None) -> list[dict[str, float]]:
    """Every combination of true values, or one with none."""
    if truth is None:
        return [{}]
    if not isinstance(truth, Mapping) or not truth:
        raise InputError('truth needs values by name, as in {"R0": [1.5, 2], "gamma": 1}.')
    grid = itertools.product(*axes_of(truth).values())
    return [dict(zip(truth, map(float, cell), strict=True)) for cell in grid]


def _require_memory(rounds: int, draws: int) -> None:
    what = f"{rounds:,} rounds of {draws:,} draws"
    machine.require_memory(3 * 8 * 7 * rounds * draws, what, "Ask for fewer.")


def _by_cell(results: Round, rounds: int) -> Round:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, rounds, *leaf.shape[1:]), results)


@jax.jit
def _rounds(rows: tuple[Array, Any], shared: tuple[Array, Refitter]) -> Round:
    """A round for each number and source of true values."""
    key, refitter = shared
    return lax.map(lambda row: refitter.round(jax.random.fold_in(key, row[0]), row[1]), rows)


def _run(
    key: Array,
    refitter: Refitter,
    truths: list[Any],
    rounds: int,
    progress: bool | None,
) -> Round:
    """Every round, with leading axes (cell, round). Round k has the same key in every cell."""
    total = len(truths) * rounds
    _require_memory(total, refitter.summary().draws)
    per_call = _ROUNDS_PER_CALL * jax.device_count()
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *truths)

    def arguments(first: int) -> tuple[Any, ...]:
        cell, round_ = divmod(np.minimum(first + np.arange(per_call), total - 1), rounds)
        return (round_.astype(np.uint32), pick(stacked, cell)), (key, refitter)

    with progress_bar(f"Simulating and fitting {total:,} outbreaks", total, progress) as report:
        program = devices.Program(_rounds, *arguments(0))

        def work(first: int, _stopped: Callable[[], bool]) -> Round:
            result = pick(jax.device_get(program(*arguments(first))), np.s_[: total - first])
            report(len(result.cases))
            return result

        results = join(devices.on_workers(work, range(0, total, per_call)), 0)
    return _by_cell(results, rounds)
