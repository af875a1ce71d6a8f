"""Testing the method on outbreaks whose true values are known."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsir.analysis.calibration.result import Calibration, calibration_of
from jaxsir.analysis.ensembles.simulation_grid import axes_of
from jaxsir.analysis.fitting.chains import join, pick
from jaxsir.analysis.fitting.fit import Period
from jaxsir.analysis.fitting.result import held_parameters
from jaxsir.analysis.progress import progress_bar
from jaxsir.analysis.sir import calibration_rounds
from jaxsir.analysis.sir.calibration_rounds import Plan, Round
from jaxsir.mcmc.posterior import Posterior
from jaxsir.mcmc.samplers import SamplerChoice
from jaxsir.models.priors import Prior, Priors, priors_of
from jaxsir.numerics import devices, machine
from jaxsir.numerics.stopwatch import stopwatch
from jaxsir.numerics.validation import InputError, require_key, whole_number

# The textbook priors put rates near 1,000, which is no test of anything.
_DRAWN_BY_DEFAULT = {
    ("beta", "R0"): ("R0", 6.0, 3.0),
    ("gamma", "mean_period"): ("gamma", 10.0, 10.0),
}
_LARGEST_POPULATION = 10_000
_ROUNDS_PER_CALL = 5


def calibrate(
    key: Array,
    population: int,
    *,
    truth: Mapping[str, Any] | None = None,
    rounds: int = 1_000,
    period: Period = "exponential",
    shape: float | str | None = None,
    resolution: float = 0.0,
    until: float | None = None,
    priors: Mapping[str, Any] | None = None,
    sampler: SamplerChoice = "auto",
    draws: int = 199,
    thin: int | None = None,
    warmup: int = 600,
    progress: bool | None = None,
) -> Calibration:
    """Simulate outbreaks from one case, and fit each, all in one compiled program.

    Without `truth`, this is simulation-based calibration (Talts and others 2018): true values
    come from the priors, and their ranks among the posterior draws must be uniform. With it,
    the result is the bias, error and coverage of the estimates at those values.

    Args:
        key: A PRNG key.
        population: Everyone, the index case too.
        truth: True values by name: "beta" or "R0", "gamma" or "mean_period", and "shape" if it is
            estimated. Lists make a grid of every combination.
        rounds: The number of outbreaks, for each combination.
        period, shape, sampler, progress: As for `fit`.
        resolution: Record removals only to intervals of this width.
        until: Stop observing this long after the first removal, or the start of its interval.
        priors: As for `fit`. Without `truth`, the defaults are R0 ~ Gamma(6, 3) and
            gamma ~ Gamma(10, 10).
        draws: The draws kept of each fit's one chain.
        thin: The steps for each draw kept. By default, enough for the sampler and population.
        warmup: The steps before any is kept.

    Raises:
        ValueError: For a bad argument, before anything runs.
    """
    require_key(key)
    population = whole_number(population, "population", 2, _LARGEST_POPULATION)
    rounds = whole_number(rounds, "rounds", 1, 2**24)
    with jax.enable_x64(True), stopwatch() as seconds:
        example = _example(population, resolution, until, period, shape, priors, truth is None)
        chosen, pilot = calibration_rounds.samplers_for(sampler, example)
        usual = (
            2 if pilot is not None else math.ceil(10 + population / 5) * (1 + example.is_ongoing)
        )
        plan = Plan(
            population,
            chosen,
            pilot,
            whole_number(warmup, "warmup", 8, 2**20),
            whole_number(draws, "draws", 9, 2**20),
            whole_number(usual if thin is None else thin, "thin", 1, 2**20),
        )
        cells = [{}] if truth is None else _grid(truth, example)
        truths = [_as_priors(cell, example) if cell else example.priors for cell in cells]
        results = _run(key, example, truths, rounds, plan, progress)
    return calibration_of(results, cells, example, plan, held_parameters(example), seconds)


def _example(
    population: int,
    resolution: float,
    until: float | None,
    period: Period,
    shape: float | str | None,
    priors: Mapping[str, Any] | None,
    are_drawn_from: bool,
) -> Posterior:
    """An ordinary outbreak's posterior, whose removal times each round replaces."""
    if are_drawn_from and isinstance(priors, Mapping | None):
        priors = dict(priors or {})
        for names, (name, *gamma) in _DRAWN_BY_DEFAULT.items():
            if not set(names) & set(priors):
                priors[name] = dist.Gamma(*gamma)
    times = np.full(population, np.inf)
    times[: population // 2] = 2 * np.arange(population // 2) * (resolution or 1)
    model: dict[str, Any] = {"period": period, "shape": shape, "priors": priors}
    example = Posterior(times, population, resolution=resolution, until=until, **model)
    for prior in example.priors.each:
        if prior.is_improper:
            raise InputError(
                f"The prior on {prior.on}, {prior}, is improper, and some outbreaks will be too "
                "small to make up for that. Give a positive shape and rate."
            )
    return example


def _grid(truth: Mapping[str, Any], example: Posterior) -> list[dict[str, float]]:
    needs_shape = not example.priors.shape.is_fixed
    names = set(truth) if isinstance(truth, Mapping) else set()
    wanted = [{"beta", "R0"}, {"gamma", "mean_period"}] + [{"shape"}] * needs_shape
    if len(names) != len(wanted) or not all(names & choices for choices in wanted):
        raise InputError(
            "truth needs one of beta and R0, one of gamma and mean_period, and shape if that is "
            'estimated, as in {"R0": [1.5, 2], "gamma": 1}.'
        )
    axes = axes_of(truth).values()
    return [dict(zip(truth, map(float, cell), strict=True)) for cell in itertools.product(*axes)]


def _as_priors(cell: dict[str, float], example: Posterior) -> Priors:
    """True values, as priors that hold them."""
    known: Prior = example.priors.shape
    rates = {name: value for name, value in cell.items() if name != "shape"}
    return priors_of(rates, shape=cell.get("shape", known.value), latent=0.0, ongoing=False)


def _run(
    key: Array,
    example: Posterior,
    truths: list[Priors],
    rounds: int,
    plan: Plan,
    progress: bool | None,
) -> Round:
    """Every round, with leading axes (cell, round). Round k has the same key in every cell."""
    total = len(truths) * rounds
    what = f"{total:,} rounds of {plan.draws:,} draws"
    machine.require_memory(3 * 8 * 7 * total * plan.draws, what, "Ask for fewer.")
    per_call = _ROUNDS_PER_CALL * jax.device_count()
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *truths)

    def arguments(first: int) -> tuple[Any, ...]:
        cell, round_ = divmod(np.minimum(first + np.arange(per_call), total - 1), rounds)
        return (round_.astype(np.uint32), pick(stacked, cell)), (key, example)

    with progress_bar(f"Simulating and fitting {total:,} outbreaks", total, progress) as report:
        program = devices.Program(calibration_rounds.rounds, *arguments(0), plan)

        def work(first: int, _stopped: Callable[[], bool]) -> Round:
            result = pick(jax.device_get(program(*arguments(first))), np.s_[: total - first])
            report(len(result.cases))
            return result

        results = join(devices.on_workers(work, range(0, total, per_call)), 0)
    return jax.tree.map(lambda leaf: leaf.reshape(len(truths), rounds, *leaf.shape[1:]), results)
