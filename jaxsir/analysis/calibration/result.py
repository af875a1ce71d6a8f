"""What many refits say of the method: ranks, bias, error and coverage."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from jaxsir.analysis.fitted_model import RefitSummary, Round
from jaxsir.analysis.summary import Summary, major_outbreak_size
from jaxsir.numerics.validation import InputError

FALSE_ALARM_RATE = 0.01
# It fits households, where a round is a whole study.
QUADRATURE = "quadrature"
_BINS = 10
_FEWEST_FOR_A_TEST = 5 * _BINS
# Beyond this, a fit's draws are worth under a fifth as many independent ones.
_HIGHEST_AUTOCORRELATION = 0.67


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration:
    """The outcome of `calibrate`. Its arrays have axes (combination of true values, round).

    Attributes:
        cases: The cases recorded in each outbreak.
        truth, estimates: Each quantity's true value, and its posterior mean.
        ranks: How many of a fit's draws lie below the true value. Ties are split at random.
        uniformity: For each quantity, the "histogram" of its ranks and the "p_value" of a
            chi-square test that they are uniform. Empty at fixed true values, where they are not.
        passed: Whether no test rejects, at a false-alarm rate of 1% over all. None with no test.
        accuracy: For each combination, its "truth". Then, for "all" outbreaks, and the "major" and
            "minor" apart, the number of "outbreaks" and, under "parameters", each one's `bias`,
            `rmse` and the `coverage` of its central 95% interval, with Monte Carlo errors.
        major_from: The fewest cases that make a major outbreak.
    """

    population: int
    sampler: str
    priors: dict[str, str]
    draws: int
    cases: np.ndarray
    truth: dict[str, np.ndarray]
    estimates: dict[str, np.ndarray]
    ranks: dict[str, np.ndarray]
    uniformity: dict[str, dict[str, Any]]
    passed: bool | None
    accuracy: list[dict[str, Any]]
    major_from: int
    warnings: list[str]
    seconds: dict[str, float]

    def __repr__(self) -> str:
        is_study = self.sampler == QUADRATURE
        noun = "studies" if is_study else "outbreaks"
        parts = [f"{self.cases.size:,} {noun} among {self.population:,}, fitted by {self.sampler}"]
        if self.uniformity:
            tests = {
                name: {f"{100 * b // _BINS}%": n for b, n in enumerate(test["histogram"])}
                | {"p_value": test["p_value"]}
                for name, test in self.uniformity.items()
            }
            verdict = {True: "passed", False: "FAILED", None: "too few to judge"}[self.passed]
            return "\n".join([*parts, f"Ranks of the true values: {verdict}", str(Summary(tests))])
        for cell in self.accuracy:
            values = ", ".join(f"{name} {value:g}" for name, value in cell["truth"].items())
            sizes = {"major": f" ({self.major_from} cases or more)"}
            parts += [
                f"{values}: {group}{sizes.get(group, '')}, {cell[group]['outbreaks']:,} {noun}\n"
                + str(cell[group]["parameters"])
                for group in (["all"] if is_study else ["all", "major", "minor"])
            ]
        return "\n\n".join(part.rstrip() for part in parts)


def calibration_of(
    results: Round,
    cells: list[dict[str, float]],
    plan: RefitSummary,
    seconds: dict[str, float],
) -> Calibration:
    """Judge the rounds. A cell with no values stands for values drawn from the priors."""
    if failed := int(np.sum(~results.possible)):
        raise InputError(
            f"{failed:,} of the outbreaks could not be simulated, or are impossible under the "
            "priors of the fit. Check that the priors allow the true values."
            + " Or raise --particles, --warmup or --resolution."
            * (plan.sampler == "particle")
        )
    is_drawn = not cells[0]
    names = plan.quantities
    truth = {name: results.truth[name] for name in names}
    estimates = {name: results.draws[name].mean(-1) for name in names}
    ranks = {name: _ranks(truth[name], results.draws[name]) for name in names}
    uniformity = {name: _uniformity(ranks[name], plan.draws) for name in names if is_drawn}
    passed = None
    if is_drawn and results.cases.size >= _FEWEST_FOR_A_TEST:
        passed = min(test["p_value"] for test in uniformity.values()) > FALSE_ALARM_RATE / len(
            names
        )

    def accuracy(cell: int, kept: np.ndarray) -> dict[str, Any]:
        rows = {
            name: _accuracy(
                (estimates[name] - truth[name])[cell, kept], ranks[name][cell, kept], plan
            )
            for name in names
            if name != "infection_time_sum" and kept.any()
        }
        return {"outbreaks": int(kept.sum()), "parameters": Summary(rows)}

    major_from = major_outbreak_size(plan.population)
    groups = [
        {"all": n >= 0, "major": n >= major_from, "minor": n < major_from} for n in results.cases
    ]
    return Calibration(
        population=plan.population,
        sampler=plan.sampler,
        priors=plan.priors,
        draws=plan.draws,
        cases=results.cases,
        truth=truth,
        estimates=estimates,
        ranks=ranks,
        uniformity=uniformity,
        passed=passed,
        accuracy=[
            {"truth": cell} | {name: accuracy(index, kept) for name, kept in groups[index].items()}
            for index, cell in enumerate(cells)
        ],
        major_from=major_from,
        warnings=_on_mixing({name: results.draws[name] for name in names}, truth, plan),
        seconds=seconds,
    )


def _ranks(truth: np.ndarray, draws: np.ndarray) -> np.ndarray:
    below, tied = (draws < truth[..., None]).sum(-1), (draws == truth[..., None]).sum(-1)
    return below + np.random.default_rng(0).integers(tied + 1)


def _uniformity(ranks: np.ndarray, draws: int) -> dict[str, Any]:
    bin_of = _BINS * np.arange(draws + 1) // (draws + 1)
    seen = np.bincount(bin_of[ranks.ravel()], minlength=_BINS)
    expected = ranks.size * np.bincount(bin_of) / (draws + 1)
    p_value = chdtrc(_BINS - 1, np.sum((seen - expected) ** 2 / expected))
    return {"histogram": seen.tolist(), "p_value": float(p_value)}


def _accuracy(errors: np.ndarray, ranks: np.ndarray, plan: RefitSummary) -> dict[str, float]:
    def standard_error(values: np.ndarray) -> float:
        return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan

    # The share of each rank's slice of the posterior that lies within the central 95%.
    low, high = ranks / (plan.draws + 1), (ranks + 1) / (plan.draws + 1)
    covered = np.maximum(np.minimum(high, 0.975) - np.maximum(low, 0.025), 0) / (high - low)
    return {
        "bias": float(errors.mean()),
        "bias_error": standard_error(errors),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "coverage": float(covered.mean()),
        "coverage_error": standard_error(covered),
    }


def _on_mixing(
    draws: dict[str, np.ndarray], truth: dict[str, np.ndarray], plan: RefitSummary
) -> list[str]:
    """A warning if the kept draws are too alike, which bends the ranks of a correct sampler."""
    is_slow = np.zeros((), bool)
    for name, values in draws.items():
        centred = values - values.mean(-1, keepdims=True)
        lagged = (centred[..., 1:] * centred[..., :-1]).sum(-1)
        is_alike = lagged >= _HIGHEST_AUTOCORRELATION * (centred**2).sum(-1)
        # The data may leave a quantity no freedom, as known infections do their sum.
        is_known = np.isclose(values, truth[name][..., None], 1e-12, 1e-12).all(-1)
        is_slow = is_slow | (is_alike & ~is_known)
    if is_slow.mean() <= 0.1:
        return []
    return [
        f"In {is_slow.mean():.0%} of the fits, successive draws are much alike. That piles ranks "
        "at both ends and lowers coverage, even for a correct sampler. "
        f"Raise --thin from {plan.thin}."
    ]
