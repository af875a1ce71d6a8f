"""`jaxsir calibrate`."""

import re
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import typer

import jaxsir
from jaxsir.cli import common
from jaxsir.cli.common import AsJson, Seed
from jaxsir.cli.flags import MODEL_OPTIONS, ModelFlags, option, with_flags
from jaxsir.cli.group_flags import Ascertainment, GroupFlags
from jaxsir.numerics.validation import InputError, enforce, non_negative, positive

_FIELDS = ("population", "sampler", "priors", "draws", "passed", "uniformity", "major_from")


def _true(of: str) -> Any:
    return option("V[,V...]", f"True values of {of}.")


@dataclass(frozen=True, kw_only=True)
class CalibrateFlags(GroupFlags, ModelFlags):
    """The model, and any groups."""


@with_flags
def calibrate(
    flags: CalibrateFlags,
    *,
    population: Annotated[int | None, option("N", "Everyone, the index case too.")] = None,
    true: Annotated[
        list[str] | None, option("NAME=V[,V...]", "True values of any unknown. Repeatable.")
    ] = None,
    true_r0: Annotated[str | None, _true("R0")] = None,
    true_beta: Annotated[str | None, _true("beta, in place of R0")] = None,
    true_mean_period: Annotated[str | None, _true("the mean period")] = None,
    true_gamma: Annotated[str | None, _true("gamma, in place of the mean period")] = None,
    true_shape: Annotated[str | None, _true("an estimated shape")] = None,
    rounds: Annotated[int, option("M", "Outbreaks for each combination of true values.")] = 1000,
    resolution: Annotated[float, option("D", "Record removals only to intervals of D.")] = 0,
    until: Annotated[float | None, option("T", "Stop observing T after the first removal.")] = None,
    intervals: Annotated[
        str | None, option("D,D,...", "In place of those two, each interval's days: 31,28,31.")
    ] = None,
    known_infections: Annotated[
        float, option("SHARE", "The share of people whose infection time is recorded.")
    ] = 0,
    households: Annotated[
        str | None, option("SIZE:COUNT,...", "Simulate only the numbers infected in so many.")
    ] = None,
    ascertainment: Ascertainment = None,
    simulate_only: Annotated[
        bool, typer.Option("--simulate-only", help="Summarise the outbreaks, and fit none.")
    ] = False,
    draws: Annotated[int, option("M", "The draws kept of each fit.")] = 199,
    thin: Annotated[int | None, option("K", "The steps for each draw kept.")] = None,
    warmup: Annotated[int, option("W", "The steps before any is kept.")] = 600,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Test the method on simulated outbreaks, each fitted again.

    With true values, it gives bias, error and coverage at every combination of them. Without, it
    draws them from the priors (by default R0 ~ Gamma(6, 3) and gamma ~ Gamma(10, 10)), and tests
    that their ranks among the posterior draws are uniform.
    """
    given = {"R0": true_r0, "beta": true_beta, "mean_period": true_mean_period}
    given |= {"gamma": true_gamma, "shape": true_shape}
    texts = [f"{name}={text}" for name, text in given.items() if text is not None]
    truth = {
        name: common.numbers(text, _flag(name), "numbers, such as 1.5,2", range(1, 10_000))
        for name, text in common.named_texts([*texts, *(true or [])], "--true").items()
    }
    from jaxsir.analysis.observed.problem import needs_particles
    from jaxsir.numerics.stopwatch import stopwatch

    key, options = common.key_of(seed), replace(flags.options(), latent=flags.one_latent())
    population, groups = flags.everyone(population) if flags.groupings else (population, None)
    if population is None and options.model is None and households is None:
        raise InputError("Give --population N, --model FILE.toml or --households SIZE:COUNT.")
    records: dict[str, Any] = {
        "intervals": None if intervals is None else _days(intervals),
        "known_infections": known_infections,
        "households": None if households is None else _households(households),
        "ascertainment": ascertainment,
    }
    by_particles = bool(groups) or any(records.values()) or needs_particles(None, options)
    for pair in () if by_particles else (("R0", "beta"), ("mean_period", "gamma")):
        if (truth or simulate_only) and sum(name in truth for name in pair) != 1:
            raise InputError(f"Give one of {' and '.join(map(_flag, pair))}.")
    model = {name: getattr(options, name) for name in (*MODEL_OPTIONS, "priors", "sampler")}
    if simulate_only:
        if any(records.values()):
            flag = next(filter(records.get, records)).replace("_", "-")
            raise InputError(f"--simulate-only makes no records. Leave out --{flag}.")
        if by_particles or options.latent or population is None:
            raise InputError("--simulate-only is for the plain SIR model. Use jaxsir simulate.")
        if resolution or until is not None or model["priors"] or options.sampler != "auto":
            raise InputError("--simulate-only takes no priors, sampler, --resolution or --until.")
        with stopwatch() as seconds:
            grid = _simulated(key, population, truth, rounds, model["period"], options.shape)
        text, warnings, figures = str(grid), [], {"population": population, "grid": grid.cells()}
    else:
        model |= {"rounds": rounds, "draws": draws, "thin": thin, "warmup": warmup}
        model |= {"resolution": resolution, "until": until, "progress": True}
        model |= {"latent": options.latent, "groups": groups} | records
        result = jaxsir.calibrate(key, population, truth=truth or None, **model)
        text, warnings, seconds = str(result), result.warnings, result.seconds
        figures = {name: getattr(result, name) for name in (*_FIELDS, "accuracy")}
    if as_json:
        shared = {"rounds": rounds, "seed": seed, "warnings": warnings, "seconds": seconds}
        common.print_json(figures | shared)
    else:
        print(text)
    common.print_notes(warnings, seconds)


def _days(text: str) -> list[float]:
    days = common.numbers(text, "--intervals", "days, such as 31,28,31", range(1, 10_000))
    return [int(each) if each.is_integer() else each for each in days]


def _households(text: str) -> dict[int, int]:
    pairs = [re.fullmatch(r"\s*([0-9]+)\s*:\s*([0-9]+)\s*", each) for each in text.split(",")]
    found = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(found) < len(pairs):
        raise InputError("--households needs each size once with its count, such as 2:50,3:40.")
    return found


def _flag(name: str) -> str:
    is_familiar = name in ("R0", "beta", "mean_period", "gamma", "shape")
    return f"--true-{name.lower().replace('_', '-')}" if is_familiar else f"--true {name}"


def _simulated(
    key: Any, population: int, truth: dict[str, Any], runs: int, period: str, known_shape: Any
) -> "jaxsir.SimulationGrid":
    from jaxsir.models.periods.families import named_period, unit_mean

    if (known_shape == "estimate") != ("shape" in truth):
        raise InputError("--true-shape and --shape estimate go together.")
    enforce(
        (non_negative if name in ("R0", "beta") else positive)(np.array(values), _flag(name))
        for name, values in truth.items()
    )

    def model(**values: np.ndarray) -> "jaxsir.SIR":
        shape = values.get("shape", known_shape)
        shapes, places = np.unique(shape, return_inverse=True) if shape is not None else ([None], 0)
        units = np.array([unit_mean(period, each) for each in shapes])[places]
        gamma = values["gamma"] if "gamma" in values else units / values["mean_period"]
        beta = values["beta"] if "beta" in values else values["R0"] * gamma / units
        return jaxsir.SIR(population, beta, named_period(period, shape, gamma))

    return jaxsir.simulate_grid(key, model, truth, runs)
