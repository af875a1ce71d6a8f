"""A fit as the commands print it, for people and as JSON."""

from typing import Any

import jaxsir
from jaxsir.analysis.summary import describe
from jaxsir.cli import common


def as_text(source: str, results: list[jaxsir.Fit]) -> str:
    """The data, the model, each fit's table, and beside those any doubts about the data."""
    cases, settings = results[0].cases, results[0]._model.settings
    tables = "\n\n".join([*map(_as_text, results), *map(common.as_warning, cases.warnings)])
    model = f"Period:  {settings['period']}\n" if "period" in settings else ""
    if "particles" in settings:
        events = on_events(settings["method"], settings["step"])
        model += f"Filter:  {settings['particles']:,} particles, {events}\n"
    return f"Data:    {source}: {cases}\n{model}{tables}"


def on_events(method: str | None, step: float | None) -> str:
    """Whether a filter has any error but Monte Carlo error."""
    if method in (None, "exact"):
        return "with exact events, so the only error is Monte Carlo error"
    return f"with events APPROXIMATED by {method} steps" + (f" of {step:.4g}" if step else "")


def on_priors(priors: dict[str, str]) -> str:
    """The priors in a line."""
    return "; ".join(
        f"{name} {'' if text.startswith('fixed') else '~ '}{text}" for name, text in priors.items()
    )


def as_object(result: jaxsir.Fit) -> dict[str, Any]:
    """A fit, for JSON."""
    cases, (chains, draws) = result.cases, result._shape
    settings = result._model.settings
    of_filter: dict[str, Any] = {
        k: settings[k] for k in ("method", "step", "particles") if k in settings
    }
    if result.states is not None and result.state_times is not None:
        of_filter["states"] = [
            {"time": cases.when(time)}
            | {"counts": {name: describe(each[..., row]) for name, each in result.states.items()}}
            for row, time in enumerate(result.state_times)
        ]
    return {
        **_of_data(cases),
        "resolution": cases.resolution,
        "column": cases.column,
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
        **of_filter,
    }


def _of_data(data: Any) -> dict[str, Any]:
    if isinstance(data, jaxsir.Observations):
        times = data.times
        own = {"rows": len(times), "columns": list(data.values), "start": data.when(data.start)}
    else:
        times = data.removal_times
        own = {
            "population": data.population,
            "cases": data.count,
            "count_column": data.count_column,
        }
    return own | {"first": data.when(times[0]), "last": data.when(times[-1])}


def _as_text(result: jaxsir.Fit) -> str:
    chains, draws = result._shape
    priors = on_priors(result.priors)
    verdict = "converged" if result.converged else "NOT converged"
    run = f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"
    run += "" if result.seed is None else f", seed {result.seed}"
    return f"Priors:  {priors}\nSampler: {result.sampler}, {run}: {verdict}\n\n{result.summary()}"
