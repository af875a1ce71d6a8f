"""The report of a simulation."""

import os
from pathlib import Path
from typing import Any

from jax import Array

from jaxsir.models.sir import SIR
from jaxsir.numerics.atomic_writes import replacing
from jaxsir.numerics.validation import InputError
from jaxsir.report import words
from jaxsir.report.pages import figures, markup, model_sections, sir_sections
from jaxsir.report.pages.simulation_findings import findings
from jaxsir.report.pages.size_section import sizes_section
from jaxsir.report.plots import simulations
from jaxsir.report.plots.simulations import DEFAULT_RUNS
from jaxsir.simulation.ensemble import ensemble
from jaxsir.simulation.methods import Method, Model, as_simulated
from jaxsir.simulation.results import Outbreak, Status, message_for

DEFAULT_TITLE = "Simulated outbreaks"
_METHODS = {
    "exact": "Every event is simulated exactly.",
    "tau-leap": "Events are simulated in Poisson steps, which is an approximation.",
    "binomial": "Events are simulated in binomial steps, which is an approximation.",
    "sde": "Events are simulated by the diffusion approximation.",
    "ode": "The model is solved without chance, so every run is the same.",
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
    simulations.require_one_fresh_model(model)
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
    method = options["method"]
    model = as_simulated(model, Method(method))
    if isinstance(model, SIR):
        simulations.require_completed(outbreaks)
        describe: Any = sir_sections.described
        how = "Every infection and removal is simulated exactly."
    elif (outbreaks.status == Status.INVALID).all():
        raise InputError(message_for(Status.INVALID, outbreaks))
    else:
        describe, how = model_sections.described, _METHODS[method]
    courses = simulations.courses_of(key, model, outbreaks.duration[:DEFAULT_RUNS], options)
    with figures.styled():
        subtitle, own = describe(model, outbreaks, courses, unit)
        sections = [
            *findings(model, outbreaks, method, unit),
            *own,
            sizes_section(outbreaks, unit),
            markup.command_section(command, how),
        ]
    return markup.page("Simulation report", title, subtitle, sections)
