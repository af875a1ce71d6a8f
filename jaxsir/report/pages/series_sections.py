"""The parts of a report that show observed columns and hidden compartments."""

from functools import partial

import numpy as np

from jaxsir.analysis.checking.result import Check
from jaxsir.analysis.fitting.result import Fit
from jaxsir.analysis.forecasting.forecast import Forecast
from jaxsir.data.observations import Observations
from jaxsir.report.pages import figures
from jaxsir.report.pages.markup import Html, Section, note
from jaxsir.report.plots.series import draw_column, draw_continued, plot_states

_MOST_DRAWN = 12
_BANDS = "The bands hold 50% and 95%."


def data_section(data: Observations, check: Check | None, unit: str) -> Section:
    """Each column, among the replicates of any check."""
    simulated = (check and check.observations) or {}
    body = []
    for name in data.values:
        caption = f'The column "{name}".'
        if name in simulated:
            caption += (
                " The bands hold 50% and 95% of outbreaks simulated afresh from the fitted model, "
                "which may take off sooner or later than this one did."
            )
        plot = partial(draw_column, data, name, data.times, simulated.get(name))
        body.append(figures.wide(plot, f"The column {name}", caption, unit))
    return Section("Data", "The data", body)


def states_sections(fit: Fit, unit: str) -> list[Section]:
    """The hidden counts, if the fit keeps any."""
    if (states := fit.states) is None:
        return []
    if not isinstance(fit.cases, Observations):
        # Such as those removed, where the cases themselves say how many.
        states = {name: each for name, each in states.items() if np.ptp(each, (0, 1)).any()}
    text = f"Nobody saw these counts. They are what the model and the data together imply. {_BANDS}"
    text += f" Only the first {_MOST_DRAWN} are drawn." * (len(states) > _MOST_DRAWN)
    body = [
        figures.wide(partial(plot_states, fit, name), name, f"The hidden count of {name}.", unit)
        for name in list(states)[:_MOST_DRAWN]
    ]
    return [Section("Hidden", "What was not seen", [note(text), *body])]


def fans(fit: Fit, forecast: Forecast, unit: str) -> list[Html]:
    """The forecast of each column, and then of each compartment."""
    times = forecast.edges[1:]
    columns = [
        figures.wide(
            partial(draw_column, forecast.cases, name, times, runs),
            f"Forecast: {name}",
            f'What the column "{name}" may show. {_BANDS}',
            unit,
        )
        for name, runs in forecast.observations.items()
    ]
    return columns + [
        figures.wide(
            partial(draw_continued, fit, name, times, runs),
            f"Forecast: {name}",
            f"The hidden count of {name}, as fitted and then as forecast.",
            unit,
        )
        for name, runs in list(forecast.states.items())[:_MOST_DRAWN]
    ]
