"""The report of a simulation."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsir.analysis.sir.assumptions import on_periods
from jaxsir.models.sir import SIR
from jaxsir.numerics.atomic_writes import replacing
from jaxsir.numerics.wording import counted, number, span
from jaxsir.report import words
from jaxsir.report.pages import figures, markup
from jaxsir.report.pages.markup import Section, bullets
from jaxsir.report.pages.model_page import model_page
from jaxsir.report.pages.simulation_findings import findings
from jaxsir.report.pages.size_section import sizes_section
from jaxsir.report.plots import simulations as simulation_plots
from jaxsir.report.plots.simulations import DEFAULT_RUNS, Courses, draw_courses
from jaxsir.simulation.ensemble import ensemble
from jaxsir.simulation.methods import Method, Model, as_simulated
from jaxsir.simulation.results import Outbreak

DEFAULT_TITLE = "Simulated outbreaks"
_FAMILIES = {
    dist.Exponential: "exponential",
    dist.Delta: "fixed",
    dist.Gamma: "gamma",
    dist.Weibull: "weibull",
}


def write_simulation(
    path: str | os.PathLike[str],
    key: Array,
    model: Model,
    runs: int = 1_000,
    *,
    until: float | None = None,
    max_events: int | None = None,
    method: str = "exact",
    step: float | str | None = None,
    tolerance: float | None = None,
    title: str = DEFAULT_TITLE,
    time_unit: str | None = None,
    command: str | None = None,
) -> None:
    """Run an ensemble, and write one self-contained HTML page.

    The arguments are those of `ensemble`, and then those of `write_fit`.

    Raises:
        ValueError: For a bad path, an array of models, or initial cases with ages.
    """
    simulation_plots.require_one_fresh_model(model)
    unit = words.checked_unit(time_unit, False)
    with replacing(Path(path), ".html") as file:
        options: dict[str, Any] = {"until": until, "max_events": max_events, "method": method}
        options |= {"step": step, "tolerance": tolerance}
        outbreaks = ensemble(key, model, runs, **options)
        file.write(simulation_page(key, model, outbreaks, options, title, unit, command))


def simulation_page(
    key: Array,
    model: Model,
    outbreaks: Outbreak,
    options: dict[str, Any],
    title: str,
    unit: str,
    command: str | None,
) -> str:
    """The page's HTML, for the outbreaks that this key and these options of `ensemble` gave."""
    if not isinstance(model, SIR) or options["method"] != "exact":
        simulated = as_simulated(model, Method(options["method"]))
        return model_page(key, simulated, outbreaks, options, title, unit, command)
    simulation_plots.require_completed(outbreaks)
    runs, people = len(outbreaks.status), counted(model.population, "person", "people")
    courses = simulation_plots.courses_of(key, model, outbreaks.duration[:DEFAULT_RUNS], options)
    with figures.styled():
        sections = [
            *findings(model, outbreaks, "exact", unit),
            _assumptions(model, unit),
            _courses(courses, unit),
            sizes_section(outbreaks, unit),
            markup.command_section(command, "Every infection and removal is simulated exactly."),
        ]
    subtitle = f"{counted(runs, 'run')} among {people}, from {counted(model.initial, 'case')}"
    if (mean_period := _mean_period(model)) is not None:
        subtitle += f", with an R0 of {number(float(model.beta) * mean_period)}"
    return markup.page("Simulation report", title, f"{subtitle}.", sections)


def _mean_period(model: SIR) -> float | None:
    mean = float(model.mean_period)
    return mean if np.isfinite(mean) else None


def _assumptions(model: SIR, unit: str) -> Section:
    period, family = model.period, _FAMILIES.get(type(model.period), "custom")
    shape = float(period.concentration) if family in ("gamma", "weibull") else None
    mean = _mean_period(model)
    immune = f", {int(model.removed):,} already removed," * bool(model.removed)
    items = [
        f"All {model.population:,} people mix evenly, and nobody enters or leaves. They start "
        f"with {int(model.initial):,} newly infected{immune} and the rest susceptible.",
        f"A case makes infectious contacts at a rate of {number(float(model.beta))} per "
        f"{unit.removesuffix('s')}, which never changes. Nobody is infected twice.",
        f"A case is infectious from the moment of infection. {on_periods(family, shape)}"
        + ("" if mean is None else f" The mean period is {span(float(f'{mean:.4g}'), unit)}."),
    ]
    return Section("Assumptions", "What the model assumes", [bullets(items)])


def _courses(courses: Courses, unit: str) -> Section:
    runs = counted(len(courses.runs.infectious), "run")
    captions = {
        "infectious": f"The number infectious in the first {runs}. Any that died out at once lie "
        "along the axis. The deterministic curve is the same model without chance. It is not the "
        "average of the runs, which may fail to take off, or do so early or late.",
        "removed": "The number removed so far in the same runs.",
    }
    body = [
        figures.wide(partial(draw_courses, courses, name), f"The number {name}", caption, unit)
        for name, caption in captions.items()
    ]
    return Section("Runs", "The course of an outbreak", body)
