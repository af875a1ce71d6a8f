"""A fit over time: its curve over the cases, and R."""

import numpy as np

from jaxsir.analysis.checking.result import Check
from jaxsir.analysis.fitting.result import Fit
from jaxsir.numerics.validation import InputError
from jaxsir.report.plots import axes
from jaxsir.report.plots.axes import CONTRAST, FAINT, Axes
from jaxsir.report.plots.cases import bar_edges, plot_cases

_FADED = 0.5


def has_own_curve(fit: Fit) -> bool:
    """Whether the fit has a curve without a check's replicates."""
    return (history := fit._model.history) is not None and history.expected is not None


def draw_fitted(fit: Fit, check: Check | None, ax: Axes) -> Axes:
    """The epidemic curve, under any fitted one, with the changes in beta marked."""
    cases, history = fit.cases, fit._model.history
    edges, runs = bar_edges(cases), None
    plot_cases(cases, ax)
    if history is not None and history.expected is not None:
        bars = edges.searchsorted(history.edges[:-1] + cases.resolution / 2) - 1
        runs = history.expected @ (bars[:, None] == np.arange(len(edges) - 1)).astype(float)
    elif check is not None and check.curves is not None:
        times = check.curves.shifted + cases.resolution / 2
        runs = np.diff([each.searchsorted(edges) for each in times]) * cases.count / times.shape[1]
    if runs is not None:
        for bar in (each for each in ax.patches if each.get_alpha() is None):
            bar.set_alpha(_FADED)
        top = ax.get_ylim()[1]
        axes.band(ax, edges, np.pad(runs, [(0, 0), (0, 1)], "edge"), "post")
        # The median of small counts is mostly 0.
        middles = (edges[:-1] + edges[1:]) / 2
        ax.lines[-1].set(data=(middles, runs.mean(0)), drawstyle="default", label="Fitted")
        ax.set_ylim(0, max(top, min(1.05 * np.quantile(runs, 0.975, 0).max(), 2 * top)))
    _mark_changes(fit, ax)
    return axes.legend_above(ax)


def plot_reproduction(fit: Fit, ax: Axes) -> Axes:
    """R over time, for a fit with changes or imports: its median, and its central 50% and 95%."""
    axes.require(fit, Fit, ax)
    if (history := fit._model.history) is None or history.reproduction is None:
        raise InputError("Only a fit with change_at, change_every or imports has R over time.")
    runs = history.reproduction.reshape(-1, len(history.edges) - 1)
    axes.band(ax, history.edges, np.pad(runs, [(0, 0), (0, 1)], "edge"), "post")
    ax.axhline(1, color=FAINT, linewidth=1)
    _mark_changes(fit, ax)
    ax.set_ylim(0, max(1.2, ax.get_ylim()[1]))
    axes.scale(ax, "y")
    label = axes.time_axis(ax, fit.cases, history.edges[0], history.edges[-1])
    return axes.legend_above(axes.finish(ax, label, "R"))


def _mark_changes(fit: Fit, ax: Axes) -> None:
    if (history := fit._model.history) is None:
        return
    levels = np.quantile(history.changes, [0.5, 0.025, 0.975], 0, method="lower")
    for place, (median, low, high) in enumerate(levels.T):
        ax.axvline(median, color=CONTRAST, linewidth=1.3, label=None if place else "Change")
        if high > low:
            ax.axvspan(low, high, color=CONTRAST, alpha=0.1, linewidth=0)
