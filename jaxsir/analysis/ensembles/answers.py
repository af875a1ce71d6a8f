"""What an ensemble says, with the Monte Carlo error of each figure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsir.analysis.ensembles import branching_process
from jaxsir.analysis.summary import Summary, describe, major_outbreak_size
from jaxsir.numerics.validation import InputError, as_numbers, non_negative, one_number
from jaxsir.simulation.methods import Model
from jaxsir.simulation.results import Outbreak, Status, message_for

QUANTITIES = ("final_size", "duration", "peak", "peak_time")
_LEVELS = {"q2.5": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q97.5": 0.975}


class Chance(NamedTuple):
    """A share of the runs, and its Monte Carlo error. In a grid, both are arrays."""

    value: Any
    error: Any

    def __str__(self) -> str:
        return repr(self) if np.ndim(self.value) else f"{self.value:.2%} +- {self.error:.2%}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Answers:
    """The outcome of `answers`. What was not asked for is None.

    Attributes:
        runs: The runs that the figures rest on.
        major_from: The fewest infections, the initial cases aside, that make an outbreak major.
        probability_major: The chance of one.
        branching_probability: That chance in the limit of a large population, where it is known.
        probability_extinct: The chance that nobody was infected at some time up to `extinct_by`.
        probability_above_threshold: The chance of more than `threshold` infectious at once.
        errors: The Monte Carlo error of each figure of `summary()`.
        bands, band_errors: With a grid, quantiles over its times for each compartment, as in
            `bands["infectious"]["q97.5"]`. They are NaN at times that some run did not reach.
        warnings: What a reader must know.
    """

    runs: int
    major_from: int
    probability_major: Chance
    branching_probability: float | None
    probability_extinct: Chance | None
    probability_above_threshold: Chance | None
    errors: Summary
    bands: dict[str, dict[str, np.ndarray]] | None
    band_errors: dict[str, dict[str, np.ndarray]] | None
    warnings: list[str]
    _summary: Summary

    def summary(self) -> Summary:
        """Statistics of `final_size`, `duration`, `peak` and `peak_time`. Prints as a table.

        A grid adds `peak_incidence` and `peak_incidence_time`: the most infections between two of
        its times, and the earlier of those.
        """
        return self._summary

    def __repr__(self) -> str:
        limit = self.branching_probability
        lines = [
            f"Chance of a major outbreak, of {self.major_from:,} infections or more: "
            f"{self.probability_major}"
            + ("" if limit is None else f" (branching process: {limit:.2%})")
        ]
        asked = {"extinction": self.probability_extinct}
        asked["passing the threshold"] = self.probability_above_threshold
        lines += [f"Chance of {what}: {chance}" for what, chance in asked.items() if chance]
        return "\n".join(
            [*lines, "", str(self._summary), "", "Monte Carlo errors", str(self.errors)]
        )


def answers(
    model: Model,
    outbreaks: Outbreak,
    *,
    times: ArrayLike | None = None,
    threshold: float | None = None,
    extinct_by: float | None = None,
) -> Answers:
    """Summarise an ensemble of one model.

    Args:
        model: The model that was simulated.
        outbreaks: Its runs. Any that are `INVALID` are left out, with a warning.
        times: The times of their grid, if they have one.
        threshold: A number infectious at once, such as the beds, whose passing is of interest.
        extinct_by: A time by which extinction is of interest.

    Raises:
        ValueError: For a bad argument, an array of models, or runs that are all `INVALID`.
    """
    if not isinstance(model, Model) or not isinstance(outbreaks, Outbreak):
        raise InputError("answers takes a model, and then the result of jaxsir.ensemble for it.")
    if model.batch_shape or np.ndim(outbreaks.status) != 1:
        raise InputError("answers takes one axis of runs of one model. See jaxsir.simulate_grid.")
    warnings = list(on_statuses(outbreaks))
    runs = jax.tree.map(np.asarray, outbreaks)
    if (is_invalid := runs.status == Status.INVALID).all():
        raise InputError(message_for(Status.INVALID, runs))
    runs = jax.tree.map(itemgetter(~is_invalid), runs) if is_invalid.any() else runs
    values = {name: getattr(runs, name) for name in QUANTITIES} | _incidence(runs, times, warnings)
    above = None
    if threshold is not None:
        above = chance_of(runs.peak > one_number(threshold, "The threshold", non_negative))
    major_from, is_major = major_runs(model, runs)
    grid = {} if runs.grid is None else runs.grid._asdict()
    bands = {name: _quantiles(np.where(each < 0, np.nan, each)) for name, each in grid.items()}
    return Answers(
        runs=len(runs.status),
        major_from=int(major_from),
        probability_major=chance_of(is_major),
        branching_probability=branching_process.probability_major(model),
        probability_extinct=None if extinct_by is None else _extinct(runs, extinct_by, warnings),
        probability_above_threshold=above,
        _summary=Summary({name: describe(each) for name, each in values.items()}),
        errors=Summary({name: _errors(each) for name, each in values.items()}),
        bands={name: band[0] for name, band in bands.items()} or None,
        band_errors={name: band[1] for name, band in bands.items()} or None,
        warnings=warnings,
    )


def major_runs(model: Model, outbreaks: Outbreak) -> tuple[np.ndarray, np.ndarray]:
    """The fewest infections that make an outbreak of each model major, and which runs had them."""
    already = model._start()[-1]
    sizes, places = np.unique(getattr(model, "population", 1), return_inverse=True)
    least = np.array([major_outbreak_size(size) for size in sizes])[places]
    least = least.reshape(np.shape(getattr(model, "population", 1))) - 1
    return least, outbreaks.final_size >= already + least


def chance_of(happened: np.ndarray) -> Chance:
    """The error is half the Wilson interval of one standard error, so it is never 0."""
    share, runs = np.mean(happened, -1), happened.shape[-1]
    error = np.sqrt(share * (1 - share) / runs + 0.25 / runs**2) / (1 + 1 / runs)
    return Chance(share, error) if happened.ndim > 1 else Chance(float(share), float(error))


def on_statuses(outbreaks: Outbreak) -> Iterator[str]:
    """A warning for each way in which some runs did not finish."""
    for status in list(Status)[1:]:
        if not (ended := np.asarray(outbreaks.status) == status).any():
            continue
        share = f"{ended.sum():,} of {ended.size:,} runs"
        if status == Status.HORIZON:
            yield (
                f"{share} were still going at time {np.asarray(outbreaks.duration)[ended][0]:g}. "
                "Their figures describe the outbreak up to then, not its end."
            )
        else:
            fate = "are left out" if status == Status.INVALID else "count only up to then"
            reason = message_for(status, outbreaks)
            yield f"{share} have the status {status.name.lower()}, and {fate}. {reason}"


def _extinct(runs: Outbreak, given: float, warnings: list[str]) -> Chance:
    by = np.asarray(one_number(given, "extinct_by", non_negative), runs.duration.dtype)[()]
    is_extinct = runs.extinction_time <= by
    is_short = runs.duration < by * (1 - 4 * np.finfo(by.dtype).eps)
    is_unknown = ~is_extinct & is_short & (runs.status != Status.FINISHED)
    if is_unknown.any():
        warnings.append(
            f"{is_unknown.sum():,} runs were cut short before time {by:g} and had not died out, "
            "so the chance of extinction by then may be higher."
        )
    return chance_of(is_extinct)


def _incidence(runs: Outbreak, given: Any, warnings: list[str]) -> dict[str, np.ndarray]:
    if given is None and runs.grid is None:
        return {}
    times = None if given is None else as_numbers(given, "times")
    if times is None or runs.grid is None or times.shape != runs.cases_so_far.shape[1:]:
        raise InputError("times must be those of the runs' grid, as in Save(times=times).")
    if len(times) < 2:
        return {}
    if not np.allclose(np.diff(times), times[1] - times[0], rtol=1e-3, atol=0):
        warnings.append("The grid's times are unevenly spaced, so incidence is not comparable.")
    incidence = np.where(runs.cases_so_far[:, 1:] < 0, 0, np.diff(runs.cases_so_far))
    return {"peak_incidence": incidence.max(1), "peak_incidence_time": times[incidence.argmax(1)]}


def _quantiles(values: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """Over the first axis. An error is half the gap between the ranks one binomial sd away."""
    levels = np.array(list(_LEVELS.values()))
    slack = np.sqrt(levels * (1 - levels) / len(values))
    around = np.clip([levels - slack, levels, levels + slack], 0, 1)
    low, middle, high = np.quantile(values, around, axis=0)
    return dict(zip(_LEVELS, middle, strict=True)), dict(
        zip(_LEVELS, (high - low) / 2, strict=True)
    )


def _errors(values: np.ndarray) -> dict[str, float]:
    squares, root = (values - values.mean(dtype=float)) ** 2, math.sqrt(len(values))
    sd, quantiles = math.sqrt(squares.mean(dtype=float)), _quantiles(values)[1]
    errors = {"mean": sd / root, "sd": squares.std(dtype=float) / (2 * sd * root) if sd else 0}
    errors |= {name: quantiles[name] for name in ("q2.5", "median", "q97.5")}
    return {name: float(error) if len(values) > 1 else math.nan for name, error in errors.items()}
