"""A fit as the commands print it, for people and as JSON."""

from typing import Any

import jaxsir
from jaxsir.cli import common


def as_text(source: str, results: list[jaxsir.Fit]) -> str:
    """The data, the model, each fit's table, and beside those any doubts about the data."""
    cases, period = results[0].cases, results[0]._model.settings.get("period")
    tables = "\n\n".join([*map(_as_text, results), *map(common.as_warning, cases.warnings)])
    model = f"Period:  {period}\n" * (period is not None)
    return f"Data:    {source}: {cases}\n{model}{tables}"


def as_object(result: jaxsir.Fit) -> dict[str, Any]:
    """A fit, for JSON."""
    cases, (chains, draws) = result.cases, result._shape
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
        "seed": result.seed,
        "converged": result.converged,
        "warnings": result.warnings,
        "parameters": result.summary(),
        "prior_overlap": result.prior_overlap,
        "seconds": result.seconds,
    }


def _as_text(result: jaxsir.Fit) -> str:
    chains, draws = result._shape
    priors = "; ".join(
        f"{name} {'' if text.startswith('fixed') else '~ '}{text}"
        for name, text in result.priors.items()
    )
    verdict = "converged" if result.converged else "NOT converged"
    run = f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"
    run += "" if result.seed is None else f", seed {result.seed}"
    return f"Priors:  {priors}\nSampler: {result.sampler}, {run}: {verdict}\n\n{result.summary()}"
