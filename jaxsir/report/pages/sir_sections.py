"""What a simulation's report says of an SIR model that is simulated exactly."""

from functools import partial

import numpy as np
import numpyro.distributions as dist

from jaxsir.analysis.sir.assumptions import on_periods
from jaxsir.models.seir import SEIR
from jaxsir.models.sir import SIR
from jaxsir.numerics.wording import counted, number, span
from jaxsir.report.pages import figures
from jaxsir.report.pages.markup import Section, bullets
from jaxsir.report.plots.simulations import Courses, draw_courses
from jaxsir.simulation.results import Outbreak

_FAMILIES = {
    dist.Exponential: "exponential",
    dist.Delta: "fixed",
    dist.Gamma: "gamma",
    dist.Weibull: "weibull",
}


def described(
    model: SIR, outbreaks: Outbreak, courses: Courses, unit: str
) -> tuple[str, list[Section]]:
    """The page's subtitle, and its sections on the model and on the course of a run."""
    people = counted(model.population, "person", "people")
    subtitle = f"{counted(len(outbreaks.status), 'run')} among {people}, "
    subtitle += f"from {counted(model.initial, 'case')}"
    if (mean_period := _mean_period(model)) is not None:
        subtitle += f", with an R0 of {number(float(model.beta) * mean_period)}"
        subtitle += " in the community" * bool(model.groups)
        subtitle += " at first" * (model.change_at is not None)
    return f"{subtitle}.", [_assumptions(model, unit), _courses(courses, unit)]


def on_transmission(model: SIR | SEIR, unit: str) -> str:
    """Beta, its changes, and any imports and groups, in words."""
    each = unit.removesuffix("s")
    text = f"A case makes infectious contacts at a rate of {number(float(model.beta))} per {each}"
    if model.change_at is None or not len(model.change_at):
        text += ", which never changes."
    else:
        betas = zip(model.beta * np.cumprod(model.changes), model.change_at, strict=True)
        later = (f"{number(float(beta))} from {span(float(time), unit)} on" for beta, time in betas)
        text += f", then {', then '.join(later)}."
    if np.any(model.imports):
        text += (
            f" Contacts from outside come at a rate of {number(float(model.imports))} per {each}."
        )
    for name, beta in model.group_betas.items():
        sizes = (model.groups or {})[name]
        sizes = np.bincount(sizes[sizes >= 0])
        text += (
            f" It also infects each other member of its {name} at a rate of {number(float(beta))} "
            f"per {each}. Such groups number {len(sizes):,}, and the largest holds "
            f"{sizes.max(initial=0):,}."
        )
    return text


def on_mixing(model: SIR | SEIR) -> str:
    """Who meets whom, in a sentence."""
    how = "in the community and in their groups" if model.groups else "evenly"
    return f"All {model.population:,} people mix {how}, and nobody enters or leaves."


def _mean_period(model: SIR) -> float | None:
    mean = float(model.mean_period)
    return mean if np.isfinite(mean) else None


def _assumptions(model: SIR, unit: str) -> Section:
    period, family = model.period, _FAMILIES.get(type(model.period), "custom")
    shape = float(period.concentration) if family in ("gamma", "weibull") else None
    mean = _mean_period(model)
    immune = f", {int(model.removed):,} already removed," * bool(model.removed)
    items = [
        f"{on_mixing(model)} They start "
        f"with {int(model.initial):,} newly infected{immune} and the rest susceptible.",
        f"{on_transmission(model, unit)} Nobody is infected twice.",
        f"A case is infectious from the moment of infection. {on_periods(family, shape)}"
        + ("" if mean is None else f" The mean period is {span(float(f'{mean:.4g}'), unit)}."),
    ]
    return Section("Assumptions", "What the model assumes", [bullets(items)])


def _courses(courses: Courses, unit: str) -> Section:
    runs = counted(len(courses.runs.infectious), "run")
    curve = (
        " The deterministic curve is the same model without chance. It is not the average of the "
        "runs, which may fail to take off, or do so early or late."
    )
    captions = {
        "infectious": f"The number infectious in the first {runs}. Any that died out at once lie "
        f"along the axis.{curve * (courses.deterministic is not None)}",
        "removed": "The number removed so far in the same runs.",
    }
    body = [
        figures.wide(partial(draw_courses, courses, name), f"The number {name}", caption, unit)
        for name, caption in captions.items()
    ]
    return Section("Runs", "The course of an outbreak", body)
