"""The flags and the output that `fit` shares with the commands that start from a fit."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Annotated, Any

import numpyro.distributions as dist
import typer

import jaxsir
from jaxsir.cli import common
from jaxsir.cli.common import AsJson, Period, Seed
from jaxsir.mcmc.samplers import NAMES
from jaxsir.models.families import unit_mean
from jaxsir.numerics.checks import InputError, enforce, positive

_GAMMA = "SHAPE,RATE"


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _prior_option(of: str) -> Any:
    return _option(_GAMMA, f"A Gamma prior on {of}. One number holds it fixed.")


@dataclass(frozen=True, kw_only=True)
class FitFlags:
    """What to read and how to fit it."""

    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A text or xlsx file, - for standard input, or the built-in data set abakaliki.",
        ),
    ]
    population: Annotated[int | None, _option("N", "Everyone, the cases too.")] = None
    column: Annotated[str | None, _option("NAME", "The column of times or dates.")] = None
    count_column: Annotated[str | None, _option("NAME", "The column of counts, if any.")] = None
    date_format: Annotated[str | None, _option("F", "How dates are written: %d/%m/%Y.")] = None
    resolution: Annotated[
        float | None,
        _option("D", "The interval to which a time is known, or 0 if exact. For dates, 1 day."),
    ] = None
    until: Annotated[
        str | None, _option("T", "The last time or date observed, if the outbreak may go on.")
    ] = None
    period: Period = "exponential"
    shape: Annotated[
        str | None, _option("A|estimate", "The shape of a gamma or weibull period.")
    ] = None
    latent: Annotated[
        str, _option("C|estimate", "A fixed latent period. A list, as in 0,2,4, fits each.")
    ] = "0"
    prior_beta: Annotated[str | None, _prior_option("beta (by default 1,0.001)")] = None
    prior_r0: Annotated[
        str | None, _prior_option("R0, in place of beta (with --until, by default 2,0.5)")
    ] = None
    prior_gamma: Annotated[str | None, _prior_option("gamma (by default 1,0.001)")] = None
    mean_period: Annotated[
        str | None, _option("M[,SD]", "What is known of the mean period. M alone holds it fixed.")
    ] = None
    prior_shape: Annotated[str | None, _prior_option("an estimated shape (by default 2,0.5)")] = (
        None
    )
    prior_latent: Annotated[str | None, _prior_option("an estimated latent period")] = None
    sampler: Annotated[str, _option("NAME", f"One of {', '.join(NAMES)}.")] = "auto"
    chains: Annotated[int, _option("K", "The number of chains.")] = 4
    draws: Annotated[
        int | None, _option("M", "Draws in each chain. By default, enough to converge.")
    ] = None
    warmup: Annotated[int | None, _option("W", "Steps in each chain before any are kept.")] = None
    seed: Seed = 0
    as_json: AsJson = False

    @property
    def latents(self) -> list[Any]:
        """The latent periods to fit."""
        return _values_or_estimate(self.latent, "--latent", range(1, 1000))

    def read(self) -> jaxsir.Cases:
        """The cases, of which standard error is told at once, since a fit may take a while."""
        names = "population", "resolution", "until", "column", "count_column", "date_format"
        cases = jaxsir.read_cases(self.source, **{name: getattr(self, name) for name in names})
        print(f"Read {cases}.", file=sys.stderr, flush=True)
        return cases

    def fitter(self) -> Callable[[jaxsir.Cases], list[jaxsir.Fit]]:
        """A function that fits each latent period. The flags are checked first."""
        key, latents = common.key_of(self.seed), self.latents
        (shape,) = _values_or_estimate(self.shape, "--shape", range(1, 2))
        names = "period", "sampler", "chains", "draws", "warmup"
        options = {name: getattr(self, name) for name in names}
        options |= {"shape": shape, "priors": self._priors(shape), "progress": True}
        if len(latents) == 1:
            return lambda cases: [jaxsir.fit(key, cases, latent=latents[0], **options)]
        return lambda cases: jaxsir.fit_latent_grid(key, cases, latents, **options)

    def _priors(self, shape: Any) -> dict[str, Any]:
        common.at_most_one({"--prior-beta": self.prior_beta, "--prior-r0": self.prior_r0})
        common.at_most_one({"--prior-gamma": self.prior_gamma, "--mean-period": self.mean_period})
        priors = {
            name: _prior(text, f"--prior-{name.lower()}")
            for name in ("beta", "R0", "gamma", "shape", "latent")
            if (text := getattr(self, f"prior_{name.lower()}")) is not None
        }
        if self.mean_period is not None:
            priors |= _mean_period_prior(self.mean_period, self.period, shape)
        return priors

    def as_text(self, results: list[jaxsir.Fit]) -> str:
        """The data, the model and each fit's table."""
        shape = "" if self.shape is None else f", shape {self.shape}"
        tables = "\n\n".join(_as_text(result, self.seed) for result in results)
        return (
            f"Data:    {self.source}: {results[0].cases}\nPeriod:  {self.period}{shape}\n{tables}"
        )


def with_fit_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that takes `FitFlags` first the signature from which Typer makes them."""
    shared = list(inspect.signature(FitFlags).parameters.values())
    own = list(inspect.signature(command).parameters.values())[1:]

    @wraps(command)
    def expanded(**values: Any) -> None:
        flags = FitFlags(**{field.name: values.pop(field.name) for field in fields(FitFlags)})
        command(flags, **values)

    parameters = [shared[0], *own, *shared[1:]]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded


def _values_or_estimate(text: str | None, flag: str, counts: range) -> list[Any]:
    if text is None or text == "estimate":
        return [text]
    return common.numbers(text, flag, 'a number or "estimate"', counts)


def _prior(text: str, flag: str) -> Any:
    values = common.numbers(text, flag, f"{_GAMMA}, such as 2,0.5, or one number", range(1, 3))
    return values[0] if len(values) == 1 else dist.Gamma(*values, validate_args=False)


def _mean_period_prior(text: str, period: str, shape: Any) -> dict[str, Any]:
    """The Gamma prior on gamma under which the mean period has the mean and sd in `text`."""
    values = common.numbers(text, "--mean-period", "M or M,SD, such as 11,4", range(1, 3))
    enforce(positive(value, "Each number of --mean-period") for value in values)
    if len(values) == 1:
        return {"mean_period": values[0]}
    mean, sd = values
    if mean / sd > 1e6:
        raise InputError(
            "The SD of --mean-period is next to nothing. Give M alone to hold it fixed."
        )
    concentration = 2 + (mean / sd) ** 2
    # With an estimated shape, gamma's prior already applies to 1 / mean_period.
    units = 1.0 if shape == "estimate" else unit_mean(period, shape)
    return {
        "gamma": dist.Gamma(concentration, mean * (concentration - 1) / units, validate_args=False)
    }


def as_object(result: jaxsir.Fit, seed: int) -> dict[str, Any]:
    """A fit, for JSON."""
    cases, (chains, draws) = result.cases, result.draws["beta"].shape
    return {
        "population": cases.population,
        "cases": cases.count,
        "resolution": cases.resolution,
        "column": cases.column,
        "count_column": cases.count_column,
        "first": cases.when(cases.removal_times[0]),
        "last": cases.when(cases.removal_times[-1]),
        "until": None if cases.until is None else cases.when(cases.until),
        "set_aside": cases.set_aside,
        "priors": result.priors,
        "sampler": result.sampler,
        "chains": chains,
        "draws": draws,
        "seed": seed,
        "converged": result.converged,
        "warnings": result.warnings,
        "parameters": result.summary(),
        "prior_overlap": result.prior_overlap,
        "seconds": result.seconds,
    }


def _as_text(result: jaxsir.Fit, seed: int) -> str:
    chains, draws = result.draws["beta"].shape
    priors = "; ".join(
        f"{name} {'' if text.startswith('fixed') else '~ '}{text}"
        for name, text in result.priors.items()
    )
    verdict = "converged" if result.converged else "NOT converged"
    run = f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws, seed {seed}"
    return f"Priors:  {priors}\nSampler: {result.sampler}, {run}: {verdict}\n\n{result.summary()}"
