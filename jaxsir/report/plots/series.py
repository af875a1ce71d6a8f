"""Observed columns and hidden compartments over time."""

from typing import Any

import numpy as np

from jaxsir.analysis.fitting.result import Fit
from jaxsir.data.observations import Observations
from jaxsir.numerics.validation import InputError
from jaxsir.report.plots import axes
from jaxsir.report.plots.axes import DATA, FAINT, Axes

_MOST_MARKED = 120


def plot_states(fit: Fit, name: str, ax: Axes) -> Axes:
    """A particle fit's hidden count in one compartment: its median, and its central 50% and 95%."""
    axes.require(fit, Fit, ax)
    if fit.states is None or fit.state_times is None:
        raise InputError("Only a particle fit keeps its hidden compartments.")
    axes.require_name(name, fit.states)
    times = fit.state_times
    axes.band(ax, times, fit.states[name].reshape(-1, len(times)))
    return _finished(ax, fit.cases, times[0], times[-1], name)


def draw_column(data: Observations, name: str, times: Any, runs: Any, ax: Axes) -> Axes:
    """A column of the data, with any band of runs, with axes (run, time)."""
    size = 4 if len(data.times) <= _MOST_MARKED else 1.5
    ax.plot(
        data.times, data.values[name], "o", color=DATA, markersize=size, label="Observed", zorder=4
    )
    end = data.end
    if runs is not None:
        is_seen = ~np.isnan(runs[0])
        axes.band(ax, times[is_seen], runs[:, is_seen])
        if (end := max(end, times[-1])) > data.end:
            ax.axvline(data.end, color=FAINT, linestyle=(0, (3, 2)), linewidth=1)
    return _finished(ax, data, data.times[0], end, name)


def draw_continued(fit: Fit, name: str, times: np.ndarray, runs: np.ndarray, ax: Axes) -> Axes:
    """A hidden count, as fitted and then as forecast."""
    assert fit.states is not None
    assert fit.state_times is not None
    past = fit.states[name].reshape(-1, len(fit.state_times))
    both = np.hstack([past[np.linspace(0, len(past) - 1, len(runs)).astype(int)], runs])
    axes.band(ax, np.append(fit.state_times, times), both)
    ax.axvline(fit.cases.end, color=FAINT, linestyle=(0, (3, 2)), linewidth=1)
    return _finished(ax, fit.cases, fit.state_times[0], times[-1], name)


def _finished(ax: Axes, data: Any, start: float, end: float, label: str) -> Axes:
    axes.scale(ax, "y", is_whole=np.ptp(ax.get_ylim()) > 3)
    return axes.legend_above(axes.finish(ax, axes.time_axis(ax, data, start, end), label))
