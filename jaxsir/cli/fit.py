"""`jaxsir fit`."""

import sys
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


def _prior_option(of: str) -> Any:
    return typer.Option(metavar=_GAMMA, help=f"A Gamma prior on {of}. One number holds it fixed.")


def fit(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE", help="A file of removal times, or the built-in data set abakaliki."
        ),
    ],
    *,
    population: Annotated[
        int | None, typer.Option(metavar="N", help="Everyone, the cases too.")
    ] = None,
    period: Period = "exponential",
    shape: Annotated[
        str | None,
        typer.Option(metavar="A|estimate", help="The shape of a gamma or weibull period."),
    ] = None,
    latent: Annotated[
        str,
        typer.Option(
            metavar="C|estimate", help="A fixed latent period. A list, as in 0,2,4, fits each."
        ),
    ] = "0",
    resolution: Annotated[
        float | None,
        typer.Option(
            metavar="D", help="How finely times were recorded. Only 0, exact, is supported."
        ),
    ] = None,
    prior_beta: Annotated[str | None, _prior_option("beta (by default 1,0.001)")] = None,
    prior_r0: Annotated[str | None, _prior_option("R0, in place of beta")] = None,
    prior_gamma: Annotated[str | None, _prior_option("gamma (by default 1,0.001)")] = None,
    mean_period: Annotated[
        str | None,
        typer.Option(
            metavar="M[,SD]", help="What is known of the mean period. M alone holds it fixed."
        ),
    ] = None,
    prior_shape: Annotated[
        str | None, _prior_option("an estimated shape (by default 2,0.5)")
    ] = None,
    prior_latent: Annotated[str | None, _prior_option("an estimated latent period")] = None,
    sampler: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(NAMES)}.")
    ] = "auto",
    chains: Annotated[int, typer.Option(metavar="K", help="The number of chains.")] = 4,
    draws: Annotated[
        int | None,
        typer.Option(metavar="M", help="Draws in each chain. By default, enough to converge."),
    ] = None,
    warmup: Annotated[
        int | None, typer.Option(metavar="W", help="Steps in each chain before any are kept.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Infer the rates of an outbreak that is over, from its removal times."""
    key = common.key_of(seed)
    common.at_most_one({"--prior-beta": prior_beta, "--prior-r0": prior_r0})
    common.at_most_one({"--prior-gamma": prior_gamma, "--mean-period": mean_period})
    (known_shape,) = _values_or_estimate(shape, "--shape", range(1, 2))
    latents = _values_or_estimate(latent, "--latent", range(1, 1000))
    texts = {
        "beta": prior_beta,
        "R0": prior_r0,
        "gamma": prior_gamma,
        "shape": prior_shape,
        "latent": prior_latent,
    }
    priors = {
        name: _prior(text, f"--prior-{name.lower()}")
        for name, text in texts.items()
        if text is not None
    }
    if mean_period is not None:
        priors |= _mean_period_prior(mean_period, period, known_shape)

    cases = jaxsir.read_cases(source, population=population, resolution=resolution)
    options: dict[str, Any] = {
        "period": period,
        "shape": known_shape,
        "priors": priors,
        "progress": True,
    }
    options |= {"sampler": sampler, "chains": chains, "draws": draws, "warmup": warmup}
    if len(latents) == 1:
        fits = [jaxsir.fit(key, cases, latent=latents[0], **options)]
    else:
        fits = jaxsir.fit_latent_grid(key, cases, latents, **options)

    if as_json:
        print(f"Read {cases}.", file=sys.stderr)
        objects = [_as_object(result, seed) for result in fits]
        common.print_json(objects[0] if len(fits) == 1 else {"latents": latents, "fits": objects})
    else:
        print(f"Data:    {source}: {cases}")
        print(f"Period:  {period}" + ("" if shape is None else f", shape {shape}"))
        print("\n\n".join(_as_text(result, seed) for result in fits))
    common.print_notes(
        dict.fromkeys(text for result in fits for text in result.warnings), fits[0].seconds
    )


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


def _as_object(result: jaxsir.Fit, seed: int) -> dict[str, Any]:
    chains, draws = result.draws["beta"].shape
    return {
        "population": result.cases.population,
        "cases": result.cases.count,
        "resolution": result.cases.resolution,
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
