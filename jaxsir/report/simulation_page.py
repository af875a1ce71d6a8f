"""The report of a simulation."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsir.analysis.summary import major_outbreak_size
from jaxsir.models.sir import SIR
from jaxsir.numerics.files import replacing
from jaxsir.report import figures, markup, simulation_plots, words
from jaxsir.report.findings import on_periods
from jaxsir.report.markup import Section, bullets, headline, headlines, note, table, tag
from jaxsir.report.simulation_plots import USUAL_RUNS, Courses, draw_courses, plot_final_size
from jaxsir.report.words import counted, median_and_range, number
from jaxsir.simulation.ensemble import ensemble
from jaxsir.simulation.results import Outbreak, Status

USUAL_TITLE = "Simulated outbreaks"
# Major outbreaks that are rarer than this do not describe the model.
_NOTABLE_SHARE = 0.05
_FAMILIES = {
    dist.Exponential: "exponential",
    dist.Delta: "fixed",
    dist.Gamma: "gamma",
    dist.Weibull: "weibull",
}


def write_simulation(
    path: str | os.PathLike[str],
    key: Array,
    model: SIR,
    runs: int = 1_000,
    *,
    until: float | None = None,
    title: str = USUAL_TITLE,
    time_unit: str | None = None,
    command: str | None = None,
) -> None:
    """Run `ensemble(key, model, runs, until=until)`, and write one self-contained HTML page.

    The other arguments are those of `write_fit`.

    Raises:
        ValueError: For a bad path, an array of models, or initial cases with ages.
    """
    simulation_plots.require_one_fresh_model(model)
    unit = words.checked_unit(time_unit, False)
    with replacing(Path(path), ".html") as file:
        outbreaks = ensemble(key, model, runs, until=until)
        file.write(simulation_page(key, model, outbreaks, until, title, unit, command))


def horizon_warnings(outbreaks: Outbreak, until: float | None) -> list[str]:
    """A warning if `until` cut some runs short."""
    if not (cut_short := int(np.sum(outbreaks.status == Status.HORIZON))):
        return []
    return [
        f"{cut_short:,} of {outbreaks.status.size:,} runs were still going at time {until:g}. "
        "Their figures describe the outbreak up to then, not its end."
    ]


def simulation_page(
    key: Array,
    model: SIR,
    outbreaks: Outbreak,
    until: float | None,
    title: str,
    unit: str,
    command: str | None,
) -> str:
    """The page's HTML, for the outbreaks that this key gave."""
    simulation_plots.require_completed(outbreaks)
    runs, people = len(outbreaks.status), counted(model.population, "person", "people")
    courses = simulation_plots.courses_of(key, model, outbreaks.duration[:USUAL_RUNS], until)
    with figures.styled():
        sections = [
            _findings(model, outbreaks, unit),
            markup.warnings_section(horizon_warnings(outbreaks, until)),
            _assumptions(model, unit),
            _courses(courses, unit),
            _sizes(outbreaks, unit),
            markup.command_section(command, "Every infection and removal is simulated exactly."),
        ]
    subtitle = f"{counted(runs, 'run')} among {people}, from {counted(model.initial, 'case')}"
    if (mean_period := _mean_period(model)) is not None:
        subtitle += f", with an R0 of {number(float(model.beta) * mean_period)}"
    return markup.page("Simulation report", title, f"{subtitle}.", sections)


def _mean_period(model: SIR) -> float | None:
    try:
        mean = float(model.mean_period)
    except NotImplementedError:
        return None
    return mean if np.isfinite(mean) else None


def _findings(model: SIR, outbreaks: Outbreak, unit: str) -> Section:
    least = major_outbreak_size(model.population)
    is_major = outbreaks.final_size - model.initial - model.removed >= least
    is_cut_short, share = np.any(outbreaks.status == Status.HORIZON), float(is_major.mean())
    tally = f"{int(is_major.sum()):,} of {counted(is_major.size, 'run')}"
    text = f"{tally} became major outbreaks, with {least:,} new infections or more."
    cards = [headline("Major outbreaks", f"{number(100 * share)}%", tally)]
    are_common = share >= _NOTABLE_SHARE
    shown, kind = (is_major, "a major outbreak") if are_common else (np.s_[:], "a run")
    size, peak, time, duration = (
        median_and_range(getattr(outbreaks, name)[shown])
        for name in ("final_size", "peak", "peak_time", "duration")
    )
    labels = [
        label + ", if major" * are_common
        for label in ("Cases", "Peak infectious", f"Duration in {unit}")
    ]
    cards += [headline(a, *b) for a, b in zip(labels, (size, peak, duration), strict=True)]
    course = (
        f"In {kind}, the number of cases was about {size[0]} ({size[1]}). The number infectious "
        f"peaked at about {peak[0]} ({peak[1]}), after about {time[0]} {unit} ({time[1]})."
    )
    reading = f"Each figure is the median for {kind}, and the range beside it holds 95% of them."
    body = [headlines(cards), tag("p", text), tag("p", course), note(reading)]
    return Section("Findings", "Findings", [markup.see_warnings(1)] * bool(is_cut_short) + body)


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
        + (
            "" if mean is None else f" The mean period is {words.span(float(f'{mean:.4g}'), unit)}."
        ),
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


def _sizes(outbreaks: Outbreak, unit: str) -> Section:
    labels = {
        "final_size": "Cases",
        "peak": "Most infectious at once",
        "peak_time": f"Time of that peak ({unit})",
        "duration": f"Duration ({unit})",
    }
    rows = (
        [label, *median_and_range(values, 3), words.estimate(values.mean(dtype=float))]
        for name, label in labels.items()
        for values in [getattr(outbreaks, name)]
    )
    caption = "Everyone ever infected, the initial cases too, in every run."
    figure = figures.wide(partial(plot_final_size, outbreaks), "The final sizes", caption, unit)
    body = [figure, table(["All runs", "Median", "95% range", "Mean"], rows)]
    return Section("Sizes", "How large it gets", body)
