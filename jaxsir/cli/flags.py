"""Groups of flags that several commands take."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Annotated, Any

import numpyro.distributions as dist
import typer

import jaxsir
from jaxsir.cli import common
from jaxsir.cli.common import Period
from jaxsir.mcmc.samplers import NAMES
from jaxsir.numerics.validation import enforce, positive

_GAMMA = "SHAPE,RATE"


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def prior_option(of: str) -> Any:
    return option(_GAMMA, f"A Gamma prior on {of}. One number holds it fixed.")


@dataclass(frozen=True, kw_only=True)
class DataFlags:
    """What to read."""

    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A text file or a workbook, - for standard input, the built-in data set "
            "abakaliki, or a fit saved as .nc.",
        ),
    ]
    population: Annotated[int | None, option("N", "Everyone, the cases too.")] = None
    column: Annotated[str | None, option("NAME", "The column of times or dates.")] = None
    count_column: Annotated[
        str | None, option("NAME[,NAME]", "The column of counts, or none for a line list.")
    ] = None
    date_format: Annotated[
        str | None, option("F", "How dates are written: %d/%m/%Y, excel, unix, or number for none.")
    ] = None
    resolution: Annotated[
        float | None,
        option("D", "The interval to which a time is known, or 0 if exact. For dates, 1 day."),
    ] = None
    until: Annotated[
        str | None, option("T", "The last time or date observed, if the outbreak may go on.")
    ] = None
    where: Annotated[
        list[str] | None,
        option(
            "COLUMN=VALUE[,VALUE]", "Keep these rows or, with !=, the others. It may be repeated."
        ),
    ] = None
    sum: Annotated[
        bool,
        typer.Option("--sum", help="Add up counts that share a time, as in a table by district."),
    ] = False
    cumulative: Annotated[
        bool | None,
        typer.Option("--cumulative/--no-cumulative", help="Whether the counts are running totals."),
    ] = None
    falls: Annotated[
        str, option("refuse|backfill", "If a total falls: refuse, or lower the earlier totals.")
    ] = "refuse"
    missing: Annotated[
        str, option("refuse|drop", "Cases with no time: refuse, or leave them out.")
    ] = "refuse"
    blanks: Annotated[
        str, option("refuse|zero", "Blank counts of new cases: refuse, or read them as none.")
    ] = "refuse"
    year: Annotated[
        int | None, option("YYYY", "The year of the first time, where the times have none.")
    ] = None
    year_column: Annotated[
        str | None, option("NAME", "The column of years, where the times are weeks or months.")
    ] = None
    weeks: Annotated[
        str | None, option("iso|mmwr", "Whose week numbers. By default ISO, unless headed MMWR.")
    ] = None

    def options(self) -> dict[str, Any]:
        """These flags, as keywords of `read_cases`."""
        return {f.name: getattr(self, f.name) for f in fields(DataFlags) if f.name != "source"}

    def read(self) -> jaxsir.Cases:
        """The cases, of which standard error is told at once."""
        cases = jaxsir.read_cases(self.source, **self.options())
        common.announce("", cases)
        return cases


@dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """The period, the priors and the sampler."""

    period: Period = "exponential"
    shape: Annotated[
        str | None, option("A|estimate", "The shape of a gamma or weibull period.")
    ] = None
    prior_beta: Annotated[str | None, prior_option("beta (by default 1,0.001)")] = None
    prior_r0: Annotated[
        str | None, prior_option("R0, in place of beta (with --until, by default 2,0.5)")
    ] = None
    prior_gamma: Annotated[str | None, prior_option("gamma (by default 1,0.001)")] = None
    mean_period: Annotated[
        str | None, option("M[,SD]", "What is known of the mean period. M alone holds it fixed.")
    ] = None
    prior_shape: Annotated[str | None, prior_option("an estimated shape (by default 2,0.5)")] = None
    sampler: Annotated[str, option("NAME", f"One of {', '.join(NAMES)}.")] = "auto"

    def model(self) -> dict[str, Any]:
        """These flags, as keywords of `fit` and `calibrate`."""
        (shape,) = values_or_estimate(self.shape, "--shape", range(1, 2))
        priors = self._priors()
        return {"period": self.period, "shape": shape, "priors": priors, "sampler": self.sampler}

    def _priors(self) -> dict[str, Any]:
        common.at_most_one({"--prior-beta": self.prior_beta, "--prior-r0": self.prior_r0})
        common.at_most_one({"--prior-gamma": self.prior_gamma, "--mean-period": self.mean_period})
        priors = {
            name: _prior(text, f"--prior-{name.lower()}")
            for name in ("beta", "R0", "gamma", "shape", "latent")
            if (text := getattr(self, f"prior_{name.lower()}", None)) is not None
        }
        if self.mean_period is not None:
            priors["mean_period"] = _mean_period_prior(self.mean_period)
        return priors


def given_flags(flags: Any) -> dict[str, Any]:
    """Those of a group that differ from their defaults."""
    return {f.name: value for f in fields(flags) if (value := getattr(flags, f.name)) != f.default}


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that takes a group of flags first the signature that Typer needs."""
    first, *own = inspect.signature(command).parameters.values()
    group = first.annotation

    @wraps(command)
    def expanded(**values: Any) -> None:
        command(group(**{field.name: values.pop(field.name) for field in fields(group)}), **values)

    parameters = [*own, *inspect.signature(group).parameters.values()]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded


def values_or_estimate(text: str | None, flag: str, counts: range) -> list[Any]:
    if text is None or text == "estimate":
        return [text]
    return common.numbers(text, flag, 'a number or "estimate"', counts)


def _prior(text: str, flag: str) -> Any:
    values = common.numbers(text, flag, f"{_GAMMA}, such as 2,0.5, or one number", range(1, 3))
    return values[0] if len(values) == 1 else dist.Gamma(*values, validate_args=False)


def _mean_period_prior(text: str) -> Any:
    values = common.numbers(text, "--mean-period", "M or M,SD, such as 11,4", range(1, 3))
    enforce(positive(value, "Each number of --mean-period") for value in values)
    return values[0] if len(values) == 1 else {"mean": values[0], "sd": values[1]}
